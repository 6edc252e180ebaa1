"""Making coefficients exactly equal, or exactly 0, where rows of Dβ that are 0 say so."""

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._designs.penalty_matrix import Ends
from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop


def fused(ends: Ends, is_zero: Array, slopes: Array, weights: Array) -> Array:
    """Each set of linked coefficients at its weighted mean. Arrays are (·, classes, 1)."""
    n_nodes = len(slopes) + 1  # the first stands for 0
    first, last = jnp.where(ends.first == ends.last, 0, ends.first + 1), ends.last + 1

    def of_class(is_zero: Array, slopes: Array, weights: Array) -> Array:
        leader = _components(jnp.where(ends.is_link & is_zero, first, last), last, n_nodes)[1:]
        own = jnp.pad(slopes, (1, 0))[leader]
        terms = jnp.stack([weights * (slopes - own), weights], axis=1)
        excess, total = jax.ops.segment_sum(terms, leader, n_nodes)[leader].T
        return jnp.where(leader == 0, 0, own + excess / total)

    weights = jnp.broadcast_to(weights, slopes.shape)
    return jax.vmap(of_class, 1, 1)(is_zero[..., 0], slopes[..., 0], weights[..., 0])[..., None]


def _components(first: Array, last: Array, n_nodes: int) -> Array:
    """For each node, the lowest that these edges connect it with, by hooking and pointer jumping."""

    def hook(state: tuple[Array, Array]) -> tuple[Array, Array]:
        before, _ = state
        a, b = before[first], before[last]
        leader = before.at[jnp.maximum(a, b)].min(jnp.minimum(a, b))
        leader = leader[leader]
        leader = leader[leader]
        return leader, batch_any(leader != before)

    alone = jnp.arange(n_nodes, dtype=first.dtype)
    return while_loop(lambda state: state[1], hook, (alone, jnp.bool_(True)))[0]

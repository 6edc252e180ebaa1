"""A preconditioner for the Laplacian of a graph plus a diagonal, whose weights differ hugely.

Nodes are merged along their heaviest edges, as in Borůvka's algorithm, into ever larger sets. Each
set then moves as one, by its force over its stiffness, and the moves of all levels are added up.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._families.base import Operator
from mistjax._jax.loops import fori_loop, vary
from mistjax._jax.numerics import safe_divide
from mistjax._problem.scales import hashed

_MERGERS = 2  # from one level to the next
_SHRINKAGE = 3  # of the number of sets in a merger, about
_JITTER = 0.1  # of a weight, which breaks ties so that sets stay round


def inverse(first: Array, last: Array, weights: Array, masses: Array) -> Operator:
    """As a product, for edges between two ends. Arrays are (edges or nodes, classes, 1)."""
    levels = jax.vmap(_levels, (None, None, 1, 1))(first, last, weights[..., 0], masses[..., 0])

    def of_class(leaders: Array, mobilities: Array, b: Array) -> Array:
        def moves(leader: Array, mobility: Array) -> Array:
            return (mobility * jax.ops.segment_sum(b, leader, len(b)))[leader]

        return sum(map(moves, leaders[1:], mobilities[1:]), mobilities[0] * b)

    return lambda b: jax.vmap(of_class, (0, 0, 1), 1)(*levels, b[..., 0])[..., None]


def _levels(first: Array, last: Array, weights: Array, masses: Array) -> tuple[Array, Array]:
    """For each level, each node's leader; and each new set's inverse stiffness, at its leader."""
    nodes = jnp.arange(n := len(masses), dtype=first.dtype)
    ends, others = jnp.concatenate([first, last]), jnp.concatenate([last, first])
    keys = jnp.tile(
        weights * (1 + _JITTER * (hashed(len(first), 0) / 2.0**32).astype(weights.dtype)), 2
    )
    weights = jnp.tile(weights, 2)

    def merge(count: Array, leader: Array) -> Array:
        own, other = leader[ends], leader[others]
        outward = jnp.where(own != other, keys, 0)
        heaviest = jax.ops.segment_max(outward, own, n)
        is_chosen = (outward > 0) & (outward == heaviest[own])
        target = jax.ops.segment_max(jnp.where(is_chosen, other, -1), own, n)
        target = jnp.where(target < 0, nodes, target)
        target = jnp.where(target[target] == nodes, jnp.minimum(target, nodes), target)
        for _ in range(3):
            target = target[target]
        return target[leader]

    def level(
        state: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        leader, sizes_before = state
        cut = jnp.where(leader[ends] != leader[others], weights, 0)
        own = masses + jax.ops.segment_sum(cut, ends, n)
        stiffness, sizes = jax.ops.segment_sum(jnp.stack([own, jnp.ones_like(own)], 1), leader, n).T
        mobility = jnp.where(sizes > sizes_before, safe_divide(1, stiffness), 0)
        return (fori_loop(0, _MERGERS, merge, leader), sizes), (leader, mobility)

    n_levels = 1 + math.ceil(math.log(n, _SHRINKAGE**_MERGERS))
    return lax.scan(level, vary((nodes, jnp.zeros_like(masses))), length=n_levels)[1]

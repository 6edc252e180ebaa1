"""SLOPE: the sorted L1 norm of Bogdan and others (2015), its dual norm and its proximal map."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mistjax._jax.arrays import xp
from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._penalties.functions import Operand, Penalty
from mistjax._traits import Trait


class SLOPE(Penalty):
    """λ Σ wⱼ|β|₍ⱼ₎, over the coefficients' sizes in falling order. It gives some of them one size.

    `penalty_weights` multiply the sizes before they are sorted. It takes no `ridge`, `groups` or
    bounds.

    Args:
        q: From 0 to 1. It gives wⱼ = Φ⁻¹(1 − qj/2p), as in the Benjamini-Hochberg procedure.
        weights: In place of that, w itself: one for each coefficient, at least 0, and never rising.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> bool(mj.fit(X, y, 0.2, penalty=mj.SLOPE(q=0.1)).converged)
    True
    """

    q: ArrayLike | None = 0.1
    weights: Any = None
    _traits = frozenset({Trait.SLOPE})

    def value(self, r: Operand, lam: Operand) -> Array:
        raise TypeError("SLOPE is no sum of a function of each coefficient.")

    def _sequence(self, size: int) -> Any:
        if self.weights is not None:
            return self.weights
        q: Any = self.q
        return -xp.special.ndtri(q * np.arange(1, size + 1, dtype=q.dtype) / (2 * size))

    def _without_code(self) -> Self:
        return self


def falling_order(sizes: Array) -> Array:
    """The `argsort` of −sizes, for sizes ≥ 0.

    XLA sorts lone integers ten times faster than pairs. So each pass of a radix sort packs some of
    a size's bits with its place.
    """
    n_bits, n_place_bits = 8 * sizes.itemsize - 1, max(len(sizes) - 1, 1).bit_length()
    bits = lax.bitcast_convert_type(lax.stop_gradient(sizes), jnp.dtype(f"int{n_bits + 1}"))
    order = places = jnp.arange(len(sizes), dtype=bits.dtype)
    width = n_bits - n_place_bits
    for lowest in range(0, n_bits, width):
        digits = (bits[order] >> lowest) & (2**width - 1)
        keys = lax.sort(digits << n_place_bits | places, is_stable=False)
        order = order[keys & (2**n_place_bits - 1)]
    return order[::-1]


def ranked(sizes: Array, weights: Array) -> Array:
    """The weight that each size meets."""
    return jnp.zeros_like(weights).at[falling_order(sizes)].set(weights, unique_indices=True)


def dual_norm(sizes: Array, weights: Array) -> Array:
    return (jnp.cumsum(sizes[falling_order(sizes)]) / jnp.cumsum(weights)).max()


def shrink(sizes: Array, weights: Array) -> Array:
    """The proximal map: subtract the weights by rank, and average what is then out of order."""
    order = falling_order(sizes)
    lowered = sizes[order] - weights
    means = _means(lowered, _pools(lax.stop_gradient(lowered)))
    return jnp.zeros_like(sizes).at[order].set(jnp.where(means > 0, means, 0), unique_indices=True)


def _pools(values: Array) -> Array:
    """Labels of the runs of a falling isotonic fit. A round pools all adjacent violators at once."""

    def pool(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, labels, _ = state
        is_new = (labels[:-1] != labels[1:]) & (before[:-1] >= before[1:])
        labels = jnp.cumsum(jnp.pad(is_new, (1, 0)), dtype=labels.dtype)
        means = _means(values, labels)
        # The order of what ends at 0 does not matter.
        return means, labels, batch_any(jnp.maximum(means[:-1], 0) < means[1:])

    first = values, jnp.arange(len(values), dtype="int32"), jnp.bool_(True)
    return while_loop(lambda state: state[2], pool, first)[1]


def _means(values: Array, labels: Array) -> Array:
    terms = jnp.stack([values, jnp.ones_like(values)], axis=1)
    total, count = jax.ops.segment_sum(terms, labels, len(values), True)[labels].T
    return total / count

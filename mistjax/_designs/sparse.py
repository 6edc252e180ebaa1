"""A sparse matrix, as coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.dense import Dense
from mistjax._jax.batching import batch_any
from mistjax._jax.host import has_x64
from mistjax._jax.loops import while_loop
from mistjax._jax.pytree import PyTree, static

LARGEST_INT32 = 2**31 - 1
_MILD_MEAN = 4  # standard deviations; products with a column that lies further out lose digits


def index_dtype(largest: int) -> str:
    """For indices that JAX computes, up to `largest`. Without x64 it would wrap them silently."""
    if largest <= LARGEST_INT32:
        return "int32"
    if not has_x64():
        raise ValueError(
            f"This sparse X needs indices up to {largest:,}, which JAX cannot hold in 32 bits. "
            "Enable jax_enable_x64."
        )
    return "int64"


class Sparse(PyTree):
    """Entries in the order of their rows, without duplicates. The last column is the intercept's.

    Entries after the first `n_live` are padding: zeros in that last column. Rows and columns are
    numbered in 32 bits, but the entries may be more.
    """

    values: Array
    rows: Array
    cols: Array
    n_live: Array
    shape: tuple[int, int] = static()
    shift: Array | None = None  # taken from each column's stored entries as they are read

    @property
    def size(self) -> int:
        return self.values.size

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    @property
    def entries(self) -> Array:
        return self.values if self.shift is None else self.values - self.shift[self.cols]

    def far_means(self, weights: Any) -> Array:
        """The means of the columns that lie far from 0, such as dates, and 0 for the others.

        Only a column that is stored in every row of positive weight can be shifted by its mean.
        """
        mean, variance = self.moments(weights / weights.sum())
        counts = jax.ops.segment_sum((weights > 0).astype("int32")[self.rows], self.cols, len(mean))
        is_far = (counts == (weights > 0).sum(dtype="int32")) & (mean**2 > _MILD_MEAN**2 * variance)
        return jnp.where(is_far & (variance > 0), mean, 0)

    def matvec(self, coef: Array) -> Array:
        return self._multiply(coef, self.cols, self.rows, self.shape[0])

    def rmatvec(self, rows: Array) -> Array:
        return self._multiply(rows, self.rows, self.cols, self.shape[1])

    def squared(self) -> "Sparse":
        return self._replace(values=self.entries**2, shift=None)

    def take(self, features: Array) -> Dense:
        size = len(features)
        slots = jnp.arange(size, dtype=jnp.int32)
        slot_of = jnp.full(self.shape[1], size, jnp.int32).at[features].set(slots)
        blank = jnp.zeros((self.shape[0], size), self.values.dtype)
        values = blank.at[self.rows, slot_of[self.cols]].add(self.entries, mode="drop")
        return Dense(values, is_gathered=True)

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """The weighted mean and variance of each column. A constant has variance ≤ 0."""
        p, weight = self.shape[1], weights[self.rows]
        terms = jnp.stack([weight * self.entries, weight, jnp.sign(lax.stop_gradient(weight))], 1)
        mean, covered, count = jax.ops.segment_sum(terms, self.cols, p).T
        has_zeros = count < (weights > 0).sum()
        spread = jax.ops.segment_sum(weight * (self.entries - mean[self.cols]) ** 2, self.cols, p)
        # A row of weight 0 adds nothing to the variance, but has a derivative in that weight.
        uncovered = weights.sum() - covered
        uncovered -= lax.stop_gradient(jnp.where(has_zeros, 0, uncovered))
        variance = spread + uncovered * mean**2
        rounding = (len(weights) ** 0.5 * 8 * jnp.finfo(mean.dtype).eps * mean) ** 2
        return mean, jnp.where(has_zeros | (variance > rounding), variance, 0)

    def gram(self, weights: Array, center: Array) -> Array:
        """ZᵀWZ for Z = X − center, from the pairs of entries that share a row."""
        p, own = self.shape[1], self.entries * weights[self.rows]
        index = index_dtype(max(self.size, p * p))
        places, n_live = jnp.arange(self.size, dtype=index), self.n_live.astype(index)

        def add_pairs(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            half, shift, _ = state
            values, rows, cols = (_rolled(x, shift) for x in (self.entries, self.rows, self.cols))
            is_pair = (rows == self.rows) & (places < n_live - shift)
            terms = jnp.where(is_pair, own * values * jnp.where(shift == 0, 0.5, 1), 0)
            keys = self.cols.astype(index) * p + cols.astype(index)
            return half.at[keys].add(terms), shift + 1, batch_any(is_pair)

        first = jnp.zeros(p * p, weights.dtype), jnp.zeros((), index), jnp.bool_(True)
        half = while_loop(lambda state: state[2], add_pairs, first)[0].reshape(p, p)
        half -= jnp.outer(self.rmatvec(weights) - center * weights.sum() / 2, center)
        return half + half.T

    def _multiply(self, vectors: Array, sources: Array, targets: Array, size: int) -> Array:
        flat = vectors.reshape(len(vectors), -1)
        terms = self.entries[:, None].astype(flat.dtype) * flat[sources]
        return jax.ops.segment_sum(terms, targets, size).reshape(size, *vectors.shape[1:])


def _rolled(x: Array, shift: Array) -> Array:
    """`jnp.roll(x, -shift)`, which takes no more than 2³¹ entries."""
    twice = jnp.concatenate([x, x])
    return lax.dynamic_slice_in_dim(twice, shift, len(x), allow_negative_indices=False)

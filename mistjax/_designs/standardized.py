"""Centring and scaling, applied inside the products so that X is never rewritten."""

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.dense import Dense
from mistjax._designs.gram import lower_blocks, spans, symmetric
from mistjax._designs.sparse import Sparse
from mistjax._jax.pytree import PyTree


class Standardized(PyTree):
    """Z = (X − center)·factor, with a last column of ones for the intercept.

    Vectors are stacked as (features or rows, classes, lanes).
    """

    raw: Dense | Sparse
    center: Array
    factor: Array
    mean_square: Array  # of each column of Z; 1 unless it is left uncentred

    @classmethod
    def of(
        cls, raw: Dense | Sparse, weights: Array, centered: bool, resolution: Array | float = 0.0
    ) -> tuple["Standardized", Array, Array]:
        """The standardized design, each column's mean, and whether it is constant.

        A column is constant if its standard deviation is within `resolution`, or within the
        rounding of its mean.
        """
        mean, variance = raw.moments(weights)
        rounding = resolution + rounding_of(mean.dtype) * jnp.abs(mean)
        is_constant, is_last = variance <= rounding**2, jnp.arange(len(mean)) == len(mean) - 1
        fallback = jnp.where(mean != 0, mean**2, 1)
        factor = lax.rsqrt(jnp.where(is_constant, 1 if centered else fallback, variance))
        center = mean if centered else jnp.zeros_like(mean)
        mean_square = jnp.where(is_constant, 1, 1 + ((mean - center) * factor) ** 2)
        return cls(raw, jnp.where(is_last, -1, center), factor, mean_square), mean, is_constant

    @property
    def shape(self) -> tuple[int, int]:
        return self.raw.shape

    def matvec(self, coef: Array) -> Array:
        slopes = coef * self.factor[:, None, None]
        return self.raw.matvec(slopes) - jnp.tensordot(self.center, slopes, 1)

    def rmatvec(self, rows: Array) -> Array:
        total = jnp.tensordot(jnp.ones(len(rows), rows.dtype), rows, 1)
        centered = self.raw.rmatvec(rows) - self.center[:, None, None] * total
        return centered * self.factor[:, None, None]

    def weighted_squares(self, weights: Array) -> Array:
        """Σᵢ weightᵢ zᵢⱼ² for each column."""
        if isinstance(self.raw, Dense):

            def squares(values: Array, weights: Array) -> Array:
                return jnp.tensordot(weights, self._standardize(values) ** 2, (0, 0))

            return jnp.moveaxis(self.raw.sum_over_rows(squares, weights, 128), -1, 0)
        center, total = self.center[:, None, None], weights.sum(axis=0)
        cross = center * (center * total - 2 * self.raw.rmatvec(weights))
        return (self.raw.squared().rmatvec(weights) + cross) * self.factor[:, None, None] ** 2

    def rough_squares(self, weights: Array) -> Array:
        """Near `weighted_squares`, and cheaper. Dense columns meet every row, so an average serves."""
        if isinstance(self.raw, Dense):
            return self.mean_square[:, None, None] * weights.sum(axis=0)
        return self.weighted_squares(weights)

    def columns(self, features: Array) -> Array:
        """The given columns of a dense Z, as rows."""
        assert isinstance(self.raw, Dense)
        centered = self.raw.columns(features) - self.center[features, None]
        return centered * self.factor[features, None]

    def gram(self, weights: Array) -> Array:
        return self.raw.gram(weights, self.center, self.factor)

    def coupled_gram(self, diagonal: Array, coupling: Array) -> Array:
        """Σᵢ zᵢzᵢᵀ ⊗ (diag(dᵢ) − cᵢcᵢᵀ) for a dense Z, where d and c are (rows, classes)."""
        assert isinstance(self.raw, Dense)
        p, n_classes = self.shape[1], diagonal.shape[1]

        def products(
            values: Array, weights: tuple[Array, Array]
        ) -> tuple[Array, list[list[Array]]]:
            z = self._standardize(values)

            def by_class(span: slice, weight: Array) -> Array:
                return (z[:, span, None] * weight[:, None]).reshape(len(z), -1)

            own = lax.optimization_barrier(by_class(slice(None), weights[0]))
            shared = lower_blocks([by_class(span, weights[1]) for span in spans(p, n_classes)])
            return lax.optimization_barrier(z.T) @ own, shared

        own, shared = self.raw.sum_over_rows(products, (diagonal, coupling), 512)
        blocks = own.reshape(p, 1, p, n_classes) * jnp.eye(n_classes, dtype=own.dtype)[:, None]
        return blocks.reshape(p * n_classes, -1) - symmetric(shared)

    def take(self, features: Array, slot_of: Array) -> "Standardized":
        """The columns of a sparse Z that have a slot. The other slots act as zeros."""
        assert isinstance(self.raw, Sparse)
        is_used = slot_of[features] == jnp.arange(len(features))
        raw, factor = (
            self.raw.take(features, slot_of),
            jnp.where(is_used, self.factor[features], 0),
        )
        return Standardized(raw, self.center[features], factor, self.mean_square[features])

    def _standardize(self, values: Array) -> Array:
        return (values - self.center) * self.factor


def rounding_of(dtype: jnp.dtype) -> float:
    """How far a few operations move a number. float32 has too few digits to allow it as many."""
    return float(jnp.finfo(dtype).eps) * (2 if jnp.finfo(dtype).bits < 64 else 16)

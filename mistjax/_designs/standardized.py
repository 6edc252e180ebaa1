"""Centring and scaling, applied inside the products so that X is never rewritten."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.dense import Dense
from mistjax._designs.sparse import Sparse
from mistjax._designs.tiles import Tiles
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
        cls, raw: Dense | Sparse, weights: Array, centered: bool
    ) -> tuple["Standardized", Array, Array]:
        """The standardized design, each stored column's mean, and whether it is constant."""
        mean, variance = raw.moments(weights)
        is_constant = variance <= 0
        fallback = jnp.where(mean != 0, mean**2, 1)
        factor = lax.rsqrt(jnp.where(is_constant, 1 if centered else fallback, variance))
        center = mean if centered else jnp.zeros_like(mean)
        mean_square = jnp.where(is_constant, 1, 1 + ((mean - center) * factor) ** 2)
        one = jnp.ones(1, mean.dtype)
        padded = (jnp.append(center, -one), jnp.append(factor, one), jnp.append(mean_square, one))
        return cls(raw, *padded), mean, is_constant

    @property
    def shape(self) -> tuple[int, int]:
        return self.raw.shape

    def matvec(self, coef: Array) -> Array:
        slopes = coef * self.factor[:, None, None]
        return self.raw.matvec(slopes) - jnp.tensordot(self.center, slopes, 1)

    def rmatvec(self, rows: Array) -> Array:
        centered = self.raw.rmatvec(rows) - self.center[:, None, None] * rows.sum(axis=0)
        return centered * self.factor[:, None, None]

    def weighted_squares(self, weights: Array) -> Array:
        """Σᵢ weightᵢ zᵢⱼ² for each column. Dense columns meet every row, so an average serves."""
        total = weights.sum(axis=0)
        if isinstance(self.raw, Dense):
            return self.mean_square[:, None, None] * total
        center = self.center[:, None, None]
        cross = center * (center * total - 2 * self.raw.rmatvec(weights))
        return (self.raw.squared().rmatvec(weights) + cross) * self.factor[:, None, None] ** 2

    def columns(self, features: Array) -> Array:
        """The given columns of a dense Z, as rows."""
        assert isinstance(self.raw, Dense)
        return (self.raw.columns(features) - self.center[features, None]) * self.factor[
            features, None
        ]

    def gram(self, weights: Array, dtype: Any) -> Array:
        assert isinstance(self.raw, Dense)
        return self.raw.gram(weights, self.center, self.factor, dtype)

    def take(
        self, features: Array, count: Array, width: int, kept: Tiles | None
    ) -> "Standardized | Tiles":
        """The first `count` of the given columns. The rest act as zeros.

        Both `count` and `len(features)` are multiples of `width`. A dense X is gathered into
        `kept`, after the tiles that are live there.
        """
        if isinstance(self.raw, Sparse):
            factor = jnp.where(jnp.arange(len(features)) < count, self.factor[features], 0)
            raw = self.raw.take(features, count)
            return Standardized(raw, self.center[features], factor, self.mean_square[features])
        tiled = features.reshape(-1, width)
        kept = kept or Tiles.empty(self.shape[0], len(features), width, self.center.dtype)

        def fill(tile: Array, values: Array) -> Array:
            columns = self.columns(tiled[tile])
            return lax.dynamic_update_index_in_dim(values, columns, tile, 0)

        return Tiles(lax.fori_loop(kept.n_live, count // width, fill, kept.values), count // width)

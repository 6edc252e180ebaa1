"""Centring and scaling, applied inside the products so that X is never rewritten."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.dense import Dense
from mistjax._designs.sparse import Sparse
from mistjax._jax.arrays import Values, xp
from mistjax._jax.numerics import transposed_product
from mistjax._jax.pytree import PyTree

Raw = Dense | Sparse


class Columns(NamedTuple):
    """What a solver has measured of each column of X − origin."""

    mean: Values
    factor: Values  # that gives it the variance 1
    is_constant: Values

    def center(self, is_centered: bool) -> Values:
        return self.mean if is_centered else xp.zeros_like(self.mean)


class Standardized(PyTree):
    """Z = (X − center)·factor, with a last column of ones for the intercept.

    Vectors are stacked as (features or rows, classes, lanes).
    """

    raw: Raw
    center: Array
    factor: Array
    mean: Array
    is_constant: Array

    @classmethod
    def of(
        cls, raw: Raw, weights: Array, centered: bool, resolution: Array | float = 0.0
    ) -> "Standardized":
        """A constant's standard deviation is within `resolution` and the rounding of its mean."""
        mean, variance = raw.moments(weights)
        rounding = resolution + rounding_of(mean.dtype) * jnp.abs(mean)
        is_constant, is_last = variance <= rounding**2, jnp.arange(len(mean)) == len(mean) - 1
        fallback = jnp.where(mean != 0, mean**2, 1)
        factor = lax.rsqrt(jnp.where(is_constant, 1 if centered else fallback, variance))
        center = mean if centered else jnp.zeros_like(mean)
        return cls(raw, jnp.where(is_last, -1, center), factor, mean, is_constant)

    @classmethod
    def about(cls, raw: Raw, columns: Columns, centered: bool) -> "Standardized":
        """With columns that have been measured already."""
        parts = columns.center(centered), columns.factor, columns.mean, columns.is_constant
        lasts = zip(parts, (-1, 1, 0, True), strict=True)
        return cls(raw, *(jnp.pad(x, (0, 1), constant_values=last) for x, last in lasts))

    @property
    def columns(self) -> Columns:
        return Columns(self.mean[:-1], self.factor[:-1], self.is_constant[:-1])

    @property
    def mean_square(self) -> Array:
        """Of each column of Z; 1 unless it is left uncentred."""
        return jnp.where(self.is_constant, 1, 1 + ((self.mean - self.center) * self.factor) ** 2)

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
        center, total = self.center[:, None, None], weights.sum(axis=0)
        cross = center * (center * total - 2 * self.raw.rmatvec(weights))
        return (self.raw.squared().rmatvec(weights) + cross) * self.factor[:, None, None] ** 2

    def rough_squares(self, weights: Array) -> Array:
        """Near `weighted_squares`, and cheaper. Dense columns meet every row, so an average serves."""
        if isinstance(self.raw, Dense):
            return self.mean_square[:, None, None] * weights.sum(axis=0)
        return self.weighted_squares(weights)

    def whole(self) -> Array:
        """A dense Z itself."""
        assert isinstance(self.raw, Dense)
        return (self.raw.whole() - self.center) * self.factor

    def gram(self, weights: Array) -> Array:
        """ZᵀWZ."""
        if isinstance(self.raw, Sparse):
            return self.raw.gram(weights, self.center) * self.factor * self.factor[:, None]
        scaled = self.whole() * jnp.sqrt(weights)[:, None]
        return transposed_product(scaled, scaled)

    def take(self, features: Array) -> "Standardized":
        """Distinct columns, gathered into a dense matrix."""
        parts = (x[features] for x in (self.center, self.factor, self.mean, self.is_constant))
        return Standardized(self.raw.take(features), *parts)


def rounding_of(dtype: jnp.dtype) -> float:
    """How far a few operations move a number. float32 has too few digits to allow it as many."""
    return float(jnp.finfo(dtype).eps) * (2 if jnp.finfo(dtype).bits < 64 else 16)

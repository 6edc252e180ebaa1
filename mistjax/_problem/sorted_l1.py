"""SLOPE as a regularizer."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import lane_max, safe_divide, safe_sqrt
from mistjax._jax.pytree import static
from mistjax._penalties import slope
from mistjax._problem.regularizer import Regularizer, Slopes


class SortedL1(Regularizer):
    """λ Σ wⱼ size₍ⱼ₎, where a size is ω·|unit·β|, or that of a feature's row of coefficients."""

    weight: Array  # ω, finite
    sequence: Array  # w. Any subset of the features meets its first entries
    across_classes: bool = static()
    has_lam_max = True

    def size(self, coef: Array) -> Array:
        return self._norm(self._scale * coef)

    def terms(self, coef: Array, lam: Array) -> Array:
        size = self.size(coef)
        terms = lam * size * self._by_lane(slope.ranked, size, 1).reshape(size.shape)
        return jnp.pad(terms, ((0, 0), (0, coef.shape[1] - size.shape[1]), (0, 0)))

    def threshold(self, point: Array, step: Array, slopes: Slopes | None, lam: Array) -> Array:
        size, squares = self.size(point), self._scale**2
        count = jnp.maximum((squares > 0).sum(), 1)
        t = (step * squares).mean(axis=1).sum(axis=0) / count  # all are equal, by `pool`
        shrunk = self._by_lane(slope.shrink, size, t * lam).reshape(size.shape)
        direction = jnp.where(shrunk > 0, safe_divide(point, self._norm(point)), 0)
        moved = jnp.where(self.penalized, direction * safe_divide(shrunk, self._scale), point)
        return jnp.where(self.held, 0, moved)

    def pool(self, curvature: Array) -> Array:
        squares = self._scale**2
        largest = safe_divide(curvature, squares).max(axis=(0, 1))
        return jnp.where(self.penalized, largest * squares, curvature)

    def lam_max(self, gradient: Array) -> Array:
        return self._by_lane(slope.dual_norm, self._pull(gradient), 1)[0]

    def entry_ratio(self, coef: Array, loss_gradient: Array, lam: Array) -> Array:
        """In the order in which features would enter: 1 for the first, and inf if nothing holds it."""
        pull = jnp.where(self.size(coef) == 0, self._pull(loss_gradient), 0)
        return jnp.where(self.penalized, safe_divide(pull, lane_max(pull)), jnp.inf)

    def is_flat(self, coef: Array, lam: Array) -> Array:
        return (coef != 0) & ((lam == 0) | ~self.penalized)

    @property
    def penalized(self) -> Array:
        return (self.weight > 0) & ~self.held

    def take(self, features: Array) -> Self:
        fields = {name: getattr(self, name) for name in ("held", "unit", "index", "weight")}
        return self._replace(**{name: x[features] for name, x in fields.items() if x is not None})

    @property
    def _scale(self) -> Array:
        return jnp.where(self.held, 0, self.in_penalty_units(self.weight))

    def _pull(self, gradient: Array) -> Array:
        return self._norm(safe_divide(gradient, self._scale))

    def _norm(self, x: Array) -> Array:
        return safe_sqrt((x**2).sum(axis=1, keepdims=True)) if self.across_classes else jnp.abs(x)

    def _by_lane(self, function: Callable[..., Array], sizes: Array, level: Array | int) -> Array:
        sizes = sizes.reshape(-1, sizes.shape[-1])
        weights = jnp.pad(self.sequence, (0, len(sizes)))[: len(sizes), None] * level
        return jax.vmap(function, -1, -1)(sizes, jnp.broadcast_to(weights, sizes.shape))

"""Everything in the objective but the loss, as a solver sees it."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import epsilon, tiny
from mistjax._jax.pytree import PyTree
from mistjax._penalties.proximal import ProximalPenalty


class Slopes(NamedTuple):
    """The paper's τ = p′(|β|; λω): the tangent that majorizes a concave penalty."""

    of_blocks: Array
    within: Array | None = None  # of the second penalty, on single coefficients within groups


class Regularizer(PyTree):
    """A value, a proximal map and a residual are all that the MM loop needs.

    Coefficients β are standardized, as (features, classes, lanes). λ is (lanes,), and a field for
    each feature is (features, 1, 1). A field that is None costs nothing.
    """

    held: Array  # fixed at 0: ω = inf, a constant column, an absent intercept
    unit: Array | None  # from standardized units to those that the penalty acts on
    index: Array | None  # each feature's column in X, or −1 for the intercept
    # Whether it is smooth on a support that it can name. Newton's method rests on that,
    # and `Blockwise` has what they ask.
    has_support: ClassVar[bool] = False
    has_lam_max: ClassVar[bool] = False  # a λ from which every penalized coefficient is 0

    def terms(self, coef: Array, lam: Array) -> Array:
        """They add up to the value, over all axes but the last."""
        raise NotImplementedError

    def tangent(self, coef: Array, lam: Array) -> Slopes | None:
        """None where the penalty is convex, and so is its own majorizer."""
        return None

    def threshold(self, point: Array, step: Array, slopes: Slopes | None, lam: Array) -> Array:
        """The proximal map, of the tangent if there is one. `step` is the inverse of a `pool`."""
        raise NotImplementedError

    def pool(self, curvature: Array) -> Array:
        """Even out a diagonal curvature over the coefficients that `threshold` takes together."""
        raise NotImplementedError

    def residual(self, coef: Array, gradient: Array, lam: Array, curvature: Array) -> Array:
        """The distance from stationarity: the step that `threshold` would take, as a gradient.

        A step too short to change `coef` proves no more than its rounding allows.
        """
        step = 1 / self.pool(curvature * jnp.ones_like(coef))
        moved = self.threshold(coef - step * gradient, step, self.tangent(coef, lam), lam)
        return jnp.maximum(jnp.abs(moved - coef), epsilon(coef) / 4 * jnp.abs(coef)) / step

    def change(self, before: Array, after: Array, lam: Array) -> Array:
        """Of `terms`, over a step so short that rounding matters."""
        return self.terms(after, lam) - self.terms(before, lam)

    def clip(self, coef: Array) -> Array:
        """The nearest coefficients that are allowed."""
        return coef

    def beside(self, coef: Array, move: Array) -> Array:
        """A point that far from `coef`, at which to measure the loss's curvature."""
        return jnp.where(self.held, 0, coef + move)

    @property
    def heeds_lam(self) -> bool:
        return True

    def is_flat(self, coef: Array, lam: Array) -> Array:
        """Where a nonzero coefficient can grow without limit, and cost nothing."""
        return jnp.zeros(coef.shape, bool)

    def restraint(self, coef: Array, lam: Array, v: Array) -> Array | int:
        """A force against the part of a move of flat coefficients that would cost something."""
        return 0

    def feasible(self, coef: Array, gradient: Array) -> Array:
        """Drop the part of a gradient that cannot move its coefficient."""
        return jnp.where(self.held, 0, gradient)

    @property
    def is_curved(self) -> Array | bool:
        return False

    @property
    def is_slope(self) -> Array:
        """Neither held nor the intercept."""
        return ~self.held if self.index is None else ~self.held & (self.index >= 0)

    @property
    def penalized(self) -> Array:
        return self.is_slope

    @property
    def has_only_ridge(self) -> Array:
        return jnp.zeros_like(self.held)

    # One that has a λmax is sparse, and has these too, for working sets.

    def size(self, coef: Array) -> Array:
        """The penalty's argument."""
        raise NotImplementedError

    def entry_ratio(self, coef: Array, loss_gradient: Array, lam: Array) -> Array:
        """The larger, the sooner a zero coefficient should enter. inf if nothing holds it."""
        raise NotImplementedError

    def take(self, features: Array) -> Self:
        raise NotImplementedError

    def null(self) -> Self:
        """With every penalized coefficient held at 0."""
        return self._replace(held=self.held | self.penalized)

    def in_penalty_units(self, x: Array) -> Array:
        return jnp.asarray(x if self.unit is None else x * self.unit)


class ByProximalMap(Regularizer):
    """A penalty of all features together, which is known by its proximal map."""

    penalty: ProximalPenalty

    def terms(self, coef: Array, lam: Array) -> Array:
        value = jax.vmap(self.penalty.of_all, -1)(self.in_penalty_units(coef))
        return jnp.zeros_like(coef).at[0, 0].set(lam * value)

    def threshold(self, point: Array, step: Array, slopes: Slopes | None, lam: Array) -> Array:
        t = lam * self.in_penalty_units(self.in_penalty_units(step))[0, 0]
        return self._mapped(point, t)

    def clip(self, coef: Array) -> Array:
        return self._mapped(coef, jnp.full_like(coef[0, 0], tiny(coef) ** 0.5))

    @property
    def heeds_lam(self) -> bool:
        return not self.penalty.is_projection

    def pool(self, curvature: Array) -> Array:
        squares = self.in_penalty_units(self.in_penalty_units(jnp.ones_like(curvature)))
        largest = jnp.where(self.is_slope, curvature / squares, 0).max(axis=(0, 1))
        return jnp.where(self.is_slope, largest * squares, curvature)

    def _mapped(self, coef: Array, t: Array) -> Array:
        mapped = jax.vmap(self.penalty.prox_of_all, -1, -1)(self.in_penalty_units(coef), t)
        return jnp.where(self.held, 0, mapped if self.unit is None else mapped / self.unit)

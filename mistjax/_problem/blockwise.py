"""A penalty on the size of each coefficient or group, with ridge and bounds."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._jax.numerics import epsilon, safe_divide, tiny
from mistjax._jax.pytree import PyTree
from mistjax._penalties.functions import Penalty
from mistjax._penalties.thresholding import Groups, soft_threshold
from mistjax._problem.regularizer import Regularizer, Slopes

_PER_FEATURE = "held", "unit", "index", "weight", "ridge", "lower", "upper", "own_weight", "anchor"


class PenaltyHessian(PyTree):
    """A diagonal matrix, plus bend·uuᵀ within each group, where u is the group's direction."""

    diagonal: Array
    direction: Array | None = None
    bend: Array | None = None
    groups: Groups | None = None

    def __call__(self, v: Array) -> Array:
        if self.groups is None or self.direction is None or self.bend is None:
            return self.diagonal * v
        along = self.groups.total(self.direction * v)
        return self.diagonal * v + self.bend * self.direction * along


class Blockwise(Regularizer):
    """Σ p(‖unit·β‖; λω) + λ Σ ε (unit·β)², within bounds."""

    penalty: Penalty
    weight: Array  # ω, finite
    ridge: Array  # ε
    lower: Array | None = None
    upper: Array | None = None
    groups: Groups | None = None
    own_weight: Array | None = None  # of a second penalty, on single coefficients within groups
    anchor: Array | None = None  # if given, p is replaced by its tangent at these coefficients,
    fixed: Slopes | None = None  # or by this one
    has_support = has_lam_max = True

    def terms(self, coef: Array, lam: Array) -> Array:
        """Each coefficient's part of the value. A group's penalty goes to its first."""
        size, own_size = self.size(coef), jnp.abs(self.in_penalty_units(coef))
        slopes = self.tangent(coef, lam) if self._is_linear else None

        terms = slopes.of_blocks * size if slopes else self.penalty.value(size, lam * self.weight)
        if self.groups is not None:
            terms = self.groups.once(terms, coef.shape)
        if self.own_weight is not None:
            level = lam * self.own_weight
            own_tau = None if slopes is None else slopes.within
            terms += self.penalty.value(own_size, level) if own_tau is None else own_tau * own_size
        return terms + lam * self.ridge * own_size**2

    def tangent(self, coef: Array, lam: Array) -> Slopes:
        if self.fixed is not None:
            return self.fixed
        at = coef if self.anchor is None else self.anchor
        tau = self.penalty.derivative(self.size(at), lam * self.weight)
        if self.own_weight is None:
            return Slopes(tau)
        own_size = jnp.abs(self.in_penalty_units(at))
        return Slopes(tau, self.penalty.derivative(own_size, lam * self.own_weight))

    def size(self, coef: Array) -> Array:
        """The penalty's argument: |β|, or the norm of β's group."""
        return self.norm(self.in_penalty_units(coef))

    def ridge_curvature(self, lam: Array) -> Array:
        return 2 * lam * self.in_penalty_units(self.in_penalty_units(self.ridge))

    def threshold(self, point: Array, step: Array, slopes: Slopes | None, lam: Array) -> Array:
        """Minimize (β − point)² / 2·step + τ|β| + λεβ² within the bounds."""
        assert slopes is not None
        tau, damping = slopes.of_blocks, 1 / (1 + step * self.ridge_curvature(lam))
        if self.groups is None:
            moved = self.clip(damping * soft_threshold(point, self.in_penalty_units(step * tau)))
            return jnp.where(self.held, 0, moved)
        if slopes.within is not None:
            point = soft_threshold(point, self.in_penalty_units(step * slopes.within))
        # Bounds on groups are 0 or infinite, and then clipping first is exact.
        point, amount = damping * self.clip(jnp.where(self.held, 0, point)), damping * step * tau
        if self.unit is None:
            return self.groups.shrink(point, amount)
        return self.groups.shrink_unevenly(point * self.unit, amount * self.unit**2) / self.unit

    def pool(self, curvature: Array) -> Array:
        if self.groups is None:
            return curvature
        return self.groups.total(curvature) / self.groups.total(jnp.ones_like(curvature))

    def gradient(self, coef: Array, lam: Array) -> Array:
        """The regularizer's gradient, which holds wherever it is smooth."""
        tau, own_tau = self.tangent(coef, lam)
        pull = tau * self._direction(coef)
        if own_tau is not None:
            pull += own_tau * jnp.sign(coef)
        return self.in_penalty_units(pull) + self.ridge_curvature(lam) * coef

    def change(self, before: Array, after: Array, lam: Array) -> Array:
        """By the two ends' mean slope, where an end at 0 has that of the side that the step is on."""
        move = after - before
        nudge = epsilon(move) * move
        by_slopes = (self.gradient(before + nudge, lam) + self.gradient(after - nudge, lam)) / 2
        is_crossing = (before * after < 0) & (self.groups is None)
        return jnp.where(is_crossing, super().change(before, after, lam), by_slopes * move)

    def hessian(self, coef: Array, lam: Array, is_convexified: Array) -> PenaltyHessian:
        """Where `is_convexified`, that of the penalty's tangent, which leaves out p″."""
        is_straight = is_convexified | self._is_linear

        def bend_at(size: Array, weight: Array) -> Array:
            bend = self.penalty._bend(size, lam * weight)
            return jnp.where(is_straight | (size == 0), 0, bend)

        def with_ridge(diagonal: Array) -> Array:
            diagonal = self.in_penalty_units(self.in_penalty_units(diagonal))
            return jnp.broadcast_to(diagonal + self.ridge_curvature(lam), coef.shape)

        size = self.size(coef)
        if self.groups is None:
            return PenaltyHessian(with_ridge(bend_at(size, self.weight)))
        diagonal = across = safe_divide(self.tangent(coef, lam).of_blocks, size)
        if self.own_weight is not None:
            diagonal += bend_at(jnp.abs(self.in_penalty_units(coef)), self.own_weight)
        direction = self.in_penalty_units(self._direction(coef))
        bend = jnp.broadcast_to(bend_at(size, self.weight) - across, coef.shape)
        return PenaltyHessian(with_ridge(diagonal), direction, bend, self.groups)

    def least_subgradient(self, coef: Array, gradient: Array, lam: Array) -> Array:
        """Of the objective, given the loss's gradient. It is 0 at a stationary point."""
        force = self.feasible(coef, gradient + self.gradient(coef, lam))
        tau, own_tau = self.tangent(coef, lam)
        tau = jnp.where(self.size(coef) == 0, tau, 0)
        if self.groups is None:
            return soft_threshold(force, self.in_penalty_units(tau))
        if own_tau is not None:
            force = soft_threshold(force, self.in_penalty_units(jnp.where(coef == 0, own_tau, 0)))
        return force * jnp.maximum(1 - safe_divide(tau, self._dual_norm(force)), 0)

    def residual(self, coef: Array, gradient: Array, lam: Array, curvature: Array) -> Array:
        return self.norm(self.least_subgradient(coef, gradient, lam))

    def entry_slope(self, coef: Array, loss_gradient: Array, own_tau: Array | None = None) -> Array:
        """The smallest τ that keeps each zero coefficient, or group, at zero."""
        force = self.feasible(coef, loss_gradient)
        if own_tau is not None:
            force = soft_threshold(force, self.in_penalty_units(own_tau))
        return self._dual_norm(force)

    def entry_ratio(self, coef: Array, loss_gradient: Array, lam: Array) -> Array:
        """Above 1 where a zero coefficient, or group, should enter. inf if nothing holds it."""
        tau, own_tau = self.tangent(jnp.zeros_like(self.weight), lam)
        slope = self.entry_slope(coef, loss_gradient, own_tau)
        if own_tau is not None:
            slope, tau = jnp.where(slope > 0, slope + own_tau, 0), tau + own_tau
        return jnp.where(tau > 0, slope / tau, jnp.inf)

    def has_kink(self, lam: Array) -> Array:
        """Where the penalty has a corner at a single coefficient of 0."""
        tau, own_tau = self.tangent(jnp.zeros_like(self.weight), lam)
        slope = tau if self.groups is None else own_tau
        return jnp.zeros((), bool) if slope is None else slope > 0

    def support(self, coef: Array, lam: Array) -> Array:
        """Where the objective is smooth in the coefficient, which can move both ways."""
        free = ((self.size(coef) > 0) | (self.tangent(coef, lam).of_blocks == 0)) & ~self.held
        if self.own_weight is not None:
            free &= (coef != 0) | ~self.has_kink(lam)
        if self.lower is not None and self.upper is not None:
            free &= (coef > self.lower) & (coef < self.upper)
        return jnp.broadcast_to(free, coef.shape)

    def is_flat(self, coef: Array, lam: Array) -> Array:
        tau, own_tau = self.tangent(coef, lam)
        flat = (coef != 0) & (tau == 0) & (lam * self.ridge == 0)
        if own_tau is not None:
            flat &= own_tau == 0
        if self.lower is not None and self.upper is not None:
            flat &= jnp.isinf(jnp.where(coef > 0, self.upper, self.lower))
        return flat

    def clip(self, coef: Array) -> Array:
        return coef if self.lower is None else jnp.clip(coef, self.lower, self.upper)

    def beside(self, coef: Array, move: Array) -> Array:
        is_inside = self.clip(coef + move) == coef + move  # beyond a bound the loss may be NaN
        return self.clip(super().beside(coef, jnp.where(is_inside, move, -move)))

    def pin(self, coef: Array, force: Array) -> Array:
        """`coef`, with those that `force` holds against a bound written as that bound, so that
        they move with it. One at a bound of 0 is put just beyond it, on its side of the kink.
        """
        if self.lower is None or self.upper is None:
            return coef
        nudge = tiny(coef) ** 0.5
        on_lower = (coef <= self.lower) & ((coef < 0) | (force > 0))
        on_upper = (coef >= self.upper) & ((coef > 0) | (force < 0))
        coef = jnp.where(on_upper, self.upper + nudge, coef)
        return jnp.where(on_lower, self.lower - nudge, coef)

    def nearest_corner(self, coef: Array) -> Array:
        """0, or a bound."""
        if self.lower is None or self.upper is None:
            return jnp.zeros_like(coef)
        corner = jnp.where(coef > self.upper / 2, self.upper, 0)
        return jnp.where(coef < self.lower / 2, self.lower, corner)

    @property
    def is_curved(self) -> Array | bool:
        return self.penalty._is_curved()

    @property
    def _is_linear(self) -> bool:
        return self.anchor is not None or self.fixed is not None

    @property
    def penalized(self) -> Array:
        own_weight = 0 if self.own_weight is None else self.own_weight
        return (self.weight + own_weight + self.ridge > 0) & ~self.held

    @property
    def has_only_ridge(self) -> Array:
        return self.penalized & ~self._replace(ridge=0 * self.ridge).penalized

    def is_unconstrained(self, lam: Array) -> Array:
        """Where nothing but the loss acts on the coefficient."""
        free = ((lam == 0) | ~self.penalized) & ~self.held
        if self.lower is not None and self.upper is not None:
            free &= (self.lower == -jnp.inf) & (self.upper == jnp.inf)
        return free

    def as_lasso(self) -> Self:
        """With the penalty's slope at 0 kept for ever."""
        return self._replace(anchor=np.zeros(self.weight.shape, self.weight.dtype))

    def take(self, features: Array) -> Self:
        fields = {name: getattr(self, name) for name in _PER_FEATURE}
        taken = {name: x[features] for name, x in fields.items() if x is not None}
        return self._replace(groups=self.groups and self.groups.take(features), **taken)

    def norm(self, x: Array) -> Array:
        return jnp.abs(x) if self.groups is None else self.groups.norm(x)

    def _direction(self, coef: Array) -> Array:
        if self.groups is None:
            return jnp.sign(coef)
        return safe_divide(self.in_penalty_units(coef), self.size(coef))

    def _dual_norm(self, force: Array) -> Array:
        return self.norm(force if self.unit is None else force / self.unit)

    def feasible(self, coef: Array, gradient: Array) -> Array:
        blocked = self.held
        if self.lower is not None and self.upper is not None:
            blocked |= jnp.where(gradient > 0, coef <= self.lower, coef >= self.upper)
        return jnp.where(blocked, 0, gradient)

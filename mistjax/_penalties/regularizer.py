"""Everything in the objective but the loss: penalty, weights, ridge, groups and bounds."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._jax.numerics import safe_divide, tiny
from mistjax._jax.pytree import PyTree
from mistjax._penalties.functions import Penalty
from mistjax._penalties.thresholding import Groups, soft_threshold

_PER_FEATURE = (
    "weight", "held", "ridge", "unit", "lower", "upper", "own_weight", "index", "anchor", "sharpness",
)  # fmt: skip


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


class Regularizer(PyTree):
    """Σ p(‖unit·β‖; λω) + λ Σ ε (unit·β)², within bounds, for standardized coefficients β.

    Coefficients are (features, classes, lanes), λ is (lanes,), and the fields below are
    (features, 1, 1). A field that is None costs nothing.
    """

    penalty: Penalty
    weight: Array  # ω, finite
    held: Array  # fixed at 0: ω = inf, a constant column, an absent intercept
    ridge: Array  # ε
    unit: Array | None = None  # from standardized units to those that the penalty acts on
    lower: Array | None = None
    upper: Array | None = None
    groups: Groups | None = None
    own_weight: Array | None = None  # of a second penalty, on single coefficients within groups
    index: Array | None = None  # each feature's column in X, or −1 for the intercept
    anchor: Array | None = None  # if given, p is replaced by its tangent at these coefficients
    sharpness: Array | None = None  # v, for each lane: p(r) is replaced by p(vr)/v

    def terms(self, coef: Array, lam: Array) -> Array:
        """Each coefficient's part of the value. A group's penalty goes to its first."""
        size = self.size(coef)
        if self.anchor is not None:
            terms = self.slope(coef, lam) * size
        elif self.sharpness is not None:
            terms = self.penalty.value(self.sharpness * size, lam * self.weight) / self.sharpness
        else:
            terms = self.penalty.value(size, lam * self.weight)
        if self.groups is not None:
            terms = self.groups.once(terms, coef.shape)
        own_size = jnp.abs(self.in_penalty_units(coef))
        if self.own_weight is not None and self.anchor is not None:
            terms += self._own_slope(coef, lam) * own_size
        elif self.own_weight is not None:
            terms += self.penalty.value(own_size, lam * self.own_weight)
        return terms + lam * self.ridge * self.in_penalty_units(coef) ** 2

    def size(self, coef: Array) -> Array:
        """The penalty's argument: |β|, or the norm of β's group."""
        return self.norm(self.in_penalty_units(coef))

    def slope(self, coef: Array, lam: Array) -> Array:
        """The paper's τ = p′(|β|; λω)."""
        size = self.size(coef if self.anchor is None else self.anchor)
        size = size if self.sharpness is None else self.sharpness * size
        return self.penalty.derivative(size, lam * self.weight)

    def _own_slope(self, coef: Array, lam: Array) -> Array:
        assert self.own_weight is not None
        size = jnp.abs(self.in_penalty_units(coef if self.anchor is None else self.anchor))
        return self.penalty.derivative(size, lam * self.own_weight)

    def ridge_curvature(self, lam: Array) -> Array:
        return 2 * lam * self.in_penalty_units(self.in_penalty_units(self.ridge))

    def threshold(self, point: Array, step: Array, at: Array, lam: Array) -> Array:
        """Minimize (β − point)² / 2·step + τ|β| + λεβ² within the bounds, for τ = p′(|at|).

        Every solver moves through this function. With groups, `step` comes from `pool`.
        """
        tau, damping = self.slope(at, lam), 1 / (1 + step * self.ridge_curvature(lam))
        if self.groups is None:
            moved = self.clip(damping * soft_threshold(point, self.in_penalty_units(step * tau)))
            return jnp.where(self.held, 0, moved)
        if self.own_weight is not None:
            point = soft_threshold(point, self.in_penalty_units(step * self._own_slope(at, lam)))
        # Bounds on groups are 0 or infinite, and then clipping first is exact.
        point, amount = damping * self.clip(jnp.where(self.held, 0, point)), damping * step * tau
        if self.unit is None:
            return self.groups.shrink(point, amount)
        return self.groups.shrink_unevenly(point * self.unit, amount * self.unit**2) / self.unit

    def pool(self, curvature: Array) -> Array:
        """Even out a diagonal curvature within each group, as `threshold` needs."""
        if self.groups is None:
            return curvature
        return self.groups.total(curvature) / self.groups.total(jnp.ones_like(curvature))

    def gradient(self, coef: Array, lam: Array) -> Array:
        """The regularizer's gradient, which holds wherever it is smooth."""
        pull = self.slope(coef, lam) * self._direction(coef)
        if self.own_weight is not None:
            pull += self._own_slope(coef, lam) * jnp.sign(coef)
        return self.in_penalty_units(pull) + self.ridge_curvature(lam) * coef

    def hessian(self, coef: Array, lam: Array, is_convexified: Array) -> PenaltyHessian:
        """Where `is_convexified`, that of the penalty's tangent, which leaves out p″."""
        is_straight = is_convexified | (self.anchor is not None)

        def bend_at(size: Array, weight: Array) -> Array:
            bend = self.penalty._bend(size, lam * weight)
            return jnp.where(is_straight | (size == 0), 0, bend)

        def with_ridge(diagonal: Array) -> Array:
            diagonal = self.in_penalty_units(self.in_penalty_units(diagonal))
            return jnp.broadcast_to(diagonal + self.ridge_curvature(lam), coef.shape)

        size = self.size(coef)
        if self.groups is None:
            return PenaltyHessian(with_ridge(bend_at(size, self.weight)))
        diagonal = across = safe_divide(self.slope(coef, lam), size)
        if self.own_weight is not None:
            diagonal += bend_at(jnp.abs(self.in_penalty_units(coef)), self.own_weight)
        direction = self.in_penalty_units(self._direction(coef))
        bend = jnp.broadcast_to(bend_at(size, self.weight) - across, coef.shape)
        return PenaltyHessian(with_ridge(diagonal), direction, bend, self.groups)

    def net_force(self, coef: Array, loss_gradient: Array, lam: Array) -> Array:
        """The objective's smallest subgradient, which is 0 at a stationary point."""
        force = self.feasible(coef, loss_gradient + self.gradient(coef, lam))
        tau = jnp.where(self.size(coef) == 0, self.slope(coef, lam), 0)
        if self.groups is None:
            return soft_threshold(force, self.in_penalty_units(tau))
        if self.own_weight is not None:
            own_tau = jnp.where(coef == 0, self._own_slope(coef, lam), 0)
            force = soft_threshold(force, self.in_penalty_units(own_tau))
        return force * jnp.maximum(1 - safe_divide(tau, self._dual_norm(force)), 0)

    def residual(self, coef: Array, loss_gradient: Array, lam: Array) -> Array:
        """Each coordinate's (or group's) distance from stationarity."""
        return self.norm(self.net_force(coef, loss_gradient, lam))

    def entry_slope(self, coef: Array, loss_gradient: Array, own_tau: Array | None = None) -> Array:
        """The smallest τ that keeps each zero coefficient, or group, at zero."""
        force = self.feasible(coef, loss_gradient)
        if own_tau is not None:
            force = soft_threshold(force, self.in_penalty_units(own_tau))
        return self._dual_norm(force)

    def pressure(self, coef: Array, loss_gradient: Array, lam: Array) -> Array:
        """Above 1 where a zero coefficient, or group, should enter. inf if nothing holds it."""
        zero = jnp.zeros_like(self.weight)
        tau = self.slope(zero, lam)
        if self.own_weight is None:
            return jnp.where(tau > 0, self.entry_slope(coef, loss_gradient) / tau, jnp.inf)
        own_tau = self._own_slope(zero, lam)
        slope = self.entry_slope(coef, loss_gradient, own_tau)
        pressure = jnp.where(slope > 0, (slope + own_tau) / (tau + own_tau), 0)
        return jnp.where(tau + own_tau > 0, pressure, jnp.inf)

    def has_kink(self, lam: Array) -> Array:
        """Where the penalty has a corner at a single coefficient of 0."""
        weight = self.weight if self.groups is None else self.own_weight
        if weight is None:
            return jnp.zeros((), bool)
        if self.anchor is None:
            return lam * weight > 0
        return (self.slope if self.groups is None else self._own_slope)(self.anchor, lam) > 0

    def support(self, coef: Array, lam: Array) -> Array:
        """Where the objective is smooth in the coefficient, which can move both ways."""
        free = ((self.size(coef) > 0) | (self.slope(coef, lam) == 0)) & ~self.held
        if self.own_weight is not None:
            free &= (coef != 0) | ~self.has_kink(lam)
        if self.lower is not None and self.upper is not None:
            free &= (coef > self.lower) & (coef < self.upper)
        return jnp.broadcast_to(free, coef.shape)

    def is_flat(self, coef: Array, lam: Array) -> Array:
        """Where a nonzero coefficient can grow without limit, and cost nothing."""
        flat = (coef != 0) & (self.slope(coef, lam) == 0) & (lam * self.ridge == 0)
        if self.own_weight is not None:
            flat &= self._own_slope(coef, lam) == 0
        if self.lower is not None and self.upper is not None:
            flat &= jnp.isinf(jnp.where(coef > 0, self.upper, self.lower))
        return flat

    def clip(self, coef: Array) -> Array:
        return coef if self.lower is None else jnp.clip(coef, self.lower, self.upper)

    def pin(self, coef: Array, pressure: Array) -> Array:
        """`coef`, with those that `pressure` holds against a bound written as that bound, so that
        they move with it. One at a bound of 0 is put just beyond it, on its side of the kink.
        """
        if self.lower is None or self.upper is None:
            return coef
        nudge = tiny(coef) ** 0.5
        on_lower = (coef <= self.lower) & ((coef < 0) | (pressure > 0))
        on_upper = (coef >= self.upper) & ((coef > 0) | (pressure < 0))
        return jnp.where(
            on_lower, self.lower - nudge, jnp.where(on_upper, self.upper + nudge, coef)
        )

    def in_penalty_units(self, x: Array) -> Array:
        return x if self.unit is None else x * self.unit

    @property
    def penalized(self) -> Array:
        own_weight = 0 if self.own_weight is None else self.own_weight
        return (self.weight + own_weight + self.ridge > 0) & ~self.held

    @property
    def is_slope(self) -> Array:
        """Neither held nor the intercept."""
        return ~self.held if self.index is None else ~self.held & (self.index >= 0)

    def is_unconstrained(self, lam: Array) -> Array:
        """Where nothing but the loss acts on the coefficient."""
        free = ((lam == 0) | ~self.penalized) & ~self.held
        if self.lower is not None and self.upper is not None:
            free &= (self.lower == -jnp.inf) & (self.upper == jnp.inf)
        return free

    def null(self) -> "Regularizer":
        """The limit as λ grows: every penalized coefficient is held at 0."""
        return self._replace(held=self.held | self.penalized)

    def as_lasso(self) -> "Regularizer":
        """With the penalty's slope at 0 kept for ever."""
        return self._replace(anchor=np.zeros(self.weight.shape, self.weight.dtype))

    def take(self, features: Array) -> "Regularizer":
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

    def feasible(self, coef: Array, force: Array) -> Array:
        """Drop the part of a gradient that pushes against a bound or a held coefficient."""
        blocked = self.held
        if self.lower is not None and self.upper is not None:
            blocked |= jnp.where(force > 0, coef <= self.lower, coef >= self.upper)
        return jnp.where(blocked, 0, force)

"""Everything in the objective but the loss: penalty, weights, ridge, groups and bounds."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import safe_divide
from mistjax._jax.pytree import PyTree
from mistjax._penalties.functions import Lasso, Penalty
from mistjax._penalties.thresholding import Groups, soft_threshold

_PER_FEATURE = ("weight", "held", "ridge", "unit", "lower", "upper", "anchor")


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
    anchor: Array | None = None  # if given, p is replaced by its tangent at these coefficients

    def terms(self, coef: Array, lam: Array) -> Array:
        """Each coefficient's part of the value. A group's penalty goes to its first."""
        size = self.size(coef)
        if self.anchor is None:
            terms = self.penalty.value(size, lam * self.weight)
        else:
            terms = self.slope(coef, lam) * size
        if self.groups is not None:
            terms = self.groups.once(terms, coef.shape)
        return terms + lam * self.ridge * self.in_penalty_units(coef) ** 2

    def size(self, coef: Array) -> Array:
        """The penalty's argument: |β|, or the norm of β's group."""
        return self._norm(self.in_penalty_units(coef))

    def slope(self, coef: Array, lam: Array) -> Array:
        """The paper's τ = p′(|β|; λω)."""
        at = coef if self.anchor is None else self.anchor
        return self.penalty.derivative(self.size(at), lam * self.weight)

    def ridge_curvature(self, lam: Array) -> Array:
        return 2 * lam * self.in_penalty_units(self.in_penalty_units(self.ridge))

    def threshold(self, point: Array, step: Array, tau: Array, lam: Array) -> Array:
        """Minimize (β − point)² / 2·step + τ|β| + λεβ² within the bounds.

        Every solver moves through this function. With groups, `step` comes from `pool`.
        """
        damping = 1 / (1 + step * self.ridge_curvature(lam))
        if self.groups is None:
            moved = self.clip(damping * soft_threshold(point, self.in_penalty_units(step * tau)))
        else:
            # Bounds on groups are 0 or infinite, and then clipping first is exact.
            point = damping * self.clip(jnp.where(self.held, 0, point))
            moved = self._shrink_groups(self.groups, point, damping * step * tau)
        return jnp.where(self.held, 0, moved)

    def _shrink_groups(self, groups: Groups, point: Array, amount: Array) -> Array:
        if self.unit is None:
            return groups.shrink(point, amount)
        return groups.shrink_unevenly(point * self.unit, amount * self.unit**2) / self.unit

    def pool(self, curvature: Array) -> Array:
        """Even out a diagonal curvature within each group, as `threshold` needs."""
        if self.groups is None:
            return curvature
        return self.groups.total(curvature) / self.groups.total(jnp.ones_like(curvature))

    def gradient(self, coef: Array, lam: Array) -> Array:
        """The regularizer's gradient, which holds wherever `size` is not 0."""
        if self.groups is None:
            direction = jnp.sign(coef)
        else:
            direction = safe_divide(self.in_penalty_units(coef), self.size(coef))
        pull = self.in_penalty_units(self.slope(coef, lam) * direction)
        return pull + self.ridge_curvature(lam) * coef

    def residual(self, coef: Array, loss_gradient: Array, lam: Array) -> Array:
        """Each coordinate's (or group's) distance from stationarity."""
        force = self._feasible(coef, loss_gradient + self.gradient(coef, lam))
        tau = jnp.where(self.size(coef) == 0, self.slope(coef, lam), 0)
        if self.groups is None:
            return jnp.maximum(jnp.abs(force) - self.in_penalty_units(tau), 0)
        return self._norm(force) * jnp.maximum(1 - safe_divide(tau, self._dual_norm(force)), 0)

    def entry_slope(self, coef: Array, loss_gradient: Array) -> Array:
        """The smallest τ that keeps each zero coefficient at zero."""
        return self._dual_norm(self._feasible(coef, loss_gradient))

    def support(self, coef: Array, lam: Array) -> Array:
        """Where the objective is smooth in the coefficient, which can move both ways."""
        free = ((self.size(coef) > 0) | (self.slope(coef, lam) == 0)) & ~self.held
        if self.lower is not None and self.upper is not None:
            free &= (coef > self.lower) & (coef < self.upper)
        return jnp.broadcast_to(free, coef.shape)

    def clip(self, coef: Array) -> Array:
        return coef if self.lower is None else jnp.clip(coef, self.lower, self.upper)

    def pin(self, coef: Array) -> Array:
        """`coef`, with those on a bound written as that bound, so that they move with it."""
        if self.lower is None or self.upper is None:
            return coef
        coef = jnp.where(coef <= self.lower, self.lower, coef)
        return jnp.where(coef >= self.upper, self.upper, coef)

    def in_penalty_units(self, x: Array) -> Array:
        return x if self.unit is None else x * self.unit

    @property
    def penalized(self) -> Array:
        return ((self.weight > 0) | (self.ridge > 0)) & ~self.held

    def is_unconstrained(self, lam: Array) -> Array:
        """Where nothing but the loss acts on the coefficient."""
        free = (lam * (self.weight + self.ridge) == 0) & ~self.held
        if self.lower is not None and self.upper is not None:
            free &= jnp.isinf(self.lower) & jnp.isinf(self.upper)
        return free

    def null(self) -> "Regularizer":
        """The limit as λ grows: every penalized coefficient is held at 0."""
        return self._replace(penalty=Lasso(), held=self.held | self.penalized, anchor=None)

    def take(self, features: Array | slice) -> "Regularizer":
        return self._map(lambda x: x[features], self.groups and self.groups.take(features))

    def transposed(self) -> "Regularizer":
        """For `slope`, `threshold` and `pool` on arrays that are (lanes, classes, features)."""
        return self._map(jnp.transpose, self.groups and self.groups._replace(is_transposed=True))

    def _map(self, function: Callable[[Array], Array], groups: Groups | None) -> "Regularizer":
        fields = {name: getattr(self, name) for name in _PER_FEATURE}
        mapped = {name: function(x) for name, x in fields.items() if x is not None}
        return self._replace(groups=groups, **mapped)

    def _norm(self, x: Array) -> Array:
        return jnp.abs(x) if self.groups is None else self.groups.norm(x)

    def _dual_norm(self, force: Array) -> Array:
        return self._norm(force if self.unit is None else force / self.unit)

    def _feasible(self, coef: Array, force: Array) -> Array:
        """Drop the part of a gradient that pushes against a bound or a held coefficient."""
        blocked = self.held
        if self.lower is not None and self.upper is not None:
            blocked |= jnp.where(force > 0, coef <= self.lower, coef >= self.upper)
        return jnp.where(blocked, 0, force)

"""How far to solve each lane's surrogate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import reduce_lanes
from mistjax._problem.problem import Problem
from mistjax._solvers.portable.curvature import Hessian
from mistjax._solvers.shared.lanes import Lanes

# A surrogate is not worth solving much further than it is right: to this share of the residual.
_FORCING, _FORCING_IF_EXACT = 0.15, 1e-5
_NEAR_GOAL = 10  # a step that may end within so many times the goal may be the last
_BELOW_GOAL = 100  # further below it, Newton's method is the cheaper proof of accuracy
_MARGIN, _ERROR_MARGIN = 0.9, 0.5  # thresholding aims at these shares, since it only estimates both


class Aim(NamedTuple):
    """Residuals are in the units of `kkt`."""

    kkt: Array  # at present
    goal: Array
    error: Array  # allowed in the coefficients, over the scale of the residual
    least: Array  # the lowest that thresholding may aim at
    useful: Array  # and the lowest that this surrogate deserves
    is_near_end: Array
    n_steps: Array  # that the lane has left

    @classmethod
    def of(cls, problem: Problem, lanes: Lanes) -> "Aim":
        regularizer, stopping, point = problem.regularizer, problem.stopping, lanes.point
        is_flat = regularizer.is_flat(point.coef, lanes.lam) & regularizer.is_slope
        slopes = jnp.where(regularizer.is_slope, jnp.abs(point.coef), 0)
        largest, has_flat = reduce_lanes(maxima=[slopes, is_flat.astype(slopes.dtype)])
        next_move = lanes.kkt * stopping.scale / stopping.curvature
        size = stopping.coef_size(jnp.maximum(largest, next_move))
        error = stopping.accuracy(lanes.lam, has_flat > 0, point.max_eta) * size / stopping.scale

        goal = jnp.maximum(stopping.goal(lanes.lam), stopping.floor)
        goal = jnp.where(stopping.tol < stopping.floor, stopping.tol, goal)
        useful = (_FORCING_IF_EXACT if problem.loss.is_quadratic else _FORCING) * lanes.kkt
        is_near_end = lanes.running & (useful <= _NEAR_GOAL * goal) & (lanes.kkt > 0)
        least = jnp.maximum(goal / _BELOW_GOAL, stopping.floor / 2)
        n_steps = jnp.where(lanes.running, stopping.max_iter - lanes.n_iter, 0)
        return cls(lanes.kkt, goal, error, least, useful, is_near_end, n_steps)

    def is_ill_conditioned(self, inverse_norm: Array) -> Array:
        """Whether no residual that thresholding may aim at would prove the accuracy."""
        return jnp.isfinite(self.error) & ~(self.error / inverse_norm > self.least)

    def for_thresholding(self, hessian: Hessian) -> tuple[Array, Array]:
        """The residual at which to stop, and the most steps to take."""
        for_accuracy = jnp.maximum(_ERROR_MARGIN * self.error / hessian.inverse_norm, self.least)
        is_hopeless = self.is_ill_conditioned(hessian.inverse_norm)
        goal = jnp.where(is_hopeless, self.goal, jnp.fmin(self.goal, for_accuracy))
        target = jnp.maximum(self.useful, _MARGIN * goal)
        n_steps = jnp.minimum(self.n_steps, hessian.most_steps)
        return target, jnp.where(self.kkt > target / _MARGIN, n_steps, 0)

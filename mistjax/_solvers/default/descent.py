"""The default solver's MM step: build a quadratic surrogate, minimize it, and check descent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond, while_loop
from mistjax._jax.numerics import reduce_lanes
from mistjax._solvers.default import newton
from mistjax._solvers.default.curvature import Curvature
from mistjax._solvers.default.line_search import best_length
from mistjax._solvers.default.quadratic import Surrogate
from mistjax._solvers.shared.lanes import Distance, Lanes, take_step
from mistjax._solvers.shared.problem import DataLoss, Problem

PATIENCE = 8
_MOST_NEWTON_STEPS = 50
_SOFT = 100  # soft thresholding goes at most this far below the usual residual


def descend(problem: Problem, curvature: Curvature, lanes: Lanes) -> tuple[Curvature, Lanes]:
    """Take MM steps until every lane has ended."""
    return while_loop(
        lambda state: batch_any(state[1].running),
        lambda state: mm_step(problem, *state),
        (curvature, lanes.measured(problem)),
    )


def mm_step(problem: Problem, curvature: Curvature, lanes: Lanes) -> tuple[Curvature, Lanes]:
    """The surrogate majorizes only if its curvature is large enough. A lane whose objective
    would rise stays where it is, and is damped until the surrogate does majorize.
    """
    point, stopping = lanes.point, problem.stopping
    curvature, hessian = curvature.refreshed(problem, lanes)
    # Where the loss is straight, steps still need a scale.
    hessian.diagonal = jnp.maximum(hessian.diagonal, 1e-12 * stopping.curvature)
    aim = _Aim.of(problem, lanes)
    target = aim.residual(hessian.softness)
    allowed = jnp.where(lanes.running, stopping.max_iter - lanes.n_iter, 0)
    budget = jnp.where(lanes.kkt > target / 0.9, jnp.minimum(allowed, hessian.most_steps), 0)
    coef, foretold, n_steps = hessian.minimize(
        Surrogate.about(
            lanes, problem.regularizer, hessian.diagonal, target * stopping.scale, budget
        )
    )

    # Newton's method takes over where thresholding is slow, or where its residual proves too little.
    proposed = lanes._replace(point=point._replace(coef=coef, gradient=foretold))
    curvature, softness = curvature.probed(problem, proposed, aim.is_in_reach)
    is_in_need = (aim.is_in_reach & aim.is_too_soft(softness)) | (n_steps >= hessian.most_steps)
    budget = jnp.where(is_in_need, jnp.minimum(allowed - n_steps, _MOST_NEWTON_STEPS), 0)

    def finish() -> tuple[Array, ...]:
        start = jnp.where(jnp.isfinite(coef), coef, point.coef)
        last = newton.finish(problem.regularizer, hessian, lanes, start, budget)
        # Unless the surrogate is the objective itself, the whole move is Newton's step.
        move = last.coef - (start if problem.loss.is_quadratic else point.coef)
        length = reduce_lanes(maxima=[jnp.abs(move)])[0] * jnp.clip(last.substance, 0, 1)
        is_undamped = lanes.damping * length <= 0.1 * lanes.kkt * stopping.scale
        return last.coef, last.n_steps, jnp.where(last.is_complete & is_undamped, length, jnp.inf)

    unfinished = coef, jnp.zeros_like(budget), jnp.full_like(lanes.lam, jnp.inf)
    coef, n_newton_steps, length = cond(batch_any(budget > 0), finish, lambda: unfinished)

    foretold = jnp.where(budget > 0, jnp.nan, foretold)  # Newton's method has moved on from there
    patience = PATIENCE
    if isinstance(problem.loss, DataLoss) and problem.loss.has_linear_tails:
        patience *= 25  # a pivot gains little, and need not lower the residual
        share = best_length(problem, lanes, coef - point.coef)
        is_cut = share < 1
        coef = jnp.where(is_cut, point.coef + share * (coef - point.coef), coef)
        length, foretold = jnp.where(is_cut, jnp.inf, length), jnp.where(is_cut, jnp.nan, foretold)
    trial = problem.loss.evaluate(coef)
    distance = Distance(softness, length)
    after, accepted = take_step(problem, lanes, trial, distance, n_steps + n_newton_steps, patience)
    if not problem.loss.is_quadratic:
        curvature = curvature.learn(lanes, trial, foretold, after)

    # Damping d shortens the next step to about residual / d.
    refused, size = reduce_lanes(maxima=[jnp.abs(coef - point.coef), jnp.abs(point.coef)])
    wanted = jnp.fmin(refused / 2, size + jnp.maximum(1, stopping.scale / stopping.curvature))
    raised = jnp.maximum(4 * lanes.damping, lanes.kkt * stopping.scale / wanted)
    damping = jnp.where(accepted | ~lanes.running | (refused == 0), lanes.damping / 8, raised)
    return curvature, after._replace(damping=damping)


class _Aim(NamedTuple):
    """How far to solve each lane's surrogate. All but `error` are residuals."""

    goal: Array
    error: Array  # allowed in the coefficients, over the scale of the residual
    least: Array  # below this, Newton's method is the cheaper proof of accuracy
    reachable: Array  # an inexact surrogate is not worth solving much further than it is right
    is_in_reach: Array  # whether this step may be the last

    @classmethod
    def of(cls, problem: Problem, lanes: Lanes) -> "_Aim":
        regularizer, stopping, point = problem.regularizer, problem.stopping, lanes.point
        is_flat = regularizer.is_flat(point.coef, lanes.lam) & regularizer.is_slope
        slopes = jnp.where(regularizer.is_slope, jnp.abs(point.coef), 0)
        largest, has_flat = reduce_lanes(maxima=[slopes, is_flat.astype(slopes.dtype)])
        next_move = lanes.kkt * stopping.scale / stopping.curvature
        size = stopping.coef_size(jnp.maximum(largest, next_move))
        error = stopping.accuracy(lanes.lam, has_flat > 0, point.reach) * size / stopping.scale

        goal = jnp.maximum(stopping.goal(lanes.lam), stopping.floor)
        goal = jnp.where(stopping.tol < stopping.floor, stopping.tol, goal)
        reachable = (1e-5 if problem.loss.is_quadratic else 0.15) * lanes.kkt
        is_in_reach = lanes.running & (reachable <= 10 * goal) & (lanes.kkt > 0)
        least = jnp.maximum(goal / _SOFT, stopping.floor / 2)
        return cls(goal, error, least, reachable, is_in_reach)

    def is_too_soft(self, softness: Array | float) -> Array:
        return jnp.isfinite(self.error) & ~(self.error / softness > self.least)

    def residual(self, softness: Array | float) -> Array:
        for_accuracy = jnp.fmin(self.goal, jnp.maximum(self.error / (2 * softness), self.least))
        goal = jnp.where(self.is_too_soft(softness), self.goal, for_accuracy)
        return jnp.maximum(self.reachable, 0.9 * goal)

"""The default solver's MM step: build a quadratic surrogate, minimize it, and check descent."""

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond, while_loop
from mistjax._jax.numerics import reduce_lanes
from mistjax._solvers.default import newton
from mistjax._solvers.default.curvature import Curvature, Hessian
from mistjax._solvers.default.line_search import best_length
from mistjax._solvers.default.quadratic import Surrogate
from mistjax._solvers.shared.lanes import Distance, Lanes, take_step
from mistjax._solvers.shared.problem import DataLoss, Problem

PATIENCE = 8
_MOST_NEWTON_STEPS = 50
_SOFT = 30  # soft thresholding goes at most this far below the usual residual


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
    target, is_soft = _aim(problem, lanes, hessian)
    allowed = jnp.where(lanes.running, stopping.max_iter - lanes.n_iter, 0)
    budget = jnp.where(lanes.kkt > target / 0.9, jnp.minimum(allowed, hessian.most_steps), 0)
    proposal = hessian.minimize(
        Surrogate.about(
            lanes, problem.regularizer, hessian.diagonal, target * stopping.scale, budget
        )
    )
    coef, foretold, n_steps = proposal.coef.T, proposal.gradient.T, proposal.n_steps.ravel()

    # Newton's method takes over where thresholding is slow, or where its residual proves too little.
    is_in_need = is_soft | (n_steps >= hessian.most_steps)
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
    distance = Distance(hessian.softness, length)
    after, accepted = take_step(problem, lanes, trial, distance, n_steps + n_newton_steps, patience)
    curvature = curvature.learn(lanes, trial, foretold, after)

    # Damping d shortens the next step to about residual / d.
    refused, size = reduce_lanes(maxima=[jnp.abs(coef - point.coef), jnp.abs(point.coef)])
    wanted = jnp.fmin(refused / 2, size + jnp.maximum(1, stopping.scale / stopping.curvature))
    raised = jnp.maximum(4 * lanes.damping, lanes.kkt * stopping.scale / wanted)
    damping = jnp.where(accepted | ~lanes.running | (refused == 0), lanes.damping / 8, raised)
    return curvature, after._replace(damping=damping)


def _aim(problem: Problem, lanes: Lanes, hessian: Hessian) -> tuple[Array, Array]:
    """The residual to which to solve the surrogate, and whether Newton's method must follow."""
    regularizer, stopping, point = problem.regularizer, problem.stopping, lanes.point
    is_flat = regularizer.is_flat(point.coef, lanes.lam) & regularizer.is_slope
    largest, has_flat = reduce_lanes(
        maxima=[
            jnp.where(regularizer.is_slope, jnp.abs(point.coef), 0),
            is_flat.astype(lanes.lam.dtype),
        ]
    )
    size = stopping.coef_size(jnp.maximum(largest, lanes.kkt * stopping.scale / stopping.curvature))
    allowed = stopping.accuracy(lanes.lam, has_flat > 0, point.reach) * size
    goal = jnp.maximum(stopping.goal(lanes.lam), stopping.floor)
    for_accuracy = jnp.where(
        jnp.isinf(allowed), goal, allowed / (hessian.softness * stopping.scale)
    )
    is_soft = ~(for_accuracy > jnp.maximum(goal / _SOFT, stopping.floor / 2))
    goal = jnp.where(is_soft, goal, jnp.minimum(goal, for_accuracy))
    goal = jnp.where(stopping.tol < stopping.floor, stopping.tol, goal)
    # An inexact surrogate is not worth solving much further than it is right.
    reachable = (1e-5 if problem.loss.is_quadratic else 0.15) * lanes.kkt
    return jnp.maximum(reachable, 0.9 * goal), is_soft & (reachable <= 10 * goal) & (lanes.kkt > 0)

"""From an iterate of the method of multipliers to an answer, with its residual and its status."""

import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import epsilon, lane_max, lane_sum, safe_divide
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.problem import Point, Problem
from mistjax._problem.solution import Rows
from mistjax._problem.stopping import Accuracy
from mistjax._solvers.shared.lanes import Comparison, Lanes, Patience, conclude
from mistjax._solvers.structured.fusing import fused
from mistjax._solvers.structured.newton import Iterate
from mistjax._status import CONVERGED, MAX_ITER, RUNNING, STALLED

_ROUNDINGS = 8  # of the largest coefficient, within which Aβ must equal the rows
_UNNOTICED = 0.25  # of the goal: the most that setting a row to 0 may add to `kkt`
_BLURRED = 10  # times its error, below which a row is not known to differ from 0
_PATIENCE = 12, 100  # rounds; the second under a concave penalty, whose tangents may creep


def certified(problem: Problem, lanes: Lanes, end: Iterate, distance: Array, work: Array) -> Lanes:
    """The lane at a round's `end`, which lies about that `distance` from the solution."""
    regularizer, stopping, lam = problem.composed, problem.stopping, lanes.lam
    point, gap, rounding = _made_exact(problem, end, lam)
    assert point.rows is not None
    values, multipliers = point.rows.values, point.rows.multipliers

    force = jnp.abs(regularizer.force(point.gradient, multipliers))
    force -= regularizer.pull_rounding(multipliers)
    stiffness = 1 / regularizer.compliance
    of_penalty = regularizer.majorized(values).residual(values, -multipliers, lam, stiffness)
    misfit = jnp.maximum(jnp.abs(gap) - rounding, 0)
    in_rows = regularizer.norms * jnp.maximum(of_penalty, stiffness * misfit)
    kkt = jnp.maximum(lane_max(force), lane_max(in_rows)) / stopping.scale
    objective = point.loss + lane_sum(regularizer.of_rows.terms(values, lam))

    is_new = ~jnp.isfinite(lanes.objective)
    is_feasible, change = lane_max(misfit) == 0, objective - lanes.objective
    is_flat = regularizer.is_costless(point.coef, values, lam)
    has_flat = (is_flat & regularizer.is_slope).any(axis=(0, 1))
    is_all_flat = has_flat & (is_flat | (point.coef == 0)).all(axis=(0, 1))
    largest = lane_max(jnp.where(regularizer.is_slope, jnp.abs(point.coef), 0))
    error = distance / stopping.coef_size(largest)
    if not problem.loss.is_quadratic:  # along a runaway, moves stay long while the loss stands
        error = jnp.where(has_flat & (jnp.abs(change) <= stopping.negligible_gain), 0, error)

    change = jnp.where(is_feasible & ~is_new, change, 0)  # an infeasible point's is no progress
    is_finite = jnp.isfinite(objective + kkt)
    found = Comparison(objective, kkt, is_finite, change, change, largest, has_flat, is_all_flat)
    own = jnp.where(is_new, objective, lanes.objective), jnp.where(is_new, kkt, lanes.kkt)
    before = lanes._replace(objective=own[0], kkt=own[1])
    patience = jnp.where(regularizer.of_rows.is_curved, *_PATIENCE[::-1])
    work = jnp.maximum(work, stopping.max_iter > 0)
    after = conclude(problem, before, point, found, Accuracy(error), work, Patience(patience))

    # A small residual is not enough: constraints must hold to rounding.
    is_early = lanes.running & (after.status == CONVERGED) & ~is_feasible
    status = jnp.where(after.idle < 2 * patience, RUNNING, STALLED)
    return after.ended(is_early, jnp.where(after.n_iter < stopping.max_iter, status, MAX_ITER))


def _made_exact(problem: Problem, end: Iterate, lam: Array) -> tuple[Point, Array, Array]:
    """The point with its fused coefficients equal; Aβ less its rows; and the rounding of that."""
    regularizer, stopping, coef, split = (
        problem.composed,
        problem.stopping,
        end.point.coef,
        end.split,
    )
    matrix, of_rows, p = regularizer.matrix, regularizer.of_rows, regularizer.matrix.n_features
    size = stopping.coef_size(lane_max(jnp.abs(coef[:p])))
    rounding = _ROUNDINGS * epsilon(coef) * size * regularizer.sums
    values, unnoticed = split.values, _UNNOTICED * stopping.goal(lam) * stopping.scale
    if isinstance(of_rows, Blockwise):
        blur = jnp.minimum(_blur(problem, end), unnoticed / lane_max(regularizer.metric))
        least = rounding + regularizer.ends.is_link[:, None, None] * blur * regularizer.sums
        by_ridge = unnoticed / (of_rows.ridge_curvature(lam) * regularizer.norms)
        values = _without_remnants(of_rows, values, lam, jnp.fmin(least, by_ridge))

    factor = matrix.slopes(jnp.ones_like(coef))
    weights = regularizer.metric[:p] / factor**2
    slopes = fused(regularizer.ends, values == 0, matrix.slopes(coef), weights)
    image = matrix._replace(factor=None).matvec(slopes)
    if isinstance(of_rows, Blockwise):
        has_moved = of_rows.support(values, lam) & (jnp.abs(image - values) > rounding)
        values = jnp.where(has_moved, of_rows.clip(image), values)
        values = _without_remnants(of_rows, values, lam, jnp.fmin(rounding, by_ridge))
    point = problem.loss.evaluate(coef.at[:p].set(slopes / factor))
    return point._replace(rows=Rows(values, split.multipliers, slopes)), image - values, rounding


def _blur(problem: Problem, end: Iterate) -> Array:
    """How far the coefficients may have yet to move."""
    regularizer = problem.composed
    by_force = lane_max(jnp.abs(end.force) / regularizer.metric)
    by_gap = lane_max(safe_divide(jnp.abs(end.split.gap), regularizer.sums))
    return _BLURRED * jnp.maximum(by_force, by_gap)


def _without_remnants(rows: Blockwise, values: Array, lam: Array, least: Array) -> Array:
    """Where multipliers are not unique, some end at their limits, and their rows only tend to 0."""
    is_small = jnp.where(rows.has_kink(lam), jnp.abs(values), rows.size(values)) <= least
    return jnp.where(is_small & ~rows.support(jnp.zeros_like(values), lam), 0, values)

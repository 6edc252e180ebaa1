"""From an iterate of the method of multipliers to an answer, with its residual and its status."""

import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import epsilon, lane_max, lane_sum, safe_divide
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.problem import Point, Problem
from mistjax._problem.solution import Rows
from mistjax._problem.stopping import Accuracy
from mistjax._solvers.shared.lanes import Comparison, Lanes, Patience, conclude
from mistjax._solvers.structured.envelope import Split
from mistjax._solvers.structured.fusing import fused
from mistjax._status import CONVERGED, MAX_ITER, RUNNING, STALLED

_ROUNDINGS = 8  # of the largest coefficient, within which Aβ must equal the rows
_BLURRED = 10  # times its error, below which a row is not known to differ from 0
_PATIENCE = Patience(steps=8)  # rounds


def certified(problem: Problem, lanes: Lanes, point: Point, split: Split, work: Array) -> Lanes:
    regularizer, stopping, lam = problem.composed, problem.stopping, lanes.lam
    point, gap, rounding = _made_exact(problem, point, split, lam)
    assert point.rows is not None
    values, multipliers = point.rows.values, point.rows.multipliers

    force = jnp.where(regularizer.held, 0, point.gradient + regularizer.pull(multipliers))
    stiffness = 1 / regularizer.compliance
    of_penalty = regularizer.majorized(values).residual(values, -multipliers, lam, stiffness)
    misfit = jnp.maximum(jnp.abs(gap) - rounding, 0)
    in_rows = regularizer.norms * jnp.maximum(of_penalty, stiffness * misfit)
    kkt = jnp.maximum(lane_max(jnp.abs(force)), lane_max(in_rows)) / stopping.scale
    objective = point.loss + lane_sum(regularizer.of_rows.terms(values, lam))

    is_new = ~jnp.isfinite(lanes.objective)
    change = jnp.where(is_new, 0, -jnp.abs(objective - lanes.objective))
    is_flat = regularizer.is_costless(point.coef, values, lam)
    has_flat = (is_flat & regularizer.is_slope).any(axis=(0, 1))
    is_all_flat = has_flat & (is_flat | (point.coef == 0)).all(axis=(0, 1))
    largest = lane_max(jnp.where(regularizer.is_slope, jnp.abs(point.coef), 0))
    # The rounds converge ever faster, so the last one's move bounds the error that is left.
    error = lane_max(jnp.abs(point.coef - lanes.point.coef)) / stopping.coef_size(largest)
    if not problem.loss.is_quadratic:  # along a runaway, moves stay long while the loss stands
        error = jnp.where(has_flat & ~is_new & (-change <= stopping.negligible_gain), 0, error)

    is_finite = jnp.isfinite(objective + kkt)
    found = Comparison(objective, kkt, is_finite, change, change, largest, has_flat, is_all_flat)
    own = jnp.where(is_new, objective, lanes.objective), jnp.where(is_new, kkt, lanes.kkt)
    before = lanes._replace(objective=own[0], kkt=own[1])
    work = jnp.maximum(work, stopping.max_iter > 0)
    after = conclude(problem, before, point, found, Accuracy(error), work, _PATIENCE)

    # A small residual is not enough: constraints must hold to rounding.
    is_early = lanes.running & (after.status == CONVERGED) & (lane_max(misfit) > 0)
    status = jnp.where(after.idle < 2 * _PATIENCE.steps, RUNNING, STALLED)
    return after.ended(is_early, jnp.where(after.n_iter < stopping.max_iter, status, MAX_ITER))


def _made_exact(
    problem: Problem, point: Point, split: Split, lam: Array
) -> tuple[Point, Array, Array]:
    """The point with its fused coefficients equal; Aβ less its rows; and the rounding of that."""
    regularizer, stopping, coef = problem.composed, problem.stopping, point.coef
    matrix, of_rows, p = regularizer.matrix, regularizer.of_rows, regularizer.matrix.n_features
    assert stopping.diagonal is not None
    size = stopping.coef_size(lane_max(jnp.abs(coef[:p])))
    rounding = _ROUNDINGS * epsilon(coef) * size * regularizer.sums
    values = split.values
    if isinstance(of_rows, Blockwise):
        least = rounding + _blur(problem, point, split, lam) * regularizer.sums
        values = _without_remnants(of_rows, values, lam, least)

    factor = matrix.slopes(jnp.ones_like(coef))
    weights = stopping.diagonal[:p] / factor**2
    slopes = fused(regularizer.ends, values == 0, matrix.slopes(coef), weights)
    image = matrix._replace(factor=None).matvec(slopes)
    if isinstance(of_rows, Blockwise):
        is_free = of_rows.support(values, lam)
        values = _without_remnants(of_rows, jnp.where(is_free, of_rows.clip(image), values), lam, rounding)
    point = problem.loss.evaluate(coef.at[:p].set(slopes / factor))
    return point._replace(rows=Rows(values, split.multipliers, slopes)), image - values, rounding


def _blur(problem: Problem, point: Point, split: Split, lam: Array) -> Array:
    """How far the coefficients have yet to move, about, but no further than `kkt` would notice."""
    regularizer, stopping = problem.composed, problem.stopping
    force = jnp.where(regularizer.held, 0, point.gradient + regularizer.pull(split.multipliers))
    by_force = lane_max(jnp.abs(force) / stopping.diagonal)
    by_gap = lane_max(safe_divide(jnp.abs(split.gap), regularizer.sums))
    unnoticed = stopping.goal(lam) * stopping.scale / lane_max(stopping.diagonal)
    return jnp.minimum(_BLURRED * jnp.maximum(by_force, by_gap), unnoticed)


def _without_remnants(rows: Blockwise, values: Array, lam: Array, least: Array) -> Array:
    """Where multipliers are not unique, some end at their limits, and their rows only tend to 0."""
    is_small = jnp.where(rows.has_kink(lam), jnp.abs(values), rows.size(values)) <= least
    return jnp.where(is_small & ~rows.support(jnp.zeros_like(values), lam), 0, values)

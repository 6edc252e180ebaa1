"""From an iterate of the method of multipliers to an answer, with its residual and its status."""

import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import epsilon, lane_max, lane_sum
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.problem import Point, Problem
from mistjax._problem.solution import Rows
from mistjax._problem.stopping import Accuracy
from mistjax._solvers.shared.lanes import Comparison, Lanes, Patience, conclude
from mistjax._solvers.structured.envelope import Split
from mistjax._solvers.structured.fusing import fused
from mistjax._solvers.structured.system import compliance
from mistjax._status import CONVERGED, MAX_ITER, RUNNING, STALLED

_ROUNDINGS = 8  # of the largest coefficient, within which Aβ must equal the rows
_PATIENCE = Patience(steps=8)  # rounds


def certified(problem: Problem, lanes: Lanes, coef: Array, split: Split, work: Array) -> Lanes:
    regularizer, stopping, lam = problem.composed, problem.stopping, lanes.lam
    matrix, of_rows = regularizer.matrix, regularizer.of_rows
    point, gap, rounding = _made_exact(problem, coef, split, lam)
    assert point.rows is not None
    values, multipliers = point.rows.values, point.rows.multipliers

    force = jnp.where(regularizer.held, 0, point.gradient + regularizer.pull(multipliers))
    stiffness = 1 / compliance(problem)
    of_penalty = regularizer.majorized(values).residual(values, -multipliers, lam, stiffness)
    misfit = jnp.maximum(jnp.abs(gap) - rounding, 0)
    in_rows = matrix.row_norms() * jnp.maximum(of_penalty, stiffness * misfit)
    kkt = jnp.maximum(lane_max(jnp.abs(force)), lane_max(in_rows)) / stopping.scale
    objective = point.loss + lane_sum(of_rows.terms(values, lam))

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
    problem: Problem, coef: Array, split: Split, lam: Array
) -> tuple[Point, Array, Array]:
    """The point with its fused coefficients equal; Aβ less its rows; and the rounding of that."""
    regularizer, stopping = problem.composed, problem.stopping
    matrix, of_rows, p = regularizer.matrix, regularizer.of_rows, regularizer.matrix.n_features
    assert stopping.diagonal is not None
    size = stopping.coef_size(lane_max(jnp.abs(coef[:p])))
    least = _ROUNDINGS * epsilon(coef) * size
    rounding = matrix.absolute().matvec(jnp.broadcast_to(least, coef.shape))

    factor = matrix.slopes(jnp.ones_like(coef))
    is_zero = jnp.abs(split.values) <= rounding
    slopes = fused(matrix.ends(), is_zero, matrix.slopes(coef), stopping.diagonal[:p] / factor**2)
    coef = coef.at[:p].set(slopes / factor)
    image = matrix._replace(factor=None).matvec(slopes)
    values = split.values
    if isinstance(of_rows, Blockwise):
        is_free = regularizer.majorized(values).support(values, lam)  # type: ignore[attr-defined]
        values = jnp.where(is_free, of_rows.clip(image), values)
        is_lone = of_rows.size(values) == jnp.abs(values)
        values = jnp.where(is_lone & (jnp.abs(values) <= rounding), 0, values)
    point = problem.loss.evaluate(coef)._replace(rows=Rows(values, split.multipliers, slopes))
    return point, image - values, rounding

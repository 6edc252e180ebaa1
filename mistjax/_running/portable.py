"""The portable solver's entry: open a regression, advance down its path, and close."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax import _units
from mistjax._designs.sparse import Sparse
from mistjax._designs.standardized import Raw
from mistjax._inputs.regression import Regression
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_outermost, to_numpy
from mistjax._jax.numerics import library_settings
from mistjax._jax.programs import compiled
from mistjax._problem import standardize
from mistjax._problem.grid import lam_values
from mistjax._problem.problem import Problem
from mistjax._problem.solution import Path, Scaling, Solved
from mistjax._problem.standardize import NullModel
from mistjax._running import loading, structured
from mistjax._running.progress import NO_PROGRESS, Progress
from mistjax._running.select import Task
from mistjax._running.turns import follow_in_turns
from mistjax._solvers.portable.plan import Plan
from mistjax._solvers.shared.runaway import find_runaways, is_suspect
from mistjax._solvers.solve import solve_path
from mistjax._status import SATURATED

_Opened = tuple[Problem, NullModel, Scaling]


@library_settings()
def solve(task: Task, progress: Progress = NO_PROGRESS) -> Solved:
    """For a loaded regression. Outside a trace the leaves are NumPy's. It has no derivatives."""
    (regression, lams, choices), is_plain = task, is_outermost()
    fetched = to_numpy if is_plain else lambda tree: tree
    regression = standardize.bare(loading.for_compiled_code(regression))
    raw = standardize.design_of(regression)
    raw = jax.device_put(raw) if is_plain else raw  # once, for all turns
    shift = None
    if isinstance(raw, Sparse) and regression.is_centered:
        raw = raw._replace(shift=_far_means(raw, regression.weights))
        shift = fetched(raw.shift)[:-1]
        regression = regression._replace(origin=shift)  # a spread must exceed its rounding

    is_structured = regression.options.matrix is not None
    opening = _open_and_fit_null if choices.needs.null_fit else _open
    opening = _open_structured if is_structured else opening
    exact, null, scaling = opening(raw, regression._replace(X=None), np.bool_(choices.is_polished))
    problem = exact = exact.with_raw(raw)
    scaling = fetched(scaling)
    columns = scaling.columns
    if shift is not None:
        columns = columns._replace(mean=columns.mean + shift)
        scaling = scaling._replace(columns=columns)
    starts: Any = None
    if lams.starts is not None:
        starts = _units.standardized_starts(regression, lams.starts, columns)
        starts = xp.moveaxis(starts, 0, -1)
        starts = xp.where(xp.isnan(starts), fetched(null.point.coef), starts)
        if lams.is_one_step:
            problem = _expand(exact, starts).with_raw(raw)
        starts = xp.broadcast_to(starts, (*starts.shape[:2], lams.count))
    limit: Any = lams.max_features

    bracket, null_point = None, null.point
    if is_structured:
        found = structured.of_regression(
            regression, lams, (problem, null, scaling), starts, progress
        )
        values, solution, bracket = fetched(found)
        null_point = bracket.null
        scaling = scaling._replace(null_loss=null_point.loss[0], lam_max=bracket.top)
    else:
        assert choices.solver is not None
        values = lam_values(regression, lams, scaling.lam_max, scaling.curvature, columns.factor)
        job = choices.solver, problem, Path(values, starts, limit), null.point, null.final_status
        solution = fetched(follow_in_turns(*job, progress) if is_plain else _at_once(*job))

    runaway: Any = None
    if choices.needs.runaway_check:
        suspects = is_suspect(solution, fetched(problem.stopping.tol))
        runaway = np.zeros(solution.coef.shape, bool)
        if not is_plain or suspects.any():  # the search is compiled only in need
            if choices.is_rescaled:
                problem = problem._replace(regularizer=problem.blockwise.as_lasso())
            runaway = _find_runaways(problem, solution.coef, values, suspects)
    if lams.is_one_step:  # the solver saw the expansion
        solution = _measure_exactly(exact, solution, values)
    solution = solution._replace(max_eta=None)
    null_coef = fetched(null_point.coef)[..., 0] if choices.needs.null_fit else None
    return fetched(Solved(values, scaling, null_coef, solution, runaway, bracket=bracket))


@compiled
def _open(raw: Raw, regression: Regression, is_polished: Any) -> _Opened:
    return _calibrated(*standardize.standardize(raw, regression, is_polished))


@compiled
def _open_and_fit_null(raw: Raw, regression: Regression, is_polished: Any) -> _Opened:
    problem, guess = standardize.standardize(raw, regression, is_polished)
    null = standardize.null_problem(problem)
    null = null._replace(stopping=standardize.calibrate(null, guess)[0])
    path = Path(jnp.zeros_like(guess.point.loss))
    solution = solve_path(Plan(None, False, 1), null, path, guess.point, guess.final_status)
    is_saturated = solution.status[0] == SATURATED
    final_status = jnp.where(is_saturated, SATURATED, guess.final_status)
    point = problem.loss.evaluate(jnp.moveaxis(solution.coef, 0, -1))
    return _calibrated(problem, guess._replace(point=point, final_status=final_status))


@compiled
def _open_structured(raw: Raw, regression: Regression, is_polished: Any) -> _Opened:
    """Its solver fits the null model and finds λmax."""
    problem, guess = standardize.standardize(raw, regression, is_polished)
    problem = structured.calibrated(problem, guess, guess.point.coef)
    scaling = standardize.scaling_of(problem, guess.point, problem.stopping.scale)
    curvature = standardize.grid_curvature(problem, guess, guess.point.loss[0])
    return problem.with_raw(None), guess, scaling._replace(curvature=curvature)


def _calibrated(problem: Problem, null: NullModel) -> _Opened:
    """The problem comes back without X, which XLA would copy."""
    stopping, lam_max = standardize.calibrate(problem, null)
    problem = problem._replace(stopping=stopping)
    scaling = standardize.scaling_of(problem, null.point, lam_max)
    curvature = standardize.grid_curvature(problem, null, null.point.loss[0])
    if not problem.regularizer.has_support:  # 0 may lie outside its set
        null = null._replace(point=problem.loss.evaluate(problem.regularizer.clip(null.point.coef)))
    return problem.with_raw(None), null, scaling._replace(curvature=curvature)


@compiled
def _expand(problem: Problem, coef: Array) -> Problem:
    return standardize.expanded_about(problem, coef).with_raw(None)


_at_once, _find_runaways = compiled(solve_path), compiled(find_runaways)
_measure_exactly, _far_means = compiled(standardize.measured_exactly), compiled(Sparse.far_means)

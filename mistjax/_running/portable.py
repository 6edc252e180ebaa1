"""The portable solver's entry: open a regression, advance down its path, and close."""

from typing import Any

import jax
import numpy as np
from jax import Array

from mistjax import _grid, _standardize, _units
from mistjax._designs.sparse import Sparse
from mistjax._designs.standardized import Raw
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.host import is_outermost, namespace, to_numpy
from mistjax._jax.numerics import library_settings
from mistjax._jax.programs import compiled
from mistjax._running import loading
from mistjax._running.planning import Choices
from mistjax._running.progress import NO_PROGRESS, Progress
from mistjax._running.turns import follow_in_turns
from mistjax._solvers.shared.path import Path
from mistjax._solvers.shared.problem import Problem
from mistjax._solvers.shared.runaway import find_runaways, is_suspect
from mistjax._solvers.solve import solve_path
from mistjax._standardize import NullModel
from mistjax._units import Scaling, Solved

_Opened = tuple[Problem, NullModel, Scaling]


@library_settings()
def solve(
    regression: Regression, lams: Lams, choices: Choices, progress: Progress = NO_PROGRESS
) -> Solved:
    """For a loaded regression. Outside a trace the leaves are NumPy's. It has no derivatives."""
    is_plain = is_outermost()
    fetched = to_numpy if is_plain else lambda tree: tree
    regression = _standardize.bare(loading.for_compiled_code(regression))
    raw = _standardize.design_of(regression)
    raw = jax.device_put(raw) if is_plain else raw  # once, for all turns
    shift = None
    if isinstance(raw, Sparse) and regression.is_centered:
        raw = raw._replace(shift=_far_means(raw, regression.weights))
        shift = fetched(raw.shift)[:-1]
        regression = regression._replace(
            origin=shift
        )  # whose rounding a column's spread must exceed

    opening = _open_and_fit_null if choices.needs.null_fit else _open
    exact, null, scaling = opening(raw, regression._replace(X=None), np.bool_(choices.is_polished))
    problem = exact = exact.with_raw(raw)
    scaling, starts = fetched(scaling), None
    if shift is not None:
        scaling = scaling._replace(center=scaling.center + shift)
    values = _grid.lam_values(regression, lams, scaling)
    if lams.starts is not None:
        starts = _units.standardized_starts(regression, lams.starts, scaling)
        if lams.is_one_step:
            problem = _expand(exact, starts).with_raw(raw)
        starts = namespace(starts).broadcast_to(starts, (*starts.shape[:2], lams.count))
    limit = np.float32(np.inf) if lams.max_features is None else lams.max_features

    assert choices.solver is not None
    task = choices.solver, problem, Path(values, starts, limit), null.point, null.verdict
    solution = fetched(follow_in_turns(*task, progress) if is_plain else _at_once(*task))

    runaway: Any = None
    if choices.needs.runaway_check:
        suspects = is_suspect(solution, fetched(problem.stopping.tol))
        runaway = np.zeros(solution.coef.shape, bool)
        if not is_plain or suspects.any():  # the search is compiled only in need
            if choices.is_rescaled:
                problem = problem._replace(regularizer=problem.regularizer.as_lasso())
            runaway = _find_runaways(problem, solution.coef, values, suspects)
    if lams.is_one_step:  # the solver saw the expansion
        solution = _measure_exactly(exact, solution, values)
    solution = solution._replace(reach=None)
    return fetched(Solved(values, scaling, fetched(null.point.coef)[..., 0], solution, runaway))


@compiled
def _open(raw: Raw, regression: Regression, is_polished: Any) -> _Opened:
    return _calibrated(*_standardize.standardize(raw, regression, is_polished))


@compiled
def _open_and_fit_null(raw: Raw, regression: Regression, is_polished: Any) -> _Opened:
    problem, guess = _standardize.standardize(raw, regression, is_polished)
    return _calibrated(problem, _standardize.fit_null(problem, guess))


def _calibrated(problem: Problem, null: NullModel) -> _Opened:
    """The problem comes back without X, which XLA would copy."""
    stopping, lam_max = _standardize.calibrate(problem, null)
    problem = problem._replace(stopping=stopping)
    scaling = Scaling.of(problem, null.point, lam_max)
    curvature = _standardize.grid_curvature(problem, null, null.point.loss[0])
    return problem.with_raw(None), null, scaling._replace(curvature=curvature)


@compiled
def _expand(problem: Problem, coef: Array) -> Problem:
    return _standardize.expanded_about(problem, coef).with_raw(None)


_at_once, _find_runaways = compiled(solve_path), compiled(find_runaways)
_measure_exactly, _far_means = compiled(_standardize.measured_exactly), compiled(Sparse.far_means)

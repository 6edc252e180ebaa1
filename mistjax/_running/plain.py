"""A plain call: the host runs a few compiled stages on padded arrays, and does the rest in NumPy.

So a new shape, grid or option rarely compiles, the working set can grow, and Python has its turn
several times a second, to show progress or be interrupted.
"""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from mistjax import _standardize, _units
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.host import to_numpy
from mistjax._results.fit import Fit
from mistjax._running import blas, loading, planning
from mistjax._running.padding import pad, repeat_last
from mistjax._running.programs import compiled
from mistjax._running.progress import NO_PROGRESS, Progress
from mistjax._solvers.default.plan import LANES, Plan, Shape
from mistjax._solvers.shared.path import Path, Solution, Window
from mistjax._solvers.shared.problem import Point, Problem
from mistjax._solvers.shared.runaway import find_runaways, is_suspect
from mistjax._solvers.shared.stopping import Stopping
from mistjax._solvers.solve import Solver, open_window
from mistjax._standardize import NullModel
from mistjax._status import Status

_SMALL_FACTOR = 2048  # features
_TURN = 0.25  # seconds that the compiled loop should run for at a time


def fit_lams(regression: Regression, lams: Lams, progress: Progress) -> Fit:
    run = _Run(regression, lams)
    values, problem, starts = _units.lam_values(regression, lams, run.scaling), run.problem, None
    if lams.starts is not None:
        starts = _units.standardized_starts(regression, lams.starts, run.scaling)
        starts = np.concatenate([pad(starts[:-1], len(run.null.point.coef) - 1), starts[-1:]])
    if lams.is_one_step:
        problem = _with_design(_expand(problem, starts), problem.design.raw)
    limit = np.float32(np.inf if lams.max_features is None else lams.max_features)
    window = run.window if problem is run.problem else run.open(run.solver, problem, run.null)[0]
    solution, _ = run.follow(
        run.solver, window, problem, Path(values, lams.count, starts, limit), progress
    )

    runaway = None
    if (
        run.needs.runaway_check
        and (suspects := is_suspect(solution, float(problem.stopping.tol))).any()
    ):
        if regression.options.rescale:
            problem = problem._replace(regularizer=problem.regularizer.as_lasso())
        runaway = np.zeros(solution.coef.shape, bool)
        runaway[suspects] = _in_blocks(
            _find_runaways, problem, solution.coef[suspects], values[suspects]
        )
    if lams.is_one_step:  # the solver saw the expansion
        loss, objective = _in_blocks(_evaluate, run.problem, solution.coef, values)
        solution = solution._replace(loss=loss, objective=objective)
    with np.errstate(all="ignore"):  # invalid input raises afterwards
        return _units.report(regression, lams, values, run.scaling, solution, runaway)


def lam_values(regression: Regression, lams: Lams) -> np.ndarray:
    return _units.lam_values(regression, lams, _Run(regression, lams).scaling)


class _Run:
    """A regression that has been standardized, with its null model fitted and a window open."""

    def __init__(self, regression: Regression, lams: Lams) -> None:
        self.shape: Shape = planning.shape_of(regression, lams)
        self.solver, self.needs = (
            planning.solver_for(regression, lams),
            planning.needs(regression, lams),
        )
        padded = loading.padded(planning.for_solver(regression))
        arguments = padded, planning.is_polished(regression, lams), planning.is_narrowed(regression)
        if not _prepare.has_started(*arguments) and not lams.is_one_step:
            self._start_compiling(arguments, lams.starts is not None)
        problem, self.null = _prepare(*arguments)
        problem = _with_design(problem, padded.design)
        if self.needs.null_fit:
            self.null = self._fit_null(
                planning.default_plan(regression, lams)._replace(is_rescaled=False), problem
            )
        with self._blas_threads(self.solver):
            self.window, stopping, lam_max = self.open(self.solver, problem, self.null)
            lam_max.block_until_ready()
        self.problem = problem._replace(stopping=stopping)

        design, p = problem.design, regression.n_features
        found = design.center, design.factor, self.null.point.coef, stopping.null_loss
        center, factor, coef, null_loss = to_numpy(found)
        rest = to_numpy((stopping.perfect_loss, stopping.curvature, lam_max))
        self.scaling = _units.Scaling(center[:p], factor[:p], coef[-1, :, 0], null_loss, *rest)

    def open(
        self, solver: Solver, problem: Problem, null: NullModel
    ) -> tuple[Window, Stopping, Array]:
        return _open(solver, problem, null, null.point, null.verdict)

    def follow(
        self, solver: Solver, window: Window, problem: Problem, path: Path, progress: Progress
    ) -> tuple[Solution, Point]:
        """The solutions on the host, and the last of them as a point."""
        parts, first = [], 0
        work = self.shape.n_entries or self.shape.n_rows * self.shape.n_features
        n_rounds = 1 if progress.is_shown else max(2, 3e8 // (work * self.shape.n_classes))
        while first < path.count:
            larger = solver.grown(self.shape) if isinstance(solver, Plan) else None
            piece, n_wanted = self._piece(path, first, solver.n_lanes)
            began, limit = time.perf_counter(), np.int32(min(n_rounds, 2**20))
            with self._blas_threads(solver):
                window, solution, counts = _advance(
                    window, problem, piece, n_wanted, limit, np.bool_(larger is not None)
                )
                n_done, is_full = np.asarray(counts.block_until_ready())
            n_rounds = max(
                1, min(4 * n_rounds, int(n_rounds * _TURN / (time.perf_counter() - began)))
            )
            n_done = min(n_done, path.count - first)
            parts.append(jax.tree.map(lambda x, n_done=n_done: np.asarray(x)[:n_done], solution))
            first += n_done
            progress.update(int(n_done))
            if is_full and larger is not None and first < path.count:
                solver, start = larger, window.passed
                if len(piece.lams) == 1 and path.starts is None:
                    start = window.lanes.point
                window = _open(solver, problem, self.null, start, window.verdict)[0]
        return (parts[0] if len(parts) == 1 else _joined(parts)), window.passed

    def _blas_threads(self, solver: Solver) -> contextlib.AbstractContextManager[None]:
        """Only the factors of a large matrix gain from threads."""
        is_stored = isinstance(solver, Plan) and solver.is_stored
        order = getattr(solver, "capacity", None) or self.shape.n_features
        return (
            blas.one_thread() if is_stored and order <= _SMALL_FACTOR else contextlib.nullcontext()
        )

    def _piece(self, path: Path, first: int, n_lanes: int) -> tuple[Path, np.int32]:
        """The path from `first` on, at a length that depends on no grid, and how much of it to solve."""
        room = 104 if self.shape.n_features * self.shape.n_classes <= 2**14 else 24
        length = room + n_lanes if self.shape.is_path else 1
        starts = path.starts
        if starts is not None:
            starts = repeat_last(starts[..., min(first, starts.shape[-1] - 1) :], length, axis=-1)
        count = np.int32(path.count - first)
        piece = Path(repeat_last(path.lams[first:], length), count, starts, path.max_features)
        return piece, np.int32(min(room, int(count)))

    def _fit_null(self, plan: Plan, problem: Problem) -> NullModel:
        """With the code that the path itself compiles."""
        restricted = problem._replace(regularizer=to_numpy(problem.regularizer))
        restricted = _standardize.null_problem(restricted, np)
        window, stopping, _ = self.open(plan, restricted, self.null)
        path = Path(np.zeros(1, stopping.tol.dtype), 1, None, np.float32(np.inf))
        solution, point = self.follow(
            plan, window, restricted._replace(stopping=stopping), path, NO_PROGRESS
        )
        is_saturated = solution.status[0] == Status.SATURATED
        return self.null._replace(
            point=point, verdict=np.int32(Status.SATURATED) if is_saturated else self.null.verdict
        )

    def _start_compiling(self, arguments: tuple[Any, ...], has_starts: bool) -> None:
        """Each stage compiles in the background while the next is traced."""
        problem, null = _prepare.start(*arguments)
        problem = _with_design(problem, arguments[0].design)
        window, _, lam = _open.start(self.solver, problem, null, null.point, null.verdict)
        starts = np.zeros(null.point.coef.shape, lam.dtype) if has_starts else None
        path, count = self._piece(
            Path(np.zeros(1, lam.dtype), 1, starts, np.float32(0)), 0, self.solver.n_lanes
        )
        _advance.start(window, problem, path, count, count, np.True_)


def _in_blocks(stage: Callable[..., Any], problem: Problem, coef: Any, lams: Any) -> Any:
    """A stage of (problem, coef, lams), for any number of λ."""
    results = [
        to_numpy(stage(problem, *repeat_last((coef[first:][:LANES], lams[first:]), LANES)))
        for first in range(0, len(lams), LANES)
    ]
    return jax.tree.map(lambda x: x[: len(lams)], _joined(results))


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def _with_design(problem: Problem, raw: Any) -> Problem:
    """A stage returns its problem without X, since XLA would copy it."""
    return problem._replace(loss=problem.loss._replace(design=problem.design._replace(raw=raw)))


@compiled
def _prepare(
    regression: Regression, is_polished: Any, is_narrowed: Any
) -> tuple[Problem, NullModel]:
    problem, null = _standardize.standardize(regression, is_polished, is_narrowed)
    return _with_design(problem, None), null


@compiled
def _open(
    solver: Solver, problem: Problem, null: NullModel, start: Point, verdict: Array
) -> tuple[Window, Stopping, Array]:
    stopping, lam_max = _standardize.calibrate(problem, null)
    return (
        open_window(solver, problem._replace(stopping=stopping), start, verdict),
        stopping,
        lam_max,
    )


def _run_window(
    window: Window, problem: Problem, path: Path, n_wanted: Any, most_rounds: Any, may_grow: Any
) -> tuple[Window, Solution, Array]:
    window, solution, n_done = window.run(problem, path, n_wanted, most_rounds, may_grow)
    return window, solution, jax.numpy.array([n_done, window.method.is_full], "int32")


_advance = compiled(_run_window, reuses_first=True)


@compiled
def _expand(problem: Problem, coef: Any) -> Problem:
    return _with_design(_standardize.expanded_about(problem, coef), None)


@compiled
def _find_runaways(problem: Problem, coef: Array, lams: Array) -> Array:
    return find_runaways(problem, coef.transpose(1, 2, 0), lams).transpose(2, 0, 1)


@compiled
def _evaluate(problem: Problem, coef: Array, lams: Array) -> tuple[Array, Array]:
    point = problem.loss.evaluate(coef.transpose(1, 2, 0))
    return point.loss, problem.objective(point, lams)

"""The driver of `minimize`: the null model, and then the λ values, by one compiled loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mistjax._derivatives import multipliers
from mistjax._derivatives.guards import poisoned
from mistjax._derivatives.implicit import differentiable
from mistjax._inputs.regression import Lams
from mistjax._jax import xla
from mistjax._jax.host import is_outermost
from mistjax._jax.loops import fori_loop, vary
from mistjax._jax.numerics import reduce_together
from mistjax._jax.programs import compiled
from mistjax._jax.pytree import PyTree, select, static
from mistjax._jax.reductions import are_all
from mistjax._problem.composed import Composed
from mistjax._problem.function_loss import FunctionLoss
from mistjax._problem.grid import log_grid
from mistjax._problem.problem import Point, Problem
from mistjax._problem.regularizer import Regularizer
from mistjax._problem.solution import Path, Solution
from mistjax._problem.standardize import NullModel, calibrate, lam_max_of
from mistjax._problem.stopping import Stopping
from mistjax._running import structured
from mistjax._running.turns import in_turns
from mistjax._solvers.paper.iteration import InShortRounds, PaperIteration
from mistjax._solvers.portable.quasi_newton import QuasiNewton
from mistjax._solvers.shared.lanes import Method
from mistjax._solvers.shared.path import Window
from mistjax._solvers.structured.bracket import Bracket
from mistjax._solvers.structured.stages import Stages
from mistjax._status import INVALID_INPUT, RUNNING

_NULL_MAX_ITER = 3000  # the null model only sets the residual's scale and λmax
_SMALL = 2**12  # entries of an array that may be copied for each member of a batch


class Task(PyTree):
    loss: FunctionLoss
    regularizer: Regularizer
    lams: Lams
    start: Any  # (entries, 1, 1)
    tol: Any
    max_iter: Any
    valid: Any
    solver: PaperIteration | None
    is_cold: bool = static()  # whether each λ starts from `start`


class _Stage(NamedTuple):
    problem: Problem
    path: Path
    window: Window


def run(task: Task) -> tuple[Array, Solution]:
    """The λ values and their solutions. A plain call takes turns, so that Ctrl-C can stop it."""
    # Several processes would time their turns differently, and wait for each other.
    if not is_outermost() or jax.process_count() > 1:
        return _run_at_once(task)
    task = jax.device_put(task)  # once, for all turns
    if isinstance(task.regularizer, Composed):
        return _run_structured(task)[1:3]
    null = Point(task.start, jax.device_put(np.zeros(1, task.start.dtype)), task.start)
    for is_null in (np.True_, np.False_):
        stopping, regularizer, path, window = _open_plainly(task, null, is_null)
        problem = Problem(task.loss, regularizer, stopping)
        window = in_turns(_advance_plainly, window, problem, path)
        null = window.lanes.point
    return path.lams, window.solution


def _run_structured(task: Task) -> tuple[Stopping, Array, Solution, Bracket]:
    stopping, regularizer, path, stages = _open_structured(task)
    grid = structured.DefaultGrid(task.lams) if task.lams.values is None else None
    return stopping, *structured.follow(
        stages, Problem(task.loss, regularizer, stopping), path, grid
    )


@compiled
def _open_structured(task: Task) -> tuple[Stopping, Regularizer, Path, Stages]:
    """Residuals are measured by the gradient at 0, or at the start if 0 has none."""
    point, zero = (task.loss.evaluate(x) for x in (task.start, jnp.zeros_like(task.start)))
    of_zero, of_point = reduce_together([], [_slopes(zero), _slopes(point)], (0, 1, 2))
    status = jnp.where(task.valid & jnp.isfinite(of_point), RUNNING, INVALID_INPUT)
    zero = select(jnp.isfinite(of_zero) & (of_zero > 0), zero, point)
    stopping = Stopping.of_any_loss(task.tol, task.max_iter, zero.loss[0])
    problem = Problem(task.loss, task.regularizer, stopping)
    problem = structured.calibrated(problem, NullModel(zero, 0 * of_point, status), task.start)
    lams = _values(task.lams, jnp.ones_like(of_point))
    path = Path(lams, is_cold=jnp.bool_(True) if task.is_cold else None)
    stages = Stages.open(problem, point, status, path)
    stages = stages if task.lams.values is None else stages.without_null(lams)
    return problem.stopping, problem.regularizer, path, stages


def _open(task: Task, null: Point, is_null: Array) -> _Stage:
    """One stage. Both have the same shapes, so that the solver is compiled once."""
    regularizer, n_lams = task.regularizer, task.lams.count
    is_zero = regularizer.held | (is_null & regularizer.penalized)
    point = task.loss.evaluate(regularizer.clip(jnp.where(is_zero, 0, task.start)))
    # The loss need not be defined at the null model, nor have a gradient there.
    of_null, of_point = reduce_together([], [_slopes(null), _slopes(point)], (0, 1, 2))
    has_null = ~is_null & jnp.isfinite(of_null)
    null = select(has_null, null, point)
    magnitude = jnp.where(has_null & (of_null > 0), of_null, of_point)
    is_valid = task.valid & jnp.isfinite(of_point)
    status = jnp.where(is_valid, RUNNING, INVALID_INPUT)

    regularizer = regularizer._replace(held=is_zero)
    max_iter = jnp.where(is_null, _NULL_MAX_ITER, task.max_iter)
    stopping = Stopping.of_any_loss(task.tol, max_iter, null.loss[0])
    # With no λ to hold the residual to, a flat direction shows only among the last digits.
    stopping = stopping._replace(is_polished=jnp.bool_(not regularizer.heeds_lam))
    problem = Problem(task.loss, regularizer, stopping)
    stopping, lam_max = calibrate(problem, NullModel(null, magnitude, status))
    stopping = stopping._replace(kkt_per_lam=jnp.where(is_null, jnp.inf, stopping.kkt_per_lam))
    lams = jnp.where(is_null, 1, _values(task.lams, lam_max))
    path = Path(lams, is_cold=~is_null if task.is_cold else None)

    is_solved = has_null & (task.lams.values is None)  # at λmax
    point = select(is_solved, null, point)
    method: Method = QuasiNewton.start(point.coef, is_solved, task.is_cold)
    if task.solver is not None:
        method = InShortRounds.start(task.solver, point)
    window = Window.open(method, point, status, 1, n_lams)
    # The null model takes the path's last place, unless it has nothing to fit.
    n_left = jnp.where(is_null, is_valid & ~are_all(is_zero), n_lams)
    window = window._replace(n_done=(n_lams - n_left).astype(jnp.int32))
    return _Stage(problem._replace(stopping=stopping), path, window)


def _open_without_loss(task: Task, null: Point, is_null: Any) -> tuple[Any, ...]:
    """XLA would copy what the loss closes over."""
    problem, path, window = _open(task, null, is_null)
    return problem.stopping, problem.regularizer, path, window


_open_plainly = compiled(_open_without_loss, **xla.QUICK_TO_COMPILE)
_advance_plainly = compiled(Window.advance, **xla.QUICK_TO_COMPILE)


def _slopes(point: Point) -> Array:
    """The gradient's sizes, with inf where anything at the point is not finite."""
    is_finite = jnp.isfinite(point.loss + 0 * point.gradient + 0 * point.coef)
    return jnp.where(is_finite, jnp.abs(point.gradient), jnp.inf)


def _values(lams: Lams, lam_max: Array) -> Any:
    return log_grid(lam_max, lams.min_ratio, lams.count) if lams.values is None else lams.values


@compiled
def _run_at_once(given: Task) -> tuple[Array, Solution]:
    # XLA would otherwise fold a caller's constants, in a time that grows with their size.
    fixed = lax.stop_gradient(given)
    start, regularizer = lax.optimization_barrier((fixed.start, fixed.regularizer))
    fixed = fixed._replace(start=start, regularizer=regularizer)
    if isinstance(regularizer, Composed):
        stopping, lams, solution, bracket = _run_structured(fixed)
        return _with_derivatives(given, stopping, bracket, lams, solution)

    def solve(i: Array, last: tuple[Any, ...]) -> tuple[Any, ...]:
        null = last[0]
        problem, path, window = _open(fixed, null, i == 0)
        window = window.advance(problem, path)
        null = select(i == 0, window.lanes.point, null)
        return null, problem.stopping, path.lams, window.solution

    null = Point(start, jnp.zeros(1, start.dtype), start)
    problem, path, window = jax.eval_shape(_open, fixed, null, np.True_)
    blank = jax.tree.map(jnp.zeros_like, (problem.stopping, path.lams, window.solution))
    first: tuple[Any, ...] = null, *blank
    null, stopping, lams, solution = fori_loop(0, 2, solve, first)
    solution = jax.tree.map(lambda x: x[: len(lams)], solution)
    return _with_derivatives(given, stopping, null, lams, solution)


def _with_derivatives(
    given: Task, stopping: Stopping, null: Point | Bracket, lams: Array, solution: Solution
) -> tuple[Array, Solution]:
    is_invalid = solution.status[0] == INVALID_INPUT

    def barred(x: Array) -> Array:
        """No NaN flows back from an invalid member."""
        is_small_float = jnp.issubdtype(x.dtype, jnp.inexact) and x.size <= _SMALL
        return jnp.where(is_invalid, lax.stop_gradient(x), x) if is_small_float else x

    arguments = given.loss, given.regularizer, given.lams
    loss, regularizer, given_lams = jax.tree.map(barred, arguments)
    problem = Problem(loss, regularizer, stopping)
    if given_lams.values is None:
        lams = _values(given_lams, _moving_lam_max(problem, null, lams[0], solution.status[:1]))
    else:
        lams = given_lams.values
    solution = differentiable(problem, lams, solution)
    found = {name: getattr(solution, name) for name in ("coef", "objective", "kkt")}
    found = jax.tree.map(lambda x: jnp.where(is_invalid, jnp.nan, x), found)
    return lams, solution._replace(**poisoned(found, is_invalid, arguments))


def _moving_lam_max(
    problem: Problem, null: Point | Bracket, lam_max: Array, status: Array
) -> Array:
    """`lam_max`, with the derivatives that it has through the null model."""
    if isinstance(null, Bracket):
        moving = multipliers.moving_null(problem, null)
        return multipliers.moving_lam_max(problem, null, moving, lam_max)
    zero = vary(jnp.zeros_like(null.loss))
    solution = Solution(null.coef[None, :, :, 0], zero, zero, zero, status, status)
    restricted = problem._replace(regularizer=problem.regularizer.null())
    point = problem.loss.evaluate(differentiable(restricted, zero, solution).coef[0, :, :, None])
    own = lam_max_of(problem.regularizer, point, lam_max)
    # Where the null gradient is all rounding error, the solver has put a constant there.
    return lam_max + jnp.where(own > lam_max / 2, own - lax.stop_gradient(own), 0)

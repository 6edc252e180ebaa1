"""The compiled core of every fit: inputs → model → solver → derivative → result."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._families.base import CustomFamily
from mistjax._families.expansion import Expansion
from mistjax._implicit import differentiable
from mistjax._inputs.read import Inputs
from mistjax._jax.compiling import compiled
from mistjax._jax.host import is_concrete, is_eager
from mistjax._jax.pytree import PyTree, static
from mistjax._model import Coefficients, Model
from mistjax._results.fit import Fit
from mistjax._solvers.lanes import OUTGROWN, code
from mistjax._solvers.path import Course, Solution, Window
from mistjax._solvers.plan import LANES, Plan
from mistjax._solvers.problem import Problem
from mistjax._solvers.solve import Task, solve
from mistjax._status import Status


class Grid(PyTree):
    """The default λ values, which depend on the data."""

    min_ratio: Array | None
    size: int = static()


class Request(PyTree):
    lams: Array | Grid  # largest first; a scalar asks for one fit, without a λ axis
    places: Array | None = None  # where each of the user's λ values is among `lams`
    starts: Coefficients | None = None  # in the order of `lams`
    max_features: Array | None = None
    one_step: bool = static(default=False)  # expand about `starts`, which is then the MLE
    plan: Plan | None = None  # for the default solver; None chooses the fastest to run
    n_lanes: int | None = static(default=None)
    can_outgrow: bool = static(default=True)


def run(inputs: Inputs, request: Request) -> Fit:
    """Few fits outgrow their working set, so outside `jit` that code is compiled only in need."""
    if is_eager((inputs, request)):
        fit = _run(inputs, request._replace(can_outgrow=False))
        if is_concrete(fit.status) and OUTGROWN not in np.asarray(fit.status):
            return fit
    return _run(inputs, request)


@compiled
def _run(inputs: Inputs, request: Request) -> Fit:
    model, task = _pose(inputs, request)
    solution = differentiable(task.problem, task.course.lams, solve(task))
    return _report(inputs, request, model, task.course.lams, solution)


def run_in_rounds(inputs: Inputs, request: Request, on_round: Callable[[int], object]) -> Fit:
    """`run`, with the outer loop in Python, where it can report and be interrupted."""
    model, problem, course, window = _open(inputs, request)
    n_done = 0
    while n_done < len(course.lams):
        window, n_before = _advance(problem, course, window), n_done
        n_done = min(int(window.first), len(course.lams))
        on_round(n_done - n_before)
    return _close(inputs, request, model, course, window)


@compiled
def default_lams(inputs: Inputs, grid: Grid) -> Array:
    return _lams(inputs, Model.of(inputs), grid)


@compiled
def _open(inputs: Inputs, request: Request) -> tuple[Model, Problem, Course, Window]:
    model, task = _pose(inputs, request)
    problem, window = task.open()
    return model, problem, task.course, window


@compiled
def _advance(problem: Problem, course: Course, window: Window) -> Window:
    return window.advance(problem, course)


@compiled
def _close(inputs: Inputs, request: Request, model: Model, course: Course, window: Window) -> Fit:
    return _report(inputs, request, model, course.lams, window.result(course))


def _lams(inputs: Inputs, model: Model, lams: Array | Grid) -> Array:
    if not isinstance(lams, Grid):
        return jnp.atleast_1d(lams)
    weights, ratio = inputs.weights, lams.min_ratio
    if ratio is None:
        # Whole weights count as repeated rows.
        n = jnp.maximum(weights.sum(), (weights > 0).sum())
        ratio = jnp.where(n > len(inputs.origin), 1e-4, 1e-2).astype(weights.dtype)
    return model.lam_max() * ratio ** jnp.linspace(0, 1, lams.size, dtype=weights.dtype)


def _pose(inputs: Inputs, request: Request) -> tuple[Model, Task]:
    model = Model.of(inputs)
    problem, null, loss = model.problem, model.null, model.loss
    lams, starts = _lams(inputs, model, request.lams), None
    if request.starts is not None:
        starts = model.standardize(inputs, request.starts)
        if request.one_step:
            expansion = Expansion(loss.likelihood.weights, loss.likelihood, loss.predictor(starts))
            loss = loss._replace(likelihood=expansion)
            problem = problem._replace(
                loss=loss, regularizer=problem.regularizer._replace(anchor=starts)
            )
        starts = jnp.broadcast_to(starts, (*starts.shape[:2], len(lams)))
    solver = inputs.solver or request.plan or Plan.choose(problem, null.coef.shape[1], len(lams))
    n_lanes = request.n_lanes or LANES
    if isinstance(solver, Plan):
        solver = solver._replace(can_outgrow=request.can_outgrow)
        n_lanes = request.n_lanes or solver.n_lanes
    course = Course(lams, starts, request.max_features)
    return model, Task(problem, course, null, model.verdict, solver, min(n_lanes, len(lams)))


def _report(inputs: Inputs, request: Request, model: Model, lams: Array, solution: Solution) -> Fit:
    if request.one_step:  # the solver saw the expansion
        point = model.loss.evaluate(jnp.moveaxis(solution.coef, 0, -1))
        solution = solution._replace(
            loss=point.loss, objective=model.problem.objective(point, lams)
        )
    if request.places is not None:
        lams, solution = jax.tree.map(lambda x: x[request.places], (lams, solution))
    # A product, so that the derivatives of an invalid fit are NaN as well.
    spoiled = jnp.where(solution.status == code(Status.INVALID_INPUT), jnp.nan, 1).astype(
        lams.dtype
    )
    fitted = model.restore(inputs, solution.coef, lams)
    coef, level = fitted.slopes * spoiled[:, None, None], fitted.level * spoiled[:, None]
    intercept = level - jnp.tensordot(coef, inputs.origin, (1, 0))
    if not inputs.fit_intercept:
        intercept = jnp.zeros_like(level)
    if inputs.is_multiclass:
        intercept = intercept - intercept.mean(axis=1, keepdims=True)
    else:
        coef, level, intercept = coef[..., 0], level[..., 0], intercept[..., 0]

    n_obs, perfect = (
        inputs.weights.sum() * jnp.ones_like(lams),
        model.loss.likelihood.perfect_loss(),
    )
    # A user's function is left out, so that the result can be pickled.
    family = (
        inputs.family._replace(function=None)
        if isinstance(inputs.family, CustomFamily)
        else inputs.family
    )
    is_narrow = lams.dtype == jnp.float32
    fit = Fit(
        coef=coef,
        intercept=intercept,
        lam=lams,
        objective=solution.objective * spoiled,
        kkt=solution.kkt * spoiled,
        n_iter=solution.n_iter,
        status=solution.status.astype(int),
        deviance=2 * n_obs * (solution.loss - perfect) * spoiled,
        null_deviance=2 * n_obs * (model.null.loss - perfect),
        n_obs=n_obs,
        family=jax.tree.map(lambda x: jnp.broadcast_to(x, (len(lams), *x.shape)), family),
        history=solution.history,
        _origin=jnp.broadcast_to(inputs.origin, coef.shape[:2]) if is_narrow else None,
        _level=level if is_narrow else None,
    )
    is_single = not isinstance(request.lams, Grid) and request.lams.ndim == 0
    return fit[0] if is_single else fit

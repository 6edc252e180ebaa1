"""A call under a JAX transformation, or on other devices: one piece of code, with derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax import _standardize, _units
from mistjax._derivatives.guards import refuse_derivatives, spoiler
from mistjax._derivatives.implicit import differentiable
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.batching import batch_any, map_blocks
from mistjax._jax.host import is_concrete
from mistjax._jax.loops import cond
from mistjax._jax.pytree import PyTree, static
from mistjax._results.fit import Fit
from mistjax._running import planning
from mistjax._running.programs import compiled
from mistjax._solvers.default.plan import LANES, Plan
from mistjax._solvers.shared.lanes import code
from mistjax._solvers.shared.path import Path, Solution
from mistjax._solvers.shared.problem import Problem
from mistjax._solvers.shared.runaway import find_runaways, is_suspect
from mistjax._solvers.solve import Solver, solve
from mistjax._standardize import NullModel
from mistjax._status import Status


class _Choices(PyTree):
    solvers: list[Solver]
    is_polished: Any
    is_narrowed: Any
    for_derivatives: Plan
    needs: planning.Needs = static()
    is_x_traced: bool = static()


def fit_lams(regression: Regression, lams: Lams) -> Fit:
    return _fit(*_arguments(regression, lams))


def lam_values(regression: Regression, lams: Lams) -> Array:
    return _lam_values(*_arguments(regression, lams))


def _arguments(regression: Regression, lams: Lams) -> tuple[Regression, Lams, _Choices]:
    solver, needs = planning.solver_for(regression, lams), planning.needs(regression, lams)
    solvers = [solver._replace(n_lanes=min(solver.n_lanes, lams.count))]
    shape = planning.shape_of(regression, lams)
    if (
        isinstance(first := solvers[0], Plan)
        and needs.overflow
        and (last := first.grown(shape, at_once=True))
    ):
        solvers.append(last)
    flags = planning.is_polished(regression, lams), planning.is_narrowed(regression)
    choices = _Choices(
        solvers,
        *flags,
        Plan.choose(shape._replace(is_path=False, is_deep=False)),
        needs,
        not is_concrete(regression.design),
    )
    return (
        regression._replace(X=None, y=None, solver=None, feature_names=None, encoding=None),
        lams,
        choices,
    )


@compiled
def _fit(regression: Regression, lams: Lams, choices: _Choices) -> Fit:
    if regression.options.rescale and getattr(choices.solvers[0], "is_rescaled", False):
        regression, lams = refuse_derivatives((regression, lams), _NO_DERIVATIVE)
    spoil = spoiler((regression, lams))
    regression, lams = _defused(regression, lams, choices.is_x_traced)
    problem, null, scaling = _prepare(regression, choices)
    values, exact, starts = _units.lam_values(regression, lams, scaling), problem, None
    if lams.starts is not None:
        starts = _units.standardized_starts(regression, lams.starts, scaling)
        if lams.is_one_step:
            problem = _standardize.expanded_about(problem, starts)
        starts = jnp.broadcast_to(starts, (*starts.shape[:2], lams.count))
    path = Path(
        values, lams.count, starts, jnp.inf if lams.max_features is None else lams.max_features
    )
    solution = solve(choices.solvers, problem, path, null.point, null.verdict)

    runaway = None
    if choices.needs.runaway_check:
        regularizer = (
            problem.regularizer.as_lasso() if regression.options.rescale else problem.regularizer
        )
        runaway = _runaways(
            *lax.stop_gradient((problem._replace(regularizer=regularizer), values)), solution
        )
    solution = differentiable(problem, values, solution, choices.for_derivatives, runaway)
    if lams.is_one_step:  # the solver saw the expansion
        point = exact.loss.evaluate(jnp.moveaxis(solution.coef, 0, -1))
        solution = solution._replace(loss=point.loss, objective=exact.objective(point, values))
    fit = _units.report(regression, lams, values, scaling, solution, runaway)
    is_invalid = fit.status == Status.INVALID_INPUT.value
    fields = ("coef", "intercept", "objective", "kkt", "deviance")
    return fit._replace(**{name: spoil(getattr(fit, name), is_invalid) for name in fields})


def _defused(regression: Regression, lams: Lams, checks_x: bool) -> tuple[Regression, Lams]:
    """With harmless values for invalid ones, whose NaN would reach a gradient that a batch shares.

    Each argument is mended by itself, so that what the members share stays shared.
    """

    def finite(x: Array) -> Array:
        return jnp.where(jnp.isfinite(x), x, 0) if jnp.issubdtype(x.dtype, jnp.floating) else x

    weights, design, options = regression.weights, regression.design, regression.options
    assert design is not None
    if checks_x:
        regression = regression._replace(
            design=design._replace(values=finite(design.values)),
            valid=regression.valid & jnp.isfinite(design.values).all(),
        )
    response, offset, ridge, values = jax.tree.map(
        finite, (regression.response, regression.offset, options.ridge, lams.values)
    )
    is_finite = jnp.stack(
        [jnp.isfinite(x).all() for x in jax.tree.leaves(regression.response)]
    ).all()
    weights = jnp.where(
        (jnp.isfinite(weights) & (weights >= 0)).all() & (weights > 0).any(), weights, 1
    )
    regression = regression._replace(
        response=response, offset=offset, weights=weights, valid=regression.valid & is_finite
    )
    penalty_weights = jnp.where(options.penalty_weights >= 0, options.penalty_weights, 1)
    return regression.with_options(ridge=ridge, penalty_weights=penalty_weights), lams._replace(
        values=values
    )


_NO_DERIVATIVE = (
    "A fit with rescale=True has no derivative here: it is a fixed point, and no minimum of one "
    "objective. Use rescale=False, or jax.lax.stop_gradient on its arguments."
)


@compiled
def _lam_values(regression: Regression, lams: Lams, choices: _Choices) -> Array:
    return _units.lam_values(regression, lams, _prepare(regression, choices)[2])


def _prepare(
    regression: Regression, choices: _Choices
) -> tuple[Problem, NullModel, _units.Scaling]:
    bare = planning.for_solver(regression)
    problem, null = _standardize.standardize(bare, choices.is_polished, choices.is_narrowed)
    if choices.needs.null_fit:
        null = _fit_null(_standardize.null_problem(problem), null)
    stopping, lam_max = _standardize.calibrate(problem, null)
    design, point = problem.design, null.point
    columns = design.center[:-1], design.factor[:-1]
    losses = point.loss[0], stopping.perfect_loss
    scaling = _units.Scaling(*columns, point.coef[-1, :, 0], *losses, stopping.curvature, lam_max)
    return problem._replace(stopping=lax.stop_gradient(stopping)), null, scaling


def _fit_null(problem: Problem, null: NullModel) -> NullModel:
    problem = problem._replace(stopping=lax.stop_gradient(_standardize.calibrate(problem, null)[0]))
    plan, zero = Plan(None, False, 1), jnp.zeros_like(null.point.loss)
    solution = solve([plan], problem, Path(zero, 1), null.point, null.verdict)
    # A runaway among the unpenalized terms leaves the others their derivatives.
    is_deep = (
        None
        if solution.reach is None
        else is_suspect(solution, problem.stopping.tol)[:, None, None]
    )
    coef = differentiable(problem, zero, solution, plan, is_deep).coef[0, :, :, None]
    is_saturated = solution.status[0] == code(Status.SATURATED)
    verdict = jnp.where(is_saturated, code(Status.SATURATED), null.verdict)
    return null._replace(point=problem.loss.evaluate(coef), verdict=verdict)


def _runaways(problem: Problem, lams: Array, solution: Solution) -> Array:
    def of_block(coef: Array, lams: Array, suspects: Array) -> Array:
        none = jnp.zeros(coef.shape, bool)
        return suspects & cond(
            batch_any(suspects), lambda: find_runaways(problem, coef, lams), lambda: none
        )

    arrays = jnp.moveaxis(solution.coef, 0, -1), lams, is_suspect(solution, problem.stopping.tol)
    return jnp.moveaxis(map_blocks(of_block, arrays, LANES), -1, 0)

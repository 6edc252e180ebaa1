"""Derivatives of all that a solver found, whichever solver that was.

Nothing here is traced until a derivative is asked for. The problem is then built again, in JAX,
around the solution that is at hand. Its columns keep the centres and factors that the solver gave
them, so where X or the weights move, it is the penalty's units that follow.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from mistjax import _units
from mistjax._derivatives import multipliers
from mistjax._derivatives.implicit import Shortcut, differentiable
from mistjax._designs.standardized import Raw
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax import padding
from mistjax._jax.batching import batched_together
from mistjax._jax.devices import default_platform
from mistjax._jax.loops import vary, varying_like
from mistjax._jax.numerics import library_settings
from mistjax._jax.reductions import are_all, is_any
from mistjax._jax.tangents import jvp_in_moving, moving_leaves
from mistjax._problem import standardize
from mistjax._problem.grid import lam_values
from mistjax._problem.problem import Problem
from mistjax._problem.solution import Solution, Solved
from mistjax._solvers.shared.runaway import is_suspect
from mistjax._status import CONVERGED, INVALID_INPUT, SATURATED
from mistjax._traits import Scope, Trait, Traits

_NO_MINIMUM = (
    "Such a fit is a fixed point, and no minimum. Use jax.lax.stop_gradient on its inputs."
)
_SCOPE = Scope(
    "The derivative",
    [Trait.FREE_PARAMETERS, Trait.PROXIMAL, Trait.SLOPE, Trait.PENALTY_MATRIX],
    {Trait.RESCALE: _NO_MINIMUM},
)


class Solving(NamedTuple):
    """A solver, and what its derivatives must know before they are traced."""

    solve: Callable[[Regression, Lams, Any], Solved]
    shortcut: Callable[..., Array] | None  # a `Shortcut`, once it is given the regression
    is_polished: bool
    has_ridge: bool  # or may have, so that the default grid rests on the loss's curvature
    traits: Traits


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(solving: Solving, regression: Regression, lams: Lams, choices: Any) -> Solved:
    """`solving.solve`, with derivatives of any order in `regression` and `lams`."""
    # A tangent depends on the status, and JAX needs its value to be batched and sharded as it is.
    with varying_like((regression, lams)):
        return vary(batched_together(solving.solve(regression, lams, choices)))


@functools.partial(solve.defjvp, symbolic_zeros=True)
@library_settings()
def _solve_jvp(solving: Solving, primals: Any, tangents: Any) -> tuple[Solved, Solved]:
    _SCOPE.require(solving.traits)
    solved = solve(solving, *primals)  # through the rule again, for higher derivatives
    # The null model matters only for what moves it, and for the default grid.
    moves_null = bool(moving_leaves(tangents[0])) or primals[1].values is None
    fixed = jax.tree.map(_finite, lax.stop_gradient(solved))
    shortcut = solving.shortcut and jax.tree_util.Partial(solving.shortcut, primals[0])

    def rebuilt(regression: Regression, lams: Lams) -> Any:
        return _rebuilt(*_defused(regression, lams), fixed, moves_null, solving, shortcut)

    with varying_like(primals):
        _, found = jvp_in_moving(rebuilt, primals[:2], tangents[:2])

    # What a caller sends back for an invalid member may be NaN, and must go no further.
    is_invalid = (solved.solution.status == INVALID_INPUT).any()
    return solved, jax.tree.map(
        lambda value, x: zero_from_primal(value) if x is None else jnp.where(is_invalid, 0, x),
        solved,
        _in_full(solved, found),
    )


def _in_full(solved: Solved, found: Any) -> Solved:
    """The tangents that `_rebuilt` has, in their places, with None in all others."""
    lams, scaling, solution = found
    blank = jax.tree.map(lambda _: None, solved)
    return blank._replace(
        lams=lams,
        scaling=blank.scaling._replace(**scaling),
        solution=blank.solution._replace(**solution),
    )


def _rebuilt(
    regression: Regression,
    lams: Lams,
    solved: Solved,
    moves_null: bool,
    solving: Solving,
    shortcut: Shortcut | None,
) -> Any:
    """The λ values, what moves of the scaling, and each solution's coefficients, loss and objective."""
    regression, columns = standardize.bare(regression), solved.scaling.columns
    lam_max, curvature = solved.scaling.lam_max, solved.scaling.curvature
    problem, spread = _problem_about(regression, lams, solved, solving.is_polished)

    scaling, factor, bracket = {}, columns.factor / spread, solved.bracket
    if moves_null:
        if bracket is None:
            null = problem.loss.evaluate(_null_coef(regression, problem, solved, shortcut))
        else:
            null = multipliers.moving_null(problem, bracket)
        scaling = {"null_loss": null.loss[0], "perfect_loss": problem.stopping.perfect_loss}
        stopping = problem.stopping
        if lams.values is None and solving.has_ridge:
            at_guess = standardize.standardize(problem.design.raw, regression, False, columns)
            curvature = standardize.grid_curvature(*at_guess, null.loss[0])
            stopping = stopping._replace(curvature=at_guess[0].stopping.curvature)
        if lams.values is None and bracket is None:
            own = standardize.lam_max_of(problem.regularizer, null, lam_max)
            # Where the null gradient is all rounding error, the solver has put a constant there.
            lam_max = jnp.where(own > lam_max / 2, own, lam_max)
        elif lams.values is None:
            unit = jnp.pad(spread, (0, len(null.coef) - len(spread)), constant_values=1)
            at_null = problem._replace(stopping=stopping), bracket, null
            lam_max = multipliers.moving_lam_max(*at_null, lam_max, unit[:, None, None])
            factor = problem.composed.matrix._replace(factor=factor).row_norms().ravel()
    values = lam_values(regression, lams, lam_max, curvature, factor)
    exact = problem
    if lams.is_one_step:
        assert lams.starts is not None
        starts = _units.standardized_starts(regression, lams.starts, columns)
        problem = standardize.expanded_about(exact, jnp.moveaxis(starts, 0, -1))
    solution = solved.solution._replace(coef=_on_own_bounds(regression, problem, solved))
    solution = differentiable(problem, values, solution, solved.runaway, shortcut=shortcut)
    if lams.is_one_step:
        solution = standardize.measured_exactly(exact, solution, values)
    return values, scaling, {x: getattr(solution, x) for x in ("coef", "loss", "objective", "rows")}


def _problem_about(
    regression: Regression, lams: Lams, solved: Solved, is_polished: bool
) -> tuple[Problem, Array]:
    """With the solver's own columns; and the `_spread` of each."""
    scaling = solved.scaling
    problem = standardize.problem_of(standardize.design_of(regression), regression, scaling.columns)
    loss, regularizer = problem.data_loss, problem.regularizer
    spread = jnp.ones_like(scaling.columns.factor)
    if lams.count == 1 and default_platform() == "cpu":  # which compiles to far fewer kernels
        loss = loss._replace(likelihood=loss.likelihood.serial())
    if regression.options.standardize or lams.values is None:
        spread = _spread(loss.design.raw, loss.likelihood.weights, loss.design.factor)[:-1]
    if regression.options.standardize:
        unit = jnp.pad(spread, (0, regression.family._n_free + 1), constant_values=1)
        regularizer = regularizer._replace(unit=unit[:, None, None])
    stopping = problem.stopping._replace(curvature=scaling.curvature)
    return Problem(loss, regularizer, stopping._replace(is_polished=jnp.bool_(is_polished))), spread


@jax.custom_jvp
def _spread(raw: Raw, weights: Array, factor: Array) -> Array:
    """Each standardized column's standard deviation. It is 1, but it moves with the data."""
    return jnp.ones_like(factor)


@functools.partial(_spread.defjvp, symbolic_zeros=True)
@library_settings()
def _spread_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def variance(raw: Raw, weights: Array) -> Array:
        return raw.moments(weights)[1]

    spread, factor = _spread(*primals), primals[2]
    _, change = jvp_in_moving(variance, primals[:2], tangents[:2])
    return spread, change * (factor**2 / (2 * spread))


def _on_own_bounds(regression: Regression, problem: Problem, solved: Solved) -> Array:
    """The solution's coefficients, where those at a bound are at it in `problem` too.

    XLA may have rounded a bound's change of units in another way for the solver.
    """
    options: Any = regression.options
    coef = solved.solution.coef
    if options.lower is None or options.matrix is not None:
        return coef
    regularizer: Any = problem.blockwise
    p = regression.n_features
    slopes = coef[:, :p] * solved.scaling.columns.factor[None, :, None]
    for given, own in ((options.lower, regularizer.lower), (options.upper, regularizer.upper)):
        is_on = padding.pad(_units.is_at(given[None, :, None], slopes), coef.shape[1], axis=1)
        coef = jnp.where(is_on, lax.stop_gradient(own[None, :, 0]), coef)
    return coef


def _null_coef(
    regression: Regression,
    problem: Problem,
    solved: Solved,
    shortcut: Shortcut | None,
) -> Array:
    if solved.null_coef is None:
        return standardize.intercept_alone(regression, problem.data_loss)
    point = lax.stop_gradient(problem.loss).evaluate(solved.null_coef[..., None])
    is_saturated = point.loss < problem.stopping.separation_loss
    status = jnp.where(is_saturated, SATURATED, CONVERGED)
    zero = jnp.zeros_like(point.loss)
    null = Solution(solved.null_coef[None], zero, zero, zero, status, status, point.max_eta)
    # A runaway among the unpenalized terms leaves the others their derivatives.
    is_deep = None if point.max_eta is None else is_suspect(null, 0.0)[:, None, None]
    restricted = standardize.null_problem(problem)
    # Of the regularizer only its bounds can move the null model, so nothing is solved for the rest.
    bounds = {name: getattr(restricted.regularizer, name, None) for name in ("lower", "upper")}
    still = lax.stop_gradient(restricted.regularizer)
    still = still if bounds["lower"] is None else still._replace(**bounds)
    restricted = restricted._replace(regularizer=still)
    null = differentiable(restricted, zero, null, is_deep, gathers=False, shortcut=shortcut)
    return null.coef[0, :, :, None]


def _defused(regression: Regression, lams: Lams) -> tuple[Regression, Lams]:
    """With harmless values for invalid ones, whose NaN would reach a gradient that a batch shares.

    Each argument is mended by itself, so that what the members share stays shared.
    """
    X, weights, options = regression.X, regression.weights, regression.options
    if not regression.is_shifted:  # one from the host is shared by all members
        X = jax.tree.map(_finite, X)
    given = regression.response, regression.offset, options.ridge, lams.values
    response, offset, ridge, values = jax.tree.map(_finite, given)
    is_sound = are_all(jnp.isfinite(weights) & (weights >= 0)) & is_any(weights > 0)
    weights = jnp.where(is_sound, weights, 1)
    regression = regression._replace(X=X, response=response, offset=offset, weights=weights)
    penalty_weights = jnp.where(options.penalty_weights >= 0, options.penalty_weights, 1)
    matrix = jax.tree.map(_finite, options.matrix)
    regression = regression.with_options(
        ridge=ridge, penalty_weights=penalty_weights, matrix=matrix
    )
    return regression, lams._replace(values=values)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0) if jnp.issubdtype(x.dtype, jnp.floating) else x

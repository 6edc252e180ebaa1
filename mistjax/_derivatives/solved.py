"""Derivatives of all that a solver found, whichever solver that was.

Nothing here is traced until a derivative is asked for. The problem is then built again, in JAX,
around the solution that is at hand.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from mistjax import _units
from mistjax._derivatives.implicit import differentiable
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax import padding
from mistjax._jax.batching import batched_together
from mistjax._jax.loops import vary, varying_like
from mistjax._jax.numerics import library_settings
from mistjax._jax.tangents import jvp_in_moving, moving_leaves
from mistjax._problem import standardize
from mistjax._problem.grid import lam_values
from mistjax._problem.problem import Point, Problem
from mistjax._problem.solution import Solution, Solved
from mistjax._solvers.shared.runaway import is_suspect
from mistjax._status import CONVERGED, INVALID_INPUT, SATURATED
from mistjax._traits import Scope, Trait, Traits

_NO_MINIMUM = (
    "Such a fit is a fixed point, and no minimum. Use jax.lax.stop_gradient on its inputs."
)
_SCOPE = Scope(
    "The derivative", [Trait.FREE_PARAMETERS, Trait.PROXIMAL], {Trait.RESCALE: _NO_MINIMUM}
)


class Solving(NamedTuple):
    """A solver, and what its derivatives must know before they are traced."""

    solve: Callable[[Regression, Lams, Any], Solved]
    fits_null: bool  # the null model has no closed form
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

    def rebuilt(regression: Regression, lams: Lams) -> Any:
        return _rebuilt(*_defused(regression, lams), fixed, moves_null, solving)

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
    lams, scaling, (coef, loss, objective) = found
    blank = jax.tree.map(lambda _: None, solved)
    return blank._replace(
        lams=lams,
        scaling=blank.scaling if scaling is None else scaling,
        solution=blank.solution._replace(coef=coef, loss=loss, objective=objective),
    )


def _rebuilt(
    regression: Regression, lams: Lams, solved: Solved, moves_null: bool, solving: Solving
) -> Any:
    """The λ values, the scaling if it moves, and each solution's coefficients, loss and objective."""
    regression, scaling = standardize.bare(regression), solved.scaling
    raw = standardize.design_of(regression)
    problem = standardize.problem_of(raw, regression, scaling.curvature)
    if moves_null:
        null = _null_point(regression, problem, solved, solving.fits_null)
        lam_max = scaling.lam_max
        if lams.values is None:
            own = standardize.lam_max_of(problem.blockwise, null, lam_max)
            # Where the null gradient is all rounding error, the solver has put a constant there.
            lam_max = jnp.where(own > lam_max / 2, own, lam_max)
        scaling = standardize.scaling_of(problem, null, lam_max)
        if lams.values is None and solving.has_ridge:
            at_guess = standardize.standardize(raw, regression, False)
            curvature = standardize.grid_curvature(*at_guess, null.loss[0])
            scaling = scaling._replace(curvature=curvature)
    else:  # a higher derivative may still move the columns
        design = problem.design
        scaling = scaling._replace(center=design.center[:-1], factor=design.factor[:-1])
    values = lam_values(regression, lams, scaling.lam_max, scaling.curvature, scaling.factor)
    exact = problem
    if lams.is_one_step:
        assert lams.starts is not None
        starts = _units.standardized_starts(regression, lams.starts, scaling.center, scaling.factor)
        problem = standardize.expanded_about(exact, jnp.moveaxis(starts, 0, -1))
    solution = solved.solution._replace(coef=_on_own_bounds(regression, problem, solved))
    solution = differentiable(problem, values, solution, solved.runaway)
    if lams.is_one_step:
        solution = standardize.measured_exactly(exact, solution, values)
    found = solution.coef, solution.loss, solution.objective
    return values, scaling if moves_null else None, found


def _on_own_bounds(regression: Regression, problem: Problem, solved: Solved) -> Array:
    """The solution's coefficients, where those at a bound are at it in `problem` too.

    The solver's scale of a column differs from this one's by rounding.
    """
    options: Any = regression.options
    coef = solved.solution.coef
    if options.lower is None:
        return coef
    regularizer: Any = problem.blockwise
    p = regression.n_features
    slopes = coef[:, :p] * solved.scaling.factor[None, :, None]
    for given, own in ((options.lower, regularizer.lower), (options.upper, regularizer.upper)):
        is_on = padding.pad(_units.is_at(given[None, :, None], slopes), coef.shape[1], axis=1)
        coef = jnp.where(is_on, lax.stop_gradient(own[None, :, 0]), coef)
    return coef


def _null_point(regression: Regression, problem: Problem, solved: Solved, is_fitted: bool) -> Point:
    if not is_fitted:
        return standardize.intercept_only(regression, problem.data_loss)[0]
    point = lax.stop_gradient(problem.loss).evaluate(solved.null_coef[..., None])
    is_saturated = point.loss < problem.stopping.separation_loss
    status = jnp.where(is_saturated, SATURATED, CONVERGED)
    zero = jnp.zeros_like(point.loss)
    null = Solution(solved.null_coef[None], zero, zero, zero, status, status, point.max_eta)
    # A runaway among the unpenalized terms leaves the others their derivatives.
    is_deep = None if point.max_eta is None else is_suspect(null, 0.0)[:, None, None]
    null = differentiable(standardize.null_problem(problem), zero, null, is_deep, gathers=False)
    return problem.loss.evaluate(null.coef[0, :, :, None])


def _defused(regression: Regression, lams: Lams) -> tuple[Regression, Lams]:
    """With harmless values for invalid ones, whose NaN would reach a gradient that a batch shares.

    Each argument is mended by itself, so that what the members share stays shared.
    """
    X, weights, options = regression.X, regression.weights, regression.options
    if not regression.is_shifted:  # one from the host is shared by all members
        X = jax.tree.map(_finite, X)
    given = regression.response, regression.offset, options.ridge, lams.values
    response, offset, ridge, values = jax.tree.map(_finite, given)
    is_sound = (jnp.isfinite(weights) & (weights >= 0)).all() & (weights > 0).any()
    weights = jnp.where(is_sound, weights, 1)
    regression = regression._replace(X=X, response=response, offset=offset, weights=weights)
    penalty_weights = jnp.where(options.penalty_weights >= 0, options.penalty_weights, 1)
    regression = regression.with_options(ridge=ridge, penalty_weights=penalty_weights)
    return regression, lams._replace(values=values)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0) if jnp.issubdtype(x.dtype, jnp.floating) else x

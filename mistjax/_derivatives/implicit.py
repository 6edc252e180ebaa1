"""Derivatives of a solution, by the implicit function theorem on its support.

On the support the stationarity condition F(β, θ) = 0 is smooth, so dβ = −(∂F/∂β)⁻¹ (∂F/∂θ) dθ.
∂F/∂β is the loss's Hessian plus the penalty's own curvature. It is applied and never formed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._derivatives import fixed_point, multipliers
from mistjax._derivatives.linear import Systems, solution_or_nan
from mistjax._jax.batching import batch_max, map_blocks, vmap_in_groups
from mistjax._jax.loops import cond, vary, varying_like
from mistjax._jax.numerics import epsilon, lane_max, library_settings
from mistjax._jax.tangents import jvp_in_moving, pointwise_linear
from mistjax._problem.problem import DataLoss, Problem
from mistjax._problem.solution import Solution
from mistjax._problem.stopping import default_tol
from mistjax._solvers.shared.lanes import LANES
from mistjax._solvers.solve import has_own_matrix, room_beside
from mistjax._status import INVALID_INPUT, SATURATED

_Values = tuple[Array, Array, Array]  # coefficients, loss and objective
# A pytree that solves systems in place of the function that it is given, where it can.
Shortcut = Callable[[Callable[[Systems], Array], Systems], Array]
# Entries of X. Gathering compiles the solve twice, which a pass over a smaller X never repays.
_LEAST_TO_GATHER = 2**17
_REMNANT = 2 / 3  # ε to this power leaves the curvature along a group a third of its digits


def differentiable(
    problem: Problem,
    lams: Array,
    solution: Solution,
    runaway: Array | None = None,
    gathers: bool = True,
    shortcut: Shortcut | None = None,
) -> Solution:
    """`solution`, with the derivatives that it has as a function of `problem` and `lams`.

    A slight spring holds the coefficients that `runaway` marks, so that the direction in which they
    run stays put. If it `gathers`, the linear solve reads only the support's columns of a wide X.
    """
    is_stationary = solution.kkt <= jnp.maximum(problem.stopping.tol, default_tol(lams.dtype))
    is_stationary &= (solution.status != SATURATED) & (solution.status != INVALID_INPUT)
    spring = jnp.zeros((1, 1, len(lams)), lams.dtype)
    if runaway is not None:
        spring = jnp.moveaxis(runaway, 0, -1) * (epsilon(lams) ** 0.6 * problem.stopping.curvature)
    if solution.rows is not None:
        return multipliers.differentiable(problem, lams, solution, is_stationary, spring)
    values = (solution.coef, solution.loss, solution.objective)
    capacity = _capacity(problem) if gathers else None
    fixed = is_stationary, spring, lax.stop_gradient(shortcut)
    coef, loss, objective = _attach(capacity, problem, lams, values, *fixed)
    return solution._replace(coef=coef, loss=loss, objective=objective)


def _capacity(problem: Problem) -> int | None:
    """The most columns that are worth gathering."""
    if type(problem.loss) is not DataLoss or not problem.regularizer.has_support:
        return None
    (n, p), n_stored = problem.design.shape, problem.design.raw.size
    capacity = min(5 * n // 4 + 8, max(32, p // 4), 4 * n_stored // n)
    return capacity if p > 64 and capacity >= 32 and n_stored >= _LEAST_TO_GATHER else None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(capacity: int | None, problem: Problem, lams: Array, values: _Values, *_: Any) -> Any:
    return values


@functools.partial(_attach.defjvp, symbolic_zeros=True)
@library_settings()
def _attach_jvp(capacity: int | None, primals: Any, tangents: Any) -> tuple[_Values, _Values]:
    with varying_like(primals):
        return _differentiate(capacity, primals, tangents)


def _differentiate(capacity: int | None, primals: Any, tangents: Any) -> tuple[_Values, _Values]:
    # Under `shard_map`, what a linear solve closes over must vary as its right-hand side does.
    problem, lams, _, is_stationary, spring, shortcut = vary(primals)
    values = _attach(capacity, *primals)  # through the rule again, for higher derivatives
    coef = jnp.moveaxis(values[0], 0, -1)
    if not problem.regularizer.has_support:
        return values, fixed_point.tangents(problem, lams, vary(coef), is_stationary, tangents[:2])
    regularizer = problem.blockwise
    support = _support(*lax.stop_gradient((problem, coef, lams)))
    force_at_bounds = coef
    if regularizer.lower is not None:
        unbounded = regularizer._replace(lower=None, upper=None)
        force = unbounded.least_subgradient(coef, problem.loss.evaluate(coef).gradient, lams)
        force_at_bounds = lax.stop_gradient(force)

    def conditions(problem: Problem, lams: Array, coef: Array) -> tuple[Any, Array]:
        coef = problem.blockwise.pin(coef, force_at_bounds)
        point = problem.loss.evaluate(coef)
        force = point.gradient + _penalty_force(problem, coef, lams)
        objective = point.loss + problem.blockwise.terms(coef, lams).sum(axis=(0, 1))
        return (jnp.where(support, force, 0), coef, point.loss, objective), point.gradient

    at_solution = functools.partial(conditions, coef=coef)
    _, moved, gradient = jvp_in_moving(at_solution, (problem, lams), tangents[:2], has_aux=True)
    push, pinned, loss, objective = moved

    def jacobian(v: Array) -> Array:
        v_free = jnp.where(support, v, 0)
        image = jax.jvp(lambda coef: conditions(problem, lams, coef)[0][0], (coef,), (v_free,))[1]
        return jnp.where(support, image + spring * v, v)

    fixed = lax.stop_gradient((problem, lams, coef, support, spring))

    def solve(_: Any, b: Array) -> Array:
        with varying_like(fixed):
            return _solve(capacity, shortcut, Systems(*fixed, b), is_stationary)

    free = lax.custom_linear_solve(jacobian, vary(-push), solve, symmetric=True)
    free = jnp.where(support, free, 0)
    loss = loss + (gradient * free).sum(axis=(0, 1))
    # At a stationary point the objective does not feel the coefficients move.
    unknown = jnp.where(is_stationary, 1, jnp.nan)
    objective = pointwise_linear(lambda b: jnp.where(b == 0, b, unknown * b), vary(objective))
    return values, (jnp.moveaxis(free + pinned, -1, 0), loss, objective)


def _support(problem: Problem, coef: Array, lams: Array) -> Array:
    """Without a group that rounding alone keeps from 0, such as a duplicate of another.

    Its penalty curves so sharply across it that the loss's curvature along it would be lost.
    """
    regularizer = problem.blockwise
    support = regularizer.support(coef, lams)
    if regularizer.groups is None:
        return support
    pull = regularizer.norm(regularizer.gradient(coef, lams)) / problem.stopping.curvature
    least = epsilon(coef) ** _REMNANT * jnp.minimum(pull, lane_max(jnp.abs(coef)))
    return support & (regularizer.norm(coef) >= least)


def _penalty_force(problem: Problem, coef: Array, lams: Array) -> Array:
    return problem.blockwise.gradient(coef, lams) + _common_shift(problem, coef, lams)


def _common_shift(problem: Problem, coef: Array, lams: Array) -> Array | int:
    """One that all classes share changes nothing, so an unpenalized row's mean is kept fixed."""
    if coef.shape[1] == 1 or problem.loss.is_quadratic:
        return 0
    return jnp.where(problem.blockwise.is_unconstrained(lams), coef.mean(axis=1, keepdims=True), 0)


def _solve(
    capacity: int | None, shortcut: Shortcut | None, systems: Systems, is_stationary: Array
) -> Array:
    """Solve (∂F/∂β) x = b. A lane is NaN if it has no solution, unless its b is all zeros."""
    problem, lams, _, support, _, b = systems
    right = jnp.where(support & is_stationary, b, 0)
    in_jax = functools.partial(_solve_in_jax, capacity)
    if shortcut is None:
        x = in_jax(systems._replace(right=right))
    else:  # it may know nothing of a common shift, on which the matrix is the identity
        shift = _common_shift(problem, right, lams)
        x = shortcut(in_jax, systems._replace(right=right - shift))
        x = x - _common_shift(problem, x, lams) + shift
    is_asked = lane_max((b != 0).astype(b.dtype)) > 0
    return jnp.where(is_asked & ~is_stationary, jnp.nan, jnp.where(support, x, b))


def _solve_in_jax(capacity: int | None, systems: Systems) -> Array:
    @library_settings()
    def solve_all(problem: Problem, *arrays: Array) -> Array:
        # Neighbouring λ values have their supports gathered together.
        return map_blocks(functools.partial(_solve_block, capacity, problem), arrays, LANES)

    if capacity is not None:
        room = room_beside(systems.problem, capacity)

        def members_that_fit(problem: Problem, lams: bool, coef: bool, *rest: bool) -> int | None:
            return None if has_own_matrix(problem) or not coef else room

        solve_all = vmap_in_groups(solve_all, members_that_fit)
    return solve_all(*systems._replace(spring=jnp.broadcast_to(systems.spring, systems.coef.shape)))


def _solve_block(capacity: int | None, problem: Problem, lams: Array, *arrays: Array) -> Array:
    if capacity is None:
        return _solve_on_support(problem, lams, *arrays)
    coef, support, _, b = arrays
    is_used = (support | (problem.blockwise.size(coef) > 0)).any(axis=(1, 2))
    count = batch_max(is_used.sum(dtype=jnp.int32))

    def gathered() -> Array:
        features = lax.top_k(is_used.astype(jnp.float32), capacity)[1]
        x = _solve_on_support(problem.take(features), lams, *(x[features] for x in arrays))
        return jnp.zeros_like(b).at[features].set(x, unique_indices=True)

    return cond(count <= capacity, gathered, lambda: _solve_on_support(problem, lams, *arrays))


def _solve_on_support(
    problem: Problem, lams: Array, coef: Array, support: Array, spring: Array, b: Array
) -> Array:
    """Each lane's solution, or NaN where a singular matrix leaves it with none."""
    of_loss, diagonal = problem.loss.hessian(coef)
    _, of_penalty = jax.linearize(lambda coef: _penalty_force(problem, coef, lams), coef)
    diagonal = diagonal + problem.blockwise.ridge_curvature(lams)

    def multiply(v: Array) -> Array:
        return jnp.where(support, of_loss(v) + of_penalty(v) + spring * v, 0)

    return solution_or_nan(multiply, b, diagonal, problem.stopping, support.sum(axis=(0, 1)))

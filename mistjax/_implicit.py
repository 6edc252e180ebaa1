"""Derivatives of a solution, by the implicit function theorem on its support.

On the support the stationarity condition F(β, θ) = 0 is smooth, so dβ = −(∂F/∂β)⁻¹ (∂F/∂θ) dθ.
∂F/∂β is the loss's Hessian plus the penalty's own curvature. It is applied and never formed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mistjax._jax.batching import batch_any, batch_max, vmap_in_groups
from mistjax._jax.numerics import epsilon, library_settings, reduce_lanes, safe_divide
from mistjax._solvers.lanes import code
from mistjax._solvers.path import Solution
from mistjax._solvers.plan import LANES, Plan
from mistjax._solvers.problem import DataLoss, Operator, Problem, default_tol
from mistjax._solvers.solve import has_own_matrix, room_beside
from mistjax._solvers.subset import Subset
from mistjax._status import Status

_Values = tuple[Array, Array, Array]  # coefficients, loss and objective


def differentiable(problem: Problem, lams: Array, solution: Solution) -> Solution:
    """`solution`, with the derivatives that it has as a function of `problem` and `lams`."""
    is_stationary = solution.kkt <= jnp.maximum(problem.tol, default_tol(lams.dtype))
    for status in (Status.SATURATED, Status.INVALID_INPUT):
        is_stationary &= solution.status != code(status)
    values = (solution.coef, solution.loss, solution.objective)
    coef, loss, objective = _attach(problem, lams, values, is_stationary)
    return solution._replace(coef=coef, loss=loss, objective=objective)


@jax.custom_jvp
def _attach(problem: Problem, lams: Array, values: _Values, is_stationary: Array) -> _Values:
    return values


@functools.partial(_attach.defjvp, symbolic_zeros=True)
@library_settings()
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[_Values, _Values]:
    problem, lams, _, is_stationary = primals
    values = _attach(*primals)  # through the rule again, for higher derivatives
    coef = jnp.moveaxis(values[0], 0, -1)
    support = problem.regularizer.support(*lax.stop_gradient((coef, lams)))

    def conditions(problem: Problem, lams: Array, coef: Array) -> tuple[Array, ...]:
        coef = problem.regularizer.pin(coef)
        point = problem.loss.evaluate(coef)
        force = point.gradient + _penalty_force(problem, coef, lams)
        return (
            jnp.where(support, force, 0),
            coef,
            point.loss,
            problem.objective(point, lams),
            point.gradient,
        )

    # Only what is perturbed is differentiated: a derivative in λ never touches X.
    leaves, structure = jax.tree.flatten((problem, lams))
    moving = {
        i: t for i, t in enumerate(jax.tree.leaves(tangents[:2])) if not isinstance(t, SymbolicZero)
    }

    def of_moving(moved: dict[int, Array]) -> tuple[tuple[Array, ...], Array]:
        merged = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        problem, lams = jax.tree.unflatten(structure, merged)
        *outputs, gradient = conditions(problem, lams, coef)
        return tuple(outputs), gradient

    _, (push, pinned, loss, objective), gradient = jax.jvp(
        of_moving, ({i: leaves[i] for i in moving},), (moving,), has_aux=True
    )

    def jacobian(v: Array) -> Array:
        def force(coef: Array) -> Array:
            return conditions(problem, lams, coef)[0]

        return jnp.where(support, jax.jvp(force, (coef,), (jnp.where(support, v, 0),))[1], v)

    fixed = lax.stop_gradient((problem, lams, coef, support, is_stationary))
    free = lax.custom_linear_solve(jacobian, -push, lambda _, b: _solve(*fixed, b), symmetric=True)
    free = jnp.where(support, free, 0)
    loss = loss + (gradient * free).sum(axis=(0, 1))
    # At a stationary point the objective does not feel the coefficients move.
    objective = lax.custom_linear_solve(
        lambda v: v,
        objective,
        lambda _, b: jnp.where(is_stationary | (b == 0), b, jnp.nan),
        symmetric=True,
    )
    return values, (jnp.moveaxis(free + pinned, -1, 0), loss, objective)


def _penalty_force(problem: Problem, coef: Array, lams: Array) -> Array:
    force = problem.regularizer.gradient(coef, lams)
    if coef.shape[1] == 1:
        return force
    # A shift common to all classes changes nothing, so an unpenalized row's mean is kept fixed.
    is_free = problem.regularizer.is_unconstrained(lams)
    return force + jnp.where(is_free, coef.mean(axis=1, keepdims=True), 0)


def _solve(
    problem: Problem, lams: Array, coef: Array, support: Array, is_stationary: Array, b: Array
) -> Array:
    """Solve (∂F/∂β) x = b. A lane is NaN if it has no solution, unless its b is all zeros."""
    loss, n_lams = problem.loss, len(lams)
    plan = Plan.choose(problem, coef.shape[1], 1) if isinstance(loss, DataLoss) else None
    size = min(LANES, n_lams)  # neighbouring λ values have their supports gathered together
    order = jnp.minimum(jnp.arange(-(-n_lams // size) * size), n_lams - 1)

    @library_settings()
    def solve_all(problem: Problem, *arrays: Array) -> Array:
        if size == n_lams:
            return _solve_block(problem, plan, *arrays)
        blocks = [
            jnp.moveaxis(x[..., order].reshape(*x.shape[:-1], -1, size), -2, 0) for x in arrays
        ]
        x = lax.map(lambda block: _solve_block(problem, plan, *block), blocks)
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:3], -1)[..., :n_lams]

    if plan is not None and plan.kind == "subset":
        room = room_beside(problem, plan)

        def members_that_fit(problem: Problem, lams: bool, coef: bool, *rest: bool) -> int | None:
            return None if has_own_matrix(problem) or not coef else room

        solve_all = vmap_in_groups(solve_all, members_that_fit)
    x = solve_all(problem, lams, coef, support, jnp.where(support & is_stationary, b, 0))
    is_asked = (b != 0).any(axis=(0, 1))
    return jnp.where(is_asked & ~is_stationary, jnp.nan, jnp.where(support, x, b))


def _solve_block(
    problem: Problem, plan: Plan | None, lams: Array, coef: Array, support: Array, b: Array
) -> Array:
    if plan is None or plan.kind != "subset":
        return _solve_on_support(problem, lams, coef, support, b)
    is_used = (support | (problem.regularizer.size(coef) > 0)).any(axis=(1, 2))
    count = batch_max(is_used.sum(dtype=jnp.int32))

    def gathered() -> Array:
        subset = Subset.top(is_used.astype(jnp.float32), plan.capacity, plan.width).first(count)
        parts = subset.gather(coef), subset.gather(support).astype(bool), subset.gather(b)
        return subset.scatter(
            jnp.zeros_like(b), _solve_on_support(subset.restrict(problem), lams, *parts)
        )

    if plan.capacity >= len(coef):
        return gathered()
    return lax.cond(
        count <= plan.capacity, gathered, lambda: _solve_on_support(problem, lams, coef, support, b)
    )


def _solve_on_support(
    problem: Problem, lams: Array, coef: Array, support: Array, b: Array
) -> Array:
    of_loss, diagonal = problem.loss.hessian(coef)
    _, of_penalty = jax.linearize(lambda coef: _penalty_force(problem, coef, lams), coef)
    diagonal = diagonal + problem.regularizer.ridge_curvature(lams)
    eps = epsilon(b)
    return _conjugate_gradients(
        lambda v: jnp.where(support, of_loss(v) + of_penalty(v), 0),
        b,
        preconditioner=1 / jnp.where(diagonal > 0, diagonal, 1),
        tol=jnp.clip(problem.tol, 30 * eps, default_tol(b.dtype)),
        max_steps=100 + 10 * support.sum(axis=(0, 1)),
    )


class _Search(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    error: Array
    n_steps: Array


def _conjugate_gradients(
    multiply: Operator, b: Array, preconditioner: Array, tol: Array, max_steps: Array
) -> Array:
    """Each lane's solution, or NaN where a singular matrix leaves it with none.

    `jax.scipy.sparse.linalg.cg` solves one system, and does not say whether it succeeded.
    """
    size = jnp.abs(b).max(axis=(0, 1))
    b = safe_divide(b, size)

    def error_of(residual: Array) -> Array:
        return reduce_lanes([residual**2 * preconditioner])[0]

    initial = error_of(b)

    def is_live(state: _Search) -> Array:
        return (state.error > tol**2 * initial) & (state.n_steps < max_steps)

    def step(state: _Search) -> _Search:
        image, live = multiply(state.direction), is_live(state)
        length = jnp.where(live, state.error / reduce_lanes([state.direction * image])[0], 0)
        residual = state.residual - length * image
        error = error_of(residual)
        direction = (
            preconditioner * residual + jnp.where(live, error / state.error, 0) * state.direction
        )
        return _Search(
            state.x + length * state.direction, residual, direction, error, state.n_steps + 1
        )

    first = _Search(jnp.zeros_like(b), b, preconditioner * b, initial, jnp.int32(0))
    x = lax.while_loop(lambda state: batch_any(is_live(state)), step, first).x
    is_solved = error_of(b - multiply(x)) <= (10 * default_tol(b.dtype)) ** 2 * initial
    return jnp.where(is_solved, x * size, jnp.nan)

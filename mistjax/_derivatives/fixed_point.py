"""Derivatives of a solution whose penalty is known only by its proximal map P.

The solution is a fixed point of T(β) = P(β − step·∇g(β)), so (I − ∂T/∂β) dβ = (∂T/∂θ) dθ. Write
∂T/∂β = K·N, where K = P′·step and N = 1/step − ∇²g are both symmetric. Then

    (I − KN)⁻¹ = I + K (K − KNK)⁺ KN,

and K − KNK is positive on the range of K at a strict minimum, so conjugate gradients solve it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._derivatives.linear import solution_or_nan
from mistjax._jax.loops import vary, varying_like
from mistjax._jax.tangents import jvp_in_moving
from mistjax._problem.problem import Problem


def tangents(
    problem: Problem, lams: Array, coef: Array, is_stationary: Array, moved: Any
) -> tuple[Array, Array, Array]:
    """Of the coefficients, the loss and the objective, as `moved` moves the problem and λ."""
    fixed = lax.stop_gradient((problem, lams, coef))
    step = _step(*fixed)

    def update(problem: Problem, lams: Array, coef: Array) -> tuple[Array, Array, Array]:
        point = problem.loss.evaluate(coef)
        own = 1 / problem.regularizer.pool(1 / step)  # it must follow the penalty's units
        mapped = problem.regularizer.threshold(coef - own * point.gradient, own, None, lams)
        return mapped, point.loss, problem.objective(point, lams)

    at_solution = functools.partial(update, coef=coef)
    _, (push, loss, objective) = jvp_in_moving(at_solution, (problem, lams), moved)

    def jacobian(v: Array) -> Array:
        return v - jax.jvp(lambda coef: update(problem, lams, coef)[0], (coef,), (v,))[1]

    def solver(is_transposed: bool) -> Any:
        def solve(_: Any, b: Array) -> Array:
            with varying_like(fixed):
                x = _solve(*fixed, step, jnp.where(is_stationary, b, 0), is_transposed)
            return jnp.where((b != 0).any(axis=(0, 1)) & ~is_stationary, jnp.nan, x)

        return solve

    change = lax.custom_linear_solve(jacobian, vary(push), solver(False), solver(True))
    # A set may move, and the objective then feels the coefficients move with it.
    slope = jax.grad(lambda coef: problem.regularizer.terms(coef, lams).sum())(coef)
    of_loss = (problem.loss.evaluate(coef).gradient * change).sum(axis=(0, 1))
    of_penalty = (jnp.where(jnp.isfinite(slope), slope, 0) * change).sum(axis=(0, 1))
    return jnp.moveaxis(change, -1, 0), loss + of_loss, objective + of_loss + of_penalty


def _step(problem: Problem, _: Array, coef: Array) -> Array:
    """Any step has the same fixed point. One near 1 / curvature loses the fewest digits."""
    return 1 / problem.regularizer.pool(problem.loss.hessian(coef)[1] * jnp.ones_like(coef))


def _solve(
    problem: Problem, lams: Array, coef: Array, step: Array, b: Array, is_transposed: bool
) -> Array:
    hessian, diagonal = problem.loss.hessian(coef)
    shifted = coef - step * problem.loss.evaluate(coef).gradient
    _, of_map = jax.linearize(lambda x: problem.regularizer.threshold(x, step, None, lams), shifted)

    def K(v: Array) -> Array:
        return of_map(step * v)

    def N(v: Array) -> Array:
        return v / step - hessian(v)

    def multiply(v: Array) -> Array:
        return K(v - N(K(v)))

    right = b if is_transposed else N(b)
    scaling, n_unknowns = step**2 * diagonal, len(b) * b.shape[1]
    x = K(solution_or_nan(multiply, K(right), scaling, problem.stopping, n_unknowns, step * right))
    return b + (N(x) if is_transposed else x)

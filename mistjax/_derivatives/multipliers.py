"""Derivatives of a solution with a penalty matrix, together with its multipliers.

The conditions are ∇g + Aᵀy = 0, and for each row either y = R′(Aβ) or that Aβ stays where it is
held. Their linear system is solved as the fit was: held rows become stiff springs, and iterative
refinement takes out what those give way.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._derivatives.linear import SLACK
from mistjax._jax.batching import batch_any
from mistjax._jax.loops import vary, varying_like, while_loop
from mistjax._jax.numerics import epsilon, is_narrow, lane_max, library_settings, safe_divide
from mistjax._jax.pytree import select
from mistjax._jax.tangents import jvp_in_moving, with_value
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.problem import Point, Problem
from mistjax._problem.solution import Rows, Solution
from mistjax._problem.stopping import default_tol
from mistjax._solvers.shared.linear import conjugate_gradients
from mistjax._solvers.structured import system
from mistjax._solvers.structured.bracket import Bracket, above_ridge, cost_of

_STIFFNESS = 1e11, 1e7  # of the springs, over the loss's curvature, in float64 and float32
_FORCING, _MOST_PRODUCTS = 1e-4, 2000  # of conjugate gradients, in each refinement
_MOST_REFINEMENTS, _PROGRESS = 100, 0.95  # they end once the residual falls by less than this
_ROUNDINGS = 30  # a residual within so many is as small as it can be

_Pair = tuple[Array, Array]  # something for each coefficient, and for each row


class _Solved(NamedTuple):
    """What stays fixed while the conditions are differentiated. Lanes are on the last axis."""

    values: Array
    multipliers: Array
    spring: Array
    is_stationary: Array


def differentiable(
    problem: Problem, lams: Array, solution: Solution, is_stationary: Array, spring: Array
) -> Solution:
    """As `implicit.differentiable`."""
    assert solution.rows is not None
    rows = solution.rows
    values = solution.coef, rows.multipliers, rows.values, solution.loss, solution.objective
    coef, multipliers, values, loss, objective = _attach(
        problem, lams, values, is_stationary, spring
    )
    rows = Rows(values, multipliers, rows.slopes)
    return solution._replace(coef=coef, loss=loss, objective=objective, rows=rows)


@jax.custom_jvp
def _attach(problem: Problem, lams: Array, values: Any, *_: Array) -> Any:
    return values


@functools.partial(_attach.defjvp, symbolic_zeros=True)
@library_settings()
def _attach_jvp(primals: Any, tangents: Any) -> Any:
    values = _attach(*primals)  # through the rule again, for higher derivatives
    with varying_like(primals):
        problem, lams, _, is_stationary, spring = vary(primals)
        coef, multipliers, rows = (jnp.moveaxis(x, 0, -1) for x in vary(values[:3]))
        solved = lax.stop_gradient(_Solved(rows, multipliers, spring, is_stationary))
        found = _tangents(problem, lams, (coef, multipliers), solved, tangents[:2])
    return values, tuple(jnp.moveaxis(x, -1, 0) for x in found)


def _tangents(problem: Problem, lams: Array, at: _Pair, solved: _Solved, moved: Any) -> Any:
    still = lax.stop_gradient((problem, lams, at))
    stiff = system.measured(still[0], still[2][0][..., :1])
    # A move of the rows starts from 0, wherever they are held.
    limits = _STIFFNESS[is_narrow(lams)], default_tol(lams.dtype)
    stiffness = system.row_stiffness(stiff.composed, 0 * stiff.composed.norms, *limits)
    conditions = functools.partial(_conditions, solved=solved, stiffness=stiffness)
    _, push = jvp_in_moving(functools.partial(conditions, at=at), (problem, lams), moved)

    # One array, since JAX cannot transpose a solve with a part that does not move.
    def apart(x: Array) -> Any:
        return x[: len(at[0])], x[len(at[0]) :]

    def jacobian(v: Array) -> Array:
        return jnp.concatenate(
            jax.jvp(lambda at: conditions(problem, lams, at), (at,), (apart(v),))[1]
        )

    def solver(is_transposed: bool) -> Any:
        def of_lane(arguments: Any) -> Array:
            *lane, b = jax.tree.map(lambda x: x[..., None], arguments)
            return jnp.concatenate(_solve(stiff, stiffness, is_transposed, apart(b), *lane))[..., 0]

        def solve(_: Any, b: Array) -> Array:
            lanes = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (*still[1:], solved, b))
            with varying_like(still):
                return jnp.moveaxis(lax.map(of_lane, lanes), 0, -1)

        return solve

    right = vary(-jnp.concatenate(push))
    change = apart(lax.custom_linear_solve(jacobian, right, solver(False), solver(True)))

    def outcome(problem: Problem, lams: Array, coef: Array) -> tuple[Array, ...]:
        rows, loss = _rows(problem, lams, coef, solved), problem.loss.evaluate(coef).loss
        return rows, loss, loss + problem.composed.of_rows.terms(rows, lams).sum(axis=(0, 1))

    return *change, *jvp_in_moving(outcome, (problem, lams, at[0]), (*moved, change[0]))[1]


def _rows(problem: Problem, lams: Array, coef: Array, solved: _Solved) -> Array:
    """The solution's rows, as they move with Aβ or with a bound."""
    regularizer, of_rows = problem.composed, problem.composed.of_rows
    rows = with_value(solved.values, regularizer.matrix.matvec(coef))
    if not isinstance(of_rows, Blockwise):
        return rows
    # A multiplier beyond the penalty's own subgradients is the force of a bound.
    unbounded = lax.stop_gradient(of_rows._replace(lower=None, upper=None))
    force = unbounded.least_subgradient(solved.values, -solved.multipliers, lax.stop_gradient(lams))
    held = with_value(solved.values, of_rows.pin(solved.values, force))
    return jnp.where(of_rows.support(solved.values, lams), rows, held)


def _conditions(
    problem: Problem, lams: Array, at: _Pair, solved: _Solved, stiffness: Array
) -> _Pair:
    regularizer, of_rows, (coef, multipliers) = problem.composed, problem.composed.of_rows, at
    force = problem.loss.evaluate(coef).gradient + regularizer.pull(multipliers)
    force = jnp.where(regularizer.held, coef, force + solved.spring * coef)
    image = regularizer.matrix.matvec(jnp.where(regularizer.held, 0, coef))
    image = with_value(solved.values, image)
    if isinstance(of_rows, Blockwise):
        held = stiffness * (_rows(problem, lams, coef, solved) - image)
        free = multipliers - of_rows.gradient(image, lams)
        return force, jnp.where(of_rows.support(solved.values, lams), free, held)
    mapped = of_rows.threshold(image + multipliers / stiffness, 1 / stiffness, None, lams)
    return force, stiffness * (mapped - image)


def _of_rows(problem: Problem, lam: Array, solved: _Solved, stiffness: Array) -> Any:
    """W: how the multipliers answer a move of Aβ, with the held rows as springs."""
    of_rows = problem.composed.of_rows

    def answer(image: Array) -> Array:
        if isinstance(of_rows, Blockwise):
            is_free = of_rows.support(solved.values, lam)
            return jnp.where(is_free, of_rows.gradient(image, lam), stiffness * image)
        shifted = image + solved.multipliers / stiffness
        return stiffness * (shifted - of_rows.threshold(shifted, 1 / stiffness, None, lam))

    return jax.linearize(answer, solved.values)[1]


def _solve(
    problem: Problem,
    stiffness: Array,
    is_transposed: bool,
    b: _Pair,
    lam: Array,
    at: _Pair,
    solved: _Solved,
) -> _Pair:
    """For one lane. It is NaN if it has no solution, unless b is all zeros."""
    regularizer, matrix, coef = problem.composed, problem.composed.matrix, at[0]
    _, multiply = jax.linearize(lambda at: _conditions(problem, lam, at, solved, stiffness), at)
    if is_transposed:
        transposed = jax.linear_transpose(multiply, at)
        multiply = lambda v: transposed(v)[0]  # noqa: E731
    of_loss, diagonal = system.loss_hessian(problem, coef)
    of_rows = _of_rows(problem, lam, solved, stiffness)
    damping = solved.spring + system.least_damping(problem)
    newton = system.System(regularizer, of_loss, of_rows, jnp.broadcast_to(damping, coef.shape))
    hessian = system.stored_hessian(problem, coef) if system.is_stored(regularizer, coef) else None
    inverse = newton.preconditioner(diagonal, hessian)

    def roughly(right: _Pair) -> _Pair:
        pull = regularizer.pull(of_rows(right[1]) if is_transposed else -right[1])
        force = jnp.where(regularizer.held, 0, right[0] + pull)
        x = conjugate_gradients(newton.multiply, force, inverse, _FORCING, _MOST_PRODUCTS, True).x
        rows = -matrix.matvec(x) if is_transposed else of_rows(matrix.matvec(x))
        return jnp.where(regularizer.held, right[0], x), right[1] + rows

    # Everything is measured as a force on the coefficients.
    norms, compliance = regularizer.norms, regularizer.compliance
    give = jnp.maximum(system.row_weights(regularizer, of_rows, coef) * compliance, 1)
    unit = norms / (compliance if is_transposed else give)

    def size_of(right: _Pair) -> Array:
        return jnp.maximum(lane_max(jnp.abs(right[0])), lane_max(unit * jnp.abs(right[1])))

    def refine(state: Any) -> Any:
        x, left, size, is_live, count = state
        new = jax.tree.map(jnp.add, x, roughly(left))
        new_left = jax.tree.map(jnp.subtract, b, multiply(new))
        new_size = size_of(new_left)
        # The first refinements mend what the springs have magnified, and need not fall.
        is_better = is_live & ((new_size < _PROGRESS * size) | (count < 2))
        x, left, size = select(is_better, (new, new_left, new_size), (x, left, size))
        return x, left, size, is_better & (size > _ROUNDINGS * epsilon(size) * asked), count + 1

    asked = size_of(b)
    first = jax.tree.map(jnp.zeros_like, b), b, asked, (asked != 0) & solved.is_stationary, 0
    x, _, size, *_ = while_loop(
        lambda s: batch_any(s[3]) & (s[4] < _MOST_REFINEMENTS), refine, first
    )
    forces = lane_max(norms * jnp.abs(of_rows(x[1]) if is_transposed else x[1]))
    allowed = SLACK * default_tol(lam.dtype) * asked + _ROUNDINGS * epsilon(size) * forces
    return jax.tree.map(lambda x: jnp.where(size <= allowed, x, jnp.nan), x)


def moving_null(problem: Problem, bracket: Bracket) -> Point:
    """The null model, with its derivatives."""
    restricted = problem._replace(regularizer=problem.composed.null())
    null = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), bracket.null)
    zero = jnp.zeros_like(null.loss)
    solution = Solution(null.coef, zero, zero, zero, zero, zero, rows=null.rows)
    solution = differentiable(restricted, zero + 1, solution, zero == 0, zero[None, None])
    coef, rows = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (solution.coef, solution.rows))
    return problem.loss.evaluate(coef)._replace(rows=rows)


def moving_lam_max(
    problem: Problem, bracket: Bracket, null: Point, found: Array, spread: Any = 1
) -> Array:
    """λmax, which was `found`, with its derivatives.

    It is the most that a direction gains for what it costs. By the envelope theorem the best
    direction, which the search has met, may stay as it is. `spread` is that of standardized columns.
    """
    assert bracket.witness.rows is not None
    assert bracket.null.rows is not None
    regularizer, values = problem.composed, bracket.witness.rows.values
    direction = bracket.witness.coef - bracket.null.coef
    stray = bracket.null.rows.multipliers * (values - regularizer.matrix.matvec(direction))
    gain = stray.sum() - (null.gradient * direction).sum()
    ratio = safe_divide(gain, cost_of(regularizer.of_rows, values, found))
    standardized = null._replace(gradient=null.gradient / spread)
    ratio = jnp.where(bracket.high > 0, ratio, above_ridge(problem, standardized))
    ratio = jnp.where((bracket.low > 0) | (bracket.high == 0), ratio, 0)
    return with_value(found, ratio * lax.stop_gradient(safe_divide(found, ratio)))

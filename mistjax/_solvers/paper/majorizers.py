"""The paper's MM maps M(α). Each minimizes one surrogate that touches the objective at α."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Rowwise
from mistjax._jax.batching import batch_any
from mistjax._jax.closure import Closure
from mistjax._jax.loops import cond, while_loop
from mistjax._jax.numerics import epsilon, reduce_lanes
from mistjax._jax.pytree import PyTree, select
from mistjax._jax.tangents import value_and_gradient
from mistjax._problem.problem import DataLoss, Point, Problem
from mistjax._solvers.portable.mm import mist_update
from mistjax._solvers.shared.lanes import rounding_error

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 50, 100
_VISIBLE = 8  # roundings of the loss, from which a difference of two tells more than the gradients'
_SLACK = 4  # a step may double if it met less than its curvature over this


class Stride(PyTree):
    """Each lane's step length, and whether backtracking may change it."""

    length: Array
    may_grow: Array | None = None  # None for a fixed step


_Moved = tuple[Point, Stride]
_Evaluate = Callable[[Array], Point]


class Majorizer(PyTree):
    def apply(
        self, problem: Problem, alpha: Point, lam: Array, stride: Stride, live: Array
    ) -> _Moved:
        raise NotImplementedError


class SingleUpdate(Majorizer):
    """h makes the surrogate a sum of squares, which one soft-thresholding update minimizes."""

    def apply(
        self, problem: Problem, alpha: Point, lam: Array, stride: Stride, live: Array
    ) -> _Moved:
        return _backtrack(problem, problem.loss.evaluate, alpha, lam, stride, live)


class IteratedThresholding(Majorizer):
    """Minimize g(β) + h(β, α) + λε‖β‖² + Σ τ|β| by an inner loop. With h = 0 this is LLA."""

    h: Closure | None
    relaxation: Array
    max_steps: Array

    def apply(
        self, problem: Problem, alpha: Point, lam: Array, stride: Stride, live: Array
    ) -> _Moved:
        regularizer = problem.blockwise
        anchor = alpha.coef if regularizer.anchor is None else regularizer.anchor
        inner = problem._replace(regularizer=regularizer._replace(anchor=anchor))

        def evaluate(coef: Array) -> Point:
            point = problem.loss.evaluate(coef)
            if self.h is None:
                return point
            h, slope = value_and_gradient(lambda coef: self._h(problem, coef, alpha.coef), coef)
            return point._replace(loss=point.loss + h, gradient=point.gradient + slope)

        def iterate(state: tuple) -> tuple:
            b, result, stride, live, n_steps = state
            updated, stride = _backtrack(inner, evaluate, b, lam, stride, live)
            # The result is the update itself: relaxing it would leave no coefficient exactly 0.
            result = jnp.where(live, updated.coef, result)
            relaxed = cond(
                batch_any(self.relaxation < 1),
                lambda: evaluate(b.coef + self.relaxation * (updated.coef - b.coef)),
                lambda: updated,
            )
            is_far = inner.measure(updated, lam)[1] > problem.stopping.goal(lam) / 2
            live &= is_far & (n_steps + 1 < self.max_steps)
            return relaxed, result, stride, live, n_steps + 1

        first = (evaluate(alpha.coef), alpha.coef, stride, live, jnp.int32(0))
        _, coef, stride, _, _ = while_loop(lambda state: batch_any(state[3]), iterate, first)
        return problem.loss.evaluate(coef), stride

    def _h(self, problem: Problem, beta: Array, alpha: Array) -> Array:
        def one_lane(*pair: Array) -> Array:
            assert self.h is not None
            return self.h(*map(problem.loss.as_params, pair))

        pair = map(problem.regularizer.in_penalty_units, (beta, alpha))
        return jax.vmap(one_lane, -1)(*pair).astype(beta.dtype)


class Separable(Majorizer):
    """Σⱼ kⱼ(βⱼ; αⱼ), from Jensen's inequality with θᵢⱼ = |xᵢⱼ| / Σₖ|xᵢₖ|.

    Each component is a convex function of one variable. All are minimized together, by
    Newton steps short enough to descend on an exponential.
    """

    def apply(
        self, problem: Problem, alpha: Point, lam: Array, stride: Stride, live: Array
    ) -> _Moved:
        regularizer, loss = problem.regularizer, problem.data_loss
        components, leverage = separable_majorizer(loss, regularizer.held, alpha.coef)
        tau = regularizer.tangent(alpha.coef, lam)

        def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            coef, _, n_steps = state
            slope = jax.grad(lambda coef: components(coef).sum())
            gradient, curvature = jax.jvp(slope, (coef,), (jnp.ones_like(coef),))
            step = 1 / jnp.where(curvature > 0, curvature, 1)
            move = regularizer.threshold(coef - step * gradient, step, tau, lam) - coef
            coef = coef + jnp.clip(move, -1 / leverage, 1 / leverage)
            # The next correction would be of the order of the square of this one.
            is_long = jnp.abs(move).max(axis=(0, 1)) * leverage > epsilon(coef) ** 0.5
            return coef, live & is_long & (n_steps + 1 < _MOST_NEWTON_STEPS), n_steps + 1

        coef, _, _ = while_loop(lambda s: batch_any(s[1]), newton, (alpha.coef, live, jnp.int32(0)))
        return loss.evaluate(coef), stride


def separable_majorizer(
    loss: DataLoss, held: Array, alpha: Array
) -> tuple[Callable[[Array], Array], Array]:
    """The function β ↦ (kⱼ(βⱼ; αⱼ))ⱼ, and the most that a unit of βⱼ moves any argument in it."""
    likelihood = loss.likelihood
    assert isinstance(likelihood, Rowwise)
    x = jnp.where(held[:, 0], 0, loss.design.whole().T)
    row_total = jnp.abs(x).sum(axis=0)
    theta = jnp.abs(x) / jnp.where(row_total > 0, row_total, 1)
    eta = loss.predictor(alpha)[:, 0]

    def components(beta: Array) -> Array:
        moved = eta + (jnp.sign(x) * row_total)[:, :, None] * (beta - alpha)
        losses = jax.vmap(likelihood.row_losses)(moved)
        return jnp.einsum("ji,jil->jl", theta * likelihood.weights, losses)[:, None]

    return components, row_total.max()


def _backtrack(
    problem: Problem, evaluate: _Evaluate, alpha: Point, lam: Array, stride: Stride, live: Array
) -> _Moved:
    """Apply `mist_update`, halving the step until its quadratic majorizes at the new point."""

    def update(step: Array) -> Array:
        return mist_update(problem.regularizer, alpha.coef, alpha.gradient, step, lam)

    if stride.may_grow is None:
        return evaluate(update(stride.length)), stride
    noise = rounding_error(problem, alpha.loss)

    def attempt(state: tuple) -> tuple:
        point, step, slack, pending, n_tries = state
        trial = evaluate(update(step))
        move = trial.coef - alpha.coef
        terms = alpha.gradient * move, (trial.gradient - alpha.gradient) * move, move**2
        linear, secant, squared = reduce_lanes(terms)
        allowed = squared / (2 * step)
        # Where differences of the loss drown in rounding, those of the gradient do not.
        excess = jnp.where(allowed > _VISIBLE * noise, trial.loss - alpha.loss - linear, secant / 2)
        fails = pending & ~((excess <= allowed) & jnp.isfinite(trial.loss + secant))
        slack = jnp.where(pending, (excess < allowed / _SLACK) & (squared > 0), slack)
        point, step = select(pending, trial, point), jnp.where(fails, step / 2, step)
        return point, step, slack, fails & (n_tries + 1 < _MOST_HALVINGS), n_tries + 1

    first = (alpha, stride.length, jnp.zeros_like(live), live, jnp.int32(0))
    point, step, slack, _, _ = while_loop(lambda state: batch_any(state[3]), attempt, first)
    grows = slack & stride.may_grow & (step == stride.length)
    return point, stride._replace(length=jnp.where(grows, 2 * step, step))

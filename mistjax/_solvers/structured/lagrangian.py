"""The method of multipliers for g(β) + R(z), subject to Aβ = z. It has one lane.

A round minimizes the augmented Lagrangian by semismooth Newton steps, as Li, Sun and Toh (2018) do,
takes the new multipliers, and certifies the result. A concave penalty is replaced by its tangent
at the round's start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond, while_loop
from mistjax._jax.numerics import epsilon, is_narrow, lane_max, reduce_lanes, safe_divide
from mistjax._jax.pytree import select
from mistjax._problem.problem import Point, Problem
from mistjax._solvers.shared.lanes import Lanes, Method, rounding_error
from mistjax._solvers.shared.linear import conjugate_gradients
from mistjax._solvers.structured import system
from mistjax._solvers.structured.certificate import certified, pull_rounding
from mistjax._solvers.structured.envelope import Envelope, Split

# σ, as a multiple of the loss's curvature. Stiff rows settle in few rounds, but slow conjugate
# gradients unless the preconditioner factors them. So σ starts soft, or else stiff: at this in
# float64, and at this in float32.
_SOFT, _STIFF = 100, (1e10, 1e5)
_FEW_STEPS, _MOST_STEPS = 2, 100  # in a round
_AFTER_FEW, _AFTER_MORE = 100, 10  # by which σ then grows
_INEXACT = 0.1  # of the multipliers' change over √σ, which a round's residual may be
_WITHIN_GOAL = 0.25  # or this share of the fit's goal
_SLOWEST = 0.95  # rate at which rounds are taken to converge
_IDLE_STEPS = 3  # after so many that do not halve a residual near rounding, a round ends
_FORCING, _MOST_PRODUCTS = 0.03, 200  # of conjugate gradients
# Damping, as a multiple of the loss's curvature: for each unit of the residual, which keeps steps
# short where the matrix is singular; after a first step that fails; and its factor from then on.
_DAMPING, _FIRST_DAMPING, _DAMPING_STEP = 0.01, 1e-3, 8


class _Newton(NamedTuple):
    point: Point
    split: Split
    force: Array  # the augmented Lagrangian's gradient
    forecast: Array  # of the multipliers, by the last step's linear model
    damping: Array
    best: Array  # the least Newton decrement
    n_idle: Array
    is_live: Array
    n_steps: Array
    n_products: Array


class Multipliers(Method):
    stiffness: Array
    damping: Array  # of the Newton steps, as a multiple of the loss's curvature
    move: Array  # of the coefficients, in the last round
    lam: Array  # that the multipliers are for
    is_solved: Array  # whether the next round has only to certify its start
    hessian: Array | None
    n_products: Array  # with the loss's Hessian, since that was stored

    @classmethod
    def start(cls, problem: Problem, point: Point) -> "Multipliers":
        zero, order = jnp.zeros_like(point.loss), point.coef.size
        is_stored = system.is_stored(problem.composed, point.coef)
        hessian = jnp.zeros((order, order), zero.dtype) if is_stored else None
        return cls(zero, zero, zero, zero, zero > 0, hessian, jnp.int32(order))

    def improve(self, problem: Problem, lanes: Lanes) -> tuple["Multipliers", Lanes]:
        regularizer, lam, rows = problem.composed, lanes.lam, lanes.point.rows
        assert rows is not None
        point, stiffest = lanes.point._replace(rows=None), system.STIFFEST[is_narrow(lam)]
        softest = _STIFF[is_narrow(lam)] if system.is_factored(regularizer, point.coef) else _SOFT
        stiffness = jnp.where(lanes.n_iter == 0, softest, self.stiffness)
        # Along a path, multipliers that are near their limits shrink with them.
        center = jnp.where((lam < self.lam) & ~self.is_solved, lam / self.lam, 1) * rows.multipliers
        values = regularizer.matrix.matvec(point.coef)
        convex, zeros = regularizer.majorized(values), jnp.zeros_like(values)
        envelope = Envelope(
            convex,
            lam,
            center,
            system.row_stiffness(regularizer, stiffness, problem.stopping.goal(lam)),
        )
        split = envelope.moved(Split(values, zeros, zeros), zeros)
        split = select(self.is_solved, Split(rows.values, zeros, center), split)

        method, force = (
            self._refreshed(problem, point),
            regularizer.force(point.gradient, split.multipliers),
        )
        most = jnp.minimum(problem.stopping.max_iter - lanes.n_iter, _MOST_STEPS)
        is_live, none = lanes.running & ~self.is_solved & (most > 0), jnp.zeros_like(most)
        noise = pull_rounding(problem, center)
        progress = lam + jnp.inf, none, is_live, none, self.n_products * 0
        last = while_loop(
            lambda state: batch_any(state.is_live),
            lambda state: _step(problem, envelope, method.hessian, most, noise, state),
            _Newton(point, split, force, center, self.damping, *progress),
        )
        growth = jnp.where(last.n_steps <= _FEW_STEPS, _AFTER_FEW, _AFTER_MORE)
        growth = jnp.where(last.n_steps < _MOST_STEPS, growth, 1)
        method = method._replace(
            stiffness=jnp.minimum(stiffness * growth, stiffest),
            damping=last.damping,
            lam=lam,
            is_solved=jnp.zeros_like(self.is_solved),
            n_products=method.n_products + last.n_products,
        )
        # Until the rows are as stiff as can be, there is more to try.
        lanes = lanes._replace(idle=jnp.where(method.stiffness > stiffness, 0, lanes.idle))
        # What is left of a geometric series of moves, at the last two's ratio.
        move = lane_max(jnp.abs(last.point.coef - point.coef))
        ratio = jnp.where(lanes.n_iter == 0, 0, safe_divide(move, self.move).clip(max=_SLOWEST))
        method = method._replace(move=move)
        after = certified(
            problem,
            lanes,
            last.point.coef,
            last.split,
            last.force,
            move / (1 - ratio),
            last.n_steps,
        )
        return method, after

    def _refreshed(self, problem: Problem, point: Point) -> "Multipliers":
        """A stale Hessian costs products. It is built anew once they have cost as much as that."""
        if self.hessian is None:
            return self

        def anew() -> Multipliers:
            hessian = system.stored_hessian(problem, point.coef)
            return self._replace(hessian=hessian, n_products=0 * self.n_products)

        return cond(batch_any(2 * self.n_products >= len(self.hessian)), anew, lambda: self)


def _step(
    problem: Problem,
    envelope: Envelope,
    hessian: Array | None,
    most: Array,
    noise: Array,
    state: _Newton,
) -> _Newton:
    """One Newton step. It is taken if the loss's quadratic model holds, or else damped more."""
    regularizer, stopping, (point, split, force, *_) = problem.composed, problem.stopping, state
    share = state.damping + _DAMPING * jnp.minimum(lane_max(jnp.abs(force)) / stopping.scale, 1)
    damping = share * regularizer.metric + system.least_damping(problem)
    of_loss, diagonal = system.loss_hessian(problem, point.coef)
    of_rows = envelope.guarded_hessian(split, state.forecast)
    matrix = system.System(regularizer, of_loss, of_rows, damping)
    inverse = matrix.preconditioner(diagonal, hessian)
    found = conjugate_gradients(
        matrix.multiply, jnp.where(state.is_live, -force, 0), inverse, _FORCING, _MOST_PRODUCTS
    )

    step, move = found.x, regularizer.matrix.matvec(found.x)
    slope, curvature, decrement = reduce_lanes(
        [step * point.gradient, step * (of_loss(step) + damping * step), -step * force]
    )
    t = envelope.line_search(split, move, slope, curvature)
    trial, moved = problem.loss.evaluate(point.coef + t * step), envelope.moved(split, t * move)
    new = (
        trial,
        moved,
        regularizer.force(trial.gradient, moved.multipliers),
        split.multipliers + of_rows(move),
    )
    residual = lane_max(jnp.abs(new[2]) - noise) / stopping.scale
    # The model has gained t²·curvature / 2 or more, so the loss may exceed it by that much.
    excess = trial.loss - point.loss - t * slope - rounding_error(problem, point.loss)
    is_sound = found.is_definite & jnp.isfinite(found.share + residual)
    is_taken = state.is_live & is_sound & (excess <= t**2 * jnp.abs(curvature))
    raised = jnp.maximum(_DAMPING_STEP * state.damping, _FIRST_DAMPING)
    next_damping = jnp.where(is_taken, state.damping / _DAMPING_STEP, raised)

    root = jnp.sqrt(envelope.stiffness / regularizer.compliance)
    change = lane_max(jnp.abs(moved.gap) * root * regularizer.norms) / stopping.scale
    is_enough = residual <= jnp.maximum(
        _INEXACT * change, _WITHIN_GOAL * stopping.goal(envelope.lam)
    )
    near_rounding = epsilon(residual) ** 0.5 + lane_max(noise) / stopping.scale
    is_idle = (decrement > state.best / 2) & (residual < near_rounding)
    n_idle, n_steps = jnp.where(is_idle, state.n_idle + 1, 0), state.n_steps + state.is_live
    is_done = (is_taken & is_enough) | (n_idle >= _IDLE_STEPS) | (n_steps >= most)
    return _Newton(
        *select(is_taken, new, state[:4]),
        damping=jnp.where(state.is_live, next_damping, state.damping),
        best=jnp.fmin(state.best, decrement),
        n_idle=n_idle,
        is_live=state.is_live & ~is_done,
        n_steps=n_steps,
        n_products=state.n_products + found.n_steps,
    )

"""Semismooth Newton steps on the augmented Lagrangian, as Li, Sun and Toh (2018) take them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import epsilon, lane_max, reduce_lanes
from mistjax._jax.pytree import select
from mistjax._problem.problem import Point, Problem
from mistjax._solvers.shared.lanes import rounding_error
from mistjax._solvers.shared.linear import conjugate_gradients
from mistjax._solvers.structured import system
from mistjax._solvers.structured.envelope import Envelope, Split

_INEXACT = 0.1  # of the multipliers' change over √σ, which the residual may be at the end
_WITHIN_GOAL = 0.25  # or this share of the fit's goal
_IDLE_STEPS = 3  # after so many that do not halve the decrement near rounding, the steps end
_FORCING, _MOST_PRODUCTS = 0.03, 200  # of conjugate gradients
# Damping, as a multiple of the loss's curvature: for each unit of the residual, which keeps steps
# short where the matrix is singular; after a first step that fails; and its factor from then on.
_DAMPING, _FIRST_DAMPING, _DAMPING_STEP = 0.01, 1e-3, 8


class Iterate(NamedTuple):
    point: Point
    split: Split
    force: Array  # the augmented Lagrangian's gradient
    forecast: Array  # of the multipliers, by the last step's linear model


class Descent(NamedTuple):
    iterate: Iterate
    damping: Array
    least_decrement: Array
    n_idle: Array
    is_live: Array
    n_steps: Array
    n_products: Array  # with the loss's Hessian


def minimize(
    problem: Problem,
    envelope: Envelope,
    hessian: Array | None,
    start: tuple[Point, Split, Array],
    most_steps: Array,
) -> Descent:
    """From a point, its rows and a damping. A stored `hessian` only preconditions."""
    regularizer, stopping, (point, split, damping) = problem.composed, problem.stopping, start
    noise = regularizer.pull_rounding(envelope.center)
    near_rounding = epsilon(noise) ** 0.5 + lane_max(noise) / stopping.scale
    gap_as_force = jnp.sqrt(envelope.stiffness / regularizer.compliance) * regularizer.norms
    goal = _WITHIN_GOAL * stopping.goal(envelope.lam)

    def step(state: Descent) -> Descent:
        trial, decrement, is_good, n_products = _try(problem, envelope, hessian, state)
        residual = lane_max(jnp.abs(trial.force) - noise) / stopping.scale
        is_taken = state.is_live & is_good & jnp.isfinite(residual)
        raised = jnp.maximum(_DAMPING_STEP * state.damping, _FIRST_DAMPING)
        damping = jnp.where(is_taken, state.damping / _DAMPING_STEP, raised)

        change = lane_max(jnp.abs(trial.split.gap) * gap_as_force) / stopping.scale
        is_enough = is_taken & (residual <= jnp.maximum(_INEXACT * change, goal))
        is_idle = (decrement > state.least_decrement / 2) & (residual < near_rounding)
        n_idle, n_steps = jnp.where(is_idle, state.n_idle + 1, 0), state.n_steps + state.is_live
        return Descent(
            select(is_taken, trial, state.iterate),
            damping=jnp.where(state.is_live, damping, state.damping),
            least_decrement=jnp.fmin(state.least_decrement, decrement),
            n_idle=n_idle,
            is_live=state.is_live & ~is_enough & (n_idle < _IDLE_STEPS) & (n_steps < most_steps),
            n_steps=n_steps,
            n_products=state.n_products + n_products,
        )

    force, none = regularizer.force(point.gradient, split.multipliers), jnp.zeros_like(most_steps)
    iterate = Iterate(point, split, force, envelope.center)
    first = Descent(iterate, damping, damping + jnp.inf, none, most_steps > 0, none, jnp.int32(0))
    return while_loop(lambda state: batch_any(state.is_live), step, first)


def _try(
    problem: Problem, envelope: Envelope, hessian: Array | None, state: Descent
) -> tuple[Iterate, Array, Array, Array]:
    """A step's end, its Newton decrement, whether the loss's model held, and the products it took."""
    regularizer, (point, split, force, forecast) = problem.composed, state.iterate
    residual = lane_max(jnp.abs(force)) / problem.stopping.scale
    share = state.damping + _DAMPING * jnp.minimum(residual, 1)
    damping = share * regularizer.metric + system.least_damping(problem)
    of_loss, diagonal = system.loss_hessian(problem, point.coef)
    of_rows = envelope.guarded_hessian(split, forecast)
    matrix = system.System(regularizer, of_loss, of_rows, damping)
    inverse, right = matrix.preconditioner(diagonal, hessian), jnp.where(state.is_live, -force, 0)
    found = conjugate_gradients(matrix.multiply, right, inverse, _FORCING, _MOST_PRODUCTS)

    step, move = found.x, regularizer.matrix.matvec(found.x)
    terms = point.gradient, of_loss(step) + damping * step, -force
    slope, curvature, decrement = reduce_lanes([step * x for x in terms])
    t = envelope.line_search(split, move, slope, curvature)
    trial, moved = problem.loss.evaluate(point.coef + t * step), envelope.moved(split, t * move)
    force = regularizer.force(trial.gradient, moved.multipliers)

    # The model has gained t²·curvature / 2 or more, so the loss may exceed it by that much.
    excess = trial.loss - point.loss - t * slope - rounding_error(problem, point.loss)
    is_good = found.is_definite & jnp.isfinite(found.share) & (excess <= t**2 * jnp.abs(curvature))
    # A stored Hessian that has no factor is as stale as can be.
    n_products = jnp.where(jnp.isfinite(found.share).all(), found.n_steps, step.size)
    return (
        Iterate(trial, moved, force, split.multipliers + of_rows(move)),
        decrement,
        is_good,
        n_products,
    )

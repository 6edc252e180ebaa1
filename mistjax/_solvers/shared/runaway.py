"""Finding the coefficients that have no finite optimum.

A solver follows a runaway until the loss has stopped changing. There the loss has no curvature
left in that direction, though the null model had. A collinear design is flat at both.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any, map_blocks
from mistjax._jax.loops import cond
from mistjax._jax.numerics import is_narrow, lane_max, lane_sum
from mistjax._solvers.shared.lanes import LANES
from mistjax._solvers.shared.linear import conjugate_gradients
from mistjax._solvers.shared.path import Solution
from mistjax._solvers.shared.problem import Problem
from mistjax._solvers.shared.stopping import DEEP
from mistjax._status import Status

_LEAST_DEPTH = 3  # how far a runaway has carried some row's η, in the family's unit


def is_suspect(solution: Solution, tol: Any) -> Any:
    """For each λ, whether its fit is stationary and has carried some η far enough."""
    has_ended = (solution.status == Status.CONVERGED.value) | (
        solution.status == Status.STALLED.value
    )
    assert solution.reach is not None
    return (
        has_ended
        & (solution.kkt <= tol)
        & (solution.reach > (1 if is_narrow(solution.reach) else 1.5) * DEEP)
    )


def find_runaways(problem: Problem, coef: Array, lams: Array, suspects: Array) -> Array:
    """For each coefficient of each λ, whether it is part of a direction that runs away."""

    def of_block(coef: Array, lams: Array, suspects: Array) -> Array:
        none = jnp.zeros(coef.shape, bool)
        return suspects & cond(
            batch_any(suspects), lambda: _of_lanes(problem, coef, lams), lambda: none
        )

    return jnp.moveaxis(
        map_blocks(of_block, (jnp.moveaxis(coef, 0, -1), lams, suspects), LANES), -1, 0
    )


def _of_lanes(problem: Problem, coef: Array, lams: Array) -> Array:
    loss, design, regularizer = problem.data_loss, problem.design, problem.regularizer
    is_flat = regularizer.is_flat(coef, lams)
    eta = loss.predictor(coef)
    in_rows, diagonal = loss.row_hessian(eta)
    share, least = (3e-4, 3e-2) if is_narrow(coef) else (1e-7, 1e-3)
    weights = share * problem.stopping.curvature * loss.likelihood.weights[:, None, None]

    def baseline(rows: Array) -> Array:
        if coef.shape[1] > 1:  # a shift that changes no loss is no runaway
            rows -= rows.mean(axis=1, keepdims=True)
        return weights * rows

    def multiply(v: Array) -> Array:
        rows = design.matvec(v)
        return jnp.where(is_flat, design.rmatvec(in_rows(rows) + baseline(rows)), 0)

    # (H + G)⁻¹Gβ is the part of β along which H is far below the small matrix G.
    pull = jnp.where(is_flat, design.rmatvec(baseline(eta - loss.offset)), 0)
    steps = 50 + 10 * is_flat.sum(axis=(0, 1))
    scaling = jnp.broadcast_to((diagonal + weights).sum(axis=0), coef.shape)
    direction = conjugate_gradients(multiply, pull, scaling, least / 10, jnp.minimum(steps, 2000)).x

    # A column that one outlier dominates is nearly flat too, but its other rows still hold it.
    shift = design.matvec(direction)
    allowed = (1e4 if is_narrow(coef) else 1e6) * problem.stopping.negligible_gain
    runs_away = (loss.reach(shift) > _LEAST_DEPTH) & (lane_sum(shift * in_rows(shift)) <= allowed)
    return runs_away & (jnp.abs(direction) > least * lane_max(jnp.abs(direction)))

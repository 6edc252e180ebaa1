"""Finding the coefficients that have no finite optimum.

A solver follows a runaway until the loss has stopped changing. There the loss has no curvature
left in that direction, though the null model had. A collinear design is flat at both.

The kernel has a twin in `runaway.cc`, since compiling this would take as long as a first fit.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mistjax._jax.batching import batch_any, map_blocks
from mistjax._jax.loops import cond
from mistjax._jax.numerics import is_narrow, lane_max, lane_sum
from mistjax._problem.problem import Problem
from mistjax._problem.solution import Solution
from mistjax._problem.stopping import RUNAWAY_ETA
from mistjax._solvers.shared.lanes import LANES
from mistjax._solvers.shared.linear import conjugate_gradients
from mistjax._status import CONVERGED, STALLED

_LEAST_DEPTH = 3  # how far a runaway has carried some row's η, in the family's unit
# For float64 and float32:
_SUSPECT = 1.5 * RUNAWAY_ETA, RUNAWAY_ETA
_VANISHED = 1e-7, 3e-4  # the share of the null model's curvature below which none is left
_BELONGS = 1e-3, 3e-2  # the share of a direction's largest entry above which a coefficient is in it
_FREE = 1e6, 1e4  # negligible gains, which a move along it may cost
# Conjugate gradients go this far below `_BELONGS`, in a few steps and a few more for each unknown.
_FINER, _SPARE_STEPS, _STEPS_EACH, _MOST_STEPS = 10, 50, 10, 2000


def is_suspect(solution: Solution, tol: ArrayLike) -> Array:
    """For each λ, whether its fit is stationary and has carried some η far enough."""
    status, max_eta = solution.status, solution.max_eta
    assert max_eta is not None
    has_ended = (status == CONVERGED) | (status == STALLED)
    return has_ended & (solution.kkt <= tol) & (max_eta > _SUSPECT[is_narrow(max_eta)])


def find_runaways(problem: Problem, coef: Array, lams: Array, suspects: Array) -> Array:
    """For each coefficient of each λ, whether it is part of a direction that runs away."""

    def of_block(coef: Array, lams: Array, suspects: Array) -> Array:
        none = jnp.zeros(coef.shape, bool)
        found = cond(batch_any(suspects), lambda: _of_lanes(problem, coef, lams), lambda: none)
        return suspects & found

    found = map_blocks(of_block, (jnp.moveaxis(coef, 0, -1), lams, suspects), LANES)
    return jnp.moveaxis(found, -1, 0)


def _of_lanes(problem: Problem, coef: Array, lams: Array) -> Array:
    loss, regularizer = problem.data_loss, problem.regularizer
    is_flat = regularizer.is_flat(coef, lams)
    in_rows, diagonal, in_coef = loss.split_hessian(coef)
    share, least = _VANISHED[is_narrow(coef)], _BELONGS[is_narrow(coef)]
    weights = share * problem.stopping.curvature * loss.likelihood.weights[:, None, None]

    def baseline(rows: Array) -> Array:
        if coef.shape[1] > 1:  # a shift that changes no loss is no runaway
            rows -= rows.mean(axis=1, keepdims=True)
        return weights * rows

    def multiply(v: Array) -> Array:
        rows = loss.fitted(v)
        restraint = problem.stopping.curvature * regularizer.restraint(coef, lams, v)
        image = loss.pulled(in_rows(rows) + baseline(rows)) + in_coef(v)
        return jnp.where(is_flat, image + restraint, 0)

    # (H + G)⁻¹Gβ is the part of β along which H is far below the small matrix G.
    pull = jnp.where(is_flat, loss.pulled(baseline(loss.fitted(coef))), 0)
    steps = jnp.minimum(_SPARE_STEPS + _STEPS_EACH * is_flat.sum(axis=(0, 1)), _MOST_STEPS)
    scaling = jnp.broadcast_to((diagonal + weights).sum(axis=0), coef.shape)
    direction = conjugate_gradients(multiply, pull, scaling, least / _FINER, steps).x

    # A column that one outlier dominates is nearly flat too, but its other rows still hold it.
    shift = loss.fitted(direction)
    cost = lane_sum(shift * in_rows(shift)) + lane_sum(direction * in_coef(direction))
    allowed = _FREE[is_narrow(coef)] * problem.stopping.negligible_gain
    runs_away = (loss.max_eta(shift) > _LEAST_DEPTH) & (cost <= allowed)
    return runs_away & (jnp.abs(direction) > least * lane_max(jnp.abs(direction)))

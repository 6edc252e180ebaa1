"""ncvreg's estimator, in which a concave penalty's slope is p′(v|β|) for the loss's curvature v.

It is a fixed point, and the minimum of no one objective. Each MM step holds v still, and v then
moves towards its new value by Aitken's rule, since a full move can oscillate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import reduce_lanes, tiny
from mistjax._solvers.default.curvature import Curvature
from mistjax._solvers.default.descent import PATIENCE, mm_step
from mistjax._solvers.shared.lanes import RUNNING, Lanes, code
from mistjax._solvers.shared.problem import Problem
from mistjax._status import Status


class _State(NamedTuple):
    curvature: Curvature
    lanes: Lanes
    sharpness: Array
    gap: Array  # from the last step's v to the true one, in logs
    relaxation: Array
    best_kkt: Array
    idle: Array


def descend_rescaled(
    problem: Problem, curvature: Curvature, lanes: Lanes
) -> tuple[Curvature, Lanes]:
    """`descend`, until the residual with the true v is small."""
    loss, stopping = problem.data_loss, problem.stopping
    # As the data separate v vanishes, and the penalty regains its slope.
    separation = jnp.where(lanes.lam > 0, -jnp.inf, stopping.separation_loss)

    def sharpness_at(coef: Array) -> Array:
        squares = loss.design.weighted_squares(loss.likelihood.curvature(loss.predictor(coef)))
        return jnp.maximum(squares, tiny(squares) ** 0.25)

    def holding(sharpness: Array) -> Problem:
        return problem._replace(
            regularizer=problem.regularizer._replace(sharpness=sharpness),
            stopping=stopping._replace(separation_loss=separation),
        )

    def step(state: _State) -> _State:
        held, was_running = holding(state.sharpness), state.lanes.running
        curvature, lanes = mm_step(held, state.curvature, state.lanes.measured(held))
        true = sharpness_at(lanes.point.coef)
        lanes = lanes.measured(holding(true))

        is_better = lanes.kkt < 0.9 * state.best_kkt
        idle = jnp.where(is_better, 0, state.idle + 1)
        is_stuck = idle > 10 * PATIENCE
        is_near = jnp.where(
            is_stuck,
            stopping.suffices(lanes.lam, lanes.kkt, 0.0),
            lanes.kkt <= stopping.goal(lanes.lam),
        )
        status = jnp.where(lanes.status == code(Status.STALLED), RUNNING, lanes.status)
        status = jnp.where((status == code(Status.CONVERGED)) & ~is_near, RUNNING, status)
        ending = jnp.where(is_near, code(Status.CONVERGED), code(Status.STALLED))
        status = jnp.where((status == RUNNING) & is_stuck, ending, status)
        lanes = lanes._replace(
            status=jnp.where(was_running, status, state.lanes.status), idle=0 * lanes.idle
        )

        gap = jnp.log(true / state.sharpness)
        matters = jnp.abs(lanes.point.coef) * true * (lanes.point.coef != 0)
        turn = (gap - state.gap) * matters
        along, length = reduce_lanes([state.gap * matters * turn, turn**2])
        aitken = jnp.where(along < 0, -state.relaxation * along / length, 1.5 * state.relaxation)
        relaxation = jnp.clip(aitken, 0.02, 1)
        sharpness = jnp.where(
            lanes.point.coef == 0, true, state.sharpness * jnp.exp(relaxation * gap)
        )
        best_kkt = jnp.where(is_better, lanes.kkt, state.best_kkt)
        return _State(curvature, lanes, sharpness, gap, relaxation, best_kkt, idle)

    sharpness, ones = sharpness_at(lanes.point.coef), jnp.ones_like(lanes.lam)
    lanes = lanes.measured(holding(sharpness))
    first = _State(
        curvature, lanes, sharpness, 0 * sharpness, ones / 3, jnp.inf * ones, 0 * lanes.n_iter
    )
    last = while_loop(lambda state: batch_any(state.lanes.running), step, first)
    return last.curvature, last.lanes

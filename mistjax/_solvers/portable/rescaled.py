"""ncvreg's estimator, in which a concave penalty's slope is p′(v|β|) for the loss's curvature v.

It is a fixed point, and the minimum of no one objective. Each MM step holds the slopes still, so
it works on a weighted lasso. They then move towards the true ones by Aitken's rule, since a
full move can oscillate. The kernel's `rescaling.cc` takes the same steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import epsilon, lane_sum, reduce_lanes, tiny
from mistjax._problem.problem import Problem
from mistjax._problem.regularizer import Slopes
from mistjax._problem.stopping import Accuracy
from mistjax._solvers.portable.curvature import Curvature
from mistjax._solvers.portable.mm import mm_step
from mistjax._solvers.shared.lanes import Lanes
from mistjax._status import CONVERGED, RUNNING, SATURATED, STALLED

_PATIENCE = 300  # steps; the residual can rise for long while a feature enters or leaves
# Near separation the curvature collapses, and slopes and coefficients chase each other. A change of
# the slopes comes back a hundred times as large, and reversed.
_PATIENCE_IF_NEAR_PERFECT, _LEAST_RELAXATION = 30, 0.002
_SETTLED = 0.2  # the slopes move once the weighted lasso's residual is this share of the true one
_FIRST_RELAXATION, _GROWTH, _MOST_GROWTH = 0.25, 2, 3  # the share of a move, and how it may rise
_BETTER = 0.9  # of the least residual so far


class _State(NamedTuple):
    curvature: Curvature
    lanes: Lanes
    slopes: Array  # in use
    gap: Array  # from those to the true ones, when they last moved
    relaxation: Array
    best_kkt: Array
    least_loss: Array
    idle: Array


def rescaled_loop(problem: Problem, curvature: Curvature, lanes: Lanes) -> tuple[Curvature, Lanes]:
    """`mm_loop`, until the residual with the true v is small."""
    loss, regularizer, stopping = problem.data_loss, problem.blockwise, problem.stopping
    # As the data separate v vanishes, and the penalty regains its slope.
    separation = jnp.where(lanes.lam > 0, -jnp.inf, stopping.separation_loss)

    def measured(lanes: Lanes) -> tuple[Lanes, Array]:
        """By the true slopes, which it returns too."""
        coef, lam = lanes.point.coef, lanes.lam
        v = loss.design.weighted_squares(loss.likelihood.curvature(loss.predictor(coef)))
        v = jnp.maximum(v, tiny(coef) ** 0.25)
        true = regularizer.tangent(v * coef, lam)
        lanes = lanes.measured(problem._replace(regularizer=regularizer._replace(fixed=true)))
        terms = regularizer.penalty.value(v * regularizer.size(coef), lam * regularizer.weight) / v
        terms += regularizer.ridge_curvature(lam) * coef**2 / 2
        return lanes._replace(objective=lanes.point.loss + lane_sum(terms)), true.of_blocks

    def step(state: _State) -> _State:
        lasso = regularizer._replace(fixed=Slopes(state.slopes))
        held = Problem(loss, lasso, stopping._replace(separation_loss=separation))
        curvature, stepped = mm_step(held, state.curvature, state.lanes.measured(held))
        lanes, target = measured(stepped)

        is_better = lanes.kkt < _BETTER * state.best_kkt
        gain = (state.least_loss - lanes.point.loss) / stopping.room
        idle = jnp.where(is_better | (gain > epsilon(gain) ** 0.5), 0, state.idle + 1)
        status = jnp.where(state.lanes.running, _status(problem, lanes, idle), state.lanes.status)
        lanes = lanes._replace(status=status, idle=jnp.zeros_like(lanes.idle))

        gap, moves = target - state.slopes, (stepped.kkt <= _SETTLED * lanes.kkt) | ~stepped.running
        along, length = reduce_lanes([state.gap * (gap - state.gap), (gap - state.gap) ** 2])
        last = state.relaxation
        aitken = jnp.where(along < 0, -last * along / length, _GROWTH * last)
        aitken = jnp.clip(aitken, _LEAST_RELAXATION, jnp.minimum(_MOST_GROWTH * last, 1))
        relaxation = jnp.where(moves, aitken, state.relaxation)
        return _State(
            curvature,
            lanes,
            jnp.where(moves, state.slopes + relaxation * gap, state.slopes),
            jnp.where(moves, gap, state.gap),
            relaxation,
            jnp.where(is_better, lanes.kkt, state.best_kkt),
            jnp.minimum(state.least_loss, lanes.point.loss),
            idle,
        )

    (lanes, slopes), ones = measured(lanes), jnp.ones_like(lanes.lam)
    so_far = jnp.inf * ones, jnp.inf * ones, 0 * lanes.n_iter
    first = _State(curvature, lanes, slopes, 0 * slopes, _FIRST_RELAXATION * ones, *so_far)
    last = while_loop(lambda state: batch_any(state.lanes.running), step, first)
    return last.curvature, last.lanes


def _status(problem: Problem, lanes: Lanes, idle: Array) -> Array:
    """The weighted lasso's status stands only if the true residual agrees."""
    stopping, is_stuck = problem.stopping, idle > _PATIENCE
    suffices = stopping.suffices(lanes.lam, lanes.kkt, Accuracy(0.0))
    is_near = jnp.where(is_stuck, suffices, lanes.kkt <= stopping.goal(lanes.lam))
    is_open = (lanes.status == STALLED) | ((lanes.status == CONVERGED) & ~is_near)
    ending = jnp.where(is_near, CONVERGED, STALLED)
    status = jnp.where(is_open, RUNNING, lanes.status)
    if problem.data_loss.predictor_unit is not None:
        is_swinging = (idle >= _PATIENCE_IF_NEAR_PERFECT) & ~is_near & (status == RUNNING)
        is_near_perfect = lanes.point.loss < stopping.near_perfect_loss
        status = jnp.where(is_swinging & is_near_perfect, SATURATED, status)
    return jnp.where((status == RUNNING) & is_stuck, ending, status)

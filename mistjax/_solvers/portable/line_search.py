"""An exact search along a step, for losses that are nearly piecewise linear.

Huber's loss on a large y curves only in a few rows, and the next row to curve can lie anywhere
along a step. Stopping on it brings it into the next Hessian, much as the simplex method pivots.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import epsilon, lane_sum
from mistjax._jax.tangents import value_and_gradient
from mistjax._problem.problem import Problem
from mistjax._solvers.portable.quadratic import Proposal
from mistjax._solvers.shared.lanes import Lanes

_MOST_TRIALS = 60
# Idle steps that a lane may take. A pivot gains little, and need not lower the residual.
_PATIENCE, _PATIENCE_OF_PIVOTS = 8, 200
# Of the first slope: what may be left of it after a whole step, and after a shorter one.
_LEVEL_IF_WHOLE, _LEVEL = 0.5, 0.01
_ROUNDINGS = 4  # of a length, within which it counts as the same


class _Bracket(NamedTuple):
    low: Array
    high: Array
    length: Array
    live: Array
    n_trials: Array


def patience(problem: Problem) -> int:
    return _PATIENCE_OF_PIVOTS if problem.loss.has_linear_tails else _PATIENCE


def shorten(problem: Problem, lanes: Lanes, proposal: Proposal) -> Proposal:
    if not (problem.loss.has_linear_tails and problem.regularizer.has_support):
        return proposal
    move = proposal.coef - lanes.point.coef
    share = _best_share(problem, lanes, move)
    coef = jnp.where(share < 1, lanes.point.coef + share * move, proposal.coef)
    newton = jnp.where(share < 1, jnp.inf, proposal.distance.newton)
    gradient = jnp.where(share < 1, jnp.nan, proposal.gradient)
    return Proposal(coef, gradient, proposal.n_steps, proposal.distance._replace(newton=newton))


def _best_share(problem: Problem, lanes: Lanes, move: Array) -> Array:
    """The share of `move` to take: 1, unless the objective is rising steeply by then."""
    loss, regularizer, point = problem.data_loss, problem.blockwise, lanes.point
    both = loss.design.matvec(jnp.concatenate([point.coef, move], axis=-1))
    (eta, shift), eps = jnp.split(both, 2, axis=-1), epsilon(move)

    def of_penalty(length: Array | float) -> Array:
        return regularizer.gradient(point.coef + length * move, lanes.lam) * move

    first_slope = lane_sum(point.gradient * move + of_penalty(eps))

    def narrow(state: _Bracket) -> _Bracket:
        _, rows = value_and_gradient(loss.likelihood, eta + loss.offset + state.length * shift)
        slope = lane_sum(rows * shift) + lane_sum(of_penalty(state.length * (1 - _ROUNDINGS * eps)))
        allowed = -first_slope * jnp.where(state.length == 1, _LEVEL_IF_WHOLE, _LEVEL)
        is_level = jnp.where(state.length == 1, slope, jnp.abs(slope)) <= allowed
        low = jnp.where(slope < 0, state.length, state.low)
        high = jnp.where(slope < 0, state.high, state.length)
        live = state.live & ~is_level & (high - low > _ROUNDINGS * eps * high)
        plunge = high / 2 ** (1 + state.n_trials).astype(high.dtype)
        middle = jnp.where(low > 0, jnp.sqrt(low * high), plunge)
        length, n_trials = jnp.where(live, middle, state.length), state.n_trials + 1
        return _Bracket(low, high, length, live & (n_trials < _MOST_TRIALS), n_trials)

    ones = jnp.ones_like(first_slope)
    first = _Bracket(0 * ones, ones, ones, lanes.running & (first_slope < 0), jnp.int32(0))
    return while_loop(lambda state: batch_any(state.live), narrow, first).length

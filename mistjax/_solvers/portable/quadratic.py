"""Iterated soft thresholding on a quadratic surrogate: the default solver's inner loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Operator
from mistjax._jax.batching import batch_any
from mistjax._jax.loops import fori_loop, while_loop
from mistjax._jax.numerics import epsilon, reduce_lanes, tiny
from mistjax._jax.pytree import PyTree
from mistjax._problem.problem import Problem
from mistjax._problem.regularizer import Regularizer
from mistjax._solvers.shared.lanes import Distance, Lanes

Update = Callable[[Regularizer, Array, Array, Array, Array], Array]

_FIRST_STEP = 0.25  # over the diagonal's curvature
_GROWTH = 1.3  # of the step length, while the curvature allows it
_MARGIN = 0.8  # step × curvature stays below this; full momentum is unstable from 4/3
_SPARE = 0.01  # a lane that waits for others goes on, at no cost, to this share of its target
_LEAST_METRIC = 1e-9  # of its largest entry, which bounds the ratio of two steps
_BLOCK = 8  # steps between two looks at the residual, each of which is a GPU's trip to the host
_ROUNDINGS = 4  # of a coefficient, below which no move can be asked for
# Equal steps would keep duplicate columns equal, which is a saddle of a concave penalty. So they
# differ by up to this share, in the order that multiples of the golden ratio give.
_JITTER, _GOLDEN, _PERIOD = 0.1, 633, 1024


class Surrogate(PyTree):
    """gradient·d + dᵀ(H + damping)d / 2 + regularizer(coef + d), less its matrix H."""

    regularizer: Regularizer
    lam: Array
    coef: Array
    gradient: Array
    damping: Array
    target: Array  # the residual at which to stop
    budget: Array  # the most steps to take; 0 leaves the lane where it is
    metric: Array  # a diagonal matrix like H + damping, which scales the steps

    @classmethod
    def about(
        cls, problem: Problem, lanes: Lanes, diagonal: Array, target: Array, budget: Array
    ) -> "Surrogate":
        """`diagonal` is H's, and `target` is in the units of `kkt`."""
        regularizer, point = problem.regularizer, lanes.point
        metric = jnp.where(regularizer.held, 0, diagonal) + lanes.damping
        largest, resolution = reduce_lanes(maxima=[metric, metric * jnp.abs(point.coef)])
        metric = jnp.maximum(metric, _LEAST_METRIC * largest + tiny(metric) ** 0.5)
        if regularizer.index is not None:
            turn = (regularizer.index % _PERIOD * _GOLDEN % _PERIOD).astype(metric.dtype) / _PERIOD
            metric *= 1 + _JITTER * turn * regularizer.is_curved
        least = _ROUNDINGS * epsilon(metric) * resolution
        target = jnp.maximum(target * problem.stopping.scale, least)
        metric = jnp.broadcast_to(regularizer.pool(metric), point.coef.shape)
        at_point = lanes.lam, point.coef, point.gradient, lanes.damping
        return cls(regularizer, *at_point, target, budget, metric)


class Proposal(NamedTuple):
    """Where a step would take each lane."""

    coef: Array
    gradient: Array  # that the surrogate foretells there; NaN if it is not known
    n_steps: Array
    distance: Distance


class _State(NamedTuple):
    coef: Array
    gradient: Array
    velocity: Array  # the last move, and the change that it made to the gradient
    gradient_velocity: Array
    momentum: Array
    step: Array
    n_steps: Array
    live: Array
    is_short: Array  # of its target


def iterate(update: Update, surrogate: Surrogate, multiply: Operator) -> Proposal:
    """Each step costs one product with H. It keeps full momentum until that points uphill, and
    takes its length from the curvature met along the last step, not the largest eigenvalue.
    """
    regularizer, lam, metric = surrogate.regularizer, surrogate.lam, surrogate.metric
    inverse_metric = 1 / metric
    # A step that grows until it is unstable amplifies rounding errors, and a concave fit would
    # then end in one valley or another by chance.
    growth = jnp.where(regularizer.is_curved, 1, _GROWTH).astype(lam.dtype)

    def step(_: Array, state: _State) -> _State:
        ahead = state.coef + state.momentum * state.velocity
        gradient = state.gradient + state.momentum * state.gradient_velocity
        coef = update(regularizer, ahead, gradient, state.step * inverse_metric, lam)
        coef = jnp.where(state.live, coef, state.coef)

        velocity = coef - state.coef
        gradient_velocity = multiply(velocity) + surrogate.damping * velocity
        move = velocity - state.momentum * state.velocity
        response = gradient_velocity - state.momentum * state.gradient_velocity
        pull = metric * move
        sums = [pull * move, response * move, pull * velocity]
        length, bend, alignment, largest = reduce_lanes(sums, [jnp.abs(pull)])
        n_steps = state.n_steps + state.live
        allowed = surrogate.target * state.step
        live = state.live & (n_steps < surrogate.budget) & (largest > _SPARE * allowed)
        longer = jnp.minimum(growth * state.step, 1)
        return _State(
            coef,
            state.gradient + gradient_velocity,
            velocity,
            gradient_velocity,
            momentum=(alignment > 0).astype(coef.dtype),
            step=jnp.where(bend * longer > _MARGIN * length, _MARGIN * length / bend, longer),
            n_steps=n_steps,
            live=live,
            is_short=live & (largest > allowed),
        )

    def block(state: _State) -> _State:
        state = fori_loop(0, _BLOCK, step, state)
        return state._replace(live=state.live & state.is_short.any())

    still, zeros = jnp.zeros_like(surrogate.coef), jnp.zeros_like(lam)
    at_rest = still, still, zeros, zeros + _FIRST_STEP, jnp.zeros_like(surrogate.budget)
    first = _State(surrogate.coef, surrogate.gradient, *at_rest, *[surrogate.budget > 0] * 2)
    last = while_loop(lambda state: batch_any(state.live), block, first)
    return Proposal(last.coef, last.gradient, last.n_steps, Distance())

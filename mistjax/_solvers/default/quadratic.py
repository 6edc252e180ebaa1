"""Iterated soft thresholding on a quadratic surrogate: the default solver's inner loop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Operator
from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import epsilon, reduce_lanes, tiny
from mistjax._jax.pytree import PyTree
from mistjax._penalties.regularizer import Regularizer
from mistjax._solvers.shared.lanes import Lanes

_GROWTH = 1.3  # of the step length, while the curvature allows it
_MARGIN = 0.8  # step × curvature stays below this; full momentum is unstable from 4/3
_SPARE = 0.01  # a lane that waits for others goes on, at no cost, to this share of its target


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
        cls, lanes: Lanes, regularizer: Regularizer, diagonal: Array, target: Array, budget: Array
    ) -> "Surrogate":
        """`diagonal` is H's."""
        point = lanes.point
        metric = jnp.where(regularizer.held, 0, diagonal) + lanes.damping
        largest, resolution = reduce_lanes(maxima=[metric, metric * jnp.abs(point.coef)])
        metric = jnp.maximum(metric, 1e-9 * largest + tiny(metric) ** 0.5)
        if regularizer.index is not None:
            # Equal steps would keep duplicate columns equal, which is a saddle of a concave penalty.
            jitter = (regularizer.index % 1024 * 633 % 1024).astype(metric.dtype) / 10240
            metric *= 1 + jitter * regularizer.penalty._is_curved()
        target = jnp.maximum(target, 4 * epsilon(metric) * resolution)  # within reach of the dtype
        metric = jnp.broadcast_to(regularizer.pool(metric), point.coef.shape)
        at_point = lanes.lam, point.coef, point.gradient, lanes.damping
        return cls(regularizer, *at_point, target, budget, metric)


class Proposal(NamedTuple):
    """The surrogate's minimizer, its gradient there, and the steps that each lane took."""

    coef: Array
    gradient: Array
    n_steps: Array


class _State(NamedTuple):
    coef: Array
    gradient: Array
    velocity: Array  # the last move, and the change that it made to the gradient
    gradient_velocity: Array
    momentum: Array
    step: Array
    n_steps: Array
    live: Array


def minimize_surrogate(surrogate: Surrogate, multiply: Operator) -> Proposal:
    """Each step costs one product with H. It keeps full momentum until that points uphill, and
    takes its length from the curvature met along the last step, not the largest eigenvalue.
    """
    regularizer, lam, metric = surrogate.regularizer, surrogate.lam, surrogate.metric
    inverse_metric = 1 / metric
    # A step that grows until it is unstable amplifies rounding errors, and a concave fit would
    # then end in one valley or another by chance.
    growth = jnp.where(regularizer.penalty._is_curved(), 1, _GROWTH).astype(lam.dtype)

    def step(state: _State) -> _State:
        ahead = state.coef + state.momentum * state.velocity
        gradient = state.gradient + state.momentum * state.gradient_velocity
        size = state.step * inverse_metric
        coef = regularizer.threshold(ahead - size * gradient, size, ahead, lam)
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
            live=live & (live & (largest > allowed)).any(),
        )

    still, zeros = jnp.zeros_like(surrogate.coef), jnp.zeros_like(lam)
    first = _State(
        surrogate.coef,
        surrogate.gradient,
        still,
        still,
        momentum=zeros,
        step=zeros + 0.25,
        n_steps=jnp.zeros_like(surrogate.budget),
        live=surrogate.budget > 0,
    )
    last = while_loop(lambda state: batch_any(state.live), step, first)
    return Proposal(last.coef, last.gradient, last.n_steps)

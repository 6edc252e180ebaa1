"""Iterated soft thresholding on a quadratic surrogate: the default solver's inner loop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import batch_any
from mistjax._jax.numerics import epsilon, reduce_lanes, tiny
from mistjax._jax.pytree import PyTree
from mistjax._penalties.regularizer import Regularizer
from mistjax._solvers.problem import Operator


class Surrogate(PyTree):
    """gradient·d + dᵀ(H + damping)d / 2 + regularizer(coef + d), less its matrix H."""

    regularizer: Regularizer
    lam: Array
    coef: Array
    gradient: Array
    damping: Array
    target: Array  # the residual at which to stop
    budget: Array  # the most steps to take; 0 leaves the lane where it is


class _State(NamedTuple):
    coef: Array
    gradient: Array
    velocity: Array  # the last move, and the change that it made to the gradient
    gradient_velocity: Array
    momentum: Array
    step: Array
    n_steps: Array
    live: Array


def minimize_surrogate(
    surrogate: Surrogate, multiply: Operator, diagonal: Array
) -> tuple[Array, Array]:
    """The surrogate's minimizer, and the number of steps that each lane took.

    Each step costs one product with H. It keeps full momentum until that points uphill, and
    takes its length from the curvature met along the last step, not the largest eigenvalue.
    """
    regularizer, lam = surrogate.regularizer, surrogate.lam
    metric = _metric(regularizer, diagonal + surrogate.damping)
    inverse_metric = 1 / metric
    resolution = 4 * epsilon(metric) * (metric * jnp.abs(surrogate.coef)).max(axis=(0, 1))
    target = jnp.maximum(surrogate.target, resolution)

    def step(state: _State) -> _State:
        ahead = state.coef + state.momentum * state.velocity
        gradient = state.gradient + state.momentum * state.gradient_velocity
        size = state.step * inverse_metric
        tau = regularizer.slope(ahead, lam)
        coef = regularizer.threshold(ahead - size * gradient, size, tau, lam)
        coef = jnp.where(state.live, coef, state.coef)

        velocity = coef - state.coef
        gradient_velocity = multiply(velocity) + surrogate.damping * velocity
        move = velocity - state.momentum * state.velocity
        response = gradient_velocity - state.momentum * state.gradient_velocity
        pull = metric * move
        length, bend, alignment, largest = reduce_lanes(
            [pull * move, response * move, pull * velocity], [jnp.abs(pull)]
        )
        n_steps = state.n_steps + state.live
        live = state.live & (largest > target * state.step) & (n_steps < surrogate.budget)
        longer = jnp.minimum(1.1 * state.step, 1)
        return _State(
            coef,
            state.gradient + gradient_velocity,
            velocity,
            gradient_velocity,
            momentum=(alignment > 0).astype(coef.dtype),
            step=jnp.where(bend * longer > length, length / bend, longer),
            n_steps=n_steps,
            live=live,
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
    last = lax.while_loop(lambda state: batch_any(state.live), step, first)
    return last.coef, last.n_steps


def _metric(regularizer: Regularizer, diagonal: Array) -> Array:
    metric = jnp.maximum(diagonal, 1e-9 * diagonal.max(axis=(0, 1)) + tiny(diagonal) ** 0.5)
    if not regularizer.penalty._linear:
        # Equal steps would keep duplicate columns equal, which is a saddle of a concave penalty.
        metric *= 1 + (jnp.arange(len(metric), dtype=metric.dtype) * 0.0618 % 0.1)[:, None, None]
    return regularizer.pool(metric)

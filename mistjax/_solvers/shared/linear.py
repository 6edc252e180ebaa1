"""Conjugate gradients, for each lane at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Operator
from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import lane_max, lane_sum, safe_divide


class LinearSolution(NamedTuple):
    x: Array
    is_definite: Array  # whether every direction that was tried curved upwards
    residual: Array  # as its own updates have it, which rounding parts from the true one


class _Search(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    error: Array
    is_definite: Array
    n_steps: Array


def conjugate_gradients(
    multiply: Operator, b: Array, diagonal: Array, tol: Array | float, max_steps: Array | int
) -> LinearSolution:
    """Stops at a residual of `tol` times b's, in the norm that `diagonal` gives.

    `jax.scipy.sparse.linalg.cg` solves one system, and says nothing of what it met.
    """
    preconditioner, size = 1 / jnp.where(diagonal > 0, diagonal, 1), lane_max(jnp.abs(b))
    b = safe_divide(b, size)
    initial = lane_sum(b**2 * preconditioner)

    def is_live(state: _Search) -> Array:
        return (state.error > tol**2 * initial) & (state.n_steps < max_steps)

    def step(state: _Search) -> _Search:
        image, live = multiply(state.direction), is_live(state)
        length = jnp.where(live, state.error / lane_sum(state.direction * image), 0)
        residual = state.residual - length * image
        error = lane_sum(residual**2 * preconditioner)
        turn = jnp.where(live, error / state.error, 0)
        return _Search(
            state.x + length * state.direction,
            residual,
            preconditioner * residual + turn * state.direction,
            error,
            state.is_definite & (length >= 0),
            state.n_steps + 1,
        )

    is_definite = jnp.ones(initial.shape, bool)
    first = _Search(jnp.zeros_like(b), b, preconditioner * b, initial, is_definite, jnp.int32(0))
    last = while_loop(lambda state: batch_any(is_live(state)), step, first)
    return LinearSolution(last.x * size, last.is_definite, last.residual * size)

"""Conjugate gradients, for each lane at once."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Operator
from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import lane_max, lane_sum, safe_divide
from mistjax._jax.pytree import select


class LinearSolution(NamedTuple):
    x: Array
    is_definite: Array  # whether every direction that was tried curved upwards
    share: Array  # of b's squared norm that is left, by its own updates and not by a product
    n_steps: Array


class _Search(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    error: Array
    is_definite: Array
    n_steps: Array
    best: tuple[Array, Array] | None  # x and its error


def conjugate_gradients(
    multiply: Operator,
    b: Array,
    diagonal: Array | Operator,
    tol: Array | float,
    max_steps: Array | int,
    keeps_best: bool = False,
) -> LinearSolution:
    """Stops at a residual of `tol` times b's, in the norm that `diagonal` gives.

    In place of the matrix's diagonal it takes any other preconditioner, as a product.

    On a singular matrix, the steps diverge once only rounding is left, unless it `keeps_best`.
    `jax.scipy.sparse.linalg.cg` solves one system, and says nothing of what it met.
    """
    if callable(diagonal):
        precondition = diagonal
    else:
        precondition = functools.partial(jnp.multiply, 1 / jnp.where(diagonal > 0, diagonal, 1))
    size = lane_max(jnp.abs(b))
    b = safe_divide(b, size)
    descent = precondition(b)
    initial = lane_sum(b * descent)

    def is_live(state: _Search) -> Array:
        return (state.error > tol**2 * initial) & (state.n_steps < max_steps)

    def step(state: _Search) -> _Search:
        image, live = multiply(state.direction), is_live(state)
        length = jnp.where(live, state.error / lane_sum(state.direction * image), 0)
        residual = state.residual - length * image
        descent = precondition(residual)
        error = lane_sum(residual * descent)
        turn = jnp.where(live, error / state.error, 0)
        x, best = state.x + length * state.direction, state.best
        return _Search(
            x,
            residual,
            descent + turn * state.direction,
            error,
            state.is_definite & (length >= 0),
            state.n_steps + 1,
            best and select(error < best[1], (x, error), best),
        )

    is_definite = jnp.ones(initial.shape, bool)
    zeros = jnp.zeros_like(b)
    best = (zeros, initial) if keeps_best else None
    first = _Search(zeros, b, descent, initial, is_definite, jnp.int32(0), best)
    last = while_loop(lambda state: batch_any(is_live(state)), step, first)
    x, error = last.best or (last.x, last.error)
    return LinearSolution(x * size, last.is_definite, safe_divide(error, initial), last.n_steps)

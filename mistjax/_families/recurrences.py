"""Running sums and maxima in blocks of rows, for many lanes or a GPU."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.loops import vary


def decayed_cumsum(values: Array, decay: Array) -> Array:
    """Solve `s[i] = decay[i] * s[i - 1] + values[i]` along the first axis."""
    return _recurrence(values, decay, jnp.add, 0, jnp.multiply, 1)


def segmented_cummax(values: Array, continues: Array) -> Array:
    """The running maximum along the first axis, begun anew wherever `continues` is False."""
    decay = jnp.where(continues, 0, -jnp.inf).astype(values.dtype)
    return _recurrence(values, decay, jnp.maximum, -jnp.inf, jnp.add, 0)


def _recurrence(
    values: Array, decay: Array, plus: Any, zero: float, times: Any, one: float
) -> Array:
    """Two scans of √n steps cost O(n), and unlike `lax.associative_scan` their compiled size
    does not grow with n.
    """
    n, rest = len(values), values.shape[1:]
    length = math.isqrt(n - 1) + 1
    n_blocks = -(-n // length)

    def in_blocks(x: Array) -> Array:
        padded = jnp.pad(x, [(0, n_blocks * length - n)] + [(0, 0)] * len(rest))
        return padded.reshape(n_blocks, length, *x.shape[1:]).swapaxes(0, 1)

    def step(totals: tuple[Array, Array], terms: tuple[Array, Array]) -> tuple[Any, Any]:
        totals = plus(times(terms[1], totals[0]), terms[0]), times(terms[1], totals[1])
        return totals, totals

    def carry_over(total: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        return plus(times(terms[1], total), terms[0]), total

    values, decay = in_blocks(values), in_blocks(decay)
    first = vary((jnp.full_like(values[0], zero), jnp.full_like(decay[0], one)))
    (ends, reaches), (within, reach) = lax.scan(step, first, (values, decay))
    _, carried = lax.scan(carry_over, vary(jnp.full_like(ends[0], zero)), (ends, reaches))
    return plus(within, times(reach, carried)).swapaxes(0, 1).reshape(-1, *rest)[:n]

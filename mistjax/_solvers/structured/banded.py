"""LDLᵀ of a symmetric banded matrix, in a time that grows as its order does.

Each step of a scan works on single numbers, which XLA compiles into one tight loop.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._families.base import Operator
from mistjax._jax.loops import vary


def band_of(multiply: Operator, like: Array, width: int) -> list[Array]:
    """The entries (i, i − d) for each d up to `width`. Columns further apart share a product."""
    period, places = 2 * width + 1, jnp.arange(len(like))[:, None, None]
    combs = (places % period == jnp.arange(period)).astype(like.dtype)
    images = multiply(jnp.broadcast_to(combs, (*like.shape[:2], period)))
    picks = [(places - d) % period == jnp.arange(period) for d in range(width + 1)]
    return [jnp.where(pick, images, 0).sum(axis=2, keepdims=True) for pick in picks]


def inverse(band: list[Array]) -> Operator:
    """As a product. Arrays are (order, classes, 1), with a matrix for each class."""
    if len(band) == 1:
        return lambda b: b / band[0]
    pivots, lower = jax.vmap(_factor, 1, 1)([x[..., 0] for x in band])
    upper = [jnp.roll(x, -d, axis=0) for d, x in enumerate(lower, 1)]

    def solve(pivots: Array, lower: list[Array], upper: list[Array], b: Array) -> Array:
        return _substitute(upper, _substitute(lower, b, False) / pivots, True)

    return lambda b: jax.vmap(solve, 1, 1)(pivots, lower, upper, b[..., 0])[..., None]


def _factor(band: list[Array]) -> tuple[Array, list[Array]]:
    """D, and the entries (i, i − d) of L for each d from 1."""
    width = len(band) - 1
    Row = tuple[Array, list[Array]]

    def step(above: list[Row], entries: list[Array]) -> tuple[list[Row], Row]:
        scaled: dict[int, Array] = {}  # this row of LD
        for d in range(width, 0, -1):
            scaled[d] = entries[d] - sum(x * above[d - 1][1][e - d - 1] for e, x in scaled.items())
        own = [scaled[d] / above[d - 1][0] for d in range(1, width + 1)]
        row = entries[0] - sum(x * scaled[d] for d, x in enumerate(own, 1)), own
        return [row, *above[:-1]], row

    zero = jnp.zeros((), band[0].dtype)
    return lax.scan(step, vary([(zero + 1, [zero] * width)] * width), band)[1]


def _substitute(entries: list[Array], b: Array, reverse: bool) -> Array:
    def step(before: list[Array], row: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        x = row[1] - sum(entry * x for entry, x in zip(row[0], before, strict=True))
        return [x, *before[:-1]], x

    first = vary([jnp.zeros((), b.dtype)] * len(entries))
    return lax.scan(step, first, (entries, b), reverse=reverse)[1]

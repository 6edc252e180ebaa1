"""Arithmetic settings and kernels shared by the whole library."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """Full-precision products and NumPy's broadcasting, on this thread and for this call only.

    JAX traces derivative and batching rules after the call that registered them has returned,
    so each such rule needs this too.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def safe_divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0, with finite derivatives."""
    nonzero = denominator != 0
    return jnp.where(nonzero, numerator / jnp.where(nonzero, denominator, 1), 0)


def safe_sqrt(x: Array) -> Array:
    positive = x > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1)), 0)


def product(matrix: Array, vectors: Array) -> Array:
    """`matrix @ vectors`, for vectors stacked along any number of trailing axes."""
    flat = matrix @ vectors.reshape(len(vectors), -1)
    return flat.reshape(len(matrix), *vectors.shape[1:])


def transposed_product(matrix: Array, vectors: Array) -> Array:
    """`matrix.T @ vectors`, with the transposes kept on the small operands.

    Without the barriers XLA folds them into one product that is up to 7 times slower on a CPU.
    """
    rows = lax.optimization_barrier(vectors.reshape(len(vectors), -1).T)
    return lax.optimization_barrier(rows @ matrix).T.reshape(-1, *vectors.shape[1:])


def reduce_together(
    sums: Sequence[Array], maxima: Sequence[Array], axes: Sequence[int]
) -> Sequence[Array]:
    """Sums, then maxima, of two or more arrays in one pass and one compiled kernel."""
    operands = list(jnp.broadcast_arrays(*sums, *maxima))
    combiners = [lax.add] * len(sums) + [lax.max] * len(maxima)
    neutral = [0.0] * len(sums) + [-math.inf] * len(maxima)
    return lax.reduce(
        operands,
        [jnp.asarray(value, x.dtype) for value, x in zip(neutral, operands, strict=True)],
        lambda xs, ys: [f(x, y) for f, x, y in zip(combiners, xs, ys, strict=True)],
        tuple(axes),
    )


def reduce_lanes(sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> Sequence[Array]:
    """Sums, then maxima, over all axes but the last."""
    operands = list(jnp.broadcast_arrays(*sums, *maxima))
    axes = tuple(range(operands[0].ndim - 1))
    if len(operands) == 1:  # XLA would split a lone reduction into a tree of kernels
        return [reduce_together(operands, operands, axes)[0 if sums else 1]]
    return reduce_together(sums, maxima, axes)


def lane_sum(x: Array) -> Array:
    return reduce_lanes(sums=[x])[0]


def lane_max(x: Array) -> Array:
    return reduce_lanes(maxima=[x])[0]


def decayed_cumsum(values: Array, decay: Array) -> Array:
    """Solve `s[i] = decay[i] * s[i - 1] + values[i]` along the first axis.

    Two scans of √n steps cost O(n), and unlike `lax.associative_scan` their compiled size
    does not grow with n.
    """
    n, rest = len(values), values.shape[1:]
    length = math.isqrt(n - 1) + 1
    n_blocks = -(-n // length)

    def in_blocks(x: Array) -> Array:
        padded = jnp.pad(x, [(0, n_blocks * length - n)] + [(0, 0)] * len(rest))
        return padded.reshape(n_blocks, length, *rest).swapaxes(0, 1)

    def recur(values: Array, decay: Array) -> tuple[Array, Array]:
        def step(totals: tuple[Array, Array], terms: tuple[Array, Array]) -> tuple[Any, Any]:
            totals = terms[1] * totals[0] + terms[0], terms[1] * totals[1]
            return totals, totals

        return lax.scan(
            step, (jnp.zeros_like(values[0]), jnp.ones_like(decay[0])), (values, decay)
        )[1]

    within, reach = recur(in_blocks(values), in_blocks(decay))
    ends, _ = recur(within[-1], reach[-1])
    carried = jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]])
    return (within + reach * carried).swapaxes(0, 1).reshape(-1, *rest)[:n]

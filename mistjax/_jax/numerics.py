"""Arithmetic settings and kernels shared by the whole library."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mistjax._jax.arrays import xp

_LARGE = 2**15  # entries, from which more kernels pay for their compile time
_MANTISSA_BITS = 52
_GUARDS = [f"transfer_guard_{x}" for x in ("host_to_device", "device_to_device", "device_to_host")]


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
        _without_false_alarms(),
    ):
        yield


def _without_false_alarms() -> contextlib.AbstractContextManager[Any]:
    """The library means its infinite bounds, its NaN for "unknown", and its transfers.

    A guard that forbids explicit transfers too stays in force.
    """
    config: Any = jax.config
    guards = [name for name in _GUARDS if getattr(config, f"jax_{name}") in ("log", "disallow")]
    if not (guards or config.jax_debug_nans or config.jax_debug_infs):
        return contextlib.nullcontext()
    stack = contextlib.ExitStack()
    stack.enter_context(jax.debug_nans(False))
    stack.enter_context(jax.debug_infs(False))
    for name in guards:
        stack.enter_context(getattr(jax, name)("allow"))
    return stack


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def is_narrow(like: Any) -> bool:
    """Whether an array is float32, not float64."""
    return like.dtype.itemsize < 8


def safe_divide(numerator: Any, denominator: Any) -> Any:
    """The quotient, or 0 where the denominator is 0, with finite derivatives."""
    nonzero = denominator != 0
    return xp.where(nonzero, numerator / xp.where(nonzero, denominator, 1), 0)


def safe_sqrt(x: Any) -> Any:
    positive = x > 0
    return xp.where(positive, xp.sqrt(xp.where(positive, x, 1)), 0)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The log of a positive, normal number. XLA's own calls the C library for each float64."""
    if is_narrow(x):
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> _MANTISSA_BITS
    near_one = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), x.dtype)
    rest = _twice_artanh((near_one - 1) / (near_one + 1), 11)
    return jnp.where(x < np.inf, exponent.astype("int32").astype(x.dtype) * math.log(2) + rest, x)


@jax.custom_jvp
def log1p_of_share(t: Array) -> Array:
    """log(1 + t) for t from 0 to 1, likewise."""
    return _twice_artanh(t / (2 + t), 7 if is_narrow(t) else 16)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p_of_share.defjvps(lambda tangent, _, t: tangent / (1 + t))


def _twice_artanh(s: Array, n_terms: int) -> Array:
    """log((1 + s) / (1 − s)), by a series whose terms fall faster than by s² each."""
    square, series = s * s, jnp.full_like(s, 2 / (2 * n_terms - 1))
    for k in reversed(range(n_terms - 1)):
        series = series * square + 2 / (2 * k + 1)
    return s * series


def exact_dot(a: Any, b: Any, axis: int) -> tuple[Any, Any]:
    """Σ a·b for float32 arrays, as a leading part and a remainder with 11 more bits between them."""

    def rounded(x: Any, size: Any) -> Any:
        quantum = xp.ldexp(xp.ones_like(size), xp.maximum(xp.frexp(size)[1] - 12, -120))
        return xp.round(x / quantum) * quantum

    # Halves of 12 bits multiply exactly, and multiples of one quantum add exactly.
    a_high, b_high = rounded(a, abs(a)), rounded(b, abs(b))
    terms = a_high * b_high
    high = rounded(terms, abs(terms).max(axis=axis, keepdims=True))
    low = (terms - high) + a_high * (b - b_high) + (a - a_high) * b
    return high.sum(axis=axis), low.sum(axis=axis)


def product(matrix: Array, vectors: Array) -> Array:
    """`matrix @ vectors`, for vectors stacked along any number of trailing axes."""
    flat = matrix @ vectors.reshape(len(vectors), -1)
    return flat.reshape(matrix.shape[0], *vectors.shape[1:])


def transposed_product(matrix: Array, vectors: Array) -> Array:
    """`matrix.T @ vectors`, likewise."""
    flat = vectors.reshape(len(vectors), -1).T @ matrix
    return flat.T.reshape(-1, *vectors.shape[1:])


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
    """Sums, then maxima, over all axes but the last. They are not for differentiating."""
    operands = list(jnp.broadcast_arrays(*sums, *maxima))
    axes = tuple(range(operands[0].ndim - 1))
    if operands[0].size >= _LARGE:  # XLA vectorizes nothing that is fused into a joint reduction
        return [(x.sum if i < len(sums) else x.max)(axes) for i, x in enumerate(operands)]
    if len(operands) == 1:
        combine, neutral = (lax.add, 0) if sums else (lax.max, -math.inf)
        return [reduce_alone(operands[0], combine, neutral, *axes)]
    return reduce_together(sums, maxima, axes)


def reduce_alone(values: Array, combine: Callable[..., Array], neutral: Any, *axes: int) -> Array:
    """In one kernel. XLA splits a lone reduction into a tree of them, but leaves a pair whole.

    The partner is neutral throughout. It enters the result, or else it would be dropped.
    """
    first = jnp.asarray(neutral, values.dtype)
    return lax.reduce(
        (values, jnp.full_like(values, neutral)),
        (first, first),
        lambda a, b: (combine(a[0], combine(a[1], b[0])), b[1]),
        axes,
    )[0]


def one_lane(x: Array, lane: Array) -> Array:
    return x if x.shape[-1] == 1 else lax.dynamic_slice_in_dim(x, lane, 1, axis=-1)


def lane_sum(x: Array) -> Array:
    return reduce_lanes(sums=[x])[0]


def lane_max(x: Array) -> Array:
    return reduce_lanes(maxima=[x])[0]

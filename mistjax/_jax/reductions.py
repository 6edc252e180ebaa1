"""Reductions that compile to one kernel, together with whatever feeds them.

On a CPU XLA splits a lone reduction into a tree of kernels, or hands a long one to a library
that is slow on these shapes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.numerics import is_narrow, reduce_alone

_Pair = tuple[Array, Array]


def total(values: Any) -> Array:
    """The sum over the first axis."""
    return _total(values) if isinstance(values, jax.core.Tracer) else values.sum(axis=0)


@jax.custom_jvp
def _total(values: Array) -> Array:
    if not is_narrow(values):
        return reduce_alone(values, lax.add, 0, 0)

    # A pair is reduced in order, which would cost float32 digits, so its roundings are kept.
    def add(a: _Pair, b: _Pair) -> _Pair:
        rounded = a[0] + b[0]
        return rounded, a[1] + (b[1] + ((a[0] - rounded) + b[0]))

    zero = jnp.zeros((), values.dtype)
    rounded, lost = lax.reduce((values, jnp.zeros_like(values)), (zero, zero), add, (0,))
    return jnp.where(jnp.isfinite(lost), rounded + lost, rounded)


@jax.custom_jvp
def class_sum(values: Array) -> Array:
    """The sum over the second axis."""
    return reduce_alone(values, lax.add, 0, 1)


_total.defjvps(lambda tangent, *_: tangent.sum(axis=0))
class_sum.defjvps(lambda tangent, *_: tangent.sum(axis=1))


def lowest(values: Array, axis: int = 0) -> Array:
    """The minimum, held constant. It may pass over a NaN."""
    return reduce_alone(
        lax.stop_gradient(values), lambda a, b: lax.select(a < b, a, b), jnp.inf, axis
    )


def highest(values: Array, axis: int = 0) -> Array:
    """The maximum, held constant. It may pass over a NaN."""
    return reduce_alone(
        lax.stop_gradient(values), lambda a, b: lax.select(a > b, a, b), -jnp.inf, axis
    )


def are_all(flags: Any) -> Any:
    if not isinstance(flags, jax.core.Tracer):
        return flags.all()
    return reduce_alone(jnp.ravel(flags), lax.bitwise_and, True, 0)


def is_any(flags: Any) -> Any:
    return ~are_all(~flags)

"""Tangents that do not exist, as for an invalid fit."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from mistjax._jax.loops import vary, varying_like
from mistjax._jax.numerics import library_settings
from mistjax._jax.tangents import moving_leaves, pointwise_linear

Tree = TypeVar("Tree")


@jax.custom_jvp
def poisoned(values: Tree, is_invalid: Array, arguments: Any) -> Tree:
    """`values`, whose derivative in `arguments` is NaN along the leading axes that are invalid.

    A member of a batch that the caller masks out adds nothing to a gradient, provided that its
    other steps were finite.
    """
    return values


@functools.partial(poisoned.defjvp, symbolic_zeros=True)
@library_settings()
def _poisoned_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    values, is_invalid, _ = primals
    moving = moving_leaves(tangents[2]).values()
    if not moving:
        return poisoned(*primals), tangents[0]
    signal = functools.reduce(jnp.add, (x.sum().real.astype(jnp.float32) for x in moving))

    def with_poison(value: Array, tangent: Any) -> Array:
        flags = jnp.expand_dims(vary(is_invalid), range(is_invalid.ndim, value.ndim))
        # A member that is masked out sends back 0, or 0 times its own NaN.
        poison = pointwise_linear(
            lambda b: jnp.where(flags & (jnp.abs(b) > 0), jnp.nan, 0 * flags).astype(b.dtype),
            vary(jnp.broadcast_to(signal.astype(value.dtype), value.shape)),
        )
        return poison if isinstance(tangent, SymbolicZero) else tangent + poison

    with varying_like(primals):
        return poisoned(*primals), jax.tree.map(with_poison, values, tangents[0])

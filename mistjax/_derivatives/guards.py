"""Derivatives that do not exist: those of an invalid fit, and those that are refused."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.loops import vary
from mistjax._jax.numerics import library_settings

Tree = TypeVar("Tree")


def spoiler(arguments: Any) -> Callable[[Array, Array], Array]:
    """`spoil(value, is_invalid)`, which makes a result NaN where it is invalid.

    So it does the derivative in `arguments`, if one is asked for. A member of a batch that the
    caller masks out adds nothing to a gradient, provided that its other steps were finite.
    """
    floats = [
        x for x in jax.tree.leaves(arguments) if jnp.issubdtype(jnp.result_type(x), jnp.floating)
    ]
    signal = sum(
        (jnp.sum(x).astype(jnp.float32) for x in floats), jnp.float32(0)
    )  # read only for its tangent

    def spoil(value: Array, is_invalid: Array) -> Array:
        is_invalid = jnp.expand_dims(is_invalid, range(is_invalid.ndim, value.ndim))
        return _spoil(value, jnp.broadcast_to(is_invalid, value.shape), signal.astype(value.dtype))

    return spoil


@jax.custom_jvp
def _spoil(value: Array, is_invalid: Array, signal: Array) -> Array:
    return jnp.where(is_invalid, jnp.nan, value)


@_spoil.defjvp
@library_settings()
def _spoil_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    is_invalid, signal = primals[1], vary(jnp.broadcast_to(tangents[2], primals[0].shape))
    # A member that is masked out sends back 0, or 0 times its own NaN.
    poison = pointwise_linear(
        lambda b: jnp.where(is_invalid & (jnp.abs(b) > 0), jnp.nan, 0 * is_invalid).astype(b.dtype),
        signal,
    )
    return _spoil(*primals), jnp.where(is_invalid, 0, tangents[0]) + poison


def pointwise_linear(function: Callable[[Array], Array], tangent: Array) -> Array:
    """Apply `function` to a tangent, and in reverse mode to its cotangent, though it tests for 0."""
    return lax.custom_linear_solve(lambda v: v, tangent, lambda _, b: function(b), symmetric=True)


def refuse_derivatives(arguments: Tree, reason: str) -> Tree:
    @jax.custom_jvp
    def same(arguments: Tree) -> Tree:
        return arguments

    @same.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise ValueError(reason)

    return same(arguments)

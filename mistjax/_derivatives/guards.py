"""Derivatives that do not exist: those of an invalid fit, and those that are refused."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mistjax._jax.loops import vary
from mistjax._jax.numerics import library_settings

Tree = TypeVar("Tree")


def barred_if_invalid(
    arguments: Tree, valid: Array, data: Any
) -> tuple[Tree, Callable[[Array, Array], Array]]:
    """The arguments, through which no derivative passes unless they are valid and `data` is finite.

    Otherwise a NaN inside one member of a batch would reach the gradient that all share. Also
    returns `spoil(value, is_invalid)`, which makes a result NaN, and its derivative if that is asked for.
    """
    leaves, structure = jax.tree.flatten(arguments)
    places = [
        i for i, leaf in enumerate(leaves) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    ]
    passed, signal = _bar(
        [leaves[i] for i in places], valid, lax.stop_gradient(jax.tree.leaves(data))
    )
    for place, leaf in zip(places, passed, strict=True):
        leaves[place] = leaf

    def spoil(value: Array, is_invalid: Array) -> Array:
        is_invalid = jnp.expand_dims(is_invalid, range(is_invalid.ndim, value.ndim))
        return _spoil(value, jnp.broadcast_to(is_invalid, value.shape), signal.astype(value.dtype))

    return structure.unflatten(leaves), spoil


@jax.custom_jvp
def _bar(leaves: list[Array], valid: Array, data: list[Array]) -> tuple[list[Array], Array]:
    return leaves, vary(jnp.zeros((), jnp.float32))


@functools.partial(_bar.defjvp, symbolic_zeros=True)
@library_settings()
def _bar_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (leaves, signal), (_, valid, data) = _bar(*primals), primals
    floats = [x for x in data if jnp.issubdtype(x.dtype, jnp.floating)]
    is_sound = functools.reduce(jnp.logical_and, [jnp.isfinite(x).all() for x in floats], valid)
    passed = [t if isinstance(t, SymbolicZero) else jnp.where(is_sound, t, 0) for t in tangents[0]]
    # The signal has the value 0, and a tangent that every moving argument feeds.
    moving = [t.sum().astype(signal.dtype) for t in tangents[0] if not isinstance(t, SymbolicZero)]
    return (leaves, signal), (passed, sum(moving, jnp.zeros_like(signal)))


@jax.custom_jvp
def _spoil(value: Array, is_invalid: Array, signal: Array) -> Array:
    return jnp.where(is_invalid, jnp.nan, value)


@_spoil.defjvp
@library_settings()
def _spoil_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    is_invalid, signal = primals[1], jnp.broadcast_to(tangents[2], primals[0].shape)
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

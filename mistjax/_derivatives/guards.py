"""Tangents that are zero, and those that do not exist, as for an invalid fit."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mistjax._jax.loops import vary, varying_like
from mistjax._jax.numerics import library_settings

Tree = TypeVar("Tree")


def moving_leaves(tangents: Any) -> dict[int, Array]:
    """The tangents that are not symbolic zeros, by their places among the leaves."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {i: tangent for i, tangent in leaves if not isinstance(tangent, SymbolicZero)}


def with_leaves(tree: Tree, changed: dict[int, Array]) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])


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
    signal = functools.reduce(jnp.add, (x.sum().astype(jnp.float32) for x in moving))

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


def pointwise_linear(function: Callable[[Array], Array], tangent: Array) -> Array:
    """Apply `function` to a tangent, and in reverse mode to its cotangent, though it tests for 0."""
    return lax.custom_linear_solve(lambda v: v, tangent, lambda _, b: function(b), symmetric=True)

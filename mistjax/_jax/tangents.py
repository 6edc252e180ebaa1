"""Gradients, and derivative rules that touch only what is perturbed."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mistjax._jax.loops import vary

Tree = TypeVar("Tree")


def value_and_gradient(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """For one value, or one for each of several independent lanes."""
    value, pull_back = jax.vjp(function, vary(x))
    return value, pull_back(vary(jnp.ones_like(value)))[0]


@jax.custom_jvp
def with_value(exact: Array, moving: Array) -> Array:
    """`exact`, with the derivatives of `moving`, which equals it but for rounding."""
    return exact


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[1]))


def moving_leaves(tangents: Any) -> dict[int, Array]:
    """The tangents that are not symbolic zeros, by their places among the leaves."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {i: tangent for i, tangent in leaves if not isinstance(tangent, SymbolicZero)}


def with_leaves(tree: Tree, changed: dict[int, Array]) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])


def jvp_in_moving(
    function: Callable[..., Any], primals: Any, tangents: Any, has_aux: bool = False
) -> Any:
    """`jax.jvp`, for tangents that may be symbolic zeros. So a derivative in λ never touches X."""
    leaves, moving = jax.tree.leaves(primals), moving_leaves(tangents)
    at = {i: leaves[i] for i in moving}
    return jax.jvp(lambda moved: function(*with_leaves(primals, moved)), (at,), (moving,), has_aux)


def pointwise_linear(function: Callable[[Tree], Tree], tangent: Tree) -> Tree:
    """Apply a symmetric `function` to a tangent, and in reverse mode to its cotangent.

    JAX need not be able to transpose it, so it may test for 0.
    """
    return lax.custom_linear_solve(lambda v: v, tangent, lambda _, b: function(b), symmetric=True)

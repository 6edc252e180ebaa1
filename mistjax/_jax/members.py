"""The members of nested `vmap`s, for a function that maps over them itself."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Batch(NamedTuple):
    """One `vmap`. In a sequence of them, the outermost comes first."""

    size: int
    is_mapped: Any  # the arguments' tree, with a flag for each leaf. Mapped axes are the first


def shared_by(batches: Sequence[Batch], arguments: Any) -> Any:
    """The arguments as one member has them. A leaf that differs among members is a shape alone."""

    def of_member(leaf: Any, *is_mapped: bool) -> Any:
        if not any(is_mapped):
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape[sum(is_mapped) :], leaf.dtype)

    return jax.tree.map(of_member, arguments, *(batch.is_mapped for batch in batches))


def map_members(
    function: Callable[[Any, Array], Any], arguments: Any, batches: Sequence[Batch], at_once: int
) -> Any:
    """`function(own_arguments, number)` for each member, with no more than `at_once` in one `vmap`."""
    sizes = tuple(batch.size for batch in batches)
    count = math.prod(sizes)
    n_turns = -(-count // at_once)
    at_once = -(-count // n_turns)

    def of_member(number: Array) -> Any:
        places = jnp.unravel_index(number, sizes) if len(sizes) > 1 else (number,)

        def own(leaf: Any, *is_mapped: bool) -> Any:
            if not any(is_mapped):
                return leaf
            place = tuple(i for i, flag in zip(places, is_mapped, strict=True) if flag)
            return (
                jnp.asarray(leaf)
                .at[place]
                .get(mode="promise_in_bounds", wrap_negative_indices=False)
            )

        return function(jax.tree.map(own, arguments, *(x.is_mapped for x in batches)), number)

    numbers = jnp.minimum(jnp.arange(n_turns * at_once, dtype=jnp.int32), count - 1)
    if at_once == 1:
        found = lax.map(of_member, numbers)
    elif n_turns == 1:
        found = jax.vmap(of_member)(numbers)
    else:
        found = lax.map(jax.vmap(of_member), numbers.reshape(n_turns, at_once))
        found = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], found)
    return jax.tree.map(lambda x: x.reshape(sizes + x.shape[1:]), found)

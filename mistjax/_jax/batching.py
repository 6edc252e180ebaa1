"""Rules that keep a solver's control flow and memory in hand under the caller's `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from mistjax._jax.loops import varying_like
from mistjax._jax.numerics import library_settings


@custom_vmap
def batch_max(x: Array) -> Array:
    """`x` itself; under `vmap`, its maximum over the batch, as one unbatched value.

    A `switch` or `while_loop` steered by it runs one branch, and leaves shared arrays shared.
    """
    return x


@batch_max.def_vmap
def _reduce_over_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return batch_max(x.max(axis=0) if batched[0] else x), False


def batch_any(flags: Array) -> Array:
    return batch_max(flags.any())


@custom_vmap
def batched_together(tree: Any) -> Any:
    """`tree` itself; under `vmap`, with every leaf batched if any is."""
    return tree


@batched_together.def_vmap
def _broadcast_over_batch(size: int, batched: list[Any], tree: Any) -> tuple[Any, Any]:
    tree = jax.tree.map(lambda x, flag: x if flag else lax.broadcast(x, (size,)), tree, batched[0])
    return batched_together(tree), jax.tree.map(lambda _: True, tree)


def map_blocks(function: Callable[..., Array], arrays: tuple[Array, ...], size: int) -> Array:
    """`function(*arrays)`, on blocks of `size` along the last axis of each and of the result."""
    length = arrays[0].shape[-1]
    if length <= size:
        return function(*arrays)
    order = jnp.minimum(jnp.arange(-(-length // size) * size), length - 1)
    blocks = [jnp.moveaxis(x[..., order].reshape(*x.shape[:-1], -1, size), -2, 0) for x in arrays]
    out = jnp.moveaxis(lax.map(lambda block: function(*block), blocks), 0, -2)
    return out.reshape(*out.shape[:-2], -1)[..., :length]


def vmap_in_groups(
    function: Callable[..., Any], room: Callable[..., int | None], crowd: int = 1
) -> Callable[..., Any]:
    """Wrap `function` so that `vmap` runs a bounded number of members at a time.

    `room` receives the arguments with each leaf replaced by whether it is batched. It returns
    how many members fit in memory together, or None for any number. `crowd` counts the
    members that an inner `vmap` already runs together.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @library_settings()
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        limit = room(*batched)
        # A group spans every device, so that a batch sharded by member stays sharded.
        group = size if limit is None else max(1, limit // crowd) * jax.device_count()
        group = min(size, group)
        flags = jax.tree.leaves(batched)

        def run(*args: Any) -> Any:
            return _map_groups(function, args, flags, size, group)

        with varying_like(args):
            out = vmap_in_groups(run, room, crowd if limit is None else crowd * group)(*args)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def map_in_groups(function: Callable[..., Any], members: tuple[Any, ...], group: int) -> Any:
    """`vmap(function)(*members)`, on about `group` members at a time."""
    leaves = jax.tree.leaves(members)
    size = len(leaves[0])
    return _map_groups(function, members, [True] * len(leaves), size, min(size, group))


def _map_groups(
    function: Callable[..., Any], args: tuple[Any, ...], flags: list[bool], size: int, group: int
) -> Any:
    leaves, structure = jax.tree.flatten(args)
    members = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]

    def one(member: list[Array]) -> Any:
        own = iter(member)
        merged = [next(own) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
        return function(*jax.tree.unflatten(structure, merged))

    if group == size:
        return jax.vmap(one)(members)
    if group == 1:
        return lax.map(one, members)
    n_turns = -(-size // group)
    group = -(-size // (n_turns * jax.device_count())) * jax.device_count()

    def split(x: Array) -> Array:
        padded = jnp.concatenate([x] + [x[-1:]] * (group * n_turns - size))
        return padded.reshape(group, n_turns, *x.shape[1:]).swapaxes(0, 1)

    out = lax.map(jax.vmap(one), [split(x) for x in members])
    return jax.tree.map(lambda x: lax.collapse(x.swapaxes(0, 1), 0, 2)[:size], out)

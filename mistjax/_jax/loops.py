"""`lax`'s control flow, in a form that also passes `shard_map`'s check of what varies.

There a loop's carry and a branch's result must vary over the same mesh axes throughout, and an
array of zeros varies over none. So each is cast to vary as the call's arguments do.
"""

import collections
import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

State = TypeVar("State")
_AXES: contextvars.ContextVar[frozenset[Any]] = contextvars.ContextVar("axes", default=frozenset())
_SHORT = 32  # entries, as many as there can be lanes
_FUSED = 8  # the most arrays that XLA computes and stacks in one kernel


@contextlib.contextmanager
def varying_like(arguments: Any) -> Iterator[None]:
    token = _AXES.set(frozenset().union(*map(_axes_of, jax.tree.leaves(arguments))))
    try:
        yield
    finally:
        _AXES.reset(token)


def vary(tree: State) -> State:
    if not (axes := _AXES.get()):
        return tree

    def cast(leaf: Any) -> Any:
        missing = tuple(axes - _axes_of(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _axes_of(leaf: Any) -> frozenset[Any]:
    if not isinstance(leaf, jax.core.Tracer):
        return frozenset()
    return getattr(getattr(jax.typeof(leaf), "manual_axis_type", None), "varying", frozenset())


def while_loop(
    goes_on: Callable[[State], Any], step: Callable[[State], State], first: State
) -> State:
    pack, unpack = _packing(first)
    last = lax.while_loop(
        lambda packed: goes_on(unpack(packed)),
        lambda packed: pack(vary(step(unpack(packed)))),
        pack(vary(first)),
    )
    return unpack(last)


def _packing(like: State) -> tuple[Callable[[State], list[Any]], Callable[[list[Any]], State]]:
    """To and from a carry in which short vectors, such as one number for each lane, are stacked.

    XLA compiles and launches a kernel for each array that a step writes. Scalars are left alone:
    they steer loops, and under `vmap` they must not be batched with their neighbours.
    """
    leaves, structure = jax.tree.flatten(like)
    alike = collections.defaultdict(list)
    for i, aval in enumerate(map(jax.typeof, leaves)):
        alike[(aval.shape, aval.dtype) if aval.ndim == 1 and aval.size <= _SHORT else i].append(i)
    stacks = [x[i : i + _FUSED] for x in alike.values() for i in range(0, len(x), _FUSED)]

    def pack(state: State) -> list[Any]:
        own = jax.tree.leaves(state)
        return [jnp.stack([own[i] for i in x]) if len(x) > 1 else own[x[0]] for x in stacks]

    def unpack(packed: list[Any]) -> State:
        own: dict[int, Any] = {}
        for places, stack in zip(stacks, packed, strict=True):
            own.update(zip(places, jnp.unstack(stack) if len(places) > 1 else [stack], strict=True))
        return jax.tree.unflatten(structure, [own[i] for i in sorted(own)])

    return pack, unpack


def fori_loop(start: Any, stop: Any, step: Callable[[Any, State], State], first: State) -> State:
    return lax.fori_loop(start, stop, lambda i, state: vary(step(i, state)), vary(first))


def switch(index: Any, branches: Sequence[Callable[[], State]]) -> State:
    return lax.switch(index, [lambda branch=branch: vary(branch()) for branch in branches])


def cond(holds: Any, then: Callable[[], State], otherwise: Callable[[], State]) -> State:
    return lax.cond(holds, lambda: vary(then()), lambda: vary(otherwise()))

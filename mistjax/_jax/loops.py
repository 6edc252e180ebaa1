"""`lax`'s control flow, in a form that also passes `shard_map`'s check of what varies.

There a loop's carry and a branch's result must vary over the same mesh axes throughout, and an
array of zeros varies over none. So each is cast to vary as the call's arguments do.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax import lax

State = TypeVar("State")
_AXES: contextvars.ContextVar[frozenset[Any]] = contextvars.ContextVar("axes", default=frozenset())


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
    return lax.while_loop(goes_on, lambda state: vary(step(state)), vary(first))


def fori_loop(start: Any, stop: Any, step: Callable[[Any, State], State], first: State) -> State:
    return lax.fori_loop(start, stop, lambda i, state: vary(step(i, state)), vary(first))


def switch(index: Any, branches: Sequence[Callable[[], State]]) -> State:
    return lax.switch(index, [lambda branch=branch: vary(branch()) for branch in branches])


def cond(holds: Any, then: Callable[[], State], otherwise: Callable[[], State]) -> State:
    return lax.cond(holds, lambda: vary(then()), lambda: vary(otherwise()))

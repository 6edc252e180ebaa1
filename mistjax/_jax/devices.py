"""Which device a call runs on: that of its arrays, as for any function of JAX."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_is_committed = contextvars.ContextVar("is_committed", default=False)


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def default_platform() -> str:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if chosen is None else default_device().platform


def is_committed() -> bool:
    """Whether the arrays of the call under way are committed to its device, as its results will be."""
    return _is_committed.get()


def on_inputs_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make the device of its arrays the default while it runs, if they have just one."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        has_choice = jax.device_count() > 1 or jax.default_backend() != "cpu"
        if not has_choice or not jax.sharding.get_abstract_mesh().empty:
            return function(*args, **options)
        with _placed_like(arrays_in((args, tuple(options.values())))):
            return function(*args, **options)

    return call


def arrays_in(arguments: Any) -> list[jax.Array]:
    leaves = jax.tree.leaves(arguments, is_leaf=_is_opaque)
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    for leaf in leaves:
        if isinstance(leaf, dict):
            arrays += arrays_in(tuple(leaf.values()))
        elif isinstance(leaf, list) and leaf and isinstance(leaf[0], jax.Array | dict):
            arrays += arrays_in(tuple(leaf))
    return arrays


def _is_opaque(node: Any) -> bool:
    # A list of numbers is too long to look through, a dict's keys need not sort, and JAX warns of
    # an iterator.
    is_node = jax.tree_util.is_tree_node(type(node))
    return isinstance(node, list | dict) or not is_node


@contextlib.contextmanager
def _placed_like(arrays: list[jax.Array]) -> Iterator[None]:
    arrays = [x for x in arrays if not isinstance(x, jax.core.Tracer)]
    committed = [x for x in arrays if x.committed]
    if committed or jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        arrays = committed  # the others go where they are wanted
    devices = set().union(*(x.sharding.device_set for x in arrays))
    if len(devices) != 1:
        yield
        return
    token = _is_committed.set(bool(committed))
    try:
        with jax.default_device(devices.pop()):
            yield
    finally:
        _is_committed.reset(token)

"""Telling values that Python can read from those that it cannot."""

import math
import threading
from typing import Any

import jax
import numpy as np

from mistjax._jax.arrays import HOST_TYPES


def _trace_state() -> Any:
    try:
        from jax.extend.core import get_opaque_trace_state
    except ImportError:
        return None
    return get_opaque_trace_state()


# Read on a new thread, since this one may be importing the library inside a `jit`.
_OUTERMOST: list[Any] = []
_reader = threading.Thread(target=lambda: _OUTERMOST.append(_trace_state()))
_trace_state()  # its import must happen here, where the import lock is held
_reader.start()
_reader.join()


def _not_of_host(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if type(leaf) not in HOST_TYPES]


def is_concrete(tree: Any) -> bool:
    """Whether every leaf can be read here: no tracer, and nothing held by another process."""
    if isinstance(tree, np.ndarray | np.generic):
        return True
    for leaf in _not_of_host(tree):
        if isinstance(leaf, jax.core.Tracer):
            return False
        is_array = isinstance(leaf, jax.Array)
        if is_array and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
            return False
    return True


def is_outermost() -> bool:
    """Whether this call is outside every JAX transformation."""
    if _OUTERMOST[0] is None:
        return not isinstance(jax.device_put(np.False_), jax.core.Tracer)
    return _trace_state() == _OUTERMOST[0]


def is_on_host(tree: Any) -> bool:
    """Whether NumPy can read every leaf without a transfer."""
    for leaf in _not_of_host(tree):
        if isinstance(leaf, jax.core.Tracer):
            return False
        if isinstance(leaf, jax.Array):
            devices: Any = leaf.sharding.device_set
            if len(devices) > 1 or next(iter(devices)).platform != "cpu":
                return False
    return True


def is_plain(tree: Any) -> bool:
    """Whether the call is outside JAX's transformations, on arrays that the host can read."""
    return is_outermost() and is_on_host(tree) and jax.sharding.get_abstract_mesh().empty


def peek(value: Any) -> np.ndarray | None:
    """An array's value if it has one, as it has under `grad` without `jit`."""
    if isinstance(value, jax.core.Tracer):
        value = jax.lax.stop_gradient(value)
    return np.asarray(value) if is_concrete(value) else None


def to_numpy(tree: Any) -> Any:
    if isinstance(tree, np.ndarray):
        return tree
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def read_only(tree: Any) -> Any:
    """With views that cannot be written to, in place of NumPy's leaves."""

    def protected(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.flags.writeable:
            leaf = leaf.view()
            leaf.flags.writeable = False
        return leaf

    return jax.tree.map(protected, tree)


def unrepeated(array: np.ndarray) -> np.ndarray:
    """With length 1 on each axis along which it has been broadcast."""
    return array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]


def constant(array: Any) -> Any:
    """`stop_gradient`, which leaves a NumPy array alone."""
    return jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array


def has_x64() -> bool:
    return default_float().itemsize == 8


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX takes an array without a copy if it begins on a cache line."""
    line = 64
    memory = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + line, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % line)

"""`xp`: NumPy's functions on host arrays, and JAX's as soon as one argument is JAX's.

NumPy keeps a host array's precision and compiles nothing. So code that serves plain and traced
calls alike is written on `xp`, and need not ask which it has.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

Values = np.ndarray | jax.Array
# `isinstance(x, jax.Array)` is slow to say no, and a small fit asks hundreds of times.
HOST_TYPES = frozenset({np.ndarray, np.float64, np.bool_, np.dtypes.Float64DType, float, int, bool})


def has_jax_array(*values: Any) -> bool:
    for value in values:
        if type(value) in HOST_TYPES:
            continue
        if isinstance(value, jax.Array):
            return True
        if isinstance(value, list | tuple) and has_jax_array(*value):
            return True
    return False


def namespace(*arrays: Any) -> Any:
    """The one module for all steps, where the host and JAX take different ones."""
    return jax.numpy if has_jax_array(*arrays) else np


class _Either:
    def __init__(self, on_host: str, in_jax: str) -> None:
        self._modules = on_host, in_jax

    def __getattr__(self, name: str) -> Callable[..., Any]:
        @functools.cache
        def function(is_jax: bool) -> Callable[..., Any]:
            return getattr(importlib.import_module(self._modules[is_jax]), name)

        def call(*args: Any, **options: Any) -> Any:
            is_jax = not HOST_TYPES.issuperset(map(type, args)) and has_jax_array(*args)
            return function(is_jax)(*args, **options)

        setattr(self, name, call)
        return call


class _Functions(_Either):
    linalg = _Either("numpy.linalg", "jax.numpy.linalg")
    special = _Either("scipy.special", "jax.scipy.special")

    def rows(self, array: Any, index: Any) -> Any:
        """`array[index]`, also for a host array and a traced index."""
        return namespace(array, index).asarray(array)[index]

    def segment_sum(self, values: Any, labels: Any, size: int) -> Any:
        if has_jax_array(values, labels):
            return jax.ops.segment_sum(values, labels, size)
        return np.bincount(labels, values, size)

    def may_hold(self, flags: Any) -> bool:
        """Whether some flag is set, or is JAX's and so not to be read. It lets the host skip work."""
        return has_jax_array(flags) or bool(np.count_nonzero(flags))


xp = _Functions("numpy", "jax.numpy")

"""Telling values that Python can read from those that it cannot."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

with jax.ensure_compile_time_eval():
    _OUTERMOST = get_opaque_trace_state()


def is_concrete(tree: Any) -> bool:
    """Whether every leaf can be read here: no tracer, and nothing held by another process."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            return False
        if isinstance(leaf, jax.Array) and not (
            leaf.is_fully_addressable or leaf.is_fully_replicated
        ):
            return False
    return True


def is_outermost() -> bool:
    """Whether this call is outside every JAX transformation."""
    return get_opaque_trace_state() == _OUTERMOST


def is_eager(tree: Any) -> bool:
    """Whether what JAX computes from `tree` will be concrete. Under `jit` it never is."""
    return is_concrete(tree if is_outermost() else (tree, jax.device_put(np.False_)))


def namespace(*arrays: Any) -> Any:
    """NumPy for host arrays, which keeps their precision and compiles nothing; else jax.numpy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))

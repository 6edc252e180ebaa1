"""Telling values that Python can read from those that it cannot."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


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


def is_eager(tree: Any) -> bool:
    """Whether what JAX computes from `tree` will be concrete. Under `jit` it never is."""
    return not isinstance(_constant(), jax.core.Tracer) and is_concrete(tree)


@jax.jit
def _constant() -> bool:
    return False


def namespace(*arrays: Any) -> Any:
    """NumPy for host arrays, which keeps their precision and compiles nothing; else jax.numpy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))

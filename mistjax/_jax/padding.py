"""Padding to a few sizes, so that like problems share compiled code."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mistjax._jax.arrays import xp


def padded_size(size: int, least: int = 16, per_octave: int = 1) -> int:
    """The next of `per_octave` evenly spaced sizes between two powers of 2."""
    grain = max(least, (1 << max(size - 1, 1).bit_length()) // (2 * per_octave))
    return max(1, -(-size // grain)) * grain


def pad(array: Any, size: int, value: Any = 0, axis: int = 0) -> Any:
    if array is None or array.shape[axis] == size:
        return array
    shape = list(array.shape)
    shape[axis] = size - shape[axis]
    return xp.concatenate([array, np.full(shape, value, array.dtype)], axis)


def repeat_last(tree: Any, size: int, axis: int = 0) -> Any:
    """Pad with copies, for values of which not every one is valid."""

    def extend(array: Any) -> Any:
        if array.shape[axis] == size:
            return array
        return xp.take(array, np.minimum(np.arange(size), array.shape[axis] - 1), axis)

    return jax.tree.map(extend, tree)


def in_blocks(function: Callable[[Any], Any], arrays: Any, size: int) -> Any:
    """`function` of `size` rows of NumPy's arrays at a time, with its results' rows joined."""
    n = len(jax.tree.leaves(arrays)[0])
    blocks = (jax.tree.map(lambda x, i=i: x[i : i + size], arrays) for i in range(0, n, size))
    parts = [function(repeat_last(block, size)) for block in blocks]
    return jax.tree.map(lambda *results: np.concatenate(results)[:n], *parts)

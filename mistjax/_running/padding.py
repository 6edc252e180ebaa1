"""Padding to a few sizes, so that like problems share compiled code."""

from typing import Any

import jax
import numpy as np

from mistjax._jax.host import namespace

_COARSE, _FINE = 68_000, 2**24  # entries of X


def padded_size(size: int, least: int = 16, per_octave: int = 1) -> int:
    """The next of `per_octave` evenly spaced sizes between two powers of 2."""
    grain = max(least, (1 << max(size - 1, 1).bit_length()) // (2 * per_octave))
    return max(1, -(-size // grain)) * grain


def padded_shape(n: int, p: int) -> tuple[int, int]:
    """Rows, and columns with the intercept's. The larger X is, the less of it is padding."""

    def rounded(per_octave: int) -> tuple[int, int]:
        columns = padded_size(p + 1, 16, max(per_octave, 2 if p >= 64 else 1))
        rows = max(64, padded_size(n, 32, per_octave))
        # Lines that are a multiple of 512 long would all meet in the same few sets of the cache.
        return rows + 8 * (rows % 512 == 0), columns + 8 * (columns % 512 == 0)

    # Each test is on the padded size, so that a smaller X never gets a larger shape.
    for per_octave, most in ((1, _COARSE // 4), (2, 2 * _COARSE), (4, _FINE)):
        rows, columns = rounded(per_octave)
        if rows * columns <= most:
            return rows, columns
    return rounded(8)


def pad(array: Any, size: int, value: Any = 0, axis: int = 0) -> Any:
    if array is None or array.shape[axis] == size:
        return array
    shape = list(array.shape)
    shape[axis] = size - shape[axis]
    return namespace(array).concatenate([array, np.full(shape, value, array.dtype)], axis)


def repeat_last(tree: Any, size: int, axis: int = 0) -> Any:
    """Pad with copies, for values of which not every one is valid."""

    def extend(array: Any) -> Any:
        return namespace(array).take(
            array, np.minimum(np.arange(size), array.shape[axis] - 1), axis
        )

    return jax.tree.map(extend, tree)

"""Arrays with an entry for each fit of a path or a batch. What the fits share is stored once."""

from typing import NamedTuple

import numpy as np

from mistjax._storage.archive import Archive, Shape


def collapsed(array: np.ndarray, n_axes: int) -> np.ndarray:
    """With length 1 on each of the first `n_axes` along which it is constant."""
    for axis in range(n_axes):
        first = array[(slice(None),) * axis + (slice(1),)]
        is_view_of_one = array.strides[axis] == 0
        if is_view_of_one or ((array == first) | ((array != array) & (first != first))).all():
            array = first
    return array


class Batch(NamedTuple):
    archive: Archive
    shape: tuple[int, ...]  # that of `lam`

    def stored(
        self, name: str, kinds: str, shape: Shape = (), more_axes: bool = False
    ) -> np.ndarray:
        """`shape` is that for one fit."""
        leading = tuple((1, length) for length in self.shape)
        return self.archive.array(name, kinds, leading + shape, more_axes)

    def expanded(self, array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, self.shape + array.shape[len(self.shape) :])

    def array(
        self, name: str, kinds: str, shape: Shape = (), more_axes: bool = False
    ) -> np.ndarray:
        return self.expanded(self.stored(name, kinds, shape, more_axes))

    def stacked(self, parts: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
        """Stored arrays, along a new axis after the batch's. What all share stays a view."""
        parts = list(np.broadcast_arrays(*parts))
        self.archive.reserve(len(parts) * parts[0].size * dtype.itemsize)
        return self.expanded(np.stack(parts, len(self.shape), dtype=dtype))

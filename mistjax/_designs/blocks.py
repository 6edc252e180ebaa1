"""Reading a NumPy matrix a block at a time, since it may fill the memory or lie on disk."""

from collections.abc import Iterator

import numpy as np

_ENTRIES = 2**19  # of a block: 4 MB as floats
# The most entries along the contiguous axis. That leaves room for enough lines to make a product
# with a block cost more than adding up its result.
_RUN = 2**12


def blocks_of(
    X: np.ndarray, rows: np.ndarray | None = None, columns: np.ndarray | None = None
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """The given rows and columns, or all, in X's own order and dtype. A block may be a view.

    With each block come its places among those rows and among those columns.
    """
    if _is_by_column(X):
        for across, down, block in blocks_of(X.T, columns, rows):
            yield down, across, block.T
        return
    n = X.shape[0] if rows is None else len(rows)
    p = X.shape[1] if columns is None else len(columns)
    width = max(1, p if n * p <= _ENTRIES else min(p, _RUN))
    height = _ENTRIES // width
    for top in range(0, n, height):
        down = slice(top, top + height)
        for left in range(0, p, width):
            across = slice(left, left + width)
            if columns is None:
                yield down, across, X[down if rows is None else rows[down], across]
            else:
                yield down, across, X[down if rows is None else rows[down, None], columns[across]]


def copy_columns(X: np.ndarray, columns: np.ndarray, size: int = 0) -> np.ndarray:
    """In X's own dtype, each contiguous. Columns of zeros bring their number up to `size`."""
    copy = np.zeros((len(X), max(size, len(columns))), X.dtype, order="F")
    own = copy[:, : len(columns)]
    for down, across, block in blocks_of(X, columns=columns):
        own[down, across] = block
    return copy


def _is_by_column(X: np.ndarray) -> bool:
    return abs(X.strides[0]) < abs(X.strides[1])

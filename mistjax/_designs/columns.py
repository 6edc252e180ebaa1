"""What analyses need of the columns of an X that has been read, whether it is dense or sparse."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from mistjax._designs.sparse import Sparse
from mistjax._jax.arrays import Values
from mistjax._jax.host import is_plain, to_numpy
from mistjax._jax.numerics import safe_divide

Matrix = Values | Sparse
_ENTRIES_AT_ONCE = 2**20
_ALL = 1 - 1e-9  # of a column's variance


def on_host(X: Matrix) -> Any:
    """NumPy's array, or SciPy's."""
    if not isinstance(X := to_numpy(X), Sparse):
        return X
    import scipy.sparse

    live, (n, p) = slice(int(X.n_live)), X.shape
    return scipy.sparse.csr_array((X.values[live], (X.rows[live], X.cols[live])), shape=(n, p - 1))


def dense_columns(X: Matrix, features: np.ndarray) -> Any:
    """In a plain call they are NumPy's, in float64."""
    if not is_plain(X) and isinstance(X, Sparse):
        return X.take(jnp.asarray(features, "int32")).values
    if not is_plain(X):
        return X[:, features]  # type: ignore[index]
    columns = on_host(X)[:, features]
    return (columns.toarray() if isinstance(X, Sparse) else columns).astype(float, copy=False)


def column_means(X: Matrix, shares: Values) -> Values:
    if not isinstance(X, Sparse):
        return shares @ X.astype(shares.dtype)
    if is_plain((X, shares)):
        return on_host(X).T @ np.asarray(shares)
    return X.rmatvec(jnp.asarray(shares)[:, None, None])[:-1, 0, 0]


def centred_squares(X: Matrix, origin: Values, shares: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows` times the squares of the columns, less their means by `shares`. On the host."""
    if not isinstance(X, Sparse):
        return np.hstack([rows @ part**2 for part in _centred(X, origin, shares)])
    entries = on_host(X).astype(float)
    mean = shares @ entries
    squares = rows @ entries.power(2) - 2 * mean * (rows @ entries)
    return np.maximum(squares + np.outer(rows.sum(axis=1), mean**2), 0)


def largest_shares(X: Matrix, origin: Values, weights: Values) -> np.ndarray:
    """Each row's largest share of a column's variance that it leads, but for all of it. On the host."""
    shares, largest = np.asarray(weights / weights.sum(dtype=float)), np.zeros(len(weights))
    if isinstance(X, Sparse):  # whose means are small
        entries = on_host(X).tocoo()
        squares = shares[entries.row] * entries.data**2
        parts = safe_divide(squares, np.bincount(entries.col, squares)[entries.col])
        np.maximum.at(largest, entries.row, np.where(parts < _ALL, parts, 0))
        return largest
    for part in _centred(X, origin, shares):
        squares = shares[:, None] * part**2
        rows = squares.argmax(axis=0)
        parts = safe_divide(squares.max(axis=0), squares.sum(axis=0) * (1 - shares[rows]))
        np.maximum.at(largest, rows, np.where(parts < _ALL, parts, 0))
    return largest


def standardized_powers(X: Matrix, center: Values, spread: Values) -> tuple[Values, Values]:
    """Each row's sum of the second and of the fourth powers. A sparse column's mean is left in it."""
    if not isinstance(X, Sparse):
        squares = ((X - center[None]) / spread[None]) ** 2
        return squares.sum(axis=1), (squares**2).sum(axis=1)
    if is_plain((X, spread)):
        entries = on_host(X).multiply(1 / spread).power(2)
        return entries.sum(axis=1), entries.power(2).sum(axis=1)
    factor, squared = jnp.pad(spread**-2, (0, 1))[:, None], X.squared()
    return squared.matvec(factor)[:, 0], squared.squared().matvec(factor**2)[:, 0]


def _centred(X: Values, origin: Values, shares: np.ndarray) -> Iterator[np.ndarray]:
    """Some columns at a time."""
    width = max(1, _ENTRIES_AT_ONCE // len(X))
    for first in range(0, X.shape[1], width):
        part = np.subtract(X[:, first : first + width], origin[first : first + width], dtype=float)
        yield part - shares @ part

"""The design matrix: arrays, frames and sparse matrices."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._designs.dense import Dense
from mistjax._designs.sparse import Sparse, padded_length
from mistjax._inputs.checks import as_numbers
from mistjax._inputs.tables import is_frame, read_frame
from mistjax._jax.compiling import compiled
from mistjax._jax.host import default_float, is_concrete, namespace

Names = tuple[str, ...] | None
_ALIGNMENT = 64  # bytes; JAX takes over a host buffer so aligned, and copies any other
_PIECE = 2**25  # bytes copied at a time


def read_matrix(X: Any, expected: Sequence[str] | None = None) -> tuple[Any, Names]:
    """A two-dimensional array or a `Sparse`, and the names of its columns if it has them."""
    names = None
    if is_frame(X):
        X, names = read_frame("X", X, expected)
    elif not (isinstance(X, jax.Array) or _is_sparse(X)):
        X = as_numbers("X", X)
    if len(X.shape) != 2:
        hint = (
            " For one feature use X.reshape(-1, 1); for one row, X[[i]] or X.iloc[[i]]."
            if len(X.shape) == 1
            else ""
        )
        raise ValueError(f"X must have shape (rows, features), not {X.shape}.{hint}")
    if 0 in X.shape:
        raise ValueError(
            f"X has no {'rows' if X.shape[0] == 0 else 'columns'}: its shape is {X.shape}."
        )
    if X.dtype.kind == "c":
        raise ValueError("X must be real, not complex.")
    return (_as_sparse(X) if _is_sparse(X) else X), names


def size_of(matrix: Any) -> tuple[int, int]:
    n, p = matrix.shape
    return (n, p - 1) if isinstance(matrix, Sparse) else (n, p)


def working_dtype(matrix: Any) -> np.dtype:
    """X's own, as JAX would take it; at least float32, and JAX's default for integers."""
    dtype = (matrix.values if isinstance(matrix, Sparse) else matrix).dtype
    is_narrow = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 8
    return np.dtype(np.float32) if is_narrow else default_float()


def as_design(matrix: Any, dtype: Any, origin: Any) -> Dense | Sparse:
    """`matrix - origin` in `dtype`, subtracting first so that a large mean costs no digits."""
    if isinstance(matrix, Sparse):
        return matrix
    if namespace(matrix, origin) is jnp:
        return Dense(_subtract(matrix, origin.astype(dtype)))
    size = matrix.size * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    skip = -memory.ctypes.data % _ALIGNMENT
    shifted = memory[skip : skip + size].view(dtype).reshape(matrix.shape)
    n_rows = max(1, len(matrix) * _PIECE // size)
    for first in range(0, len(matrix), n_rows):
        if first:
            # JAX frees the last fit's copy only when it is called, some moments after that fit.
            jax.device_put(0)
        rows = slice(first, first + n_rows)
        with np.errstate(over="ignore", invalid="ignore"):
            np.subtract(matrix[rows], origin, out=shifted[rows], casting="same_kind")
    return Dense(shifted)


def typical_row(values: Any, weights: Any, dtype: Any) -> Any:
    """The median of three rows that count: near the mean, and found without a pass over X."""
    rows = (
        np.flatnonzero(weights > 0) if isinstance(weights, np.ndarray) else np.arange(len(values))
    )
    chosen = rows[[0, len(rows) // 2, -1]].astype(np.int32)
    if isinstance(values, jax.Array):
        return _traced_median(values, chosen).astype(dtype)
    with np.errstate(over="ignore"):
        return _median(np, *values[chosen].astype(dtype))


def _median(xp: Any, a: Any, b: Any, c: Any) -> Any:
    median = xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), c))
    return xp.where(xp.isfinite(median), median, 0)


@compiled
def _traced_median(values: Array, rows: Any) -> Array:
    return _median(jnp, *jax.lax.stop_gradient(values)[rows])


@jax.jit
def _subtract(matrix: Array, origin: Array) -> Array:
    return matrix.astype(origin.dtype) - origin[None]


def require_finite(design: Dense | Sparse, names: Names) -> None:
    """Raise for the first NaN or inf. A fit calls this only once its own sums have met one."""
    if not is_concrete(design):
        return
    is_finite = np.isfinite(design.values)
    if is_finite.all():
        return
    first = np.argmin(is_finite)
    if isinstance(design, Sparse):
        row, column = int(design.rows[first]), int(design.cols[first])
    else:
        row, column = divmod(int(first), is_finite.shape[1])
    raise ValueError(
        f"X must be finite, but has a NaN, an inf or a missing value at row {row}, column "
        f"{column if names is None else repr(names[column])}. Drop the row or impute the value."
    )


def _is_sparse(X: Any) -> bool:
    return hasattr(X, "tocsr") or hasattr(X, "nse")


def _as_sparse(X: Any) -> Sparse:
    n, p = X.shape
    rows: Any
    if hasattr(X, "tocsr"):
        X = X.tocsr()
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        values, cols = X.data, X.indices
        rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(X.indptr))
    else:
        X = X.to_bcoo() if hasattr(X, "to_bcoo") else X
        if getattr(X, "n_sparse", None) != 2:
            raise ValueError(
                "X: a JAX sparse matrix must be a BCOO with no batch or dense dimensions."
            )
        X = X if X.unique_indices else X.sum_duplicates(nse=X.nse)
        is_entry = (X.indices[:, 0] < n) & (X.indices[:, 1] < p)  # the others are padding
        values, rows, cols = (
            jnp.where(is_entry, x, jnp.zeros_like(x)) for x in (X.data, *X.indices.T)
        )
    padding = (0, padded_length(len(values)) - len(values))
    parts = values.astype(working_dtype(values)), rows.astype("int32"), cols.astype("int32")
    values, rows, cols = (namespace(values).pad(part, padding) for part in parts)
    return Sparse(values, rows, cols, (n, p + 1))

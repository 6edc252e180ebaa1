"""The design matrix: arrays, frames and sparse matrices."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mistjax._designs.blocks import blocks_of
from mistjax._designs.sparse import LARGEST_INT32, Sparse, index_dtype
from mistjax._inputs.checks import as_numbers, one_of, unwrapped
from mistjax._inputs.factors import require_indicators
from mistjax._inputs.missing import with_indicators
from mistjax._inputs.tables import Features, encode_frame, is_frame, match_frame
from mistjax._jax.host import default_float, is_concrete, is_on_host, to_numpy
from mistjax._labels import Encoding

Names = tuple[str, ...] | None


def read_features(X: Any, takes_missing: bool = False) -> Features:
    """X for a new fit. Its `values` are a two-dimensional array or a `Sparse`."""
    X = encode_frame(X, takes_missing) if is_frame(X) else X
    features = X if isinstance(X, Features) else Features(X)
    return dataclasses.replace(features, values=_read_values(features.values))


def match_features(
    X: Any, names: Names, encoding: Encoding | None, p: int, unseen: str, takes_missing: bool
) -> Features:
    """X for a model of `p` features. A frame's columns and levels are matched by name."""
    one_of("unseen", unseen, "error", "average")
    X = match_frame(X, names, encoding, unseen, takes_missing) if is_frame(X) else X
    features, p = read_features(X), p - (len(encoding.marked) if encoding else 0)
    if (width := size_of(features.values)[1]) != p:
        hint = " It has factors, so pass a frame." if encoding and encoding.has_factors else ""
        raise ValueError(f"X has {width} features, but the model was fitted on {p}.{hint}")
    if encoding is None:
        return features
    if features.encoding is None and isinstance(features.values, np.ndarray):
        require_indicators(features.values, encoding._replace(marked=()))
    if encoding.marked:
        return with_indicators(features, encoding)
    return dataclasses.replace(features, names=names, encoding=encoding)


def _read_values(X: Any) -> Any:
    X = unwrapped(X)
    if isinstance(X, Sparse):
        return X
    if not (isinstance(X, jax.Array) or is_sparse(X)):
        X = as_numbers("X", X)
    if len(X.shape) != 2:
        hint = " For one feature use X.reshape(-1, 1); for one row, X[[i]] or X.iloc[[i]]."
        hint = hint if len(X.shape) == 1 else ""
        raise ValueError(f"X must have shape (rows, features), not {X.shape}.{hint}")
    if 0 in X.shape:
        raise ValueError(f"X has no {'columns' if X.shape[0] else 'rows'}: its shape is {X.shape}.")
    # The intercept is one more column. Under `jax.export` a size can be a symbol.
    if any(isinstance(size, int) and size >= LARGEST_INT32 for size in X.shape):
        raise ValueError(
            f"X must have fewer than {LARGEST_INT32:,} rows, and as few columns, but its shape is "
            f"{X.shape}. Its number of entries has no such limit."
        )
    if X.dtype.kind == "c":
        raise ValueError("X must be real, not complex.")
    X = as_sparse(X) if is_sparse(X) else X
    return to_numpy(X) if is_on_host(X) else X


def size_of(matrix: Any) -> tuple[int, int]:
    n, p = matrix.shape
    return (n, p - 1) if isinstance(matrix, Sparse) else (n, p)


def working_dtype(matrix: Any) -> np.dtype:
    """X's own, as JAX would take it; at least float32, and JAX's default for integers."""
    return np.dtype(np.float32) if _is_narrow(matrix.dtype) else default_float()


def _is_narrow(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 8


def is_host_float64(X: Any) -> bool:
    """Whether X is data of the host, and not of JAX, that are not float32 or narrower."""
    X = unwrapped(X.values if isinstance(X, Features) else X)
    if isinstance(X, jax.Array) or hasattr(type(X), "nse"):
        return False
    if isinstance(X, list | tuple):
        return not (X and isinstance(X[0], jax.Array))
    if is_frame(X):
        return not all("float32" in str(dtype).lower() for dtype in set(getattr(X, "dtypes", [""])))
    dtype = getattr(X, "dtype", None)
    return not (isinstance(dtype, np.dtype) and _is_narrow(dtype))


def require_finite(matrix: Any, names: Names) -> None:
    """Raise for the first NaN or inf. A fit calls this only once its own sums have met one."""
    if not is_concrete(matrix) or (place := _first_not_finite(matrix)) is None:
        return
    row, column = place
    raise ValueError(
        f"X must be finite, but has a NaN, an inf or a missing value at row {row}, column "
        f"{column if names is None else repr(names[column])}. Drop the row or impute the value; "
        "or, for missing values, fit with missing='mean'."
    )


def _first_not_finite(matrix: Any) -> tuple[int, int] | None:
    """In the order of the rows, whatever the order in memory."""
    if isinstance(matrix, Sparse):
        if (place := _first_not_finite(matrix.values[:, None])) is None:
            return None
        return int(matrix.rows[place[0]]), int(matrix.cols[place[0]])
    if matrix.dtype.kind in "biu":
        return None
    places = []
    for down, across, block in blocks_of(np.asarray(matrix)):
        if not (is_finite := np.isfinite(block)).all():
            row, column = divmod(int(np.argmin(is_finite)), block.shape[1])
            places.append((down.start + row, across.start + column))
    return min(places, default=None)


def is_sparse(X: Any) -> bool:
    """The type is asked, since pandas gives a frame an attribute for each column."""
    return hasattr(type(X), "tocsr") or hasattr(type(X), "nse")


def as_sparse(X: Any, name: str = "X") -> Sparse:
    n, p = X.shape
    if not hasattr(X, "tocsr"):
        X = X.to_bcoo() if hasattr(X, "to_bcoo") else X
        if getattr(X, "n_sparse", None) != 2:
            raise ValueError(
                f"{name}: a JAX sparse matrix must be a BCOO with no batch or dense dimensions."
            )
        if is_on_host(X):
            import scipy.sparse

            values, indices = to_numpy((X.data, X.indices))
            is_entry = (indices < X.shape).all(axis=1)  # the others are padding
            X = scipy.sparse.coo_array((values[is_entry], tuple(indices[is_entry].T)), shape=(n, p))
    if hasattr(X, "tocsr"):
        X = X.tocsr()
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        values, cols = X.data[: X.nnz], X.indices[: X.nnz]
        n_live: Any = np.int32(X.nnz) if X.nnz <= LARGEST_INT32 else np.int64(X.nnz)
        rows: Any = np.repeat(np.arange(n, dtype=np.int32), np.diff(X.indptr))
    else:
        X = X if X.unique_indices else X.sum_duplicates(nse=X.nse, remove_zeros=False)
        is_entry = (X.indices[:, 0] < n) & (X.indices[:, 1] < p)
        order = jnp.argsort(jnp.where(is_entry, X.indices[:, 0], n))
        parts = zip((X.data, *X.indices.T), (X.dtype.type(0), 0, p), strict=True)
        values, rows, cols = (jnp.where(is_entry, x, blank)[order] for x, blank in parts)
        n_live = is_entry.sum(dtype=index_dtype(X.nse))
    if not len(values):  # one entry of padding, since XLA cannot index an empty array
        values, rows, cols = np.zeros(1, values.dtype), np.zeros(1), np.full(1, p)
    values = values.astype(working_dtype(values), copy=False)
    rows, cols = rows.astype("int32", copy=False), cols.astype("int32", copy=False)
    return Sparse(values, rows, cols, n_live, (n, p + 1))

"""X and y as the solver reads them: shifted, and in a plain call padded.

Where an intercept or the family absorbs a shift, a typical row is subtracted before anything is
narrowed, so that a large mean costs no digits.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mistjax._designs.dense import Dense, DenseByColumn
from mistjax._designs.sparse import Sparse
from mistjax._inputs.matrix import as_scipy
from mistjax._inputs.regression import Regression
from mistjax._jax.host import constant, is_on_host, is_outermost, namespace
from mistjax._running import padding
from mistjax._running.programs import compiled

_ALIGNMENT = 64  # bytes; JAX takes over a host buffer so aligned, and copies any other
_PIECE = 2**25  # bytes copied at a time
_CHEAP_TO_TURN = _MOST_FILLED_IN = 2**22  # entries


def is_plain(tree: Any) -> bool:
    """Whether the call is outside JAX's transformations, on arrays that the host can read."""
    return is_outermost() and is_on_host(tree) and jax.sharding.get_abstract_mesh().empty


def load(regression: Regression, pads: bool | None = None) -> Regression:
    """With its design and response, padded if the call is plain. X is copied once, however many
    fits follow.
    """
    if regression.design is not None:
        return regression
    X, y, family, dtype = regression.X, regression.y, regression.family, regression.dtype
    fit_intercept = regression.options.fit_intercept
    pads = is_plain(regression) if pads is None else pads
    if pads and isinstance(X, Sparse) and _is_faster_dense(X):
        X = as_scipy(X).toarray()
    is_shifted = (fit_intercept or family.response_kind == "survival") and not isinstance(X, Sparse)
    origin = (
        typical_row(X, regression.weights, dtype)
        if is_shifted
        else np.zeros(regression.n_features, dtype)
    )
    y_origin = None
    if family.is_of_residual and fit_intercept:
        y_origin = typical_row(y, regression.weights, dtype)
        y = (y if isinstance(y, np.ndarray) else y.astype(dtype)) - y_origin

    if pads:
        shape = _padded_shape(regression)
        design, y = _padded_design(X, origin, shape), padding.repeat_last(y, shape[0])
    elif isinstance(X, Sparse):
        design = X._replace(
            column_order=_column_order(X) if isinstance(X.cols, np.ndarray) else None
        )
    else:
        design = Dense(shifted(X, origin))
    response = family.encode(y, dtype)
    return regression._replace(
        design=design, origin=origin, response=response, y_origin=y_origin, is_padded=pads
    )


def padded(regression: Regression) -> Regression:
    """A loaded regression, with rows of weight 0 and excluded columns up to its design's shape."""
    assert regression.design is not None
    (n, p), options, dtype = regression.design.shape, regression.options, regression.dtype
    p, leader, offset = p - 1, options.leader, regression.offset
    if leader is not None:
        leader = np.concatenate([leader, np.arange(len(leader), p, dtype=leader.dtype)])
    if offset is None:
        offset = np.zeros((1, (*regression.coef_shape, 1)[1]), dtype)
    return regression._replace(
        weights=padding.pad(regression.weights, n),
        offset=padding.repeat_last(offset, n),
        origin=padding.pad(regression.origin, p),
    ).with_options(
        penalty_weights=padding.pad(options.penalty_weights, p, np.inf),
        ridge=padding.pad(options.ridge, p),
        leader=leader,
        lower=padding.pad(options.lower, p, -np.inf),
        upper=padding.pad(options.upper, p, np.inf),
    )


def typical_row(values: Any, weights: Any, dtype: Any) -> Any:
    """The median of three rows that count: near the mean, and found without a pass over X."""
    rows = (
        np.flatnonzero(weights > 0) if isinstance(weights, np.ndarray) else np.arange(len(values))
    )
    chosen, xp = rows[[0, len(rows) // 2, -1]].astype(np.int32), namespace(values)
    if xp is jnp:
        return _traced_median(constant(values), chosen).astype(dtype)
    with np.errstate(over="ignore"):
        return _median(np, *values[chosen].astype(dtype))


def _median(xp: Any, a: Any, b: Any, c: Any) -> Any:
    median = xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), c))
    return xp.where(xp.isfinite(median), median, 0)


@compiled
def _traced_median(values: Any, rows: Any) -> Any:
    return _median(jnp, *values[rows])


def shifted(X: Any, origin: Any) -> Any:
    """X − origin in the dtype of `origin`."""
    if namespace(X, origin) is jnp:
        return X.astype(origin.dtype) - origin[None]
    out = _aligned_zeros(X.shape, origin.dtype)
    _subtract(X, origin, out)
    return out


def _is_faster_dense(X: Sparse) -> bool:
    """A sparse entry costs about as much as 30 dense ones, and sparse code takes longer to compile."""
    return X.shape[0] * X.shape[1] <= min(_MOST_FILLED_IN, 30 * max(X.n_stored, 8192))


def _padded_shape(regression: Regression) -> tuple[int, int]:
    """Rows and columns with the intercept's. A user's function may know the true number of either."""
    n, p = regression.n_rows, regression.n_features
    rows, columns = padding.padded_shape(n, p)
    if not getattr(regression.family, "is_entrywise", True) or any(
        map(np.ndim, jax.tree.leaves(regression.family))
    ):
        rows = n
    if regression.solver is not None and callable(regression.solver.majorizer):
        columns = p + 1
    return rows, columns


def _padded_design(X: Any, origin: Any, shape: tuple[int, int]) -> Dense | Sparse:
    if isinstance(X, Sparse):
        cols = X.cols.copy()
        cols[int(X.n_live) :] = shape[1] - 1
        return jax.device_put(X._replace(cols=cols, shape=shape, column_order=_column_order(X)))
    # Turning a large matrix costs more than the better layout gains.
    is_by_column = X.size <= _CHEAP_TO_TURN or abs(X.strides[0]) < abs(X.strides[1])
    stored = _aligned_zeros(shape[::-1] if is_by_column else shape, origin.dtype)
    (n, p), values = X.shape, stored.T if is_by_column else stored
    _subtract(X, origin, values[:n, :p])
    values[n:] = values[n - 1]  # a real row, at which no loss is undefined
    return (DenseByColumn if is_by_column else Dense)(jax.device_put(stored), is_padded=True)


def _column_order(X: Sparse) -> np.ndarray:
    """By SciPy's counting sort, since XLA has only a sort by comparisons."""
    import scipy.sparse

    order, n_live = np.arange(X.n_stored, dtype=np.int32), int(X.n_live)
    one_row = order[:n_live], X.cols[:n_live], np.array([0, n_live], np.int32)
    order[:n_live] = scipy.sparse.csr_array(one_row, shape=(1, X.shape[1])).tocsc().data
    return order


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    skip = -memory.ctypes.data % _ALIGNMENT
    return memory[skip : skip + size].view(dtype).reshape(shape)


def _subtract(X: np.ndarray, origin: np.ndarray, out: np.ndarray) -> None:
    origins = np.broadcast_to(origin, X.shape)
    if out.strides[0] < out.strides[1]:  # so that memory is written in order
        X, origins, out = X.T, origins.T, out.T
    n_lines = max(1, len(X) * _PIECE // out.nbytes)
    # Where X has the other layout, a narrow band of it stays in cache while it is turned.
    width = X.shape[1] if abs(X.strides[1]) <= abs(X.strides[0]) else 256
    for first in range(0, len(X), n_lines):
        if first:
            # JAX frees the last fit's copy only when it is called, some moments after that fit.
            jax.device_put(0)
        for left in range(0, X.shape[1], width):
            part = slice(first, first + n_lines), slice(left, left + width)
            with np.errstate(over="ignore", invalid="ignore"):
                np.subtract(X[part], origins[part], out=out[part], casting="same_kind")

"""Reading `penalty_matrix`, and building the most common one."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mistjax._designs.dense import Dense
from mistjax._designs.penalty_matrix import PenaltyMatrix
from mistjax._designs.sparse import Sparse
from mistjax._inputs.checks import Checks, as_floats, unwrapped
from mistjax._inputs.matrix import Names, as_sparse, is_sparse
from mistjax._inputs.tables import is_frame
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_on_host, to_numpy
from mistjax._status import first_few

_WIDEST_BAND = 8  # a banded factor's code grows as the square of this
_FEW_ROWS = 8  # that may lie outside the band, since each costs conjugate gradients a step or two
# Coordinates multiply faster than an array that has more entries, and a smaller share of nonzeros.
_SMALL, _SPARSE_SHARE = 2**12, 0.1


def differences(shape: int | Sequence[int], order: int = 1) -> Any:
    """A `penalty_matrix` of differences between neighbours, as a SciPy sparse array.

    Args:
        shape: The length of a chain, or the shape of a grid whose entries are raveled by rows.
            A grid has the differences along its first axis, then those along the next.
        order: 1 for β[j + 1] − β[j], 2 for the differences of those, and so on.

    >>> mj.differences(3).toarray().tolist()
    [[-1.0, 1.0, 0.0], [0.0, -1.0, 1.0]]
    """
    import scipy.sparse

    try:
        sizes, order = list(map(operator.index, np.ravel(shape))), operator.index(order)
    except TypeError:
        raise ValueError(f"shape and order must be integers, not {shape} and {order}.") from None
    if not sizes or order < 0 or min(sizes) < 1 or max(sizes) <= order:
        raise ValueError(f"The shape {shape} has no differences of order {order}.")
    stencil = [(-1.0) ** (order - i) * math.comb(order, i) for i in range(order + 1)]

    def along(axis: int) -> Any:
        size = sizes[axis]
        parts = [scipy.sparse.eye_array(n) for n in sizes]
        offsets = range(order + 1)
        parts[axis] = scipy.sparse.diags_array(stencil, offsets=offsets, shape=(size - order, size))
        return functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), parts)

    axes = [axis for axis, size in enumerate(sizes) if size > order]
    return scipy.sparse.vstack(list(map(along, axes if order else [0])), format="csr")


def read_penalty_matrix(
    checks: Checks, D: Any, p: int, dtype: Any, names: Names = None, what: str = "feature"
) -> PenaltyMatrix | None:
    if D is None:
        return None
    D = _by_name(D, names) if is_frame(D) else unwrapped(D)
    if not is_sparse(D):
        D = as_floats("penalty_matrix", D, dtype)
    if D.dtype.kind == "c":
        raise ValueError("penalty_matrix must be real, not complex.")
    if len(D.shape) != 2 or D.shape[1] != p or not D.shape[0]:
        raise ValueError(
            f"penalty_matrix must have at least one row, and a column for each {what}: the shape "
            f"(rows, {p}), not {D.shape}."
        )
    if isinstance(D, jax.Array) and is_on_host(D):
        D = to_numpy(D)
    if (
        isinstance(D, np.ndarray)
        and D.size > _SMALL
        and np.count_nonzero(D) <= _SPARSE_SHARE * D.size
    ):
        import scipy.sparse

        D = scipy.sparse.csr_array(D)
    raw = as_sparse(D, "penalty_matrix") if is_sparse(D) else Dense(D)
    raw = raw._replace(values=as_floats("penalty_matrix", raw.values, dtype))
    checks.require(xp.isfinite(raw.values).all(), "penalty_matrix must be finite, not NaN or inf")
    return PenaltyMatrix(raw, *_pattern(raw))


def _by_name(D: Any, names: Names) -> Any:
    """A frame's columns in the order of X's. Features that it leaves out have no entries."""
    own = [str(name) for name in D.columns]
    if names is None or not all(isinstance(name, str) for name in D.columns):
        return np.asarray(D)
    if unknown := [repr(name) for name in own if name not in names]:
        raise ValueError(f"penalty_matrix has columns that X lacks: {first_few(unknown)}.")
    if len(set(own)) < len(own):
        raise ValueError("penalty_matrix has two columns of the same name.")
    whole = np.zeros((len(D), len(names)))
    whole[:, [names.index(name) for name in own]] = np.asarray(D)
    return whole


def _pattern(raw: Dense | Sparse) -> tuple[int | None, bool]:
    """The bandwidth, and whether it is a graph's."""
    if not (isinstance(raw, Sparse) and isinstance(raw.cols, np.ndarray)):
        return None, False
    rows, cols = raw.rows[: raw.n_live], raw.cols[: raw.n_live]
    spans = cols - cols[np.searchsorted(rows, rows)]  # from the first entry of its row
    is_wide = np.isin(rows, wide := np.unique(rows[spans > _WIDEST_BAND]))
    bandwidth = None if len(wide) > _FEW_ROWS else int(spans[~is_wide].max(initial=0))
    return bandwidth, bool((np.bincount(rows) > 2).sum() <= _FEW_ROWS)

"""Degrees of freedom with a penalty matrix: what the rows that are held leave free to move."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mistjax._designs.columns import dense_columns
from mistjax._designs.dense import Dense
from mistjax._designs.penalty_matrix import PenaltyMatrix
from mistjax._inputs.regression import Regression
from mistjax._jax.arrays import xp
from mistjax._jax.host import constant, is_plain, peek, to_numpy
from mistjax._jax.numerics import safe_divide
from mistjax._results.degrees_of_freedom import row_curvature


def count(fit: Any, matrix: PenaltyMatrix) -> Any:
    """The dimension of the coefficients that keep each held row where it is."""
    if is_plain((fit, matrix)):
        D = _as_scipy(to_numpy(matrix))
        return _for_each(functools.partial(_nullity, D), to_numpy(fit), D)
    D = _as_dense(constant(matrix))

    def nullity(is_held: Any, is_used: Any) -> Any:
        return _null_space(D, is_held, is_used)[1].sum()

    return _for_each(nullity, constant(fit), D)


def hat_trace(fit: Any, regression: Regression, matrix: PenaltyMatrix, count: Any) -> Any:
    """tr H(H + ridge)⁻¹ within those dimensions. No derivative passes through it."""
    if peek(ridge := fit._option("ridge")) is not None and not np.any(ridge):
        return count
    arguments = fit, regression, matrix
    fit, regression, matrix = jax.tree.map(to_numpy if is_plain(arguments) else constant, arguments)
    family, n = regression.family, regression.n_rows
    D, X = _as_dense(matrix), dense_columns(regression.X, np.arange(regression.n_features))
    eta = fit._linear_predictor(regression.X, regression.offset).reshape(fit.lam.size, n, -1)
    response = family.encode(regression.y, regression.dtype)
    curvatures = [
        row_curvature(family, response, regression.weights, x.astype(regression.dtype)) for x in eta
    ]
    bends = 2 * fit.lam.reshape(-1, 1, 1) * fit._option("ridge").reshape(fit.lam.size, -1, 1)

    def trace(is_held: Any, is_used: Any, curvature: Any, bend: Any) -> Any:
        basis, is_free = _null_space(D, is_held, is_used)
        basis = basis * is_free
        columns = X @ basis
        if regression.is_centered:
            columns = columns - safe_divide(curvature @ columns, curvature.sum())
        # The leverages of the data's rows, in a least-squares problem that has the ridge's too.
        stacked = xp.concatenate(
            [xp.sqrt(curvature)[:, None] * columns, xp.sqrt(bend)[:, None] * D @ basis]
        )
        left, sizes, _ = xp.linalg.svd(stacked, full_matrices=False)
        return (left[:n] ** 2 * _is_significant(sizes, stacked)).sum()

    curvatures = xp.stack(to_numpy(curvatures) if is_plain(fit) else curvatures)
    return _for_each(trace, fit, D, curvatures, bends)


def _for_each(function: Callable[..., Any], fit: Any, D: Any, *more: Any) -> Any:
    """Of each λ and class, summed over the classes. Arrays are (λ, ·, classes) until then."""
    (m, p), size = D.shape, fit.lam.size
    rows, coef = fit.penalty_rows.reshape(size, m, -1), fit.coef.reshape(size, p, -1)
    lower, upper = (fit._option(name).reshape(size, m, 1) for name in ("lower", "upper"))
    is_held = (rows == 0) | (rows == lower) | (rows == upper)
    is_used = (coef != 0) | (abs(D).sum(axis=0) > 0)[:, None]  # a constant column is not
    k = coef.shape[2]
    arrays = [xp.broadcast_to(x, (*x.shape[:2], k)) for x in (is_held, is_used, *more)]
    arrays = [xp.moveaxis(x, 2, 1).reshape(size * k, -1) for x in arrays]
    if isinstance(rows, np.ndarray):
        found = np.array(list(map(function, *arrays)))
    else:
        found = jax.lax.map(lambda own: function(*own), arrays)
    return found.reshape(*fit.lam.shape, k).sum(axis=-1).astype(fit.lam.dtype)


def _nullity(D: Any, is_held: np.ndarray, is_used: np.ndarray) -> int:
    """Sparse where that can be: linked coefficients are merged, and an echelon needs no algebra."""
    import scipy.sparse

    held, p = D[np.flatnonzero(is_held)], D.shape[1]
    lengths = np.diff(held.indptr)
    is_link = (lengths == 1) | ((lengths == 2) & (held.sum(axis=1) == 0))
    starts = held.indptr[:-1][is_link]
    ends = (
        held.indices[starts],
        np.where(lengths[is_link] == 1, p, held.indices.take(starts + 1, mode="clip")),
    )
    links = scipy.sparse.coo_array((np.ones(len(starts)), ends), shape=(p + 1, p + 1))
    n_sets, labels = scipy.sparse.csgraph.connected_components(links, directed=False)
    moves = np.flatnonzero(labels[:p] != labels[p])  # the last node stands for 0
    sets = scipy.sparse.csr_array((np.ones(len(moves)), (moves, labels[moves])), shape=(p, n_sets))
    rest = held[np.flatnonzero(~is_link)] @ sets
    rest.eliminate_zeros()
    rest = rest[np.flatnonzero(np.diff(rest.indptr))].sorted_indices()
    rank = len(np.unique(rest.indices[rest.indptr[:-1]]))
    if rank < rest.shape[0]:
        rank = int(np.linalg.matrix_rank(_normalized(rest.toarray())))
    return int(n_sets - 1 - rank - (~is_used).sum())


def _null_space(D: Any, is_held: Any, is_used: Any) -> tuple[Any, Any]:
    """An orthonormal basis of all coefficients, and which of its columns span the free ones."""
    held = xp.concatenate([_normalized(D) * is_held[:, None], xp.diag(~is_used).astype(D.dtype)])
    _, sizes, basis = xp.linalg.svd(held, full_matrices=False)
    return basis.T, ~_is_significant(sizes, held)


def _is_significant(singular_values: Any, matrix: Any) -> Any:
    rounding = np.finfo(matrix.dtype).eps * max(matrix.shape) ** 0.5
    return singular_values > 4 * rounding * singular_values.max()


def _normalized(D: Any) -> Any:
    return safe_divide(D, abs(D).max(axis=1, keepdims=True))


def _as_dense(matrix: PenaltyMatrix) -> Any:
    raw = matrix.raw
    return (
        raw.values if isinstance(raw, Dense) else dense_columns(raw, np.arange(matrix.n_features))
    )


def _as_scipy(matrix: PenaltyMatrix) -> Any:
    import scipy.sparse

    raw = matrix.raw
    if isinstance(raw, Dense):
        return scipy.sparse.csr_array(raw.values)
    D = scipy.sparse.csr_array((raw.values, (raw.rows, raw.cols)), shape=raw.shape)[:, :-1]
    D.eliminate_zeros()
    return D

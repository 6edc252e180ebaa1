"""Missing numbers in X: their indicators, and the means that fill them."""

import dataclasses
from typing import Any

import numpy as np

from mistjax._designs.columns import Matrix, column_means
from mistjax._designs.sparse import Sparse
from mistjax._inputs.factors import require_distinct_names
from mistjax._inputs.regression import Regression
from mistjax._inputs.tables import Features
from mistjax._jax.arrays import has_jax_array, namespace, xp
from mistjax._jax.host import constant, is_concrete
from mistjax._jax.numerics import safe_divide
from mistjax._labels import Encoding, name_features


def marked(features: Features, p: int) -> Features:
    """With an indicator for each column that has a gap. If X is traced, any column may have one."""
    X = features.values
    if (gaps := _gaps(X)) is None:
        return features
    encoding = features.encoding or Encoding.of_numbers(name_features(features.names, p))
    columns = np.arange(p)
    if is_concrete(gaps):
        gaps = np.asarray(gaps)
        columns = np.unique(X.cols[gaps]) if isinstance(X, Sparse) else columns[gaps.any(axis=0)]
    encoding = encoding._replace(marked=tuple(encoding.owners[columns].tolist()))
    require_distinct_names(encoding)
    return with_indicators(features, encoding) if encoding.marked else features


def with_indicators(features: Features, encoding: Encoding) -> Features:
    """Each stands after its column."""
    X, owners = features.values, encoding._replace(marked=()).owners
    is_marked = np.isin(owners, encoding.marked)
    if isinstance(X, Sparse):
        X = _sparse_with_indicators(X, is_marked)
    else:
        order = np.argsort(np.append(owners, owners[is_marked]), kind="stable")
        indicators = xp.isnan(X[:, np.flatnonzero(is_marked)]).astype(X.dtype)
        X = xp.concatenate([X, indicators], axis=1)[:, order]
    return dataclasses.replace(features, values=X, names=encoding.feature_names, encoding=encoding)


def _sparse_with_indicators(X: Sparse, is_marked: np.ndarray) -> Sparse:
    """Each entry is followed by its indicator, or where it has none by padding."""
    is_marked = np.append(is_marked, False)
    places = (np.cumsum(1 + is_marked) - 1 - is_marked).astype("int32")
    cols, is_set = xp.rows(places, X.cols), xp.isnan(X.values) & xp.rows(is_marked, X.cols)
    indicators = is_set.astype(X.dtype), X.rows, xp.where(is_set, cols + 1, places[-1])
    pairs = zip((X.values, X.rows, cols), indicators, strict=True)
    values, rows, cols = (xp.stack(pair, axis=1).ravel() for pair in pairs)
    shape = X.shape[0], int(places[-1]) + 1
    if has_jax_array(values):
        return Sparse(values, rows, cols, 2 * X.n_live, shape)
    is_kept = np.column_stack([np.ones_like(is_set), is_set]).ravel()
    n_live = X.n_live + is_set.sum(dtype=X.n_live.dtype)
    return Sparse(values[is_kept], rows[is_kept], cols[is_kept], n_live, shape)


def filled(features: Features, means: Any) -> Features:
    """For a finished fit, which knows its means."""
    if (gaps := _gaps(features.values)) is None:
        return features
    return dataclasses.replace(features, values=_fill(features.values, gaps, means), gaps=gaps)


def with_own_means(regression: Regression, gaps: Any = None) -> Regression:
    """Filled by the means of its rows. `gaps` are those that X has had filled already."""
    gaps = _gaps(regression.X) if gaps is None else gaps
    return reweighted(regression._replace(gaps=gaps), regression.weights)


def reweighted(regression: Regression, weights: Any) -> Regression:
    """With other weights, as a fold has, and its gaps filled by the means under those."""
    X, gaps = regression.X, regression.gaps
    if gaps is not None:
        X = _fill(X, gaps, _observed_means(X, gaps, weights))
    return regression._replace(X=X, weights=weights)


def as_matrix(X: Matrix, gaps: Any) -> Matrix:
    """1 in each gap, and 0 elsewhere."""
    return _with_entries(X, gaps.astype(X.dtype))


def _gaps(X: Matrix) -> Any:
    """None if there is surely none."""
    if X.dtype.kind in "biu":
        return None
    gaps = xp.isnan(_entries(X))
    return gaps if xp.may_hold(gaps) else None


def _observed_means(X: Matrix, gaps: Any, weights: Any) -> Any:
    """0 for a column of which nothing is known."""
    dtype = weights.dtype if has_jax_array(gaps, weights) else float
    shares, entries = (weights / weights.sum()).astype(dtype), _entries(X).astype(dtype)
    if isinstance(X, Sparse):
        total = column_means(_with_entries(X, xp.where(gaps, 0, entries)), shares)
        return safe_divide(total, 1 - column_means(_with_entries(X, gaps.astype(dtype)), shares))
    # About one of its own values, so that a constant column stays exactly constant.
    is_known = ~gaps & (shares > 0)[:, None]
    pivot = constant(xp.where(is_known, entries, -np.inf).max(axis=0))
    pivot = xp.where(xp.isfinite(pivot), pivot, 0)
    total = shares @ xp.where(gaps, 0, entries - pivot[None])
    return pivot + safe_divide(total, shares @ (~gaps).astype(dtype))


def _fill(X: Matrix, gaps: Any, means: Any) -> Matrix:
    entries = namespace(means, gaps).asarray(_entries(X))
    means = xp.rows(xp.pad(means, (0, 1)), X.cols) if isinstance(X, Sparse) else means[None]
    return _with_entries(X, xp.where(gaps, means.astype(entries.dtype), entries))


def _entries(X: Matrix) -> Any:
    return X.values if isinstance(X, Sparse) else X


def _with_entries(X: Matrix, entries: Any) -> Matrix:
    return X._replace(values=entries) if isinstance(X, Sparse) else entries

"""The origins of X and y, and the response as a family reads it.

Where an intercept or the family absorbs a shift, a typical row is subtracted before anything is
narrowed, so that a large mean costs no digits.
"""

from typing import Any

import jax
import numpy as np

from mistjax._designs.dense import shifted
from mistjax._inputs.regression import Regression
from mistjax._jax import padding
from mistjax._jax.arrays import namespace
from mistjax._jax.host import constant, is_plain
from mistjax._jax.programs import compiled


def load(regression: Regression, pads: bool | None = None) -> Regression:
    """With its origins and its response, which is padded if the call is plain. X is left alone.

    A regression that is loaded already keeps its origins, and unless `pads` is given its padding.
    """
    if regression.n_padded is None:
        pads = is_plain(regression) if pads is None else pads
        regression = _with_origins(regression)
    if pads is None:
        return regression
    n_padded, y = padded_rows(regression) if pads else regression.n_rows, regression.y
    if n_padded == regression.n_padded:
        return regression
    if regression.y_origin is not None:
        y = (y if isinstance(y, np.ndarray) else y.astype(regression.dtype)) - regression.y_origin
    response = regression.family.encode(padding.repeat_last(y, n_padded), regression.dtype)
    return regression._replace(response=response, n_padded=n_padded)


def padded_rows(regression: Regression) -> int:
    """The rows of a plain call's response. A user's function may know their true number."""
    n, family = regression.n_rows, regression.family
    if not getattr(family, "is_entrywise", True) or any(map(np.ndim, jax.tree.leaves(family))):
        return n
    return padding.padded_size(n, 128, 1 if n <= 4096 else 8)


def for_compiled_code(regression: Regression) -> Regression:
    """A loaded regression without padding, y and names, and with a host X shifted and narrowed."""
    X, regression = regression.X, load(regression, pads=False)
    if isinstance(X, np.ndarray) and not regression.is_shifted:
        is_narrowed = X.dtype != np.float32 and regression.dtype == np.float32
        X = shifted(X, regression.origin)
        regression = regression._replace(X=X, is_shifted=True, is_narrowed=bool(is_narrowed))
    return regression.unlabelled()._replace(y=None, solver=None)


def _with_origins(regression: Regression) -> Regression:
    family, weights, dtype = regression.family, regression.weights, regression.dtype
    origin, y_origin = np.zeros(regression.n_features, dtype), None
    if regression.is_centered and not regression.is_sparse:
        origin = _typical_row(constant(regression.X), weights, dtype)
    if family.is_of_residual and regression.options.fit_intercept:
        # It has a derivative, since with ridge the default grid rests on the curvature there.
        y_origin = _typical_row(regression.y, weights, dtype)
    return regression._replace(origin=origin, y_origin=y_origin)


def _typical_row(values: Any, weights: Any, dtype: Any) -> Any:
    """The median of three rows that count: near the mean, and found without a pass over X."""
    is_known = isinstance(weights, np.ndarray)
    rows = np.flatnonzero(weights > 0) if is_known else np.arange(len(values))
    chosen = rows[[0, len(rows) // 2, -1]].astype(np.int32)
    if isinstance(values, jax.Array):
        return _traced_median(values, chosen).astype(dtype)
    with np.errstate(over="ignore"):
        return _median(*values[chosen].astype(dtype))


def _median(a: Any, b: Any, c: Any) -> Any:
    module = namespace(a)
    median = module.maximum(module.minimum(a, b), module.minimum(module.maximum(a, b), c))
    return module.where(module.isfinite(median), median, 0)


@compiled
def _traced_median(values: Any, rows: Any) -> Any:
    return _median(*values[rows])

"""A response read by a fit's own classes, since test rows may lack some of them."""

from typing import Any

import numpy as np

from mistjax._inputs import response
from mistjax._inputs.checks import Checks, as_array, as_floats, as_label_array, one_per_row
from mistjax._inputs.columns import as_fitted
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_concrete
from mistjax._labels import Classes, encode_labels
from mistjax._results.fit import Fit


def read_binary(checks: Checks, fit: Fit, y: Any, n: int, dtype: Any) -> tuple[Any, Any]:
    """Each row's share of successes, and its number of trials."""
    y = as_fitted(y, "binary", fit._classes)
    if response.n_columns(y) == 2 and np.shape(y)[0] == n:
        shares, _, trials = response.read_counts(checks, y, dtype)
        return shares, trials
    y, classes, trials = one_per_row("y", as_label_array(y), n), fit._classes, np.ones(n, dtype)
    if classes.numbers is None or not _is_numeric(y):
        return _one_hot(checks, classes, y)[:, 1].astype(dtype), trials
    low, high = _numbers(classes)
    takes_shares = (low == high) | ((low == 0) & (high == 1))
    y = y.astype(dtype) if y.dtype == bool else y
    is_known = xp.where(takes_shares, (y >= 0) & (y <= 1), (y == low) | (y == high))
    checks.require(is_known, _unknown_label(classes), y)
    return xp.where(takes_shares, y, y == high).astype(dtype), trials


def read_columns(checks: Checks, fit: Fit, y: Any, n: int, dtype: Any) -> Any:
    """A column for each of the fit's classes or responses. A frame's are matched by name."""
    has_classes = fit.family.response_kind == "classes"
    if has_classes and (response.n_columns(y) == 1 or fit.family._has_thresholds):
        return _one_hot(checks, fit._classes, one_per_row("y", as_label_array(y), n)).astype(dtype)
    y = as_fitted(y, fit.family.response_kind, fit._classes)
    y, shape = as_floats("y", y, dtype), (n, fit.coef.shape[-1])
    if y.shape != shape:
        raise ValueError(f"y must have shape {shape}, to suit X and the fit, not {y.shape}.")
    if has_classes:
        return response.read_classes(checks, y, n, None, dtype)[0]
    checks.finite("y", y)
    return y


def _one_hot(checks: Checks, classes: Classes, y: Any) -> Any:
    if classes.numbers is not None and _is_numeric(y):
        is_class = y[:, None] == _numbers(classes)[None]
    elif classes.numbers is None and classes.others is None:
        raise ValueError("y must have a column for each class, as it had in the fit.")
    elif not is_concrete((y, classes)):
        raise ValueError(
            "y cannot be matched to the fit's classes under a transformation, unless both are "
            "numbers. Pass a column for each class, or a binomial's successes and failures."
        )
    else:
        labels, codes = encode_labels("y", y)
        known = classes.labels or (0, 1)
        is_class = np.array([[label == other for other in known] for label in labels])[codes]
    checks.require(is_class.any(axis=1), _unknown_label(classes), y)
    return is_class


def _is_numeric(y: Any) -> bool:
    return y.dtype.kind in "biuf"


def _numbers(classes: Classes) -> Any:
    return as_array(classes.numbers)[(0,) * (classes.numbers.ndim - 1)]


def _unknown_label(classes: Classes) -> str:
    if not is_concrete(classes):
        return "y must hold the fit's classes"
    if classes.labels is None:
        return "y must hold proportions from 0 to 1, as it did in the fit"
    return f"y must hold the fit's classes, {list(classes.labels)}"

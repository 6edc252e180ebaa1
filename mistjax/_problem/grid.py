"""The default grid of λ. Any solver serves it, by measuring λmax and the null model's curvature."""

from typing import Any

import numpy as np

from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.arrays import Values, xp
from mistjax._jax.numerics import safe_divide

# Each pair is for more rows than features, and otherwise.
_LAST_SHARE = 1e-4, 1e-2  # of λmax, where the grid ends,
_LAST_RIDGE = 0.01, 0.1  # or later, until ridge adds at most this share of the loss's curvature
# Ridge alone zeroes nothing. It halves a direction's effect where λ equals the curvature there, so
# it runs from above the sum of all curvatures to below the least, or to below their sum over n.
_ABOVE_SUM, _BELOW_LEAST, _BELOW_SUM = 100, 1e-4, 1e-3


def lam_values(
    regression: Regression, lams: Lams, lam_max: Values, curvature: Values, factor: Values
) -> Any:
    """The λ values, largest first. `curvature` is along a standardized column.

    `factor` takes such a column's coefficient to the units of X, or gives the norm of each row of a
    penalty matrix in those coefficients.
    """
    if lams.values is not None:
        return lams.values
    options, weights, dtype = regression.options, regression.weights, regression.dtype
    n = xp.maximum(weights.sum(), (weights > 0).sum())  # whole weights count as repeated rows
    # A penalty matrix is for signals too, which have a row for each coefficient.
    is_tall = n + (options.matrix is not None) > regression.n_features
    top, ratio = lam_max, xp.where(is_tall, *_LAST_SHARE).astype(dtype)

    if xp.may_hold(options.ridge):  # λmax grows with the units of y, and ridge's effect does not
        curvatures = curvature * (1 if options.standardize else (factor + (factor == 0)) ** -2)
        has_ridge, may_enter = (
            options.ridge > 0,
            xp.isfinite(options.penalty_weights) & (factor > 0),
        )
        is_penalized = may_enter & (has_ridge | (options.penalty_weights > 0))
        least_ridge = xp.where(is_penalized, 2 * options.ridge / curvatures, np.inf).min()
        first = top * xp.where(is_penalized.any(), least_ridge, 0)
        last = xp.where(is_tall, *_LAST_RIDGE).astype(dtype)
        ratio = xp.where(first * ratio > last, safe_divide(last, first), ratio)

        total = xp.where(has_ridge & may_enter, curvatures, 0).sum()
        least = xp.where(has_ridge & may_enter, curvatures, total).min()
        bottom = xp.where(is_tall, _BELOW_LEAST * least, _BELOW_SUM * total / n)
        is_alone = (options.l1_ratio == 0) & (total > 0)
        least_top = 0 if options.matrix is None else lam_max  # its smooth directions need more
        top = xp.where(is_alone, xp.maximum(_ABOVE_SUM * total, least_top), top)
        ratio = xp.where(is_alone, safe_divide(bottom, top), ratio)
    if lams.min_ratio is not None:
        ratio = lams.min_ratio
    return log_grid(top, ratio, lams.count).astype(dtype)


def log_grid(top: Any, ratio: Any, count: int) -> Any:
    depth = np.arange(count, dtype=ratio.dtype) / max(count - 1, 1)
    return top * ratio**depth

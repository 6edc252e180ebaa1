"""The default grid of λ, for the portable solver and for derivatives. The kernel has its twin."""

from typing import Any

import numpy as np

from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.host import is_concrete, namespace
from mistjax._jax.numerics import safe_divide
from mistjax._units import Scaling

# At the end of the grid, the most curvature that ridge may add, as a share of the loss's.
_LAST_RIDGE_IF_TALL, _LAST_RIDGE_IF_WIDE = 0.01, 0.1


def lam_values(regression: Regression, lams: Lams, scaling: Scaling) -> Any:
    """The λ values, largest first."""
    if lams.values is not None:
        return lams.values
    options, weights, dtype = regression.options, regression.weights, regression.dtype
    xp = namespace(scaling.lam_max, weights)
    n = xp.maximum(weights.sum(), (weights > 0).sum())  # whole weights count as repeated rows
    is_tall = n > regression.n_features
    top, ratio = scaling.lam_max, xp.where(is_tall, 1e-4, 1e-2).astype(dtype)
    if not is_concrete(options.ridge) or np.any(options.ridge):
        top, ratio = _with_ridge(regression, scaling, ratio, n)
    if lams.min_ratio is not None:
        ratio = lams.min_ratio
    return (top * ratio ** np.linspace(0, 1, lams.count, dtype=dtype)).astype(dtype)


def _with_ridge(regression: Regression, scaling: Scaling, ratio: Any, n: Any) -> tuple[Any, Any]:
    """The first λ, and the last one's ratio to it. Where ridge is 0 they are λmax and `ratio`."""
    options, dtype, top = regression.options, regression.dtype, scaling.lam_max
    xp, is_tall = namespace(top, n), n > regression.n_features
    curvatures = scaling.curvature * (1 if options.standardize else scaling.factor**-2)
    has_ridge, may_enter = options.ridge > 0, xp.isfinite(options.penalty_weights)

    # λmax grows with the units of y, and ridge's effect does not.
    is_penalized = may_enter & (has_ridge | (options.penalty_weights > 0))
    least_ridge = xp.where(is_penalized, 2 * options.ridge / curvatures, np.inf).min()
    first_ridge = top * xp.where(is_penalized.any(), least_ridge, 0)
    last_ridge = xp.where(is_tall, _LAST_RIDGE_IF_TALL, _LAST_RIDGE_IF_WIDE).astype(dtype)
    ratio = xp.where(first_ridge * ratio > last_ridge, safe_divide(last_ridge, first_ridge), ratio)

    # Ridge alone zeroes nothing. It halves a direction's effect where λ equals the curvature there.
    counts = has_ridge & may_enter
    total = xp.where(counts, curvatures, 0).sum()
    least = xp.where(is_tall, 1e-4 * xp.where(counts, curvatures, total).min(), 1e-3 * total / n)
    is_ridge = (options.l1_ratio == 0) & (total > 0)
    top = xp.where(is_ridge, 100 * total, top)
    return top, xp.where(is_ridge, safe_divide(least, top), ratio)

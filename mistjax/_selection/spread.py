"""The mean and the spread of each column. On the host NumPy finds them, so no shape compiles."""

from typing import Any

import numpy as np
from jax import Array

from mistjax._designs.sparse import Sparse
from mistjax._designs.standardized import Standardized, rounding_of
from mistjax._inputs.regression import Regression
from mistjax._jax.host import is_plain
from mistjax._jax.programs import compiled
from mistjax._running import loading
from mistjax._standardize import design_of

_AT_ONCE = 2**20  # entries of X


def column_spread(regression: Regression) -> Any:
    """Each column's weighted standard deviation; 1 for a constant."""
    regression = loading.load(regression)
    if not is_plain((regression.X, regression.weights)):
        return _traced_spread(loading.for_compiled_code(regression))
    spread = host_moments(regression)[1]
    return np.where(spread > 0, spread, 1).astype(regression.dtype)


def host_moments(regression: Regression) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and standard deviation of X − origin, which is 0 for a constant."""
    X, origin, p = regression.X, regression.origin, regression.n_features
    weights = regression.weights / regression.weights.sum(dtype=float)
    if isinstance(X, Sparse):
        weight = weights[X.rows]

        def total(terms: np.ndarray) -> np.ndarray:
            return np.bincount(X.cols, terms, p + 1)

        mean, has_zeros = total(weight * X.values), total(weight > 0) < (weights > 0).sum()
        variance = total(weight * (X.values - mean[X.cols]) ** 2)
        variance += has_zeros * np.maximum(1 - total(weight), 0) * mean**2
        mean, variance, given = mean[:p], variance[:p], X.values.dtype
    else:
        mean, variance, width, given = np.empty(p), np.empty(p), max(1, _AT_ONCE // len(X)), X.dtype
        for first in range(0, p, width):
            block = slice(first, first + width)
            columns = np.subtract(X[:, block], origin[block], dtype=float)
            mean[block] = weights @ columns
            columns -= mean[block]
            variance[block] = weights @ columns**2 - (weights @ columns) ** 2
    rounding = rounding_of(given if given == np.float32 else np.dtype(float))
    spread = np.sqrt(np.maximum(variance, 0))
    return mean, np.where(spread > rounding * (abs(origin) + abs(mean)), spread, 0)


@compiled
def _traced_spread(regression: Regression) -> Array:
    weights = regression.weights / regression.weights.sum()
    return 1 / Standardized.of(design_of(regression), weights, centered=True)[0].factor[:-1]

"""The mean and the spread of each column. On the host NumPy finds them, so no shape compiles."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from mistjax._designs.blocks import blocks_of
from mistjax._designs.sparse import Sparse
from mistjax._designs.standardized import Standardized, rounding_of
from mistjax._inputs.regression import Regression
from mistjax._jax.host import is_plain
from mistjax._jax.programs import compiled
from mistjax._problem.standardize import design_of
from mistjax._running import loading


def column_spread(regression: Regression) -> Any:
    """Each column's weighted standard deviation; 1 for a constant."""
    regression = loading.load(regression)
    if not is_plain((regression.X, regression.weights)):
        return _traced_spread(loading.for_compiled_code(regression))
    spread = _host_spread(regression.X, regression.weights, regression.origin)
    return np.where(spread > 0, spread, 1).astype(regression.dtype)


class Moments(NamedTuple):
    """Weighted, of each column of X − origin."""

    mean: np.ndarray
    spread: np.ndarray  # the standard deviation, which is 0 for a constant
    covariances: np.ndarray  # (others, columns)


def dense_moments(X: np.ndarray, weights: Any, origin: Any, others: Any = ()) -> Moments:
    """In one pass. `others` are variables to take covariances with, as (others, rows)."""
    shares = _shares(weights)
    vectors = np.vstack([shares, np.reshape(others, (-1, len(X))) * shares])
    sums, squares = np.zeros((len(vectors), len(origin))), np.zeros(len(origin))
    # About an entry of its own a constant is exactly 0, and one pass loses few digits.
    pivot = X[np.argmax(shares)].astype(float)
    with np.errstate(invalid="ignore"):  # NaN and inf show in the mean
        for down, across, block in blocks_of(X):
            block = block.astype(float)
            block -= pivot[across]
            sums[:, across] += vectors[:, down] @ block
            squares[across] += shares[down] @ np.square(block, out=block)
        mean = (pivot - origin) + sums[0]
        spread = _spread(squares - sums[0] ** 2, abs(origin) + abs(mean), X.dtype)
        return Moments(mean, spread, sums[1:] - np.outer(vectors[1:].sum(axis=1), sums[0]))


def _host_spread(X: Any, weights: Any, origin: Any) -> np.ndarray:
    if not isinstance(X, Sparse):
        return dense_moments(np.asarray(X), weights, origin).spread
    p, shares = len(origin), _shares(weights)
    weight = shares[X.rows]

    def total(terms: np.ndarray) -> np.ndarray:
        return np.bincount(X.cols, terms, p + 1)

    mean, has_zeros = total(weight * X.values), total(weight > 0) < (shares > 0).sum()
    variance = total(weight * (X.values - mean[X.cols]) ** 2)
    variance += has_zeros * np.maximum(1 - total(weight), 0) * mean**2
    return _spread(variance[:p], abs(mean[:p]), X.dtype)


def _shares(weights: Any) -> np.ndarray:
    weights = np.asarray(weights, float)
    return weights / weights.sum()


def _spread(variance: np.ndarray, size: np.ndarray, given: np.dtype) -> np.ndarray:
    """0 if it is within the rounding of numbers of this size, in the dtype that they were given in."""
    rounding = rounding_of(given if given == np.float32 else np.dtype(float))
    spread = np.sqrt(np.maximum(variance, 0))
    return np.where(spread > rounding * size, spread, 0)


@compiled
def _traced_spread(regression: Regression) -> Array:
    weights: Any = regression.weights / regression.weights.sum()
    return 1 / Standardized.of(design_of(regression), weights, centered=True).factor[:-1]

"""Linear combinations of `infer`'s estimates."""

import dataclasses
from typing import NamedTuple

import numpy as np

from mistjax._jax.numerics import safe_divide


class Contrast(NamedTuple):
    """A linear combination of coefficients, as a row of `Inference` would give it."""

    estimate: float
    se: float
    lower: float
    upper: float
    p_value: float


class Correlations(NamedTuple):
    """Of estimates. Where they outnumber the rows, two factors take less room than the matrix."""

    left: np.ndarray
    right: np.ndarray | None

    @classmethod
    def of(cls, left: np.ndarray, right: np.ndarray) -> "Correlations":
        """For covariances that are `left @ right.T`."""
        return cls(left, right) if len(left) > left.shape[1] else cls(left @ right.T, None)

    def among(self, places: np.ndarray) -> np.ndarray:
        left = self.left[places]
        covariance = left[:, places] if self.right is None else left @ self.right[places].T
        sd = np.sqrt(np.diag(covariance))
        correlation = safe_divide((covariance + covariance.T) / 2, np.outer(sd, sd))
        np.fill_diagonal(correlation, 1)
        return correlation


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """The reported rows in float64, since the terms of a combination may nearly cancel."""

    rows: np.ndarray
    correlations: Correlations  # of those with a finite se

    def combined(self, weights: np.ndarray, level: float) -> Contrast:
        """Each end of the interval adds up the terms' own margins on that side (Zou and Donner, 2008)."""
        from scipy.special import stdtr, stdtrit

        places = np.flatnonzero(weights)
        rows, weights = self.rows[places], weights[places]
        estimate, is_tested = float(weights @ rows["estimate"]), np.isfinite(self.rows["se"])
        if not is_tested[places].all():
            return Contrast(estimate, np.inf, -np.inf, np.inf, 1.0)
        correlation = self.correlations.among(np.cumsum(is_tested)[places] - 1)

        def error(errors: np.ndarray) -> float:
            return float(np.sqrt(max((weights * errors) @ correlation @ (weights * errors), 0)))

        margins = np.array([rows["estimate"] - rows["lower"], rows["upper"] - rows["estimate"]])
        errors = margins / stdtrit(rows["freedom"], (1 + level) / 2)
        below, above = map(error, np.where(weights > 0, errors, errors[::-1]))
        freedom, se = rows["freedom"].min(), error(rows["se"])
        quantile = float(stdtrit(freedom, (1 + level) / 2))
        with np.errstate(divide="ignore"):
            size = np.divide(abs(estimate), below if estimate > 0 else above) if estimate else 0
        p_value = rows["p_value"][0] if len(rows) == 1 else 2 * stdtr(freedom, -size)
        ends = estimate - quantile * below, estimate + quantile * above
        return Contrast(estimate, se, *ends, float(p_value))

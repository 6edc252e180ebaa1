"""The curvature of a loss that bends only near a residual of 0: a quantile's, or Huber's."""

import numpy as np

from mistjax._inference import loss_terms
from mistjax._inputs.regression import Regression

_NORMAL_IQR = 1.349
_Z = 1.96  # Hall and Sheather's window is the best for a test at the 5% level


def with_steady_curvature(
    regression: Regression, eta: np.ndarray, terms: loss_terms.Terms
) -> loss_terms.Terms:
    """A narrow bend holds few rows, mostly those that the fit has pulled in, so a Newton step from
    it has any length. Powell's estimate averages the curvature over a window of residuals.
    """
    if (kink := regression.family._kink()) is None:
        return terms
    q, width = map(np.asarray, kink)
    window = _window(regression, regression.y - eta, float(q))
    if window <= width:
        return terms
    above, below = (loss_terms.terms_at(regression, eta[None] + x) for x in (window, -window))
    curvature = np.maximum(above.gradient - below.gradient, 0) / (2 * window)
    return terms._replace(curvature=curvature, information=curvature)


def _window(regression: Regression, residuals: np.ndarray, q: float) -> float:
    """Hall and Sheather's half-width, in the units of y."""
    from scipy.special import ndtri

    weights, z = regression.weights.astype(float), ndtri(q)
    density, n = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), weights.sum() ** 2 / (weights @ weights)
    share = (1.5 * (_Z * density) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)
    share = min(share, 0.9 * min(q, 1 - q))  # so that both ends are quantiles
    low, high = np.quantile(residuals, [0.25, 0.75], weights=weights, method="inverted_cdf")
    return float((high - low) / _NORMAL_IQR * (ndtri(q + share) - ndtri(q - share)))

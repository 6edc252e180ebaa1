"""The fit from which `infer` steps: the user's, less any shrinkage that the noise does not call for.

One Newton step undoes only part of a large shrinkage, and leaks the rest to other features.
"""

from typing import Any

import numpy as np

from mistjax._inference import loss_terms
from mistjax._inference.arguments import is_dense, noise_level
from mistjax._inference.contrasts import Factor
from mistjax._inference.dispersion import estimate_dispersion
from mistjax._inference.expansion import Expansion, expand
from mistjax._inference.penalty_terms import entry_slopes
from mistjax._inputs.lams import read_lam
from mistjax._inputs.regression import Regression
from mistjax._jax.numerics import safe_divide
from mistjax._results.fit import Fit
from mistjax._starts import fit_from
from mistjax._status import CONVERGED, STALLED

_LEAST_FEATURES = 8  # in the threshold √(2 log p), which keeps it above 2 standard errors
# Cox's freed coefficients come out too large, by more the more parameters there are for each row.
# The share of the penalty that offsets this was set by simulation.
_COX_SHARE, _MOST_COX_SHARE = 4, 0.35


def least_shrunk(
    regression: Regression,
    X: np.ndarray,
    fit: Fit,
    factors: list[Factor],
    repeats: np.ndarray,
    measures_noise: bool,
) -> Fit:
    """No penalty stays above the noise level, and then next to none on what stands clear of it."""
    if fit.lam == 0:
        return fit
    for lowered in (_at_noise_level, _without_clear_shrinkage):
        at_fit = expand(regression, X, fit, np.flatnonzero(fit.coef), False)
        dispersion = loss_terms.dispersion(regression, at_fit.terms, at_fit.n_parameters)[0]
        if measures_noise and regression.family._is_of_counts:
            dispersion = max(dispersion, estimate_dispersion(regression, at_fit, repeats))
        weights = lowered(regression, fit, at_fit, dispersion, measures_noise)
        if (weights == regression.options.penalty_weights).all():
            continue
        freed = _with_weights(regression, weights)
        refitted = fit_from(*read_lam(freed, fit.lam), fit)
        is_usable = refitted.status in (CONVERGED, STALLED)
        if is_usable and not is_dense(regression, refitted, factors, measures_noise):
            regression, fit = freed, refitted
    return fit


def _at_noise_level(
    regression: Regression, fit: Fit, at_fit: Expansion, dispersion: float, _: bool
) -> np.ndarray:
    options, p, spread = regression.options, regression.n_features, fit._settings.spread
    error = np.sqrt(dispersion * at_fit.diagonal.sum() / loss_terms.count_of_rows(regression))
    ones = np.ones(p, regression.dtype)
    unweighted = options._replace(penalty_weights=ones, within=None)
    slopes = entry_slopes(unweighted, spread, np.reshape(fit.lam, 1).astype(regression.dtype))[0]
    most = safe_divide(noise_level(regression, p) * error * spread, slopes)
    if options.leader is not None:
        most = np.sqrt(np.bincount(options.leader, most**2)[options.leader])
    # Ridge alone has no threshold, nor has a fit without noise.
    return np.minimum(options.penalty_weights, np.where(most > 0, most, np.inf))


def _without_clear_shrinkage(
    regression: Regression, fit: Fit, at_fit: Expansion, dispersion: float, measures_noise: bool
) -> np.ndarray:
    options, p, n = regression.options, regression.n_features, loss_terms.count_of_rows(regression)
    step = at_fit.inverse @ (at_fit.columns.plain @ at_fit.gradient)
    threshold = 2 * np.log(max(p, _LEAST_FEATURES)) * dispersion * np.diag(at_fit.inverse) / n
    is_clear = np.zeros(p, bool)
    is_clear[at_fit.features] = (at_fit.coef - step) ** 2 > threshold
    if options.leader is not None:
        is_clear = np.isin(options.leader, options.leader[is_clear])
    n_observations = (regression.weights > 0).sum() if measures_noise else n
    is_clear &= 2 * is_clear.sum() <= n_observations
    kept = min(_COX_SHARE * at_fit.n_parameters / n, _MOST_COX_SHARE)
    weights = np.array(options.penalty_weights)
    weights[is_clear] *= kept if regression.family._has_risk_sets else 0
    return weights


def _with_weights(regression: Regression, weights: Any) -> Regression:
    """Ridge falls with them."""
    options, dtype = regression.options, regression.dtype
    is_lowered = (weights < options.penalty_weights) & np.isfinite(options.penalty_weights)
    shares = np.divide(weights, options.penalty_weights, np.ones(len(weights)), where=is_lowered)
    ridge = (shares * options.ridge).astype(dtype)
    return regression.with_options(penalty_weights=weights.astype(dtype), ridge=ridge)

"""The fit from which `infer` steps: the user's, less the shrinkage of its clear effects."""

import numpy as np

from mistjax._inference import loss_terms
from mistjax._inference.arguments import is_dense
from mistjax._inference.contrasts import Factor
from mistjax._inference.dispersion import estimate_dispersion
from mistjax._inference.expansion import expand
from mistjax._inputs.lams import read_lam
from mistjax._inputs.regression import Regression
from mistjax._results.fit import Fit
from mistjax._starts import fit_from
from mistjax._status import CONVERGED, STALLED

_LEAST_FEATURES = 8  # in the threshold √(2 log p), which keeps it above 2 standard errors
# Cox's freed coefficients come out too large, by more the more parameters there are for each row.
# The share of the penalty that offsets this was set by simulation.
_COX_SHARE, _MOST_COX_SHARE = 4, 0.35


def without_clear_shrinkage(
    regression: Regression,
    X: np.ndarray,
    fit: Fit,
    factors: list[Factor],
    repeats: np.ndarray,
    measures_noise: bool,
) -> Fit:
    """The fit again, with little or no penalty on the features that stand clear of the noise.

    One Newton step undoes only part of a large shrinkage, and leaks the rest to other features.
    """
    if fit.lam == 0:
        return fit
    options, p, n = regression.options, regression.n_features, loss_terms.count_of_rows(regression)
    at_fit = expand(regression, X, fit, np.flatnonzero(fit.coef), False)
    step = at_fit.inverse @ (at_fit.columns.plain @ at_fit.gradient)
    dispersion = loss_terms.dispersion(regression, at_fit.terms, at_fit.n_parameters)
    if measures_noise and regression.family._is_of_counts:
        dispersion = np.maximum(dispersion, estimate_dispersion(regression, at_fit, repeats))
    threshold = 2 * np.log(max(p, _LEAST_FEATURES)) * dispersion * np.diag(at_fit.inverse) / n
    is_clear = np.zeros(p, bool)
    is_clear[at_fit.features] = (at_fit.coef - step) ** 2 > threshold
    if options.leader is not None:
        is_clear = np.isin(options.leader, options.leader[is_clear])
    n_observations = (regression.weights > 0).sum() if measures_noise else n
    if not is_clear.any() or 2 * is_clear.sum() > n_observations:
        return fit
    kept = min(_COX_SHARE * at_fit.n_parameters / n, _MOST_COX_SHARE)
    share = np.where(is_clear, kept if regression.family._has_risk_sets else 0, 1)
    weights = np.where(is_clear & np.isinf(options.penalty_weights), 0, options.penalty_weights)
    freed = regression.with_options(
        penalty_weights=(share * weights).astype(regression.dtype),
        ridge=(share * options.ridge).astype(regression.dtype),
    )
    refitted = fit_from(*read_lam(freed, fit.lam), fit)
    is_usable = refitted.status in (CONVERGED, STALLED)
    is_sparse = not is_dense(regression, refitted, factors, measures_noise)
    return refitted if is_usable and is_sparse else fit

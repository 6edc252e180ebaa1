"""`false_discovery_rate`."""

from typing import Any

import numpy as np

from mistjax._designs.columns import centred_squares
from mistjax._inference import loss_terms
from mistjax._inference.penalty_terms import entry_slopes, is_curved
from mistjax._inference.reading import UNCOVERED, fit_as_path, read_fitted
from mistjax._inference.results import FalseDiscoveryRate
from mistjax._inference.weighting import Weighting, weigh
from mistjax._inputs.lams import read_lams
from mistjax._inputs.regression import Regression
from mistjax._jax.numerics import safe_divide
from mistjax._results.batches import require_alike
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.fit import Fit
from mistjax._running.precision import entry_point
from mistjax._selection.choice import is_void
from mistjax._starts import fit_from
from mistjax._status import FEATURE_LIMIT, INVALID_INPUT
from mistjax._traits import Scope, Trait

_ONE_BY_ONE = "It counts features that enter one by one. Use mj.stability_selection."
_SCOPE = Scope("false_discovery_rate", but=UNCOVERED | {Trait.GROUPS: _ONE_BY_ONE})
_RELAXED = 1e-3  # a deviance that is this share below the solution's own is no rounding error


@entry_point
def false_discovery_rate(
    path: Fit | CrossValidation, X: Any, y: Any, *, weighting: Weighting = None, **given: Any
) -> FalseDiscoveryRate:
    """The estimated share of noise among the selected features, for each λ.

    A noise feature enters when its gradient, which is nearly normal, passes the penalty's slope at
    0. The sum of those chances, over the number selected, is the marginal false discovery rate
    (Breheny, 2019; Miller and Breheny, 2019). Noise means independent of the response: a feature
    that only correlates with a cause is not counted. It is not traceable.

    Args:
        path: A path or one fit, without groups, of any family but multinomial, multigaussian,
            ordinal and AFT. A cross-validation stands for its path. A relaxed fit has the rate of
            the penalized fit that selected its features.
        X: The rows that it was fitted on, and all the columns that were ever candidates.
        y: Their response.
        weighting: As for `infer`.
        **given: The fit's `sample_weight` and `offset`, and its `family` or `penalty` if that is
            your own.

    Raises:
        ValueError: For a path that the theory does not cover, with the reason.

    >>> X, y, truth = mj.simulate.linear(seed=0)
    >>> rates = mj.false_discovery_rate(mj.fit_path(X, y), X, y)
    >>> bool(rates.select(0.1).support[truth != 0].all())
    True
    """
    from scipy.special import ndtr

    path = path.path if isinstance(path, CrossValidation) else path
    if isinstance(path, Fit) and path.lam.ndim > 1:
        raise ValueError("false_discovery_rate needs one path. Index the batch first.")
    regression, path = read_fitted(_SCOPE, path, X, y, given)
    path, options = path if path.lam.ndim else fit_as_path(path), regression.options
    regression, unit, _ = weigh(regression, given.get("sample_weight"), weighting)
    is_candidate = _candidates(regression)
    if not path.lam.any() and np.isinf(options.penalty_weights).any():
        raise ValueError(
            "A refit does not keep the lam that selected its features, on which the rate depends. "
            "Pass the path that it was made from."
        )
    options_read = "family", "penalty", "l1_ratio", "penalty_weights", "ridge", "lower", "upper"
    require_alike(path, options_read)
    scaled = path._replace(n_obs=path.n_obs / unit, deviance=path.deviance / unit)
    selecting = _unrelaxed(regression, scaled)

    n_parameters = path.n_nonzero + options.fit_intercept
    variance = _gradient_variance(regression, selecting, n_parameters)
    sd = np.sqrt(_despite_overfitting(selecting, variance) if is_curved(options) else variance)
    slopes = entry_slopes(options, path._settings.spread[0], path.lam.astype(regression.dtype))
    bounds: Any = options.lower, options.upper
    sides = 2 if options.lower is None else (bounds[0] < 0) * 1 + (bounds[1] > 0)
    chances = np.where(is_candidate & (sd > 0), sides * ndtr(-safe_divide(slopes, sd)), 0)

    n_selected = (path.support & is_candidate).sum(axis=1)
    has_no_rate = is_void(selecting.status)
    has_no_rate |= n_parameters >= loss_terms.count_of_rows(regression)
    n_false = np.where(has_no_rate, n_selected, np.minimum(chances.sum(axis=1), n_selected))
    rate = np.where(has_no_rate, 1, safe_divide(n_false, n_selected))
    estimates: Any = np.array([rate, n_false], regression.dtype)
    return FalseDiscoveryRate(estimates[0], estimates[1], n_selected, path)


def _candidates(regression: Regression) -> np.ndarray:
    """The features that the penalty selects among."""
    options = regression.options
    is_candidate = np.isfinite(options.penalty_weights) & (options.penalty_weights > 0)
    if options.l1_ratio == 0 or not is_candidate.any():
        raise ValueError("This penalty selects no features, so there are no discoveries to count.")
    return is_candidate


def _unrelaxed(regression: Regression, path: Fit) -> Fit:
    """The penalized fits behind relaxed ones, whose residuals are too small to judge noise by.

    A fit does not say whether it is relaxed. But solving from it tells: any other stays in place.
    """
    places = np.flatnonzero(~np.isin(path.status, (INVALID_INPUT, FEATURE_LIMIT)))
    if not len(places):
        return path
    given = path[places]
    solved = fit_from(*read_lams(regression, given.lam), given)
    is_relaxed = solved._is_solved & (given.deviance < (1 - _RELAXED) * solved.deviance)

    def merged(name: str) -> np.ndarray:
        values = getattr(path, name).copy()
        values[places[is_relaxed]] = getattr(solved, name)[is_relaxed]
        return values

    # The coefficients are narrowed with the intercept, so that a column's large mean costs no digits.
    solved = solved._narrowed() if path.coef.dtype != solved.coef.dtype else solved
    names = "coef", "intercept", "_intercept_rest", "deviance", "status"
    return path._replace(**{name: merged(name) for name in names})


def _despite_overfitting(path: Fit, variance: np.ndarray) -> np.ndarray:
    """A concave penalty fits the noise that it lets in at full size, and the variance then seems
    small. So beyond the extended BIC's choice it is not allowed to fall.
    """
    is_sparse = path._is_solved & (2 * path.n_nonzero < path.n_obs)
    best = np.where(is_sparse, path._criterion("ebic", path.n_nonzero), np.inf).argmin()
    is_beyond = (path.lam < path.lam[best])[:, None]
    return np.where(is_beyond, np.maximum(variance, variance[best]), variance)


def _gradient_variance(regression: Regression, path: Fit, n_parameters: Any) -> np.ndarray:
    """Of the loss's gradient in each feature, were that feature noise, as (λ, features)."""
    eta = path._linear_predictor(regression.X, regression.offset)
    terms = loss_terms.terms_at(regression, eta)
    dispersion = loss_terms.dispersion(regression, terms, n_parameters)
    rows = dispersion[:, None] * terms.information / loss_terms.count_of_rows(regression)
    share: Any = regression.weights / regression.weights.sum(dtype=float)
    return centred_squares(regression.X, regression.origin, regression.is_centered * share, rows)

"""The unpenalized fit on a fit's features, and the relaxed lasso that blends the two."""

from typing import Any, Unpack

import jax
import numpy as np

from mistjax._fit import Keywords
from mistjax._inputs.lams import read_coefficients, read_lam
from mistjax._inputs.read import read_as_fitted
from mistjax._inputs.regression import Regression
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_plain, to_numpy
from mistjax._pilot import with_estimates
from mistjax._results.batches import require_alike
from mistjax._results.cross_validation import CrossValidation, best_if_validated
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.fit import Fit
from mistjax._running.fitting import fit_lams, map_fits
from mistjax._running.loading import load
from mistjax._running.precision import entry_point
from mistjax._running.progress import Progress
from mistjax._selection import columns
from mistjax._selection.scores import total_deviance
from mistjax._status import CONVERGED, FEATURE_LIMIT
from mistjax._traits import Scope, Trait

_WORTH_COPYING = 2**14  # entries of X, from which the used columns are fitted alone


@entry_point
def refit(fit: Fit | CrossValidation, X: Any, y: Any, **options: Unpack[Keywords]) -> Fit:
    """The unpenalized fit on the features that `fit` selected; for a path, at each λ.

    Args:
        fit: A fit, a path, or a cross-validation for its best fit. Its family, intercept and bounds
            are kept unless others are given.
        X: As for `fit`, with the same columns.
        y: As for `fit`.
        **options: The keywords of `fit`. Those that describe the data, such as `sample_weight` and
            `offset`, must be given again, and it warns if the fit had one that is left out.
    """
    fit = best_if_validated(fit)
    if fit.lam.ndim > 1:
        raise ValueError("refit needs one fit or one path. For a batch of paths, use jax.vmap.")
    kept = *["family"] * (not fit.family._free), "lower", "upper"
    checks = require_alike(fit, [name for name in kept if name not in options])
    scope = Scope("refit", [Trait.FREE_PARAMETERS])
    regression = read_as_fitted(scope, fit, X, y, {"penalty": "lasso"} | options)
    fit._settings.warn_of_left_out(options.get("sample_weight"), options.get("offset"))
    regression = load(regression.checked(checks))
    read_coefficients(regression, fit, "fit")
    support = to_numpy(fit.support) if is_plain(fit) else fit.support
    result = on_supports(_with_estimates_on(regression, support), support)
    warn_unless_converged(result, "The refit")
    return result


def _with_estimates_on(regression: Regression, support: Any) -> Regression:
    """For a family given anew. One fit's own features estimate it, and a path's the usual pilot."""
    if support.ndim > 1:
        return with_estimates(regression)
    weights = xp.where(support, 1, np.inf).astype(regression.dtype)
    selected = with_estimates(regression.with_options(penalty_weights=weights), np.zeros(1))
    return regression._replace(family=selected.family)


def on_supports(regression: Regression, support: Any) -> Fit:
    """`support` is (features,) or (λ, features)."""
    regression, lams = read_lam(regression, 0.0)
    whole = regression.as_lasso()
    is_on_host, regression, places = is_plain((whole, support)), whole, None
    used, p = np.arange(0), whole.n_features
    if is_on_host and isinstance(whole.X, np.ndarray) and whole.X.size > _WORTH_COPYING:
        used = np.flatnonzero(support.reshape(-1, p).any(axis=0))
    is_restricted = 0 < len(used) < p // 2
    if is_restricted:
        regression, support = load(columns.restricted(whole, used)), support[..., used]
    if is_on_host and support.ndim == 2:
        support, places = np.unique(support, axis=0, return_inverse=True)

    def on_support(support: Any) -> Fit:
        weights = xp.where(support, 1, np.inf).astype(regression.dtype)
        return fit_lams(regression.with_options(penalty_weights=weights), lams)

    if support.ndim == 1:
        result = on_support(support)
    else:
        result = map_fits(on_support, (support,), regression, lams, Progress())
    result = result if places is None else result[places]
    return columns.widened(result, used, whole) if is_restricted else result


def relaxed(regression: Regression, path: Fit, gammas: Any) -> list[Fit]:
    """γ·path + (1 − γ)·refit for each γ. With as many features as rows, there is no refit."""
    n_terms = path.n_nonzero + regression.options.fit_intercept
    is_too_large = n_terms >= (regression.weights > 0).sum()
    refits = on_supports(regression, path.support & ~is_too_large[:, None])
    refit_status = xp.where(is_too_large, FEATURE_LIMIT, refits.status)
    penalty = path.objective - path.deviance / (2 * path.n_obs)

    def blend(gamma: Any) -> Fit:
        terms = [(fit.coef, fit.intercept, fit._intercept_rest) for fit in (path, refits)]
        coef, intercept, rest = jax.tree.map(lambda a, b: gamma * a + (1 - gamma) * b, *terms)
        heeds_refit = (gamma < 1) & path._is_solved & (refit_status != CONVERGED)
        fit = path._replace(
            coef=coef,
            intercept=intercept,
            _intercept_rest=rest,
            status=xp.where(heeds_refit, refit_status, path.status),
            kkt=xp.where(gamma < 1, xp.maximum(path.kkt, refits.kkt), path.kkt),
            runaway=path.runaway | (refits.runaway & (gamma < 1)),
        )
        deviance = total_deviance(regression, fit)
        return fit._replace(deviance=deviance, objective=deviance / (2 * path.n_obs) + penalty)

    return [blend(gamma) for gamma in gammas]

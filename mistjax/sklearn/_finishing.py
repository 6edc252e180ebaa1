"""The last step of an estimator's fit: polishing it, or relaxing it."""

from typing import Any

import jax
import numpy as np

from mistjax._inputs.checks import Checks
from mistjax._inputs.lams import read_lam
from mistjax._inputs.options import read_share
from mistjax._inputs.read import read_regression
from mistjax._pilot import with_estimates
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.fit import Fit
from mistjax._running.loading import load
from mistjax._running.precision import entry_point
from mistjax._running.select import is_polished
from mistjax._selection.refitting import relaxed
from mistjax._selection.search import RELAX, with_setting
from mistjax._starts import fit_from
from mistjax._status import FEATURE_LIMIT


@entry_point
def polish(X: Any, y: Any, best: Fit, chosen: dict[str, Any], options: dict[str, Any]) -> Fit:
    """A path's fit, with the digits that `mj.fit` would give it.

    scikit-learn requires weights and repeated rows to agree to 1e-7, which is beyond a path.
    """
    setting = dict(chosen)
    is_blend = setting.pop("relax", 1) < 1  # which solves no problem that could be solved better
    if (
        is_blend
        or not best.converged
        or options["tol"] is not None
        or options["solver"] is not None
    ):
        return best
    regression, lams = read_lam(with_setting(read_regression(X, y, **options), setting), best.lam)
    if not is_polished(regression, lams):
        return best
    result = fit_from(with_estimates(regression, lams.values), lams, best)
    return result._replace(n_iter=result.n_iter + best.n_iter) if result.converged else best


@entry_point
def relax_one(X: Any, y: Any, fit: Fit, gamma: Any, options: dict[str, Any]) -> Fit:
    """γ·fit + (1 − γ)·refit."""
    if gamma is True:
        raise ValueError(
            "relax must be a number from 0 to 1. To search for it, use a CV estimator."
        )
    regression = with_estimates(load(read_regression(X, y, **options)), fit.lam)
    RELAX.require(regression.traits)
    gamma = read_share(Checks(), "relax", gamma, regression.dtype)
    path = jax.tree.map(lambda leaf: leaf[None], fit)
    result = relaxed(regression, path, np.reshape(gamma, 1))[0][0]
    if result.status == FEATURE_LIMIT:
        raise ValueError(
            f"relax needs fewer features than rows, but {int(fit.n_nonzero)} are selected. "
            "Use a larger lam."
        )
    if result.status != fit.status:
        warn_unless_converged(result, "The relaxed fit")
    return result

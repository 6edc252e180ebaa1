"""Estimators that begin from another fit."""

from collections.abc import Sequence
from typing import Any, Unpack

import jax
import numpy as np
from jax.typing import ArrayLike

from mistjax._fit import Init, Keywords
from mistjax._inputs.checks import Checks, as_scalar, look_up
from mistjax._inputs.lams import read_coefficients, read_lam, read_lams, read_one_or_many
from mistjax._inputs.read import read_regression
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.arrays import xp
from mistjax._jax.numerics import safe_sqrt
from mistjax._pilot import with_estimates
from mistjax._results import degrees_of_freedom
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.fit import Criterion, Fit
from mistjax._running.fitting import fit_lams
from mistjax._running.loading import load
from mistjax._running.precision import entry_point
from mistjax._selection.spread import column_spread
from mistjax._starts import fit_one_step, maximum_likelihood, with_init
from mistjax._traits import Scope, Trait


@entry_point
def one_step(X: Any, y: Any, lam: Any, **options: Unpack[Keywords]) -> Fit:
    """Zou and Li's one-step estimator: a lasso with weights p′(|β̂|), from the MLE β̂.

    The loss is replaced by its second-order expansion at β̂. `kkt` and `status` certify that
    weighted lasso, while `objective` is the full penalized one, for comparison with `fit`.

    Args:
        X: As for `fit`, with more rows than features.
        y: As for `fit`.
        lam: One λ, or several for a path.
        **options: The keywords of `fit`, such as `penalty="scad"`.

    Raises:
        ValueError: If no MLE exists.
    """
    regression, lams = read_one_or_many(load(read_regression(X, y, **options)), lam)
    regression, mle = maximum_likelihood(with_estimates(regression, lams.values))
    result = fit_one_step(regression, lams, mle)
    warn_unless_converged(result)
    return result


@entry_point
def multistart(
    X: Any,
    y: Any,
    lam: ArrayLike,
    inits: Sequence[Init] = (None, "mle", "one_step"),
    **options: Unpack[Keywords],
) -> Fit:
    """Fit from several starts in one batch, and return the converged fit of lowest objective.

    Args:
        X: As for `fit`.
        y: As for `fit`.
        lam: One λ.
        inits: Anything that `fit` takes as `init`; None is zero.
        **options: The other keywords of `fit`.
    """
    if isinstance(inits, str) or not len(inits):
        raise ValueError("inits must be a list of one or more starts.")
    regression, lams = read_lam(load(read_regression(X, y, **options)), lam)
    regression, starts = with_estimates(regression, lams.values), []
    for init in inits:
        init = np.zeros(regression.coef_shape) if init is None else init
        regression, started = with_init(regression, lams, init)
        starts.append(started.starts)
    stacked = jax.tree.map(lambda *parts: xp.concatenate(parts), *starts)
    lams = Lams(xp.repeat(lams.values, len(starts)), len(starts), starts=stacked)
    fits = fit_lams(regression, lams)
    best = fits[xp.lexsort((fits.objective, ~fits._is_solved))[0]]
    warn_unless_converged(best)
    return best


@entry_point
def adaptive_lasso(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    gamma: ArrayLike = 1.0,
    pilot: Any = None,
    **options: Unpack[Keywords],
) -> Fit:
    """The adaptive lasso, or with `ridge` the adaptive elastic net: weights |β̂|^−γ from a pilot.

    β̂ is taken in the penalty's units, so on standardized columns by default. Features that the
    pilot sets to 0 stay out. Given `penalty_weights` multiply the adaptive ones.

    Args:
        X: As for `fit`.
        y: As for `fit`.
        lam: One λ, several, or None for the default path.
        gamma: γ > 0.
        pilot: A fit, coefficients, "mle", or one λ at which to fit. By default it is the fit
            that BIC picks from a path with the same options; EBIC if p ≥ n.
        **options: The other keywords of `fit`.
    """
    regression = load(read_regression(X, y, **options))
    Scope("adaptive_lasso", [Trait.FREE_PARAMETERS]).require(regression.traits)
    regression = with_estimates(regression, read_one_or_many(regression, lam)[1].values)
    checks, power = Checks(), as_scalar("gamma", gamma, regression.dtype)
    checks.require((power > 0) & (power < np.inf), "gamma must be positive", power)
    if pilot is None:
        path = fit_lams(*read_lams(regression, None))
        name: Criterion = "bic" if regression.n_rows > regression.n_features else "ebic"
        pilot = path._lowest(path._criterion(name, degrees_of_freedom.on_rows(path, regression)))
    elif isinstance(pilot, str):
        look_up("pilot", pilot, {"mle": None})
        regression, pilot = maximum_likelihood(regression)
    elif not isinstance(pilot, Fit) and np.ndim(pilot) == 0:
        regression, at_pilot = read_lam(regression, pilot)
        pilot = fit_lams(regression, at_pilot)
        warn_unless_converged(pilot, "The pilot")
    slopes = read_coefficients(regression, pilot, "pilot").slopes
    if len(slopes) != 1:
        raise ValueError("pilot must be one fit, not a path.")
    checks.finite("pilot", slopes[0], "feature")
    weights = _adaptive_weights(regression, slopes[0], power)
    regression = regression.checked(checks).with_options(penalty_weights=weights)
    result = fit_lams(*read_one_or_many(regression, lam))
    warn_unless_converged(result)
    return result


def _adaptive_weights(regression: Regression, slopes: Any, gamma: Any) -> Any:
    options = regression.options
    if options.standardize:
        slopes = slopes * column_spread(regression)[:, None]
    squares, leader = (slopes**2).sum(axis=1), options.leader
    if leader is not None:
        squares = xp.segment_sum(squares, leader, len(leader))[leader]
    size, given = safe_sqrt(squares), options.penalty_weights
    is_kept = (size > 0) & xp.isfinite(given)
    weights = xp.where(is_kept, given, 1) * xp.where(is_kept, size, 1) ** -gamma
    return xp.where(given == 0, 0, xp.where(is_kept, weights, np.inf)).astype(regression.dtype)

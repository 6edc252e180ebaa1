"""Predicting for a missing value, or a level that a fit never saw, by the training rows' mean."""

from typing import Any, TypeVar

import numpy as np

from mistjax._designs.columns import column_means
from mistjax._inputs import missing
from mistjax._inputs.checks import as_array
from mistjax._inputs.regression import Regression
from mistjax._inputs.tables import Features
from mistjax._jax.arrays import xp
from mistjax._jax.host import constant, is_plain

Result = TypeVar("Result", bound=Any)


def with_means(fit: Result, regression: Regression) -> Result:
    """A fit that centres its columns has each level's share as its centre. Any other is given it.

    So is one that fills missing values, since a centre has no derivative.
    """
    if regression.missing is None and (regression.encoding is None or regression.is_centered):
        return fit
    weights = regression.weights
    shares = weights.astype(float) if is_plain(regression) else weights
    means = column_means(regression.X, shares / shares.sum())
    means = (means if regression.missing else constant(means)).astype(weights.dtype)
    means = xp.broadcast_to(means, (*fit.lam.shape, len(means)))
    return fit._replace(_settings=fit._settings._replace(means=means))


def mean_effects(fit: Any, slopes: Any, unseen: dict[int, np.ndarray]) -> Any:
    """What the unseen levels add to η, as (fits, rows, classes)."""
    settings, owners = fit._settings, fit._encoding.owners
    shares = settings.means
    if shares is None and not settings.fit_intercept and fit.family._is_rowwise:
        raise ValueError(
            "unseen='average' needs the levels' shares of the training rows, which this saved model "
            "without an intercept lacks. Fit it again."
        )
    shares = settings.center if shares is None else shares
    effects = 0
    for column, rows in unseen.items():
        own = np.flatnonzero(owners == column)
        mean = (shares[..., own].reshape(len(slopes), -1, 1) * slopes[:, own]).sum(axis=1)
        effects = effects + rows[None, :, None] * mean[:, None]
    return effects


def effects_of_own_means(fit: Any, features: Features) -> Any:
    """What η gains in a batch, whose members need not have the means that filled X."""
    means = as_array(fit._settings.means)
    changes = means - means[(slice(1),) * fit.lam.ndim]
    if not (fit.lam.ndim and xp.may_hold(changes != 0)):
        return 0
    changes, zero = changes[..., None] if fit.family.has_columns else changes, 0 * fit.intercept
    fit = fit._replace(coef=as_array(fit.coef) * changes, intercept=zero, _intercept_rest=zero)
    return fit._linear_predictor(missing.as_matrix(features.values, features.gaps))

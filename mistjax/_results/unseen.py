"""Predicting for a level that a fit never saw, by the mean effect of the training rows' levels."""

from typing import Any, TypeVar

import numpy as np

from mistjax._designs.columns import column_means
from mistjax._inputs.regression import Regression
from mistjax._jax.arrays import xp
from mistjax._jax.host import constant

Result = TypeVar("Result", bound=Any)


def with_level_shares(fit: Result, regression: Regression) -> Result:
    """A fit that centres its columns has each level's share as its centre. Any other is given it."""
    if regression.encoding is None or regression.is_centered:
        return fit
    weights = regression.weights / regression.weights.sum()
    means = constant(column_means(regression.X, weights))
    shape = (*fit.lam.shape, len(means))
    shares = xp.broadcast_to(means.astype(weights.dtype), shape)
    return fit._replace(_settings=fit._settings._replace(level_shares=shares))


def mean_effects(fit: Any, slopes: Any, unseen: dict[int, np.ndarray]) -> Any:
    """What the unseen levels add to η, as (fits, rows, classes)."""
    settings, owners = fit._settings, fit._encoding.owners
    shares = settings.level_shares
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

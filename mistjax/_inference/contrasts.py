"""A factor's levels add up to the intercept, so only their differences can be estimated."""

import numpy as np

from mistjax._inputs.regression import Regression
from mistjax._results.fit import Fit


def level_sets(regression: Regression) -> list[np.ndarray]:
    """The features of each factor that needs a reference level, which is the first of them."""
    encoding = regression.encoding
    has_intercept = (
        regression.options.fit_intercept or regression.family.response_kind == "survival"
    )
    if encoding is None or not has_intercept:
        return []
    owners = encoding.owners
    return [np.flatnonzero(owners == owner) for owner in np.flatnonzero(np.bincount(owners) > 1)]


def against_references(fit: Fit, factors: list[np.ndarray]) -> Fit:
    """The same predictions, with a coefficient of 0 for each reference level."""
    coef, intercept = fit.coef.copy(), fit.intercept
    for levels in factors:
        intercept = intercept + coef[levels[0]]
        coef[levels] -= coef[levels[0]]
    return fit._replace(coef=coef, intercept=intercept)

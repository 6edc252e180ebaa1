"""Pearson's dispersion of counts, whose families suppose that it is 1."""

import numpy as np

from mistjax._inference import loss_terms
from mistjax._inference.expansion import Expansion
from mistjax._inputs.regression import Regression
from mistjax._jax.numerics import safe_divide
from mistjax._status import warn_of_input

_HARMLESS = 1.25  # up to this dispersion, 95% intervals still cover 92%
_CHANCE = 1e-3  # of a warning, were the family's variance right


def estimate_dispersion(regression: Regression, expansion: Expansion, repeats: np.ndarray) -> float:
    statistic, freedom = _pearson(regression, expansion, repeats)
    if freedom < 0.5:
        raise ValueError(
            "dispersion='estimate' needs more rows than coefficients: this fit leaves no residuals."
        )
    return statistic / freedom


def warn_of_overdispersion(
    regression: Regression, expansion: Expansion, repeats: np.ndarray
) -> None:
    from scipy.special import chdtrc

    statistic, freedom = _pearson(regression, expansion, repeats)
    is_one_trial = regression.family.response_kind == "binary" and _is_binary(regression)
    if freedom < 0.5 or statistic <= _HARMLESS * freedom:
        return
    if is_one_trial and np.allclose(repeats, regression.weights):
        return  # its mean fixes its variance
    # Small counts spread the statistic more than a χ², so it is matched to a scaled one.
    total = loss_terms.count_of_rows(regression)
    information = safe_divide(total * expansion.terms.information[0], repeats)
    kurtosis = 1 / np.maximum(information, 1 / repeats.sum())
    scale = 1 + repeats @ kurtosis / (2 * repeats.sum())
    if chdtrc(freedom / scale, statistic / scale) < _CHANCE:
        ratio = statistic / freedom
        warn_of_input(
            f"The counts are overdispersed: Pearson's dispersion is {ratio:.3g}, where the family "
            f"supposes 1, so the errors should be about {np.sqrt(ratio):.2g} times as large. Pass "
            "dispersion='estimate' or sandwich=True."
        )


def _is_binary(regression: Regression) -> bool:
    return bool(np.isin(regression.y[regression.weights > 0], (0, 1)).all())


def _pearson(
    regression: Regression, expansion: Expansion, repeats: np.ndarray
) -> tuple[float, float]:
    """The statistic, and its degrees of freedom."""
    mean = safe_divide(expansion.terms.gradient**2, expansion.terms.information).sum()
    statistic = mean * loss_terms.count_of_rows(regression)
    return float(statistic), float(repeats.sum() - expansion.n_parameters)

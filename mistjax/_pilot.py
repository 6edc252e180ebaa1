"""Parameters of a family that pilot fits estimate: a quantile's bandwidth, and a dispersion.

Each is estimated once and then held, so that every λ and every fold has the same loss.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from mistjax._families import dispersion
from mistjax._families.base import Family
from mistjax._families.glm import NegativeBinomial
from mistjax._families.quantile import Quantile
from mistjax._inputs.regression import DEFAULT_TOL, Lams, Regression
from mistjax._jax import padding
from mistjax._jax.arrays import xp
from mistjax._jax.host import constant, is_plain
from mistjax._jax.numerics import safe_divide
from mistjax._jax.programs import compiled
from mistjax._running.fitting import fit_lams
from mistjax._running.loading import load
from mistjax._starts import with_default_solver

# The rows for each feature that noise brings into a pilot. Fewer rows make the estimate smaller,
# which only slows a quantile's fit, but misstates a dispersion.
_BANDWIDTH_ROWS, _DISPERSION_ROWS = 5, 20
_MOST_NOISE_FEATURES = 200  # so that a pilot on large data stays cheap
_BANDWIDTHS_PER_SCALE = 20  # on normal errors, smoothing then widens their spread by 0.06%
_BANDWIDTH_ROUNDS = 5  # each divides the scale by 20 or more, while the signal dominates it
_DISPERSION_ROUNDS = 25  # as in glm.nb
_RESOLVED = 0.4  # the power of the dtype's epsilon below which a change is lost in a fit's error
_WHOLE = 1e-3  # how far rounding may take a ratio of weights from a whole number
_MEDIAN_SCORE_SD = 0.5  # the slope of the median's pinball loss is ±1/2


def with_estimates(regression: Regression, lams: Any = None) -> Regression:
    """With the parameter that its family leaves open, if any. `lams` are the λ to be fitted."""
    family = regression.family
    if isinstance(family, Quantile) and family.bandwidth is None:
        return regression._replace(family=family._replace(bandwidth=_bandwidth(regression)))
    if isinstance(family, NegativeBinomial) and family.dispersion is None:
        estimate = _dispersion(regression, False if lams is None else (lams == 0).any())
        return regression._replace(family=family._replace(dispersion=estimate))
    return regression


def _bandwidth(regression: Regression) -> Any:
    """A share of the median absolute residual of a median regression."""
    dtype, y, weights = regression.dtype, regression.y, regression.weights
    if regression.offset is not None:
        y = y - regression.offset[:, 0].astype(y.dtype)
    deviations = xp.asarray(y - _median(y, weights), dtype)
    # Many rows may have one value, as when most of y is 0. They would take the scale to 0.
    weights = xp.where(deviations == 0, 0, weights)
    spread = xp.where(weights.sum() > 0, _median(abs(deviations), weights), 1)
    least = float(np.finfo(dtype).eps) ** _RESOLVED * spread
    lam = _MEDIAN_SCORE_SD * _threshold(regression, _BANDWIDTH_ROWS)

    def refine(bandwidth: Any) -> Any:
        eta, is_overfitted = _fit_pilot(regression, Quantile(dtype.type(0.5), bandwidth), lam)
        scale = _median(abs(regression.y.astype(eta.dtype) - eta), weights).astype(dtype)
        found = xp.maximum(scale / _BANDWIDTHS_PER_SCALE, least)
        return xp.where(is_overfitted | (weights.sum() == 0), bandwidth, found)

    first = (spread / _BANDWIDTHS_PER_SCALE).astype(dtype)
    return _settle(regression, refine, first, _BANDWIDTH_ROUNDS, 0.5)


def _dispersion(regression: Regression, is_unpenalized: Any) -> Any:
    """As glm.nb does it, the coefficients and the dispersion take turns."""
    dtype, is_on_host = regression.dtype, is_plain((regression, is_unpenalized))
    n = regression.n_rows
    size = padding.padded_size(n, 128) if is_on_host else n
    y, share = regression.y.astype(dtype), regression.weights / regression.weights.sum()
    threshold = xp.where(is_unpenalized, 0, _threshold(regression, _DISPERSION_ROWS))

    def likeliest(eta: Any) -> tuple[Any, Any]:
        """The dispersion, and the standard deviation of a row's gradient under it."""
        mean = xp.exp(xp.where(share > 0, eta, 0)).astype(dtype)
        alpha: Any = _likeliest(*(padding.pad(x, size) for x in (y, mean, share)))
        alpha = np.asarray(alpha) if is_on_host else alpha
        return alpha, xp.sqrt(share @ (mean / (1 + alpha * mean)))

    def refine(estimates: Any) -> Any:
        alpha, sd = estimates
        eta, is_overfitted = _fit_pilot(regression, NegativeBinomial(alpha), sd * threshold)
        is_kept = is_overfitted & ~xp.asarray(is_unpenalized)
        return xp.where(is_kept, estimates, xp.stack(likeliest(eta)))

    # The first α is 1, whose gradients have a standard deviation of at most 1.
    level = share @ y
    first = xp.stack([xp.ones_like(level), xp.sqrt(level / (1 + level))])
    tolerance = np.finfo(dtype).eps ** _RESOLVED
    inputs = regression, is_unpenalized
    return _settle(inputs, refine, first, _DISPERSION_ROUNDS, tolerance)[0, ...]


_likeliest = compiled(dispersion.likeliest)


def _threshold(regression: Regression, rows_per_feature: int) -> Any:
    """The pilot's λ, for gradients of standard deviation 1. It is 0 where rows are plentiful."""
    weights, penalty_weights = regression.weights, _pilot_weights(regression)
    n = _count_rows(weights)
    p = ((penalty_weights > 0) & (penalty_weights < np.inf)).sum(dtype=weights.dtype)
    admitted = xp.minimum(n / rows_per_feature, _MOST_NOISE_FEATURES)
    return (noise_threshold(admitted, p) / xp.sqrt(n)).astype(weights.dtype)


def noise_threshold(admitted: Any, p: Any) -> Any:
    """In standard errors: the one that lets in so many of p features that are all noise, or else 0."""
    return abs(xp.special.ndtri(safe_divide(admitted, xp.maximum(p, admitted)) / 2))


def _count_rows(weights: Any) -> Any:
    """Whole multiples of the least weight are repeats. Others have Kish's effective count.

    Neither depends on the weights' scale, which for a survey's is a whole population.
    """
    fixed = constant(weights)
    repeats = fixed / xp.where(fixed > 0, fixed, np.inf).min()
    are_whole = (abs(repeats - xp.round(repeats)) < _WHOLE).all()
    shares = weights / weights.sum()
    return xp.where(are_whole, xp.round(repeats).sum(), 1 / (shares @ shares))


def _pilot_weights(regression: Regression) -> Any:
    if regression.options.matrix is not None:
        return np.ones(regression.n_features, regression.dtype)
    given = constant(regression.options.penalty_weights)
    return xp.where((given > 0) & (given < np.inf), 1, given)


def _fit_pilot(regression: Regression, family: Family, lam: Any) -> tuple[Any, Any]:
    """η of a standardized lasso, and whether it has a feature for every second row.

    It keeps the bounds, and the features that are unpenalized or held at 0.
    """
    dtype, weights = regression.dtype, _pilot_weights(regression)
    pilot = with_default_solver(regression).as_lasso(penalty_weights=weights, standardize=True)
    pilot = load(pilot._replace(family=family, tol=np.asarray(DEFAULT_TOL, dtype)))
    fit = fit_lams(pilot, Lams(lam.astype(dtype)[None], 1, is_single=True))
    eta = fit._linear_predictor(pilot.X, pilot.offset)
    return eta, 2 * fit.n_nonzero > (pilot.weights > 0).sum()


def _settle(inputs: Any, refine: Callable[..., Any], value: Any, n_rounds: int, tol: float) -> Any:
    """Repeat `refine`, which reads `inputs`, until it changes the value by less than a share of it."""

    def advance(value: Any) -> tuple[Any, Any]:
        refined = refine(value)
        return refined, ~(abs(refined - value) > float(tol) * value).any()

    if is_plain(inputs):
        for _ in range(n_rounds):
            value, is_settled = advance(value)
            if is_settled:
                break
        return value

    def unless_settled(state: tuple[Any, Any], _: None) -> tuple[Any, None]:
        return lax.cond(state[1], lambda _: state, advance, state[0]), None

    return lax.scan(unless_settled, (value, jnp.bool_(False)), length=n_rounds)[0][0]


def _median(values: Any, weights: Any) -> Any:
    """The least value that has half of the weight at or below it."""
    order = xp.argsort(constant(values))
    below = xp.cumsum(xp.rows(constant(weights), order))
    # An even number of equal weights reaches a half exactly, which rounding must not decide.
    return xp.rows(values, xp.rows(order, (below >= 0.49999 * below[-1]).argmax()))

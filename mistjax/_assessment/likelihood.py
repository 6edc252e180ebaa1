"""`log_likelihood`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, gammaln
from jax.typing import ArrayLike

from mistjax._assessment.residuals import pearson
from mistjax._assessment.rows import Prediction, Rows, counted, evaluate, mean_loss, read_fit
from mistjax._families import glm
from mistjax._families.cox import Cox
from mistjax._families.fine_gray import FineGray
from mistjax._families.multigaussian import MultiGaussian
from mistjax._families.multinomial import Multinomial
from mistjax._inputs.checks import as_scalar
from mistjax._jax.numerics import safe_divide
from mistjax._jax.programs import compiled
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.fit import Fit
from mistjax._running.precision import entry_point

_TWEEDIE_TERMS = 96
_NEARLY_POISSON = 1e3  # a 1/α beyond which a difference of log-gammas loses its digits


@entry_point
def log_likelihood(
    fit: Fit | CrossValidation,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    offset: Any = None,
    dispersion: ArrayLike | None = None,
) -> Array:
    """The log-likelihood of these rows, with its constants and without the penalty.

    It is statsmodels' `llf`, and for Cox the log partial likelihood of R's `coxph`. Huber, quantile,
    AFT and a user's own family have none.

    Args:
        fit: As for `assess`. A path gives one value for each λ.
        X: As for `predict`.
        y: As for `assess`.
        sample_weight: How many times each row counts.
        offset: As for `predict`.
        dispersion: φ, which for least squares is the variance. By default it is estimated from these
            rows, as statsmodels does: for least squares the mean squared residual, one for all
            responses; for gamma and Tweedie, Pearson's χ² over the rows less the model's terms,
            or NaN if that leaves none. The other families take none.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> path = mj.fit_path(X, y, [1.0, 0.1])
    >>> int(mj.log_likelihood(path, X, y).argmax())
    1
    """
    fit = read_fit(fit)
    kind = type(fit.family._judged_as)
    if kind not in _CONSTANTS:
        raise ValueError(
            f"fit has the {kind.__name__} family, whose loss is not known as a likelihood. "
            "Use the deviance of mj.assess."
        )
    if dispersion is not None and not fit.family._has_dispersion:
        raise ValueError(
            f"dispersion is for least squares, gamma and Tweedie, not the {kind.__name__} family."
        )
    evaluation = evaluate(fit, X, y, sample_weight, offset)
    rows, dtype = evaluation.rows, evaluation.rows.weights.dtype
    if dispersion is not None:
        dispersion = as_scalar("dispersion", dispersion, dtype)
        is_usable = (dispersion > 0) & (dispersion < math.inf)
        evaluation.checks.require(is_usable, "dispersion must be positive and finite", dispersion)
    rows = rows._replace(y=fit.family.encode(rows.y, dtype))
    return evaluation.for_each_fit(_log_likelihood, rows, dispersion)


@compiled
def _log_likelihood(prediction: Prediction, rows: Rows, dispersion: Any) -> Array:
    prediction, weights = counted(prediction, rows), rows.weights
    if dispersion is None:
        dispersion = _estimate_dispersion(prediction, rows)
    loss = weights.sum() * mean_loss(prediction, rows.y, weights)[0]
    constants = _CONSTANTS[type(prediction.family)](prediction.family, rows, dispersion)
    total = (weights * constants).sum() - loss / dispersion
    return jnp.where(dispersion == 0, jnp.inf, total)  # a perfect fit


def _estimate_dispersion(prediction: Prediction, rows: Rows) -> Any:
    if not prediction.family._has_dispersion:
        return 1.0
    chi_squared, n = (pearson(prediction, rows) ** 2).sum(), rows.weights.sum()
    if prediction.family.is_quadratic:
        return chi_squared / (n * math.prod(rows.y.shape[1:]))
    return jnp.where(n > prediction.n_terms, chi_squared / (n - prediction.n_terms), jnp.nan)


def _gaussian(_: Any, rows: Rows, variance: Array) -> Array:
    return -math.prod(rows.y.shape[1:]) * jnp.log(2 * math.pi * variance) / 2


def _binomial(_: Any, rows: Rows, __: Array) -> Array:
    """For each trial, since the weights count trials."""
    trials, successes = rows.trials, rows.trials * rows.y
    ways = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)
    return safe_divide(ways, trials)


def _negative_binomial(family: Any, rows: Rows, _: Array) -> Array:
    y, size = rows.y, 1 / family.dispersion
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    ways = jnp.where(size > _NEARLY_POISSON, -betaln(size, y + 1) - jnp.log(y + size), ways)
    return ways - y * jnp.log(size)


def _gamma(_: Any, rows: Rows, dispersion: Array) -> Array:
    shape = 1 / dispersion
    return shape * jnp.log(shape) + (shape - 1) * jnp.log(rows.y) - gammaln(shape)


def _tweedie(family: Any, rows: Rows, dispersion: Array) -> Array:
    """y is the sum of a Poisson number of gamma variables, so its density sums over that number.

    The terms form a smooth bell. Where it is wide, every k-th term stands for k of them.
    """
    power, y = family.power, jnp.where(rows.y > 0, rows.y, 1)[:, None]
    shape = (2 - power) / (power - 1)
    peak = jax.lax.stop_gradient(y ** (2 - power) / (dispersion * (2 - power)))
    width = jnp.sqrt(peak * jax.lax.stop_gradient(power - 1))
    stride = jnp.maximum(jnp.floor(width / 2), 1)
    first = jnp.maximum(jnp.round(peak) - stride * (_TWEEDIE_TERMS // 2), 1)
    count = first + stride * jnp.arange(_TWEEDIE_TERMS, dtype=y.dtype)

    log_base = shape * jnp.log(y / (dispersion * (power - 1))) - jnp.log(dispersion * (2 - power))
    log_terms = count * log_base - gammaln(count + 1) - gammaln(count * shape)
    return jnp.where(rows.y > 0, jax.nn.logsumexp(log_terms + jnp.log(stride / y), axis=1), 0)


# What a row's log-density has beside −loss / dispersion, from the family, the rows and the dispersion.
_CONSTANTS: dict[type, Callable[[Any, Rows, Any], Any]] = {
    glm.Gaussian: _gaussian,
    MultiGaussian: _gaussian,
    glm.Binomial: _binomial,
    glm.Probit: _binomial,
    glm.Poisson: lambda _, rows, __: -gammaln(rows.y + 1),
    glm.NegativeBinomial: _negative_binomial,
    glm.Gamma: _gamma,
    glm.Tweedie: _tweedie,
    Multinomial: lambda *_: 0.0,
    Cox: lambda *_: 0.0,
    FineGray: lambda *_: 0.0,
}

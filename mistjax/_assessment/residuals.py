"""`residuals`."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._assessment.rows import Evaluation, Prediction, Rows, evaluate, read_fit
from mistjax._designs.columns import dense_columns
from mistjax._families import glm
from mistjax._families.base import Family
from mistjax._families.multigaussian import MultiGaussian
from mistjax._families.multinomial import Multinomial
from mistjax._inputs.checks import one_of
from mistjax._inputs.matrix import require_finite
from mistjax._jax import padding
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_plain
from mistjax._jax.numerics import safe_divide, safe_sqrt
from mistjax._jax.programs import compiled
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.fit import Fit
from mistjax._running.precision import entry_point

Kind = Literal["deviance", "response", "pearson", "martingale", "schoenfeld"]
_COLUMNS_AT_ONCE = 32

# From a family and η. A multinomial's is that which makes the squares sum to Pearson's χ².
_VARIANCES: dict[type, Callable[[Any, Array], Array]] = {
    glm.Gaussian: lambda _, eta: jnp.ones_like(eta),
    MultiGaussian: lambda _, eta: jnp.ones_like(eta),
    glm.Binomial: lambda family, eta: family.mean(eta) * family.mean(-eta),
    glm.Probit: lambda family, eta: family.mean(eta) * family.mean(-eta),
    Multinomial: lambda family, eta: family.mean(eta),
    glm.Poisson: lambda _, eta: jnp.exp(eta),
    glm.Gamma: lambda _, eta: jnp.exp(2 * eta),
    glm.Tweedie: lambda family, eta: jnp.exp(family.power * eta),
    glm.NegativeBinomial: lambda family, eta: jnp.exp(eta) + family.dispersion * jnp.exp(2 * eta),
}


@entry_point
def residuals(
    fit: Fit | CrossValidation,
    X: Any,
    y: Any,
    *,
    kind: Kind = "deviance",
    sample_weight: Any = None,
    offset: Any = None,
) -> Array:
    """Each row's residual, as R's `residuals` gives it for `glm` and `coxph`. A path gives (λ, rows).

    Args:
        fit: As for `assess`.
        X: As for `predict`.
        y: As for `assess`.
        kind: "deviance" is the signed root of the row's part of the deviance. "response" is y less
            its prediction; for AFT, log(time) − η. "pearson" is that over the root of the variance
            function. "martingale", for Cox, is the row's events less those expected, under the
            baseline hazard of these rows. "schoenfeld", for Cox, is (rows, features): an event's
            row of X less the mean over its risk set, and 0 in other rows. Several classes or
            responses each have a column, except in a multinomial's deviance residual, which has
            no sign.
        sample_weight: One for each row. Its root multiplies deviance and Pearson residuals. For Cox
            it enters the baseline hazard and the risk sets alone.
        offset: As for `predict`.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> fit = mj.fit(X, y, 0.5)
    >>> bool(jnp.isclose((mj.residuals(fit, X, y) ** 2).sum(), fit.deviance))
    True
    """
    fit = read_fit(fit)
    one_of("kind", kind, *get_args(Kind))
    if kind not in (kinds := _kinds_for(fit.family._judged_as)):
        raise ValueError(
            f"kind={kind!r} does not suit the {type(fit.family).__name__} family. "
            f"Use {' or '.join(map(repr, kinds))}."
        )
    evaluation = evaluate(fit, X, y, sample_weight, offset)
    rows = evaluation.rows
    if not fit.family._is_rowwise:
        rows = rows._replace(y=fit.family.encode(rows.y, rows.weights.dtype))
    if kind == "schoenfeld":
        values = _schoenfeld_by_blocks(evaluation._replace(rows=rows))
    else:
        values = evaluation.for_each_fit(kinds[kind], rows)
    return values[(slice(None),) * fit.lam.ndim + (slice(evaluation.n_rows),)]


def _kinds_for(family: Family) -> dict[str, Callable[..., Array]]:
    if family._is_function:
        raise ValueError(
            "fit has a loss function as its family, which has no mean and so no residuals. "
            "Write it as a subclass of mj.Family."
        )
    if family._has_risk_sets:
        return {"deviance": _cox_deviance, "martingale": _martingale, "schoenfeld": _schoenfeld}
    if not family._is_rowwise:
        return {"response": _of_log_time}
    kinds: dict[str, Callable[..., Array]] = {"deviance": _deviance, "response": _response}
    return kinds | {"pearson": _pearson} if type(family) in _VARIANCES else kinds


@compiled
def _response(prediction: Prediction, rows: Rows) -> Array:
    return rows.y - prediction.family.mean(prediction.eta)


def pearson(prediction: Prediction, rows: Rows) -> Array:
    eta, family = prediction.eta, prediction.family
    deviation = safe_sqrt(_VARIANCES[type(family)](family, eta))
    residual = rows.y - family.mean(eta)
    # A row with no exposure has no variance, and no residual either.
    return _weighted(residual / jnp.where((deviation == 0) & (residual == 0), 1, deviation), rows)


_pearson = compiled(pearson)


@compiled
def _deviance(prediction: Prediction, rows: Rows) -> Array:
    eta, family, y = prediction.eta, prediction.family, rows.y
    if family.is_quadratic:
        return _weighted(y - eta, rows)
    if family.response_kind == "classes":
        terms = y * (jnp.log(jnp.where(y > 0, y, 1)) - jax.nn.log_softmax(eta))
        return _weighted(_root(2 * terms.sum(axis=1)), rows)
    # The loss's slope gives the sign, since a smoothed quantile's loss is not least at η = y.
    loss, slope = jax.jvp(lambda eta: family.loss(eta, y), (eta,), (jnp.ones_like(eta),))
    return _weighted(-jnp.sign(slope) * _root(2 * (loss - family.perfect_loss(y))), rows)


def _root(deviance: Array) -> Array:
    """Rounding may leave a deviance just below 0."""
    return jnp.where(jnp.isnan(deviance), jnp.nan, safe_sqrt(deviance))


def _weighted(residual: Array, rows: Rows) -> Array:
    return jnp.where(rows.weights > 0, safe_sqrt(rows.weights) * residual.T, 0).T


@compiled
def _of_log_time(prediction: Prediction, rows: Rows) -> Array:
    log_time, _ = rows.y
    return log_time - prediction.eta


@compiled
def _martingale(prediction: Prediction, rows: Rows) -> Array:
    events, expected = _events(prediction, rows)
    return events - expected


@compiled
def _cox_deviance(prediction: Prediction, rows: Rows) -> Array:
    events, expected = _events(prediction, rows)
    log_expected = jnp.log(jnp.where(events > 0, expected, 1))
    return jnp.sign(events - expected) * _root(2 * (expected - events - log_expected))


def _events(prediction: Prediction, rows: Rows) -> tuple[Array, Array]:
    """Each row's observed and expected number."""
    sets, eta = rows.y, prediction.eta
    likelihood: Any = prediction.family.bind(sets, rows.weights)

    # The derivative in a row's weight is exp η times the hazard over the row's time at risk.
    def total_log_risk(weights: Array) -> Array:
        log_risk = likelihood._replace(weights=weights).log_risk(eta[sets.order, None])
        return likelihood.share @ log_risk[:, 0]

    events = jnp.zeros_like(eta).at[sets.order].set(sets.is_event.astype(eta.dtype))
    return events, jax.grad(total_log_risk)(likelihood.weights)


def _schoenfeld_by_blocks(evaluation: Evaluation) -> Array:
    """In a plain call a fixed number of columns at a time, so that no width compiles anew."""
    fit, rows, matrix = evaluation.fit, evaluation.rows, evaluation.features.values
    require_finite(matrix, evaluation.features.names)  # also where the fit has zeros
    is_on_host, p = is_plain((evaluation.predictions, rows, matrix)), fit.coef.shape[-1]
    columns = dense_columns(matrix, np.arange(p))
    columns = (columns - columns[:1]).astype(rows.weights.dtype)  # a large mean would cost digits
    columns = padding.repeat_last(columns, len(rows.weights))
    width = _COLUMNS_AT_ONCE if is_on_host else p
    blocks = (padding.pad(columns[:, j : j + width], width, axis=1) for j in range(0, p, width))
    parts = [evaluation.for_each_fit(_schoenfeld, rows, block) for block in blocks]
    return xp.concatenate(parts, axis=-1)[..., :p]


@compiled
def _schoenfeld(prediction: Prediction, rows: Rows, columns: Array) -> Array:
    sets, eta = rows.y, prediction.eta
    likelihood: Any = prediction.family.bind(sets, rows.weights)

    # The derivative of the log risk along a column is its mean over the risk set.
    def risk_set_mean(column: Array) -> Array:
        return jax.jvp(likelihood.log_risk, (eta[sets.order, None],), (column[:, None],))[1][:, 0]

    columns, share = columns[sets.order], likelihood.share[:, None]
    means = jax.vmap(risk_set_mean, 1, 1)(columns)
    # Under Efron's rule tied events see different risk sets, and each gets the mean of those.
    sums = jax.ops.segment_sum(jnp.hstack([share * means, share]), sets.tie_first, len(eta))
    tied, weight = sums[sets.tie_first, :-1], sums[sets.tie_first, -1:]
    is_counted = likelihood.event_weight[:, None] > 0
    return jnp.where(is_counted, columns - safe_divide(tied, weight), 0)[sets.place]

"""How well a linear predictor predicts: the scores of cross-validation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._families.base import ETA_BOUND, Family
from mistjax._families.risk_sets import Timeline
from mistjax._inputs.checks import look_up
from mistjax._inputs.regression import Regression
from mistjax._jax import padding
from mistjax._jax.arrays import xp
from mistjax._jax.closure import Closure
from mistjax._jax.devices import default_platform
from mistjax._jax.host import is_plain
from mistjax._jax.programs import compiled
from mistjax._jax.pytree import PyTree, static
from mistjax._results.fit import Fit
from mistjax._selection.resampling import Fold
from mistjax._survival.concordance import count_concordant

_NUMERIC = ("real", "nonnegative", "positive", "any", "binary", "classes", "columns")
APPLIES_TO = {
    "deviance": (*_NUMERIC, "survival"),
    "mse": _NUMERIC,
    "mae": _NUMERIC,
    "misclassification": ("binary", "classes"),
    "auc": ("binary",),
    "concordance": ("survival",),
}
_LEAST_PROBABILITY = 1e-5  # as in glmnet, so that one confident miss does not decide the curve
# A default path is scored in one call, unless its rows are so many that the memory would show.
_LAMS_AT_ONCE, _LAMS_AT_ONCE_IF_LONG, _LONG = 100, 50, 2**9


class Scorer(PyTree):
    y: Any  # in the user's units; for concordance, a `Timeline`
    function: Closure | None
    name: str = static()
    suits_threads: ClassVar[bool] = True

    @classmethod
    def read(cls, score: str | Callable[..., Any], regression: Regression, n_rows: int) -> "Scorer":
        """For folds of `n_rows` test rows."""
        y, dtype, kind = regression.y, regression.dtype, regression.family.response_kind
        y = y.astype(dtype) if hasattr(y, "astype") else y
        if not callable(score):
            if kind not in look_up("score", score, APPLIES_TO):
                usable = [name for name, kinds in APPLIES_TO.items() if kind in kinds]
                raise ValueError(f"score {score!r} does not suit this family. Use one of {usable}.")
            return cls(Timeline.of(y) if score == "concordance" else y, None, score)
        like = jax.ShapeDtypeStruct
        columns = y.shape[1:] if regression.family._judged_as.has_columns else ()
        eta, weights = like((n_rows, *columns), dtype), like((n_rows,), dtype)
        function = Closure.trace(score, eta, jax.tree.map(lambda x: x[:n_rows], y), weights)
        if function.output_shapes != [()]:
            raise ValueError("score(eta, y, weights) must return one number.")
        return cls(y, function, "score")

    @property
    def sign(self) -> int:
        """What the score is multiplied by, to make lower better."""
        return -1 if self.name in ("auc", "concordance") else 1

    def of_fold(self, regression: Regression, path: Fit, fold: Fold) -> tuple[Any, Any]:
        """The score at each λ, and the fold's weight in the average, which is 0 if it has no score."""
        family = regression.family
        if self.name == "deviance" and (family._is_function or not family._is_rowwise):
            eta = predictor_of_rows(regression, path)
            eta, *weights = _as_loaded(regression, eta, fold.train, fold.test)
            is_bounded = (
                isinstance(eta, np.ndarray)
                and default_platform() == "cpu"
                and family._has_bounded_form(regression.response, eta.dtype)
                and -ETA_BOUND < eta.min() <= eta.max() < ETA_BOUND
            )
            score = _bounded_cox_score if is_bounded else _likelihood_score
            return _for_each_lam(score, eta, family, regression.response, *weights)
        eta = path.family._judged(predictor_of_rows(regression, path, fold.rows))
        return score_rows(self, family._judged_as, eta, fold.rows, fold.row_weights)


@dataclasses.dataclass(frozen=True)
class HostScorer:
    """A score that cannot be compiled, such as scikit-learn's. Folds count equally."""

    function: Callable[[Fit, Any, Any], Any]  # of a path, its training weights and its test rows
    name: str
    sign: ClassVar[int] = -1
    suits_threads: ClassVar[bool] = False  # its settings may belong to the caller's thread

    def of_fold(self, regression: Regression, path: Fit, fold: Fold) -> tuple[Any, Any]:
        rows = np.flatnonzero(fold.test)
        scores = np.full(len(path), np.nan, regression.dtype)
        if len(rows):
            scores[:] = self.function(path, fold.train, rows)
        return scores, np.isfinite(scores).any().astype(scores.dtype)


def predictor_of_rows(regression: Regression, path: Fit, rows: Any = None) -> Any:
    """η as (λ, rows[, classes]), of the given rows or of all."""
    offset = regression.offset
    if offset is not None and rows is not None:
        offset = xp.rows(offset, rows)
    eta = path._linear_predictor(regression.X, offset, rows=rows)
    return eta.astype(regression.dtype, copy=False)


def score_rows(
    scorer: Scorer, family: Family, eta: Any, rows: Any, weights: Any
) -> tuple[Any, Any]:
    """`Scorer.of_fold` for any score but a likelihood's own, from η of the given rows."""
    if is_plain((scorer, eta, rows, weights)):
        n = len(rows) if scorer.function is not None else padding.padded_size(len(rows), 64)
        eta, rows = padding.repeat_last(eta, n, 1), padding.repeat_last(rows, n)
        weights = padding.pad(weights, n)
    y = jax.tree.map(lambda x: xp.rows(x, rows), scorer.y)
    return _for_each_lam(_row_score, eta, scorer._replace(y=y), family.without_code(), weights)


def total_deviance(regression: Regression, path: Fit) -> Any:
    """At each λ, on the rows of a loaded regression."""
    eta = path.family._judged(predictor_of_rows(regression, path))
    if regression.y_origin is not None:
        eta = eta - regression.y_origin
    eta, weights = _as_loaded(regression, eta, regression.weights)
    family = regression.family._judged_as
    return _for_each_lam(_total_deviance, eta, family, regression.response, weights)[0]


def _as_loaded(regression: Regression, eta: Any, *weights: Any) -> tuple[Any, ...]:
    """With the rows that pad the regression's response."""
    n = regression.n_padded
    assert n is not None
    return padding.repeat_last(eta, n, 1), *(padding.pad(x, n) for x in weights)


def _for_each_lam(function: Callable[..., Any], eta: Any, *args: Any) -> tuple[Any, Any]:
    """In a plain call a fixed number of λ at a time, so that no grid compiles anew."""
    if not is_plain((eta, args)):
        return function(eta, *args)
    size = _LAMS_AT_ONCE_IF_LONG if eta[0].size > _LONG else _LAMS_AT_ONCE
    scores, weights = padding.in_blocks(
        lambda x: np.broadcast_arrays(*function(x, *args)), eta, size
    )
    return scores, weights[0]


@compiled
def _row_score(eta: Array, scorer: Scorer, family: Family, weights: Array) -> tuple[Array, Array]:
    y, total = scorer.y, weights.sum()
    if scorer.function is not None:
        return jax.vmap(scorer.function, (0, None, None))(eta, y, weights).astype(eta.dtype), total
    if scorer.name in ("auc", "concordance"):
        if scorer.name == "auc":
            agreeing, pairs = jax.vmap(_count_ranked, (0, None, None))(eta, y, weights)
        else:
            agreeing, pairs = count_concordant(y, family._risk_sign * eta, weights)
        return agreeing / pairs, jnp.where(pairs[0] > 0, total, 0)
    errors = row_errors(scorer.name, family, eta, y)
    return jnp.where(weights > 0, errors, 0) @ weights / total, total


def row_errors(name: str, family: Family, eta: Array, y: Array) -> Array:
    """Each row's "deviance", "mse", "mae" or "misclassification"."""
    mean = family.mean(eta)
    if family.response_kind not in ("binary", "classes"):
        if name == "deviance":
            terms = 2 * (family.loss(eta, y) - family.perfect_loss(y))
        else:
            terms = (y - mean) ** 2 if name == "mse" else jnp.abs(y - mean)
        return terms.sum(axis=-1) if family.has_columns else terms
    if family.response_kind == "binary":
        mean, y = jnp.stack([1 - mean, mean], axis=-1), jnp.stack([1 - y, y], axis=-1)
    if name == "deviance":
        mean = jnp.clip(mean, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        terms = 2 * y * (jnp.log(jnp.where(y > 0, y, 1)) - jnp.log(mean))
    elif name == "misclassification":
        terms = y * (jnp.arange(y.shape[-1]) != mean.argmax(axis=-1, keepdims=True))
    else:
        terms = (y - mean) ** 2 if name == "mse" else jnp.abs(y - mean)
    return terms.sum(axis=-1)


def _deviance(
    eta: Array, family: Family, response: Any, weights: Array, is_bounded: bool = False
) -> Array:
    likelihood = family.bind(response, weights)
    likelihood = likelihood.bounded() if is_bounded else likelihood
    by_row = jnp.moveaxis(eta.reshape(*eta.shape[:2], -1), 0, -1)
    return 2 * weights.sum() * (likelihood(by_row) - likelihood.perfect_loss())


@compiled
def _total_deviance(eta: Array, family: Family, response: Any, weights: Array) -> tuple[Array, ...]:
    return _deviance(eta, family, response, weights), weights.sum()


@compiled
def _likelihood_score(
    eta: Array, family: Family, response: Any, train: Array, test: Array
) -> tuple[Array, Array]:
    if family._has_risk_sets:
        return _cox_score(eta, family, response, train, test, is_bounded=False)
    has_score = family._is_rowwise or test @ response[1] > 0  # some event
    return _deviance(eta, family, response, test) / test.sum(), test.sum() * has_score


@compiled
def _bounded_cox_score(*args: Any) -> tuple[Array, Array]:
    return _cox_score(*args, is_bounded=True)


def _cox_score(
    eta: Array, family: Family, response: Any, train: Array, test: Array, *, is_bounded: bool
) -> tuple[Array, Array]:
    """A small fold has few risk sets of its own, so it is scored by what it adds to the rest."""
    events = jnp.where(response.is_event, test[response.order], 0).sum()
    deviance = functools.partial(_deviance, eta, family, response, is_bounded=is_bounded)
    both, rest = jax.vmap(deviance)(jnp.stack([train + test, train]))
    return (both - rest) / events, events


def _count_ranked(eta: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The weight of the positive-negative pairs in the right order, ties as half, and of all."""
    order = jnp.argsort(eta)
    positive, negative = weights * y, weights * (1 - y)
    below = jnp.pad(jnp.cumsum(negative[order]), (1, 0))
    lower, upper = (below[jnp.searchsorted(eta[order], eta, side)] for side in ("left", "right"))
    return positive @ (lower + upper) / 2, positive.sum() * negative.sum()

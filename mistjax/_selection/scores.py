"""How well a path predicts the rows that it was not fitted on."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._designs.dense import Dense
from mistjax._families.aft import AFT
from mistjax._families.base import CustomFamily
from mistjax._families.cox import Cox
from mistjax._inputs.checks import look_up
from mistjax._inputs.read import Inputs
from mistjax._jax.closure import Closure
from mistjax._jax.compiling import compiled
from mistjax._jax.pytree import PyTree, static
from mistjax._results.fit import Fit, linear_predictor
from mistjax._survival.concordance import Timeline, count_concordant

_NUMERIC = ("real", "nonnegative", "positive", "any", "binary", "classes")
_APPLIES_TO = {
    "deviance": (*_NUMERIC, "survival"),
    "mse": _NUMERIC,
    "mae": _NUMERIC,
    "misclassification": ("binary", "classes"),
    "auc": ("binary",),
    "concordance": ("survival",),
}
_LEAST_PROBABILITY = 1e-5  # as in glmnet, so that one confident miss does not decide the curve


class Fold(PyTree):
    train: Array  # weights, for all rows
    test: Array
    rows: Array  # the test rows, padded to one length with rows that do not count
    row_weights: Array


class Scorer(PyTree):
    y: Any  # in the user's units; for concordance, a `Timeline`
    function: Closure | None
    name: str = static()

    @classmethod
    def read(cls, score: str | Callable[..., Any], inputs: Inputs, y: Any, n_rows: int) -> "Scorer":
        dtype, kind = inputs.weights.dtype, inputs.family._response
        y = y.astype(dtype) if hasattr(y, "astype") else y
        if not callable(score):
            if kind not in look_up("score", score, _APPLIES_TO):
                usable = [name for name, kinds in _APPLIES_TO.items() if kind in kinds]
                raise ValueError(f"score {score!r} does not suit this family. Use one of {usable}.")
            return cls(Timeline.of(y) if score == "concordance" else y, None, score)
        like = jax.ShapeDtypeStruct
        eta, weights = like((n_rows, *inputs.coef_shape[1:]), dtype), like((n_rows,), dtype)
        function = Closure.trace(score, eta, jax.tree.map(lambda x: x[:n_rows], y), weights)
        if function.output_shapes != [()]:
            raise ValueError("score(eta, y, weights) must return one number.")
        return cls(y, function, "score")

    @property
    def sign(self) -> int:
        """What the score is multiplied by, to make lower better."""
        return -1 if self.name in ("auc", "concordance") else 1


@compiled
def score_fold(scorer: Scorer, inputs: Inputs, path: Fit, fold: Fold) -> tuple[Array, Array]:
    """The score at each λ, and the fold's weight in the average, which is 0 if it has no score."""
    family, design, rows = inputs.family, inputs.design, fold.rows
    needs_all_rows = scorer.name == "deviance" and isinstance(family, Cox | AFT | CustomFamily)
    if needs_all_rows or not isinstance(design, Dense):
        eta = linear_predictor(path, design, inputs.origin, inputs.offset)
        if needs_all_rows:
            return _likelihood_score(inputs, eta, fold)
        eta = eta[:, rows]
    else:
        offset = None if inputs.offset is None else inputs.offset[rows]
        eta = linear_predictor(path, Dense(design.values[rows]), inputs.origin, offset)
    y, weights = jax.tree.map(lambda x: x[rows], scorer.y), fold.row_weights
    total = weights.sum()
    if scorer.function is not None:
        return jax.vmap(scorer.function, (0, None, None))(eta, y, weights).astype(eta.dtype), total
    if scorer.name in ("auc", "concordance"):
        if scorer.name == "auc":
            agreeing, pairs = jax.vmap(_count_ranked, (0, None, None), (0, None))(eta, y, weights)
        else:
            agreeing, pairs = count_concordant(y, -eta if isinstance(family, AFT) else eta, weights)
        return agreeing / pairs, jnp.where(pairs > 0, total, 0)
    errors = _row_errors(scorer.name, inputs, eta, y)
    return jnp.where(weights > 0, errors, 0) @ weights / total, total


def _row_errors(name: str, inputs: Inputs, eta: Array, y: Array) -> Array:
    family = inputs.family
    mean = family.mean(eta)
    if family._response not in ("binary", "classes"):
        if name == "deviance":
            return 2 * (family.loss(eta, y) - family._perfect_loss(y))
        return (y - mean) ** 2 if name == "mse" else jnp.abs(y - mean)
    if family._response == "binary":
        mean, y = jnp.stack([1 - mean, mean], axis=-1), jnp.stack([1 - y, y], axis=-1)
    if name == "deviance":
        mean = jnp.clip(mean, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        terms = 2 * y * jnp.log(jnp.where(y > 0, y, 1) / mean)
    elif name == "misclassification":
        terms = y * (jnp.arange(y.shape[-1]) != mean.argmax(axis=-1, keepdims=True))
    else:
        terms = (y - mean) ** 2 if name == "mse" else jnp.abs(y - mean)
    return terms.sum(axis=-1)


def _likelihood_score(inputs: Inputs, eta: Array, fold: Fold) -> tuple[Array, Array]:
    def deviance(weights: Array) -> Array:
        likelihood = inputs.family._bind(inputs.response, weights)
        return 2 * weights.sum() * (likelihood(eta.T[:, None]) - likelihood.perfect_loss())

    if isinstance(inputs.family, Cox):
        # A small fold has few risk sets of its own, so it is scored by what it adds to the rest.
        events = jnp.where(inputs.response.is_event, fold.test[inputs.response.row], 0).sum()
        return (deviance(fold.train + fold.test) - deviance(fold.train)) / events, events
    total = fold.test.sum()
    has_score = (fold.test @ inputs.response[1] > 0) if isinstance(inputs.family, AFT) else True
    return deviance(fold.test) / total, total * has_score


def _count_ranked(eta: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The weight of the positive-negative pairs in the right order, ties as half, and of all."""
    order = jnp.argsort(eta)
    positive, negative = weights * y, weights * (1 - y)
    below = jnp.pad(jnp.cumsum(negative[order]), (1, 0))
    lower, upper = (below[jnp.searchsorted(eta[order], eta, side)] for side in ("left", "right"))
    return positive @ (lower + upper) / 2, positive.sum() * negative.sum()

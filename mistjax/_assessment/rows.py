"""The rows that a fit is judged on, and a function of them for each fit of a path."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mistjax._assessment import classes
from mistjax._families.base import Family
from mistjax._inputs import matrix as matrices
from mistjax._inputs.checks import Checks, as_array
from mistjax._inputs.read import is_unexposed, read_offset, read_response, read_sample_weight
from mistjax._inputs.row_order import warn_of_row_order
from mistjax._inputs.tables import Features
from mistjax._jax import padding
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_plain, to_numpy
from mistjax._results.cross_validation import best_if_validated
from mistjax._results.fit import Fit


class Prediction(NamedTuple):
    """What differs between the fits of a path or a batch."""

    eta: Any  # (rows[, classes])
    family: Family
    n_terms: Any  # the nonzero coefficients, and the intercept


class Rows(NamedTuple):
    """What they share. In a plain call, rows of weight 0 pad them to one of a few sizes."""

    y: Any  # for classes, a column for each
    weights: Any  # the sample weights, times the trials
    trials: Any  # 1, unless y was successes and failures


class Evaluation(NamedTuple):
    fit: Fit
    predictions: Prediction  # with one leading axis, for all the fits
    rows: Rows
    n_rows: int  # without the padding
    checks: Checks
    features: Features

    def for_each_fit(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(prediction, *args)`, with the fit's leading axes. NaN if the input is invalid.

        Fits take turns, so that one compiled function serves a fit and a path of any length.
        """
        shape, size, predictions = self.fit.lam.shape, self.fit.lam.size, self.predictions
        is_on_host = is_plain((predictions, args))
        if is_on_host or not shape:
            members = (jax.tree.map(operator.itemgetter(i), predictions) for i in range(size))
            answers = [function(member, *args) for member in members]
            answers = to_numpy(answers) if is_on_host else answers
            stacked = jax.tree.map(lambda *parts: xp.stack(parts), *answers)
        else:
            stacked = jax.lax.map(lambda one: function(one, *args), predictions)
        is_valid = ~xp.isnan(predictions.eta).reshape(size, -1).any(axis=1) & self.checks.valid
        stacked = jax.tree.map(lambda x: xp.where(is_valid, x.T, np.nan).T, stacked)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), stacked)


def read_fit(fit: Any) -> Fit:
    fit = best_if_validated(fit)
    if not isinstance(fit, Fit):
        hint = " Of an estimator, pass its result_." if hasattr(fit, "get_params") else ""
        raise TypeError(
            f"fit must be a fit, a path or a cross-validation, not {type(fit).__name__}.{hint}"
        )
    return fit


def evaluate(
    fit: Fit, X: Any, y: Any, sample_weight: Any, offset: Any, loss: Any = None
) -> Evaluation:
    """Check the rows, and predict them. `loss` is the function that a `CustomFamily` has dropped."""
    warn_of_row_order(X=X, y=y, sample_weight=sample_weight, offset=offset)
    checks, features = Checks(), fit._read_features(X)
    matrix = features.values
    n, size, n_axes = matrix.shape[0], fit.lam.size, fit.lam.ndim
    if not size:
        raise ValueError("fit is an empty path.")
    dtype = np.promote_types(matrices.working_dtype(matrix), fit.coef.dtype)
    dtype = jax.dtypes.canonicalize_dtype(dtype)

    def in_a_row(leaf: Any) -> Any:
        leaf = as_array(leaf).reshape(size, *leaf.shape[n_axes:])
        return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

    weights = read_sample_weight(checks, sample_weight, n, dtype)
    family = jax.tree.map(in_a_row, fit.family._judged_as)
    kind, trials = family.response_kind, np.ones(n, dtype)
    if family._is_function:
        traced, y, _, _ = read_response(checks, loss, y, weights)
        family = jax.tree.map(lambda x: as_array(x)[None].repeat(size, axis=0), traced)
    elif kind == "binary":
        y, trials = classes.read_binary(checks, fit, y, n, dtype)
    elif family.has_columns:
        y = classes.read_columns(checks, fit, y, n, dtype)
    else:
        y = read_response(checks, jax.tree.map(operator.itemgetter(0), family), y, weights)[1]
        y = y if kind == "survival" else y.astype(dtype)
    weights = weights * trials
    checks.require((weights > 0).any(), "y has no trials among the rows of positive weight")

    shape = (n, *fit.coef.shape[n_axes + 1 :])
    offset = read_offset(checks, offset, shape, dtype, is_unexposed(family, y, weights))
    eta = in_a_row(fit.family._judged(fit._checked_predictor(features, offset)))
    fit._settings.warn_of_left_out(sample_weight, offset, n)
    # Only a dispersion needs them, and with a penalty matrix they are costly to count.
    counts_terms = family._has_dispersion and not family.is_quadratic
    n_terms = (
        in_a_row(fit._n_terms if counts_terms else fit.n_nonzero).astype(dtype)
        + fit._settings.fit_intercept
    )
    predictions, rows = Prediction(eta, family, n_terms), Rows(y, weights, trials)

    # A user's loss was traced for this number of rows.
    if is_plain((predictions, rows)) and not family._is_function:
        length = padding.padded_size(n, 64, 2)
        predictions = predictions._replace(eta=padding.repeat_last(eta, length, axis=1))
        rows = padding.repeat_last(rows, length)._replace(weights=padding.pad(weights, length))
    return Evaluation(fit, predictions, rows, n, checks, features)


def counted(prediction: Prediction, rows: Rows) -> Prediction:
    """With η = 0 in rows of weight 0, where an overflow would spoil a sum or its derivatives."""
    return prediction._replace(eta=jnp.where(rows.weights > 0, prediction.eta.T, 0).T)


def mean_loss(prediction: Prediction, response: Any, weights: Any) -> tuple[Any, Any]:
    """That of the prediction, and that of a perfect fit, for a response as the family encodes it."""
    likelihood, eta = prediction.family.bind(response, weights), prediction.eta
    return likelihood(eta.reshape(len(eta), -1, 1))[0], likelihood.perfect_loss()

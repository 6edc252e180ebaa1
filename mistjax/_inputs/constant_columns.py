"""Columns that get no coefficient although their owner may expect one. Only the host can tell."""

from typing import Any

import numpy as np

from mistjax._designs.columns import on_host
from mistjax._inputs.regression import Regression
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_on_host
from mistjax._labels import name_features
from mistjax._status import first_few, warn_of_input
from mistjax._traits import Trait

# Most columns vary within a few rows, so each look takes more rows and fewer columns.
_FIRST_ROWS, _GROWTH, _MOST_ENTRIES = 8, 8, 2**20


def heed_constant_columns(regression: Regression) -> Regression:
    """Name them, and hold at 0 those that the loss leaves open."""
    options, strata = regression.options, None
    if regression.family._has_risk_sets:
        strata = regression.y.strata
    lacks_scale = options.standardize and not regression.is_centered
    if strata is None and not lacks_scale:
        return regression
    if not is_on_host((regression.X, regression.weights, strata)):
        return regression
    X, rows = on_host(regression.X), np.flatnonzero(regression.weights)
    is_plain = not options.traits & {Trait.PROXIMAL, Trait.PENALTY_MATRIX}
    first = np.full(len(rows), rows[0])

    if strata is None:
        columns = _never_differing(X, rows, first, X[rows[:1]].nonzero()[1])
        if is_plain and len(columns) and is_on_host(options.penalty_weights):
            _warn(
                regression,
                columns[np.asarray(options.penalty_weights)[columns] > 0],
                "These columns of X are constant, so standardize=True has no scale for their "
                "penalty, and they get 0: {}. Use fit_intercept=True, or give such a column the "
                "penalty weight 0.",
            )
        return regression

    _, places, codes = np.unique(np.asarray(strata)[rows], return_index=True, return_inverse=True)
    columns = _never_differing(X, rows, rows[places][codes], np.arange(X.shape[1]))
    columns = np.setdiff1d(columns, _never_differing(X, rows, first, columns))
    _warn(
        regression,
        columns,
        "These columns of X are constant within each of the strata, so the model cannot tell "
        "their effect: {}. Drop them, or leave them out of the strata.",
    )
    if not len(columns) or not is_plain or options.leader is not None:
        return regression
    is_held = np.isin(np.arange(X.shape[1]), columns)
    return regression.with_options(
        penalty_weights=xp.where(is_held, np.inf, options.penalty_weights)
    )


def _never_differing(X: Any, rows: np.ndarray, partners: np.ndarray, columns: Any) -> np.ndarray:
    """Those of the columns in which each row equals its partner."""
    start, count = 0, _FIRST_ROWS
    while len(columns) and start < len(rows):
        part = slice(start, start + count)
        differs = X[np.ix_(rows[part], columns)] != X[np.ix_(partners[part], columns)]
        columns, start = columns[np.ravel(differs.sum(axis=0)) == 0], part.stop
        count *= _GROWTH
        if isinstance(X, np.ndarray):
            count = min(count, 1 + _MOST_ENTRIES // max(len(columns), 1))
    return columns


def _warn(regression: Regression, columns: np.ndarray, message: str) -> None:
    if len(columns):
        names = name_features(regression.feature_names, regression.n_features)
        warn_of_input(message.format(first_few([repr(names[j]) for j in columns])))

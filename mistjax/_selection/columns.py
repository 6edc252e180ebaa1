"""Fitting some of the columns alone, on the host."""

from typing import Any

import numpy as np

from mistjax._designs.blocks import copy_columns
from mistjax._inputs.regression import Regression
from mistjax._results.fit import Fit
from mistjax._results.settings import Settings
from mistjax._results.unseen import with_means


def restricted(regression: Regression, columns: np.ndarray, size: int = 0) -> Regression:
    """For a dense X and no groups. Columns of zeros bring their number up to `size`."""
    options, extra = regression.options, (0, max(0, size - len(columns)))
    rows = {name: getattr(options, name) for name in ("penalty_weights", "ridge", "lower", "upper")}
    kept = {name: np.pad(x[columns], extra, "edge") for name, x in rows.items() if x is not None}
    regression = regression._replace(
        X=copy_columns(np.asarray(regression.X), columns, size), n_padded=None
    )
    return regression.unlabelled().with_options(**kept)


def widened(fit: Fit, columns: np.ndarray, regression: Regression) -> Fit:
    """A fit of `restricted(regression, columns)`, with a coefficient for every column."""
    axis, p, settings = fit.lam.ndim, regression.n_features, fit._settings
    own = (slice(None),) * axis + (slice(len(columns)),)

    def with_zeros(values: Any) -> np.ndarray:
        wide = np.zeros((*values.shape[:axis], p, *values.shape[axis + 1 :]), values.dtype)
        wide[(slice(None),) * axis + (columns,)] = values[own]
        return wide

    zeros = np.zeros(p, regression.dtype)
    rows = Settings.of(regression, zeros, zeros + 1).per_feature
    rows[:, columns] = settings.per_feature[(0,) * axis][:, : len(columns)]
    settings = settings._replace(per_feature=np.broadcast_to(rows, (*fit.lam.shape, *rows.shape)))
    coef, runaway = with_zeros(fit.coef), with_zeros(fit.runaway)
    fit = fit._replace(coef=coef, runaway=runaway, _settings=settings, **regression.labels)
    return with_means(fit, regression)

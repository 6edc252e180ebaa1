"""Reading `infer`'s arguments, and refusing the fits that its theory does not cover."""

import math
from typing import Any

import numpy as np

from mistjax._designs.columns import on_host
from mistjax._inference import loss_terms
from mistjax._inference.contrasts import Factor, count_parameters
from mistjax._inference.directions import NodePenalty
from mistjax._inference.expansion import Expansion
from mistjax._inputs.checks import Checks, as_scalar, did_you_mean, one_per_row
from mistjax._inputs.regression import Regression
from mistjax._labels import as_labels, encode_labels
from mistjax._pilot import noise_threshold
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.display import status_name
from mistjax._results.fit import Fit
from mistjax._status import FEATURE_LIMIT, INVALID_INPUT, MAX_ITER, SATURATED, STALLED

_MOST_DENSE = 2**27  # entries of a sparse X
# With fewer rows for each feature, a full Newton step has the upward bias of the MLE.
_ROWS_EACH, _ROWS_EACH_IF_QUADRATIC = 25, 2
# A ridge adjusts for every column, where a lasso leaves confounders half adjusted. It is this times
# the features for each row. More leaks them, and less costs power.
_RIDGE = 0.5
_ROWS_EACH_FOR_RIDGE = 1.5  # with fewer, it leaks large effects into their neighbours
# The columns of noise that a lasso lets in. More would cost power, and much time.
_ROWS_PER_NOISE_COLUMN, _MOST_NOISE_COLUMNS = 25, 20
_LEAST_THRESHOLD = 1.0  # in standard errors. Nearer to the MLE, a fit has that one's upward bias
_MOST_NODE_LAM = 0.5  # a larger one leaves even close columns unadjusted for one another


def refuse_uncovered(
    regression: Regression, fit: Fit, factors: list[Factor], measures_noise: bool
) -> None:
    if fit.status in (SATURATED, INVALID_INPUT, FEATURE_LIMIT):
        raise ValueError(
            f"The fit's status is {status_name(fit.status)}, so it is no estimate to start from. "
            "Use a larger lam."
        )
    if is_dense(regression, fit, factors, measures_noise):
        raise ValueError(
            f"The fit has {fit.n_nonzero} features, so it leaves too few rows to measure the noise. "
            "infer needs a sparse fit: use a larger lam, and not ridge alone."
        )
    warn_unless_converged(fit, kinds=(MAX_ITER, STALLED))


def is_dense(regression: Regression, fit: Fit, factors: list[Factor], measures_noise: bool) -> bool:
    """A table of counts may have a coefficient for each row, unless residuals must show the noise."""
    size = count_parameters(fit.coef, factors) + regression.options.fit_intercept
    n_rows, n = (regression.weights > 0).sum(), loss_terms.count_of_rows(regression)
    if measures_noise or not regression.family._is_of_counts:
        return bool(size >= min(n_rows, n))
    if regression.family.response_kind == "nonnegative":
        n = regression.weights @ regression.y
    return bool(size > n_rows or size >= n)


def read_node_penalty(
    regression: Regression, expansion: Expansion, factors: list[Factor], node_lam: Any
) -> NodePenalty:
    is_here, is_fitted = np.zeros((2, regression.n_features), bool)
    is_here[expansion.features] = is_fitted[expansion.features[expansion.support]] = True
    n_rows, p = (regression.weights > 0).sum(), count_parameters(is_here, factors)
    n, size = loss_terms.count_of_rows(regression), p + regression.options.fit_intercept
    is_determined = size <= n_rows and size < n
    if node_lam is not None:
        node_lam = float(as_scalar("node_lam", node_lam, float))
        Checks().nonnegative("node_lam", node_lam)
        if node_lam == 0 and not is_determined:
            raise ValueError(f"node_lam=0 needs more rows than features, not {n_rows} for {p}.")
        return NodePenalty(lam=node_lam if p > 1 else 0.0)
    is_quadratic = regression.family.is_quadratic
    has_many_rows = _ROWS_EACH_IF_QUADRATIC * p <= n_rows if is_quadratic else _ROWS_EACH * p <= n
    if (has_many_rows and is_determined) or count_parameters(is_fitted, factors) == p or p == 1:
        return NodePenalty()
    if is_determined and _ROWS_EACH_FOR_RIDGE * p <= n_rows:
        return NodePenalty(ridge=_RIDGE * p / int(n_rows))
    information = expansion.terms.information[0]
    effective_rows = float(information.sum() ** 2 / (information**2).sum())
    return NodePenalty(lam=min(noise_level(regression, p) / effective_rows**0.5, _MOST_NODE_LAM))


def noise_level(regression: Regression, p: int) -> float:
    """The threshold of `infer`'s lassos, on y and among the columns, in standard errors."""
    admitted = loss_terms.count_of_rows(regression) / _ROWS_PER_NOISE_COLUMN
    return max(float(noise_threshold(min(admitted, _MOST_NOISE_COLUMNS), p)), _LEAST_THRESHOLD)


def read_dispersion(regression: Regression, dispersion: Any, sandwich: bool) -> bool:
    """Whether to estimate one that the family would fix."""
    if dispersion is None:
        return False
    if not (isinstance(dispersion, str) and dispersion == "estimate"):
        raise ValueError(f"dispersion must be None or 'estimate', not {dispersion!r}.")
    if regression.family._has_risk_sets:
        raise ValueError("A Cox model has no dispersion to estimate. Use sandwich=True.")
    if sandwich:
        raise ValueError("Sandwich errors allow for any dispersion, so leave out dispersion=.")
    return regression.family._is_of_counts


def read_intercept(regression: Regression, intercept: Any) -> bool:
    if not isinstance(intercept, bool | np.bool_):
        raise ValueError(f"intercept must be True or False, not {intercept!r}.")
    if intercept and not regression.options.fit_intercept:
        raise ValueError("intercept=True needs a model with an intercept, and this one has none.")
    return bool(intercept)


def read_errors(regression: Regression, sandwich: Any, clusters: Any) -> tuple[bool, Any]:
    is_likelihood = regression.family._is_likelihood
    if sandwich is None:
        sandwich = not is_likelihood or clusters is not None
    if not sandwich and not is_likelihood:
        raise ValueError(
            "This loss is no likelihood, so its curvature gives no variance. Use sandwich=True."
        )
    if clusters is None:
        return bool(sandwich), None
    if not sandwich:
        raise ValueError("clusters are for sandwich errors, so they need sandwich=True.")
    clusters = one_per_row("clusters", as_labels(clusters), regression.n_rows)
    codes = encode_labels("clusters", clusters)[1]
    if len(np.unique(codes[regression.weights > 0])) < 2:
        raise ValueError("clusters must have more than one label.")
    return True, codes


def read_wanted(features: Any, names: tuple[str, ...], factors: list[Factor]) -> np.ndarray:
    """The features to report. A factor's name stands for its levels, and references are left out."""
    chosen = np.atleast_1d(np.asarray(features))
    if features is not None and chosen.dtype.kind in "OUT":
        levels = {factor.name: [names[j] for j in factor.own] for factor in factors}
        features = [x for name in chosen.tolist() for x in levels.get(name, [name])]
    wanted = _read_features(features, names)
    wanted = wanted[~np.isin(wanted, _references(factors))]
    if not wanted.size:
        raise ValueError(
            "features names only reference levels, with which the others are compared."
        )
    return wanted


def groups_to_test(
    groups: dict[Any, np.ndarray], wanted: np.ndarray, factors: list[Factor]
) -> dict[Any, np.ndarray]:
    """Those with a feature to report, less their reference levels."""
    reported, references = set(wanted.tolist()), _references(factors)
    groups = {label: x for label, x in groups.items() if not reported.isdisjoint(x.tolist())}
    return {label: np.setdiff1d(features, references) for label, features in groups.items()}


def _references(factors: list[Factor]) -> list[int]:
    return [j for factor in factors for j in np.setdiff1d(factor.own, factor.reported)]


def _read_features(features: Any, names: tuple[str, ...]) -> np.ndarray:
    p = len(names)
    if features is None:
        return np.arange(p)
    chosen = np.atleast_1d(np.asarray(features))
    if chosen.dtype == bool and chosen.shape == (p,):
        chosen = np.flatnonzero(chosen)
    if chosen.dtype.kind in "OUT":
        places = {name: j for j, name in enumerate(names)}
        for name in chosen.tolist():
            if name not in places:
                raise ValueError(f"features: X has no column {name!r}.{did_you_mean(name, names)}")
        chosen = np.array([places[name] for name in chosen.tolist()], int)
    if chosen.ndim != 1 or not chosen.size or chosen.dtype.kind not in "iu":
        raise ValueError(f"features must be one or more names or indices, or a mask of length {p}.")
    is_column = (chosen >= -p) & (chosen < p)
    Checks().require(is_column, f"features must be below {p}", chosen, "position")
    if len(np.unique(chosen % p)) < len(chosen):
        raise ValueError("features names a column twice.")
    return chosen % p


def as_dense(regression: Regression) -> np.ndarray:
    X = on_host(regression.X)
    if regression.is_sparse and math.prod(X.shape) > _MOST_DENSE:
        raise ValueError(
            "infer works on dense columns, and this sparse X is large. If it fits in memory a few "
            "times over, pass X.toarray()."
        )
    return X.toarray() if regression.is_sparse else X

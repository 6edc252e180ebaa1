"""Reading `infer`'s arguments, and refusing the fits that its theory does not cover."""

from typing import Any

import numpy as np

from mistjax._designs.sparse import Sparse
from mistjax._inference import loss_terms
from mistjax._inference.expansion import Expansion
from mistjax._inputs.checks import Checks, as_scalar, did_you_mean, one_per_row
from mistjax._inputs.matrix import as_scipy
from mistjax._inputs.regression import Regression
from mistjax._labels import as_labels, encode_labels
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.display import status_name
from mistjax._results.fit import Fit
from mistjax._status import Status

_MOST_DENSE = 2**27  # entries of a sparse X


def refuse_uncovered(regression: Regression, fit: Fit) -> None:
    if fit.status in (Status.SATURATED, Status.INVALID_INPUT, Status.FEATURE_LIMIT):
        raise ValueError(
            f"The fit's status is {status_name(fit.status)}, so it is no estimate to start from. "
            "Use a larger lam."
        )
    if regression.options.lower is not None:
        raise ValueError(
            "infer does not cover a fit with bounds: near a bound no estimate is normal. Fit without "
            "lower and upper."
        )
    if is_dense(regression, fit):
        raise ValueError(
            f"The fit has {fit.n_nonzero} features, so it leaves too few rows to measure the noise. "
            "infer needs a sparse fit: use a larger lam, and not ridge alone."
        )
    warn_unless_converged(fit, kinds=(Status.MAX_ITER, Status.STALLED))


def is_dense(regression: Regression, fit: Fit) -> bool:
    n = min(loss_terms.count_of_rows(regression), (regression.weights > 0).sum())
    return bool(fit.n_nonzero + regression.options.fit_intercept >= n)


def read_node_lam(regression: Regression, expansion: Expansion, node_lam: Any) -> float:
    n, p = (regression.weights > 0).sum(), len(expansion.features)
    if node_lam is not None:
        node_lam = float(as_scalar("node_lam", node_lam, float))
        Checks().nonnegative("node_lam", node_lam)
        if node_lam == 0 and p + regression.options.fit_intercept >= n:
            raise ValueError(f"node_lam=0 needs more rows than features, not {n} for {p}.")
        return node_lam if p > 1 else 0.0
    # With few rows for each feature a full Newton step has the upward bias of the MLE.
    rows_each = 2 if regression.family.is_quadratic else 25
    if rows_each * p <= n or len(expansion.support) == p or p == 1:
        return 0.0
    information = expansion.terms.information[0]
    effective_rows = information.sum() ** 2 / (information**2).sum()
    return min(float(np.sqrt(np.log(p) / effective_rows)), 0.5)


def read_errors(regression: Regression, sandwich: Any, clusters: Any) -> tuple[bool, Any]:
    is_likelihood = loss_terms.is_likelihood(regression.family)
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
    labels, codes = encode_labels("clusters", clusters)
    if len(labels) < 2:
        raise ValueError("clusters must have more than one label.")
    return True, codes


def with_levels(features: Any, regression: Regression) -> Any:
    """With each factor that is named replaced by its features."""
    encoding, chosen = regression.encoding, np.atleast_1d(np.asarray(features))
    if features is None or encoding is None or chosen.dtype.kind not in "OUT":
        return features
    names, owners = np.array(encoding.feature_names), np.array(encoding.columns)[encoding.owners]
    return [x for name in chosen.tolist() for x in names[owners == name].tolist() or [name]]


def read_features(features: Any, names: tuple[str, ...]) -> np.ndarray:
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
    Checks().require(
        (chosen >= -p) & (chosen < p), f"features must be below {p}", chosen, "position"
    )
    if len(np.unique(chosen % p)) < len(chosen):
        raise ValueError("features names a column twice.")
    return chosen % p


def as_dense(X: Any) -> np.ndarray:
    if not isinstance(X, Sparse):
        return X
    if X.shape[0] * X.shape[1] > _MOST_DENSE:
        raise ValueError(
            "infer works on dense columns, and this sparse X is large. If it fits in memory a few "
            "times over, pass X.toarray()."
        )
    return as_scipy(X).toarray()

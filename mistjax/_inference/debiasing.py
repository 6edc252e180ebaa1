"""`infer`."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from mistjax._designs.sparse import Sparse
from mistjax._families.cox import Cox
from mistjax._inference import loss_terms, nodewise
from mistjax._inference.contrasts import against_references, level_sets
from mistjax._inference.expansion import Expansion, expand, unabsorbed
from mistjax._inference.multiple_tests import CORRECTIONS
from mistjax._inference.reading import read_fitted
from mistjax._inference.results import Inference
from mistjax._inputs.checks import Checks, as_scalar, did_you_mean, look_up, one_per_row
from mistjax._inputs.lams import read_lam
from mistjax._inputs.matrix import as_scipy
from mistjax._inputs.regression import Regression
from mistjax._jax.numerics import safe_divide
from mistjax._labels import encode_labels
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.display import status_name
from mistjax._results.fit import Fit
from mistjax._running.precision import entry_point
from mistjax._starts import fit_from
from mistjax._status import Status

_MOST_DENSE = 2**27  # entries of a sparse X


@entry_point
def infer(
    fit: Fit | CrossValidation,
    X: Any,
    y: Any,
    level: float = 0.95,
    *,
    features: Any = None,
    sandwich: bool | None = None,
    clusters: Any = None,
    correction: Literal["holm", "bonferroni", "bh", "by"] = "holm",
    node_lam: float | None = None,
    **given: Any,
) -> Inference:
    """Debiased estimates, standard errors, intervals and p-values, in the units of X.

    They are for the coefficients of the model with every column of X, whichever the fit selected.
    Each takes one Newton step from the fit, along its column's residual from a regression on the
    others (Zhang and Zhang, 2014; van de Geer, Bühlmann, Ritov and Dezeure, 2014). At λ = 0 this is
    the Wald table. With many features it holds only if few of them matter. It is not traceable.
    The levels of a categorical column are compared with its first.

    Args:
        fit: One fit, or a cross-validation for its best, of any family but multinomial,
            multigaussian and AFT.
        X: The rows that it was fitted on, and all the columns that were ever candidates.
        y: Their response.
        level: The intervals' coverage.
        features: The names, indices or mask of the columns to report, in this order; all by default.
        sandwich: Take each row's variance from its own residual, and not from the model. By
            default, only for a loss that is no likelihood, or with `clusters`.
        clusters: A label for each row, for sandwich errors with dependence within each label.
        correction: For `p_adjusted`, over the reported features: "holm" or "bonferroni" for the
            family-wise error rate; Benjamini and Hochberg's "bh", or "by" for any dependence, for
            the false discovery rate.
        node_lam: The penalty of the regressions among the columns, on the scale of a correlation.
            Less gives less bias and wider intervals. By default √(log p / n); but 0 if every
            feature is in the fit, or there are 25 rows for each (for least squares, 2).
        **given: The fit's `sample_weight` and `offset`, and its `family` or `penalty` if that is
            your own.

    Raises:
        ValueError: For a fit that the theory does not cover, with the reason.

    >>> X, y, truth = mj.simulate.linear(seed=0)
    >>> result = mj.infer(mj.fit(X, y, 0.1), X, y)
    >>> bool(((result.p_adjusted < 0.01) == (truth != 0)).all())
    True
    """
    fit = fit.best if isinstance(fit, CrossValidation) else fit
    if isinstance(fit, Fit) and fit.lam.ndim:
        raise ValueError("infer needs one fit, such as path[i], path.select() or cv.best.")
    regression, fit = read_fitted("infer", fit, X, y, given)
    _refuse_uncovered(regression, fit)
    level = float(as_scalar("level", level, float))
    Checks().require(0 < level < 1, "level must be between 0 and 1", level)
    adjust = look_up("correction", correction, CORRECTIONS)
    sandwich, clusters = _read_errors(regression, sandwich, clusters)
    names = regression.feature_names or fit._names
    factors, X = level_sets(regression), _as_dense(regression.X)
    references = [levels[0] for levels in factors]
    wanted = _read_features(_with_levels(features, regression), names)
    wanted = wanted[~np.isin(wanted, references)]
    if not wanted.size:
        raise ValueError(
            "features names only reference levels, with which the others are compared."
        )

    start = against_references(_without_clear_shrinkage(regression, X, fit), factors)
    fit, estimable = against_references(fit, factors), np.setdiff1d(range(len(names)), references)
    expansion = expand(regression, X, start, estimable, sandwich)
    node_lam = _read_node_lam(regression, expansion, node_lam)
    if node_lam == 0 and regression.family.is_quadratic:
        expansion = _at_least_squares(regression, expansion)
    estimate, se = np.full((2, regression.n_features), np.nan)
    for found, *answers in _debias(regression, expansion, wanted, node_lam, sandwich, clusters):
        estimate[found], se[found] = answers
    is_unknown = start.runaway | fit.runaway | np.isnan(se)
    for levels in factors:
        is_unknown[levels] |= start.runaway[levels[0]] | fit.runaway[levels[0]]
    estimate, se = np.where(is_unknown, fit.coef, estimate), np.where(is_unknown, np.inf, se)

    freedom = np.inf
    if regression.family.is_quadratic and not sandwich:
        freedom = loss_terms.count_of_rows(regression) - expansion.n_parameters
    estimate, se = estimate[wanted], se[wanted]
    half_width, p_value = _test(estimate, se, level, freedom)
    table: dict[str, Any] = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
        "p_value": p_value,
        "p_adjusted": adjust(p_value),
        "coef": fit.coef[wanted],
    }
    return Inference(
        **{name: column.astype(regression.dtype) for name, column in table.items()},
        features=wanted,
        feature_names=tuple(names[j] for j in wanted),
        references=tuple(names[levels[0]] for levels in factors if np.isin(levels, wanted).any()),
        level=level,
        correction=correction,
        sandwich=sandwich,
        _model_name=fit._model_name,
    )


def _debias(
    regression: Regression,
    expansion: Expansion,
    wanted: np.ndarray,
    node_lam: float,
    sandwich: bool,
    clusters: np.ndarray | None,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Some features at a time, with their estimates and standard errors."""
    columns, nodes = expansion.columns, np.flatnonzero(np.isin(expansion.features, wanted))
    dispersion = loss_terms.dispersion(regression, expansion.terms, expansion.n_parameters)[0]
    blocks = (
        nodewise.lasso_residuals(columns, nodes, node_lam)
        if node_lam
        else nodewise.exact_residuals(columns, nodes)
    )
    for block, residuals, is_identified in blocks:
        # The fit absorbs part of each direction, and a step that ignored this would fall short.
        left = unabsorbed(expansion, block, residuals) if node_lam else residuals
        slope = np.einsum("ji,ji->j", left.bent, columns.plain[block])
        step = safe_divide(residuals.plain @ expansion.gradient, slope)
        if sandwich:
            variance = _sandwich_variance(regression, expansion, residuals.plain, clusters)
        else:
            variance = dispersion * np.einsum("ji,ji->j", left.bent, residuals.plain)
            variance = np.maximum(variance, 0) / loss_terms.count_of_rows(regression)
        se = np.where(is_identified & (slope > 0), safe_divide(np.sqrt(variance), slope), np.nan)
        scale = expansion.scale[block]
        yield expansion.features[block], (expansion.coef[block] - step) / scale, se / scale


def _sandwich_variance(
    regression: Regression, expansion: Expansion, directions: np.ndarray, clusters: Any
) -> np.ndarray:
    if isinstance(regression.family, Cox):
        scores = loss_terms.row_scores(regression, expansion.eta, directions).T
    else:
        scores = directions.T * expansion.gradient[:, None]
    if clusters is not None:
        totals = np.zeros((clusters.max() + 1, len(directions)))
        np.add.at(totals, clusters, scores)
        scores = totals
    return (scores**2).sum(axis=0)


def _without_clear_shrinkage(regression: Regression, X: np.ndarray, fit: Fit) -> Fit:
    """The fit again, with little or no penalty on the features that stand clear of the noise.

    One Newton step undoes only part of a large shrinkage, and leaks the rest to other features.
    """
    if fit.lam == 0:
        return fit
    options, p = regression.options, regression.n_features
    at_fit = expand(regression, X, fit, np.flatnonzero(fit.coef), False)
    step = at_fit.inverse @ (at_fit.columns.plain @ at_fit.gradient)
    dispersion = loss_terms.dispersion(regression, at_fit.terms, at_fit.n_parameters)
    variance = dispersion * np.diag(at_fit.inverse) / loss_terms.count_of_rows(regression)
    is_clear = np.zeros(p, bool)
    is_clear[at_fit.features] = (at_fit.coef - step) ** 2 > 2 * np.log(max(p, 8)) * variance
    if options.leader is not None:
        is_clear = np.isin(options.leader, options.leader[is_clear])
    if not is_clear.any() or 2 * is_clear.sum() > (regression.weights > 0).sum():
        return fit
    # Cox's freed coefficients come out too large, by more the more parameters there are for each
    # row. The share of the penalty that offsets this was set by simulation.
    kept = min(4 * at_fit.n_parameters / loss_terms.count_of_rows(regression), 0.35)
    share = np.where(is_clear, kept if isinstance(regression.family, Cox) else 0, 1)
    weights = np.where(is_clear & np.isinf(options.penalty_weights), 0, options.penalty_weights)
    freed = regression.with_options(
        penalty_weights=(share * weights).astype(regression.dtype),
        ridge=(share * options.ridge).astype(regression.dtype),
    )
    refitted = fit_from(*read_lam(freed, fit.lam), fit)
    is_usable = refitted.status in (Status.CONVERGED, Status.STALLED)
    return refitted if is_usable and not _is_dense(regression, refitted) else fit


def _at_least_squares(regression: Regression, expansion: Expansion) -> Expansion:
    """Every estimate is then that of least squares, whose residuals measure the noise exactly."""
    columns = expansion.columns
    gram = columns.plain @ columns.bent.T
    inverse = nodewise.pseudo_inverse(gram)[0]
    step = inverse @ (columns.plain @ expansion.gradient)
    gradient = expansion.gradient - step @ columns.bent
    return expansion._replace(
        coef=expansion.coef - step,
        gradient=gradient,
        terms=expansion.terms._replace(gradient=gradient[None]),
        n_parameters=round((inverse * gram).sum()) + regression.options.fit_intercept,
    )


def _test(
    estimate: np.ndarray, se: np.ndarray, level: float, freedom: float
) -> tuple[np.ndarray, np.ndarray]:
    """Half of each interval, and the two-sided p-value."""
    from scipy import special

    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.where(estimate == 0, 0, np.abs(estimate) / se)
    if np.isinf(freedom):
        return special.ndtri((1 + level) / 2) * se, 2 * special.ndtr(-size)
    return special.stdtrit(freedom, (1 + level) / 2) * se, 2 * special.stdtr(freedom, -size)


def _refuse_uncovered(regression: Regression, fit: Fit) -> None:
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
    if _is_dense(regression, fit):
        raise ValueError(
            f"The fit has {fit.n_nonzero} features, so it leaves too few rows to measure the noise. "
            "infer needs a sparse fit: use a larger lam, and not ridge alone."
        )
    warn_unless_converged(fit, kinds=(Status.MAX_ITER, Status.STALLED))


def _is_dense(regression: Regression, fit: Fit) -> bool:
    n = min(loss_terms.count_of_rows(regression), (regression.weights > 0).sum())
    return bool(fit.n_nonzero + regression.options.fit_intercept >= n)


def _read_node_lam(regression: Regression, expansion: Expansion, node_lam: Any) -> float:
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


def _read_errors(regression: Regression, sandwich: Any, clusters: Any) -> tuple[bool, Any]:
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
    clusters = one_per_row("clusters", np.asarray(clusters), regression.n_rows)
    labels, codes = encode_labels("clusters", clusters)
    if len(labels) < 2:
        raise ValueError("clusters must have more than one label.")
    return True, codes


def _with_levels(features: Any, regression: Regression) -> Any:
    """With each factor that is named replaced by its features."""
    encoding, chosen = regression.encoding, np.atleast_1d(np.asarray(features))
    if features is None or encoding is None or chosen.dtype.kind not in "OUT":
        return features
    names, owners = np.array(encoding.feature_names), np.array(encoding.columns)[encoding.owners]
    return [x for name in chosen.tolist() for x in names[owners == name].tolist() or [name]]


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
    Checks().require(
        (chosen >= -p) & (chosen < p), f"features must be below {p}", chosen, "position"
    )
    if len(np.unique(chosen % p)) < len(chosen):
        raise ValueError("features names a column twice.")
    return chosen % p


def _as_dense(X: Any) -> np.ndarray:
    if not isinstance(X, Sparse):
        return X
    if X.shape[0] * X.shape[1] > _MOST_DENSE:
        raise ValueError(
            "infer works on dense columns, and this sparse X is large. If it fits in memory a few "
            "times over, pass X.toarray()."
        )
    return as_scipy(X).toarray()

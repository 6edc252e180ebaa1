"""`infer`."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from mistjax._families.cox import Cox
from mistjax._inference import arguments, loss_terms, nodewise
from mistjax._inference.contrasts import against_references, level_sets
from mistjax._inference.expansion import Expansion, expand, unabsorbed
from mistjax._inference.multiple_tests import CORRECTIONS
from mistjax._inference.reading import read_fitted
from mistjax._inference.results import Inference
from mistjax._inputs.checks import Checks, as_scalar, look_up
from mistjax._inputs.lams import read_lam
from mistjax._inputs.regression import Regression
from mistjax._jax.numerics import safe_divide
from mistjax._results.cross_validation import CrossValidation, best_if_validated
from mistjax._results.fit import Fit
from mistjax._running.precision import entry_point
from mistjax._starts import fit_from
from mistjax._status import Status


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
    fit = best_if_validated(fit)
    if isinstance(fit, Fit) and fit.lam.ndim:
        raise ValueError("infer needs one fit, such as path[i], path.select() or cv.best.")
    regression, fit = read_fitted("infer", fit, X, y, given)
    arguments.refuse_uncovered(regression, fit)
    level = float(as_scalar("level", level, float))
    Checks().require(0 < level < 1, "level must be between 0 and 1", level)
    adjust = look_up("correction", correction, CORRECTIONS)
    sandwich, clusters = arguments.read_errors(regression, sandwich, clusters)
    names = regression.feature_names or fit._names
    factors, X = level_sets(regression), arguments.as_dense(regression.X)
    references = [levels[0] for levels in factors]
    wanted = arguments.read_features(arguments.with_levels(features, regression), names)
    wanted = wanted[~np.isin(wanted, references)]
    if not wanted.size:
        raise ValueError(
            "features names only reference levels, with which the others are compared."
        )

    start = against_references(_without_clear_shrinkage(regression, X, fit), factors)
    fit, estimable = against_references(fit, factors), np.setdiff1d(range(len(names)), references)
    expansion = expand(regression, X, start, estimable, sandwich)
    node_lam = arguments.read_node_lam(regression, expansion, node_lam)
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
    return refitted if is_usable and not arguments.is_dense(regression, refitted) else fit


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

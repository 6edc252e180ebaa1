"""`infer`."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from mistjax._inference import arguments, contrasts, loss_terms
from mistjax._inference import dispersion as pearson
from mistjax._inference.combinations import Estimates
from mistjax._inference.contrasts import Factor
from mistjax._inference.directions import Nodes
from mistjax._inference.estimates import Estimator, Verdict
from mistjax._inference.expansion import at_least_squares, expand
from mistjax._inference.freeing import least_shrunk
from mistjax._inference.groups import joint_test_of, read_groups
from mistjax._inference.multiple_tests import CORRECTIONS
from mistjax._inference.reading import UNCOVERED, read_fitted
from mistjax._inference.results import Inference, Levels
from mistjax._inference.sandwich import Sandwich
from mistjax._inference.table import Table, make_table, warn_of_untested
from mistjax._inference.weighting import Weighting, weigh
from mistjax._inputs.checks import Checks, as_scalar, look_up
from mistjax._inputs.row_order import warn_of_row_order
from mistjax._inputs.tables import free_names
from mistjax._results.cross_validation import CrossValidation, best_if_validated
from mistjax._results.fit import Fit
from mistjax._running.precision import entry_point
from mistjax._traits import Scope, Trait

_NOT_NORMAL = "Near a bound no estimate is normal. Fit without lower and upper."
_SCOPE = Scope("infer", but=UNCOVERED | {Trait.BOUNDS: _NOT_NORMAL})


@entry_point
def infer(
    fit: Fit | CrossValidation,
    X: Any,
    y: Any,
    level: float = 0.95,
    *,
    features: Any = None,
    intercept: bool = False,
    reference: Mapping[str, Any] | None = None,
    sandwich: bool | None = None,
    clusters: Any = None,
    dispersion: Literal["estimate"] | None = None,
    correction: Literal["holm", "bonferroni", "bh", "by"] = "holm",
    node_lam: float | None = None,
    weighting: Weighting = None,
    groups: Any = None,
    **given: Any,
) -> Inference:
    """Debiased estimates, standard errors, intervals and p-values, in the units of X.

    They are for the coefficients of the model with every column of X, whichever the fit selected.
    Each steps from the fit along its column's residual from a regression on the others (Zhang and
    Zhang, 2014; van de Geer, Bühlmann, Ritov and Dezeure, 2014). At λ = 0 this is the Wald table.
    With many features it holds only if few of them matter. It is not traceable. It warns of columns
    with too little information for a test, and of overdispersed counts.

    Args:
        fit: One fit, or a cross-validation for its best, of any family but multinomial,
            multigaussian, ordinal and AFT.
        X: The rows that it was fitted on, and all the columns that were ever candidates.
        y: Their response.
        level: The intervals' coverage.
        features: The names, indices or mask of the columns to report, in this order; all by default.
        intercept: Add a first row for the intercept, at the reference levels.
        reference: For any categorical columns, the level that the others are compared with, such as
            `{"site": "b"}`. By default it is the first.
        sandwich: Take each row's variance from its own residual, and not from the model. By
            default, only for a loss that is no likelihood, or with `clusters`.
        clusters: A label for each row, for sandwich errors with dependence within each label.
        dispersion: "estimate" scales the errors of counts by Pearson's dispersion, as in
            quasi-Poisson and quasi-binomial models.
        correction: For `p_adjusted`, over the reported features: "holm" or "bonferroni" for the
            family-wise error rate; Benjamini and Hochberg's "bh", or "by" for any dependence, for
            the false discovery rate.
        node_lam: Regress each column on the others by a lasso with this penalty, on the scale of a
            correlation. Less gives less bias and wider intervals, and 0 is least squares. By
            default that takes least squares with many rows for each feature, a mild ridge with
            1.5 or more, and otherwise a lasso that lets in a few columns of noise.
        weighting: Whether a sample weight is a "frequency", which counts repeated rows, or a
            "precision", which divides one row's variance as in R's `glm`: the exposure behind a
            rate, or the count behind a mean. By default it is a frequency, with a warning where
            that matters; but for sandwich errors a precision.
        groups: Features to test jointly, in any form that `fit` takes. By default the fit's own.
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
    regression, fit = read_fitted(_SCOPE, fit, X, y, given)
    level = float(as_scalar("level", level, float))
    Checks().require(0 < level < 1, "level must be between 0 and 1", level)
    look_up("correction", correction, CORRECTIONS)
    warn_of_row_order(X=X, clusters=clusters)
    sandwich, clusters = arguments.read_errors(regression, sandwich, clusters)
    is_quasi = arguments.read_dispersion(regression, dispersion, sandwich)
    intercept = arguments.read_intercept(regression, intercept)
    family, X = regression.family, arguments.as_dense(regression)
    runaway = contrasts.find_runaways(regression, X, fit)
    factors = contrasts.read_factors(regression, X, runaway, reference)
    names = contrasts.reported_names(regression.feature_names or fit._names, factors)
    wanted = arguments.read_wanted(features, names, factors)

    members = read_groups(regression, fit, groups)
    members = arguments.groups_to_test(members, wanted, factors)

    kinds = {"is_table": np.shape(y) == (len(X), 2), "is_quasi": is_quasi, "sandwich": sandwich}
    regression, unit, repeats = weigh(regression, given.get("sample_weight"), weighting, **kinds)
    is_of_counts = family._is_of_counts
    measures_noise = sandwich or is_quasi or not is_of_counts
    arguments.refuse_uncovered(regression, fit, factors, measures_noise)

    start = least_shrunk(regression, X, fit, factors, repeats, measures_noise)
    expansion = expand(regression, X, start, np.arange(len(names)), sandwich)
    penalty = arguments.read_node_penalty(regression, expansion, factors, node_lam)
    is_exact = not any(penalty)
    # Where every column can be fitted, what the fit left out is no noise.
    fullest = at_least_squares(regression, expansion) if is_exact else expansion
    if family.is_quadratic:
        expansion = fullest
    scale = float(loss_terms.dispersion(regression, expansion.terms, expansion.n_parameters)[0])
    if is_quasi:
        scale = pearson.estimate_dispersion(regression, fullest, repeats)
    elif not measures_noise:
        pearson.warn_of_overdispersion(regression, fullest, repeats)

    n_residuals = loss_terms.count_of_rows(regression) - expansion.n_parameters
    is_skewed = family._is_likelihood and not family.is_quadratic
    estimator = Estimator(
        regression,
        expansion,
        level,
        dispersion=scale,
        freedom=n_residuals if family.is_quadratic else np.inf,
        sandwich=Sandwich(regression, expansion, clusters, repeats, is_exact) if sandwich else None,
        is_profiled=is_skewed and bool(fit.lam > 0),
    )
    mean_eta = None
    if intercept:
        mean_eta = np.average(start._linear_predictor(regression.X), weights=expansion.diagonal)
    nodes = Nodes(regression, expansion, factors, penalty)
    needed = np.unique(np.concatenate([wanted, *members.values()]))
    table = make_table(estimator, nodes, X, factors, needed, runaway, mean_eta)
    reported = np.append(-1, wanted) if intercept else wanted
    tests = ((x, joint_test_of(estimator, table, factors, own)) for x, own in members.items())
    result = _report(estimator, table, fit, X, factors, reported, names, correction)
    return result._replace(_groups=tuple(tests), dispersion=None if sandwich else scale * unit)


def _report(
    estimator: Estimator,
    table: Table,
    fit: Fit,
    X: np.ndarray,
    factors: list[Factor],
    reported: np.ndarray,
    names: tuple[str, ...],
    correction: str,
) -> Inference:
    """`reported` has −1 for the intercept, which the correction does not count."""
    rows, is_feature = table.rows[reported], reported >= 0
    own = names if is_feature.all() else free_names(names, {"(intercept)"})
    names = tuple(own[j] if j >= 0 else "(intercept)" for j in reported)
    warn_of_untested(names, rows, {label for factor in factors for label in factor.labels})
    adjusted = rows["p_value"].copy()
    adjusted[is_feature] = CORRECTIONS[correction](adjusted[is_feature])
    coef, shift = contrasts.against_references(fit.coef, factors)
    coef = np.append(coef, fit.intercept + shift)[reported]
    is_indicator = ((X == 0) | (X == 1)).all(axis=0)
    unit = np.append(np.where(is_indicator, 1, fit._settings.spread), 1)
    rows["estimate"] = np.where(rows["verdict"] == Verdict.TESTED, rows["estimate"], coef)
    correlations = estimator.correlations(table.directions_of(reported[np.isfinite(rows["se"])]))
    columns: dict[str, Any] = {x: rows[x] for x in ("estimate", "se", "lower", "upper", "p_value")}
    columns |= {
        "p_adjusted": adjusted,
        "coef": coef,
        "_size": np.abs(rows["size"]),
        "_unit": unit[reported],
    }
    return Inference(
        **{name: column.astype(estimator.regression.dtype) for name, column in columns.items()},
        features=reported,
        feature_names=names,
        level=estimator.level,
        correction=correction,
        sandwich=estimator.sandwich is not None,
        dispersion=None,
        _levels=tuple(
            Levels(x.name, x.labels, x.reference, table.tests[x.name])
            for x in factors
            if x.name in table.tests
        ),
        _ratio=fit.family._ratio_name,
        _model_name=fit._model_name,
        _estimates=Estimates(rows, correlations),
    )

"""All the arguments of a fit, checked and gathered into one pytree."""

import math
import types
from typing import Any

import jax
import numpy as np

from mistjax._families.base import CustomFamily, Family
from mistjax._families.ordinal import Ordinal
from mistjax._families.surv import Surv
from mistjax._inputs import matrix as matrices
from mistjax._inputs import missing, options, response
from mistjax._inputs.checks import Checks, as_array, as_floats, did_you_mean, one_of, one_per_row
from mistjax._inputs.columns import as_fitted
from mistjax._inputs.constant_columns import heed_constant_columns
from mistjax._inputs.named import in_feature_order, read_group_labels, refuse_names
from mistjax._inputs.penalty_matrix import read_penalty_matrix
from mistjax._inputs.regression import Options, Regression
from mistjax._inputs.row_order import warn_of_row_order
from mistjax._inputs.survival import read_survival
from mistjax._inputs.tables import Features
from mistjax._jax.arrays import xp
from mistjax._jax.host import peek
from mistjax._jax.reductions import is_any
from mistjax._labels import Classes
from mistjax._penalties.proximal import Proximal
from mistjax._traits import Scope

NO_EXPOSURE = -1e6  # stands for an offset of −inf, and underflows in every link
SAME_ROWS = "Pass the rows that it was fitted on, with the same sample_weight and offset."
_BY_ROW = "sample_weight", "offset"
_GIVEN_AGAIN = *_BY_ROW, "family", "penalty"
_KNOWN_AS = {  # keywords of glmnet and scikit-learn
    "alpha": "'lam' (scikit-learn's alpha) or 'l1_ratio' (glmnet's)",
    "lam": "'lams'",
    "weights": "'sample_weight'",
    **dict.fromkeys(("cv", "nfolds", "foldid"), "'folds'"),
}


_BY_FEATURE = "ridge", "penalty_weights", "groups", "lower", "upper"
_DEFAULTS = {
    **dict(family="gaussian", penalty="lasso", fit_intercept=True, standardize=True, rescale=False),
    **dict.fromkeys(("sample_weight", "offset", "solver", "tol", "max_iter", "l1_ratio")),
    **dict.fromkeys(("penalty_matrix", "missing")),
    **dict.fromkeys(_BY_FEATURE) | {"ridge": 0.0, "within": 0.0},
}


def read_regression(X: Any, y: Any, **keywords: Any) -> Regression:
    """From the keywords of `fit`, but for `init`."""
    warn_of_row_order(X=X, y=y, **{name: keywords.get(name) for name in _BY_ROW})
    return heed_constant_columns(_read(X, y, keywords))


def _read(X: Any, y: Any, keywords: dict[str, Any]) -> Regression:
    given = types.SimpleNamespace(**_DEFAULTS | keywords)
    for keyword in keywords.keys() - _DEFAULTS.keys():
        hint = did_you_mean(keyword, _DEFAULTS)
        hint = f" Did you mean {_KNOWN_AS[keyword]}?" if keyword in _KNOWN_AS else hint
        raise TypeError(f"Got an unexpected keyword argument {keyword!r}.{hint}")
    checks, features = Checks(), _read_features(X, given.missing)
    matrix, names, encoding = features.values, features.names, features.encoding
    (n, p), dtype = matrices.size_of(matrix), matrices.working_dtype(matrix)
    own_weights = read_sample_weight(checks, given.sample_weight, n, dtype)
    family, y, classes, weights = read_response(checks, given.family, y, own_weights)
    checks.require(*response.is_informative(family, y, weights))
    shape = (n, y.shape[1]) if family.has_columns else (n,)
    objective, group_labels = _read_objective(
        checks, given, family, features, (p, *shape[1:]), dtype
    )
    solver = None if given.solver is None else options.read_solver(checks, given.solver, dtype)
    offset = read_offset(checks, given.offset, shape, dtype, is_unexposed(family, y, weights))
    tol, max_iter = options.read_limits(checks, given.tol, given.max_iter, dtype)
    is_weighted = (
        np.False_ if given.sample_weight is None else is_any(own_weights != own_weights[0])
    )
    regression = Regression(
        matrix, y, weights, offset, family, objective, solver, tol, max_iter, checks.valid,
        classes, names, encoding, group_labels, given.missing,
        had=(is_weighted, np.False_ if offset is None else (offset != 0).any()),
    )  # fmt: skip
    return missing.with_own_means(regression, features.gaps) if given.missing else regression


def _read_features(X: Any, rule: Any) -> Features:
    if rule is not None:
        one_of("missing", rule, "mean", "indicator")
    features = matrices.read_features(X, rule is not None)
    if rule != "indicator" or features.gaps is not None:  # a finished fit has read it
        return features
    return missing.marked(features, matrices.size_of(features.values)[1])


def _read_objective(
    checks: Checks, given: Any, family: Family, features: Features, shape: Any, dtype: Any
) -> tuple[Options, tuple[Any, ...] | None]:
    """For coefficients of this shape. With the groups' labels, unless the options hold them."""
    by_feature = {name: getattr(given, name) for name in _BY_FEATURE}
    what = "feature, levels and indicators of gaps included" if features.encoding else "feature"
    D = read_penalty_matrix(checks, given.penalty_matrix, shape[0], dtype, features.names, what)
    n_terms = shape[0] if D is None else D.n_rows
    n_classes = 1 if family.selects_rows else math.prod(shape[1:])
    options.require_suited(given.penalty, given, n_terms * n_classes)
    if isinstance(given.penalty, Proximal):
        given.penalty = given.penalty._traced((n_terms, *shape[1:]), dtype)
    if D is not None:
        refuse_names(by_feature)
        return options.read_options(checks, family, n_terms, dtype, given, D), None
    vars(given).update(in_feature_order(by_feature, features.names, features.encoding))
    objective = options.read_options(checks, family, n_terms, dtype, given)
    label, others = read_group_labels(getattr(given, "labels", given.groups), dtype)
    return objective._replace(label=label), others


def is_unexposed(family: Family, y: Any, weights: Any) -> Any:
    """The rows whose offset may be −inf."""
    has_counts = family.response_kind in ("nonnegative", "binary")
    return (weights == 0) | (y == 0) if has_counts else weights == 0


def require_given_again(caller: str, given: dict[str, Any]) -> None:
    """A fit keeps its options, so a function of a finished fit takes only what it cannot keep."""
    for keyword in given.keys() - _GIVEN_AGAIN:
        raise TypeError(
            f"{caller} got an unexpected keyword argument {keyword!r}. It takes the fit's own "
            f"options, and of the keywords of fit only {', '.join(_GIVEN_AGAIN)}."
        )


def require_same_weight(fit: Any, regression: Regression) -> None:
    weights, own = peek(regression.weights), peek(fit.n_obs)
    if weights is None or own is None:
        return
    if not np.allclose(total := weights.sum(dtype=float), own, rtol=1e-4):
        raise ValueError(
            f"The fit has a total weight of {own.max():.6g}, and these rows {total:.6g}. {SAME_ROWS}"
        )


def read_as_fitted(scope: Scope, fit: Any, X: Any, y: Any, given: Any) -> Regression:
    """The regression that `fit` came from, with its family and options where `given` has no other."""
    scope.require(fit._traits)
    kept, batch = fit._settings.options(), (0,) * fit.lam.ndim
    names = "penalty", "fit_intercept", "standardize", "rescale"
    keywords = {name: getattr(kept, name) for name in names} | {"missing": fit._missing}
    keywords["family"] = jax.tree.map(lambda leaf: as_array(leaf)[batch], fit.family)
    if fit.family._is_function and "family" not in given:
        raise ValueError("A fit does not keep a user's loss. Pass it again as family=.")
    if kept.penalty is None and "penalty" not in given:
        raise ValueError("A fit does not keep a user's penalty. Pass it again as penalty=.")
    warn_of_row_order(X=X, y=y, **{name: given.get(name) for name in _BY_ROW})
    y = as_fitted(y, fit.family.response_kind, fit._classes)
    regression = _read(fit._read_features(X), y, keywords | given)

    # Options that are read together are kept together.
    changes: dict[str, Any] = {}
    for keys, fields in (
        (("groups", "penalty_weights", "within"), ("leader", "penalty_weights", "within")),
        (("ridge", "l1_ratio"), ("ridge", "l1_ratio")),
        (("lower", "upper"), ("lower", "upper")),
    ):
        if not any(key in given for key in keys):
            changes |= {field: getattr(kept, field) for field in fields}
    for side, other in (("lower", "upper"), ("upper", "lower")):
        if side not in given and given.get(other) is not None and getattr(kept, side) is not None:
            changes[side] = getattr(kept, side)
    floats = {name: x for name, x in changes.items() if x is not None and name != "leader"}
    changes |= {name: x.astype(regression.dtype) for name, x in floats.items()}
    regression = regression.with_options(**changes)
    scope.require(regression.traits)
    return regression


def read_sample_weight(checks: Checks, sample_weight: Any, n: int, dtype: Any) -> Any:
    if sample_weight is None:
        return np.ones(n, dtype)
    weights = one_per_row("sample_weight", as_floats("sample_weight", sample_weight, dtype), n)
    checks.nonnegative("sample_weight", weights)
    checks.require((weights > 0).any(), "sample_weight is zero in every row")
    return weights


def read_offset(
    checks: Checks, offset: Any, shape: tuple[int, ...], dtype: Any, is_unexposed: Any = np.True_
) -> Any:
    """As (rows, 1), or (rows, classes) if `shape` has classes. Unexposed rows may have −inf."""
    if offset is None:
        return None
    offset = as_floats("offset", offset, dtype)
    if len(shape) == 1:
        offset = one_per_row("offset", offset, shape[0])[:, None]
    elif offset.shape != shape:
        raise ValueError(f"offset must have shape (rows, classes) = {shape}, not {offset.shape}.")
    offset = xp.where((offset == -np.inf) & is_unexposed[..., None], NO_EXPOSURE, offset)
    rule = "offset must be finite, not NaN or inf, but for -inf where the count or the weight is 0"
    checks.require(xp.isfinite(offset), rule, offset)
    return offset


def read_response(
    checks: Checks, given: Any, y: Any, weights: Any
) -> tuple[Family, Any, Classes, Any]:
    """The family, y, its classes and the weights, which the trials of a binomial y multiply."""
    n, dtype, classes = len(weights), weights.dtype, Classes()
    family = options.read_family(checks, given, dtype)
    if family is None:
        is_survival = isinstance(y, Surv)
        y = read_survival(checks, y, n) if is_survival else response.read_any(checks, y, n, dtype)
        return CustomFamily.trace(given, y, dtype), y, classes, weights
    if not family._is_rowwise:
        y = read_survival(checks, y, n)
    elif isinstance(y, Surv):
        raise ValueError("y is a survival response, so family must be 'cox', 'fine_gray' or 'aft'.")
    elif isinstance(family, Ordinal):
        y, classes = response.read_ranks(checks, y, n, family.n_classes, dtype)
    elif family.response_kind == "classes":
        y, classes = response.read_classes(checks, y, n, getattr(family, "n_classes", None), dtype)
    elif family.response_kind == "columns":
        y, classes = response.read_columns(checks, y, n)
    elif family.response_kind == "binary" and response.n_columns(y) == 2 and np.shape(y)[0] == n:
        y, classes, trials = response.read_counts(checks, y, dtype)
        weights = weights * trials
    elif family.response_kind == "binary":
        y, classes = response.read_binary(checks, y, n, dtype)
    else:
        if family.is_quadratic and np.ndim(y) == 2 and np.shape(y)[0] == n and np.shape(y)[1] > 1:
            raise ValueError(
                f"y must have one entry for each of the {n} rows of X, not shape {np.shape(y)}. "
                "For several responses, use family='multigaussian'."
            )
        y = response.read_numbers(checks, family, y, n)
    family.check_response(y, checks.require)
    return family.for_response(y, weights), y, classes, weights

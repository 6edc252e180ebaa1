"""All the arguments of a fit, checked and gathered into one pytree."""

import inspect
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mistjax._designs.dense import Dense
from mistjax._designs.sparse import Sparse
from mistjax._families.aft import AFT
from mistjax._families.base import CustomFamily, Family
from mistjax._families.cox import SurvivalFamily
from mistjax._families.glm import Poisson
from mistjax._families.multinomial import Multinomial
from mistjax._families.surv import Surv
from mistjax._inputs import matrix as matrices
from mistjax._inputs import options, response
from mistjax._inputs.checks import Checks, as_floats, did_you_mean, one_per_row
from mistjax._inputs.survival import read_survival
from mistjax._jax.pytree import PyTree, static
from mistjax._penalties.functions import Penalty
from mistjax._solvers.mist import PaperIteration

_KNOWN_AS = {  # keywords of glmnet and scikit-learn
    "alpha": "'lam' (scikit-learn's alpha) or 'ridge' (for glmnet's)",
    "l1_ratio": "'ridge'",
    "lam": "'lams'",
    "weights": "'sample_weight'",
    **dict.fromkeys(("cv", "nfolds", "foldid"), "'folds'"),
}


class Inputs(PyTree):
    design: Dense | Sparse  # X − origin
    origin: Array
    response: Any  # what the family binds: y − y_origin, class columns, or risk sets
    y_origin: Array | None
    weights: Array
    offset: Array | None  # (rows, 1 or classes)
    family: Family
    penalty: Penalty
    ridge: Array
    penalty_weights: Array | None
    leader: Array | None  # the first feature of each feature's group
    lower: Array | None
    upper: Array | None
    solver: PaperIteration | None
    tol: Array
    max_iter: Array
    valid: Array
    fit_intercept: bool = static()
    standardize: bool = static()

    @property
    def is_multiclass(self) -> bool:
        return self.family._response == "classes"

    @property
    def coef_shape(self) -> tuple[int, ...]:
        return (
            (len(self.origin), self.response.shape[1])
            if self.is_multiclass
            else (len(self.origin),)
        )


class Source(NamedTuple):
    """What the user gave that the compiled code does not need."""

    feature_names: tuple[str, ...] | None
    classes: tuple[Any, ...] | None
    y: Any  # checked, and in the user's units


def read_inputs(
    X: Any,
    y: Any,
    *,
    family: Any = "gaussian",
    penalty: Any = "lasso",
    ridge: Any = 0.0,
    penalty_weights: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    fit_intercept: bool = True,
    standardize: bool = True,
    solver: Any = None,
    tol: Any = None,
    max_iter: Any = None,
    groups: Any = None,
    lower: Any = None,
    upper: Any = None,
    **unknown: Any,
) -> tuple[Inputs, Source]:
    for keyword in unknown:
        hint = did_you_mean(keyword, inspect.signature(read_inputs).parameters)
        hint = f" Did you mean {_KNOWN_AS[keyword]}?" if keyword in _KNOWN_AS else hint
        raise TypeError(f"Got an unexpected keyword argument {keyword!r}.{hint}")
    checks = Checks()
    matrix, names = matrices.read_matrix(X)
    by_feature = {
        "ridge": ridge,
        "penalty_weights": penalty_weights,
        "groups": groups,
        "lower": lower,
        "upper": upper,
    }
    ridge, penalty_weights, groups, lower, upper = options.in_column_order(
        by_feature, names
    ).values()
    if isinstance(fit_intercept, str) or isinstance(standardize, str):
        raise ValueError("fit_intercept and standardize must be True or False, not text.")
    (n, p), dtype = matrices.size_of(matrix), matrices.working_dtype(matrix)
    weights = read_sample_weight(checks, sample_weight, n, dtype)
    family, y, classes = _read_response(checks, family, y, n, dtype)
    is_survival = isinstance(family, SurvivalFamily)
    checks.require(*response.is_informative(family, y, weights))

    # Where an intercept or the family absorbs a shift, X and y are shifted before narrowing.
    fit_intercept = bool(fit_intercept) and not is_survival
    is_shifted = (fit_intercept or is_survival) and not isinstance(matrix, Sparse)
    origin: Any = matrices.typical_row(matrix, weights, dtype) if is_shifted else np.zeros(p, dtype)
    y_origin, encoded = None, y
    if isinstance(family, SurvivalFamily):
        encoded = family._encode(y, dtype)
    elif family._of_residual and fit_intercept:
        y_origin = matrices.typical_row(y, weights, dtype)
        encoded = ((y if isinstance(y, np.ndarray) else y.astype(dtype)) - y_origin).astype(dtype)
    elif not isinstance(y, Surv):
        encoded = y.astype(dtype)

    coef_shape = (p, y.shape[1]) if isinstance(family, Multinomial) else (p,)
    ridge = options.per_feature("ridge", ridge, p, dtype)
    checks.nonnegative("ridge", ridge, "feature")
    grouped = groups is not None or getattr(family, "grouped", False)
    if getattr(solver, "majorizer", None) == "separable" and (
        grouped or isinstance(matrix, Sparse) or not isinstance(family, Poisson)
    ):
        raise ValueError(
            "solver: the separable majorizer needs the Poisson family, a dense X and no groups."
        )
    like_coef = jax.ShapeDtypeStruct(coef_shape, dtype)
    inputs = Inputs(
        matrices.as_design(matrix, dtype, origin),
        origin,
        encoded,
        y_origin,
        weights,
        read_offset(checks, offset, (n, *coef_shape[1:]), dtype),
        family,
        options.read_penalty(checks, penalty, dtype),
        ridge,
        *options.read_weights_and_groups(checks, penalty_weights, groups, p, dtype),
        *options.read_bounds(checks, lower, upper, p, grouped, dtype),
        None if solver is None else options.read_solver(checks, solver, like_coef, dtype),
        *options.read_limits(checks, tol, max_iter, dtype),
        valid=checks.valid,
        fit_intercept=fit_intercept,
        standardize=bool(standardize),
    )
    return inputs, Source(names, classes, y)


def read_sample_weight(checks: Checks, sample_weight: Any, n: int, dtype: Any) -> Any:
    if sample_weight is None:
        return np.ones(n, dtype)
    weights = one_per_row("sample_weight", as_floats("sample_weight", sample_weight, dtype), n)
    checks.nonnegative("sample_weight", weights)
    checks.require((weights > 0).any(), "sample_weight is zero in every row")
    return weights


def read_offset(checks: Checks, offset: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """As (rows, 1), or (rows, classes) if `shape` has classes."""
    if offset is None:
        return None
    offset = as_floats("offset", offset, dtype)
    checks.finite("offset", offset)
    if len(shape) == 1:
        return one_per_row("offset", offset, shape[0])[:, None]
    if offset.shape != shape:
        raise ValueError(f"offset must have shape (rows, classes) = {shape}, not {offset.shape}.")
    return offset


def _read_response(
    checks: Checks, given: Any, y: Any, n: int, dtype: Any
) -> tuple[Family, Any, response.Classes]:
    family = options.read_family(checks, given, dtype)
    if family is None:
        y = (
            read_survival(checks, y, n)
            if isinstance(y, Surv)
            else response.read_any(checks, y, n, dtype)
        )
        return CustomFamily.trace(given, y, dtype), y, None
    if isinstance(family, SurvivalFamily):
        y = read_survival(checks, y, n)
        if isinstance(family, AFT):
            checks.require(
                y.time > 0,
                "y's time must be positive for the AFT family, which takes its log",
                y.time,
            )
            if y.start is not None or y.strata is not None:
                raise ValueError(
                    "y: the AFT family takes no start times or strata. Use family='cox'."
                )
        return family, y, None
    if isinstance(y, Surv):
        raise ValueError("y is a survival response, so family must be 'cox' or 'aft'.")
    if isinstance(family, Multinomial):
        return family, *response.read_classes(checks, y, n, family.n_classes, dtype)
    if family._response == "binary":
        return family, *response.read_binary(checks, y, n, dtype)
    return family, response.read_numbers(checks, family, y, n), None

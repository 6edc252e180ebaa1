"""Between the user's units and the solver's. It runs on NumPy's arrays and on JAX's alike."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mistjax._inputs.regression import Lams, Regression, Starts
from mistjax._jax.host import aligned_zeros, constant, namespace
from mistjax._results.fit import Fit
from mistjax._results.prediction import intercept_and_rest
from mistjax._results.settings import Settings
from mistjax._solvers.shared.path import Solution
from mistjax._solvers.shared.problem import Point, Problem
from mistjax._status import Status


class Scaling(NamedTuple):
    """What standardizing found. Its columns are those of X − origin."""

    center: Any
    factor: Any
    null_intercept: Any  # for each class
    null_loss: Any
    perfect_loss: Any
    curvature: Any
    lam_max: Any

    @classmethod
    def of(cls, problem: Problem, null: Point, lam_max: Any) -> "Scaling":
        design, stopping = problem.design, problem.stopping
        columns = design.center[:-1], design.factor[:-1]
        losses = null.loss[0], stopping.perfect_loss
        return cls(*columns, null.coef[-1, :, 0], *losses, stopping.curvature, lam_max)


class Solved(NamedTuple):
    """All that a solver finds. Coefficients are standardized, with the intercept last."""

    lams: Any  # largest first
    scaling: Scaling
    null_coef: Any  # (features + 1, classes)
    solution: Solution  # without its `reach`
    runaway: Any  # shaped as `solution.coef`; None if the arguments rule a runaway out
    features: Any = None  # if given, those two have only these and the intercept; the rest are 0


def standardized_starts(regression: Regression, starts: Starts, scaling: Scaling) -> Any:
    """As (features, classes, 1 or λ), with the intercept last."""
    xp = namespace(starts.slopes, starts.level, scaling.factor)
    intercept = (
        starts.level - _y_origin(regression) + (scaling.center[:, None] * starts.slopes).sum(axis=1)
    )
    intercept = xp.where(xp.isnan(intercept), scaling.null_intercept, intercept)
    coef = xp.concatenate([starts.slopes / scaling.factor[:, None], intercept[:, None]], axis=1)
    return xp.moveaxis(coef, 0, -1).astype(regression.dtype)


def report(regression: Regression, lams: Lams, solved: Solved) -> Fit:
    """The result, in the user's units and order, with NaN where the input was invalid."""
    values, scaling, _, solution, runaway, features = solved
    xp, family, options = namespace(solution.coef), regression.family, regression.options
    if lams.places is not None and not _is_in_order(lams.places):
        values, solution, runaway = jax.tree.map(
            lambda x: xp.asarray(x)[lams.places], (values, solution, runaway)
        )
    coef, intercept, rest = _in_user_units(regression, values, scaling, solution.coef, features)

    status, (n_lams, p) = solution.status, coef.shape[:2]
    is_invalid = status == Status.INVALID_INPUT.value

    def unless_invalid(x: Any, otherwise: float = np.nan) -> Any:
        if xp is np and not is_invalid.any():
            return x
        return xp.where(is_invalid.reshape(-1, *[1] * (np.ndim(x) - 1)), otherwise, x)

    n_obs = regression.weights.sum() * xp.ones_like(values)
    # A NaN among these factors would reach the gradient in weights that a batch shares.
    deviance, null_deviance = (
        2 * n_obs * unless_invalid(loss - scaling.perfect_loss, 0)
        for loss in (solution.loss, scaling.null_loss)
    )
    if runaway is None:
        runaway = xp.zeros((n_lams, p), bool)
    else:
        runaway = runaway[:, :p].any(axis=2)
        is_near_perfect = deviance < 1e-3 * xp.minimum(null_deviance, n_obs)
        saturated = xp.where(is_near_perfect, Status.SATURATED.value, Status.PARTLY_SATURATED.value)
        status = xp.where(runaway.any(axis=1), saturated, status)
    if xp is not np or (status == Status.SATURATED.value).any():
        runaway = xp.where(
            (status == Status.SATURATED.value)[:, None], (coef != 0).any(axis=2), runaway
        )
    if features is not None:
        coef, runaway = (_unpacked(x, features, regression.n_features) for x in (coef, runaway))
    if not family.has_columns:
        coef, intercept, rest = coef[..., 0], intercept[..., 0], rest[..., 0]

    by_lam = {
        "coef": unless_invalid(coef),
        "intercept": unless_invalid(intercept),
        "lam": values,
        "objective": unless_invalid(solution.objective),
        "kkt": unless_invalid(solution.kkt),
        "n_iter": solution.n_iter,
        "status": status.astype(int),
        "deviance": unless_invalid(deviance),
        "null_deviance": unless_invalid(null_deviance),
        "n_obs": n_obs,
        "runaway": runaway,
        "history": solution.history,
        "_intercept_rest": rest,
    }
    center, spread = regression.origin + scaling.center, 1 / scaling.factor
    shared = {
        "family": family.without_code(),
        "_classes": regression.classes,
        "_settings": Settings.of(options, center, spread, regression.weights),
    }
    if lams.is_single:
        by_lam = {name: x if x is None else x[0] for name, x in by_lam.items()}
        return Fit(**by_lam, **jax.tree.map(xp.asarray, shared))
    shared = jax.tree.map(lambda x: xp.broadcast_to(x, (len(values), *np.shape(x))), shared)
    return Fit(**by_lam, **shared)


def _unpacked(packed: np.ndarray, features: np.ndarray, n_features: int) -> np.ndarray:
    """The one dense copy."""
    dense = aligned_zeros((len(packed), n_features, *packed.shape[2:]), packed.dtype)
    places = np.nonzero(packed)
    dense[places[0], features[places[1]], *places[2:]] = packed[places]
    return dense


def _in_user_units(
    regression: Regression, lams: Any, scaling: Scaling, coef: Any, features: Any
) -> tuple[Any, Any, Any]:
    xp, options = namespace(coef), regression.options

    def own(by_feature: Any) -> Any:
        return by_feature if features is None else by_feature[features]

    factor = own(scaling.factor)
    slopes, level = coef[:, : len(factor)] * factor[:, None], coef[:, -1]
    bounds = () if options.lower is None else (own(options.lower), own(options.upper))
    has_classes = regression.family.response_kind == "classes"
    if has_classes:
        # A shift common to all classes changes no probability, so free rows are centred.
        hold = own(xp.minimum(options.penalty_weights, 1) + options.ridge)
        is_free = lams[:, None] * hold == 0
        for bound in bounds:
            is_free &= xp.isinf(bound)
        if xp is not np or is_free.any():
            slopes -= xp.where(is_free[:, :, None], slopes.mean(axis=2, keepdims=True), 0)
    for bound in bounds:
        gap = constant(bound[:, None] - slopes)  # exactly the bound, not a rounding of it
        slopes = slopes + xp.where(is_at(bound[:, None], slopes), gap, 0)
    if not options.fit_intercept:
        return slopes, xp.zeros_like(level), xp.zeros_like(level)
    level = level - xp.einsum("ljk,j->lk", slopes, own(scaling.center)) + _y_origin(regression)
    intercept, rest = intercept_and_rest(level, own(regression.origin), slopes)
    if has_classes:
        shift = intercept.mean(axis=1, keepdims=True)
        centred = intercept - shift
        # What that subtraction rounds away, exactly: the shift can dwarf the level.
        taken = intercept - centred
        intercept, rest = (
            centred,
            rest + constant((intercept - (centred + taken)) + (taken - shift)),
        )
    return slopes, intercept, rest


def is_at(bound: Any, slopes: Any) -> Any:
    """But for the rounding of a change of units."""
    return abs(bound - slopes) <= 4 * np.finfo(slopes.dtype).eps * abs(slopes)


def _is_in_order(places: Any) -> bool:
    return isinstance(places, np.ndarray) and bool((places[1:] > places[:-1]).all())


def _y_origin(regression: Regression) -> Any:
    return 0 if regression.y_origin is None else regression.y_origin

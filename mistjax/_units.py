"""Between the user's units and the solver's. It runs on NumPy's arrays and on JAX's alike."""

from typing import Any

import jax
import numpy as np

from mistjax._designs.standardized import Columns
from mistjax._inputs.regression import Lams, Regression, Starts
from mistjax._jax.arrays import Values, xp
from mistjax._jax.host import aligned_zeros, constant
from mistjax._jax.tangents import with_value
from mistjax._problem.solution import Solution, Solved
from mistjax._results.fit import Fit
from mistjax._results.prediction import intercept_and_rest
from mistjax._results.settings import Settings, stacked_options
from mistjax._results.structured import StructuredFit
from mistjax._status import INVALID_INPUT, PARTLY_SATURATED, SATURATED


def standardized_starts(regression: Regression, starts: Starts, columns: Columns) -> Values:
    """As (1 or λ, features, classes), with the intercept last. That is NaN where it is left open."""
    center, factor = columns.center(regression.is_centered), columns.factor
    level = starts.level - _y_origin(regression) + (center[:, None] * starts.slopes).sum(axis=1)
    free = np.zeros((len(level), regression.family._n_free, level.shape[1]), regression.dtype)
    coef = xp.concatenate([starts.slopes / factor[:, None], free, level[:, None]], axis=1)
    return coef.astype(regression.dtype)


def report(regression: Regression, lams: Lams, solved: Solved) -> Fit:
    """The result, in the user's units and order, with NaN where the input was invalid."""
    runaway: Any
    values, scaling, _, solution, runaway, features, _ = solved
    family, options = regression.family, regression.options
    if lams.places is not None and not _is_in_order(lams.places):
        by_lam: Any = values, solution, runaway
        values, solution, runaway = jax.tree.map(lambda x: xp.rows(x, lams.places), by_lam)
    coef, intercept, rest = _in_user_units(regression, values, scaling.columns, solution, features)

    status, (n_lams, p) = solution.status, coef.shape[:2]
    is_invalid: Any = status == INVALID_INPUT
    may_be_invalid = xp.may_hold(is_invalid)

    def unless_invalid(x: Any, otherwise: float = np.nan) -> Any:
        if not may_be_invalid:
            return x
        return xp.where(is_invalid.reshape(-1, *[1] * (np.ndim(x) - 1)), otherwise, x)

    n_obs = regression.weights.sum() * xp.ones_like(values)
    # A NaN among these factors would reach the gradient in weights that a batch shares.
    deviance = 2 * n_obs * unless_invalid(solution.loss - scaling.perfect_loss, 0)
    null_deviance = 2 * n_obs * unless_invalid(scaling.null_loss - scaling.perfect_loss, 0)
    if runaway is None:
        runaway = np.zeros((n_lams, p), bool)
    else:
        runaway = runaway[:, :p].any(axis=2)
        is_near_perfect = deviance < 1e-3 * xp.minimum(null_deviance, n_obs)
        saturated = xp.where(is_near_perfect, SATURATED, PARTLY_SATURATED)
        status = xp.where(runaway.any(axis=1), saturated, status)
    if xp.may_hold(is_saturated := status == SATURATED):
        runaway = xp.where(is_saturated[:, None], (coef != 0).any(axis=2), runaway)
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
    center = regression.origin + scaling.columns.center(regression.is_centered)
    settings = Settings.of(regression, center, 1 / scaling.columns.factor)
    shared = dict(family=family.without_code(), _classes=regression.classes, _settings=settings)
    if (rows := solution.rows) is not None:
        for name, x in (("penalty_rows", rows.values), ("multipliers", rows.multipliers)):
            by_lam[name] = unless_invalid(x if family.has_columns else x[..., 0])
        shared["_per_row"] = stacked_options(options, settings.numbers.dtype)
    if lams.is_single:
        by_lam = {name: x if x is None else x[0] for name, x in by_lam.items()}
        shared = jax.tree.map(xp.asarray, shared)
    else:
        shared = jax.tree.map(lambda x: xp.broadcast_to(x, (n_lams, *np.shape(x))), shared)
    if family._free:
        changes = solution.coef[:, p:-1, 0]
        shared["family"] = shared["family"]._moved(changes[0] if lams.is_single else changes)
    if family._has_thresholds:
        intercept, moved = by_lam["intercept"], shared["family"]
        shared["family"] = moved._replace(thresholds=moved.thresholds - intercept[..., None])
        by_lam |= {"intercept": intercept - intercept, "_intercept_rest": xp.zeros_like(intercept)}
    return (Fit if rows is None else StructuredFit)(**by_lam, **shared)


def _unpacked(packed: np.ndarray, features: np.ndarray, n_features: int) -> np.ndarray:
    """The one dense copy."""
    dense = aligned_zeros((len(packed), n_features, *packed.shape[2:]), packed.dtype)
    places = np.nonzero(packed)
    dense[places[0], features[places[1]], *places[2:]] = packed[places]
    return dense


def _in_user_units(
    regression: Regression, lams: Any, columns: Columns, solution: Solution, features: Any
) -> tuple[Any, Any, Any]:
    options, coef = regression.options, solution.coef

    def own(by_feature: Any) -> Any:
        return by_feature if features is None else by_feature[features]

    factor = own(columns.factor)
    slopes, level = coef[:, : len(factor)] * factor[:, None], coef[:, -1]
    bounds = () if options.lower is None else (own(options.lower), own(options.upper))
    has_classes = regression.family.response_kind == "classes" and regression.family.has_columns
    if solution.rows is not None:
        exact, bounds = solution.rows.slopes, ()
        slopes = exact if isinstance(slopes, np.ndarray) else with_value(exact, slopes)
    elif has_classes:
        # A shift common to all classes changes no probability, so free rows are centred.
        hold = own(xp.minimum(options.penalty_weights, 1) + options.ridge)
        is_free = lams[:, None] * hold == 0
        for bound in bounds:
            is_free &= xp.isinf(bound)
        if xp.may_hold(is_free):
            slopes -= xp.where(is_free[:, :, None], slopes.mean(axis=2, keepdims=True), 0)
    for bound in bounds:
        gap = constant(bound[:, None] - slopes)  # exactly the bound, not a rounding of it
        slopes = slopes + xp.where(is_at(bound[:, None], slopes), gap, 0)
    if not options.fit_intercept:
        return slopes, xp.zeros_like(level), xp.zeros_like(level)
    level = level - xp.einsum("ljk,j->lk", slopes, own(columns.mean)) + _y_origin(regression)
    intercept, rest = intercept_and_rest(level, own(regression.origin), slopes)
    if has_classes:
        shift = intercept.mean(axis=1, keepdims=True)
        centred = intercept - shift
        # What that subtraction rounds away, exactly: the shift can dwarf the level.
        taken = intercept - centred
        lost = constant((intercept - (centred + taken)) + (taken - shift))
        intercept, rest = centred, rest + lost
    return slopes, intercept, rest


def is_at(bound: Any, slopes: Any) -> Any:
    """But for the rounding of a change of units."""
    return abs(bound - slopes) <= 4 * np.finfo(slopes.dtype).eps * abs(slopes)


def _is_in_order(places: Any) -> bool:
    return isinstance(places, np.ndarray) and bool((places[1:] > places[:-1]).all())


def _y_origin(regression: Regression) -> Any:
    return 0 if regression.y_origin is None else regression.y_origin

"""Families, penalties, solvers, and the options that are given for each feature."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mistjax import _families
from mistjax._designs.penalty_matrix import PenaltyMatrix
from mistjax._families.base import CustomFamily, Family
from mistjax._inputs.checks import Checks, as_floats, as_label_array, as_scalar, look_up, unwrapped
from mistjax._inputs.named import for_groups
from mistjax._inputs.regression import DEFAULT_MAX_ITER, DEFAULT_TOL, Options
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_concrete
from mistjax._jax.programs import compiled
from mistjax._jax.pytree import PyTree
from mistjax._labels import encode_labels
from mistjax._mist import MIST
from mistjax._penalties import functions
from mistjax._penalties.functions import CustomPenalty, Penalty
from mistjax._penalties.proximal import Proximal
from mistjax._penalties.slope import SLOPE
from mistjax._status import warn_of_input

Parametrized = TypeVar("Parametrized", bound=PyTree)


def read_family(checks: Checks, family: Any, dtype: Any) -> Family | None:
    """None stands for a user's function, which cannot be traced before y is read."""
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if callable(family):
        return None
    if not isinstance(family, Family):
        family = look_up("family", family, _families.BY_NAME)()
    return _check_parameters(checks, family, family.parameter_ranges, dtype)


def response_kind(family: Any) -> str:
    """What kind of y a family takes, for callers that need to know before any data is read."""
    return (read_family(Checks(), family, np.float32) or CustomFamily).response_kind


def read_penalty(checks: Checks, penalty: Any, dtype: Any) -> Penalty:
    if isinstance(penalty, type) and issubclass(penalty, Penalty):
        penalty = penalty()
    if callable(penalty):
        penalty = CustomPenalty.trace(penalty, dtype)
        checks.require(
            _meets_p1(penalty, np.zeros((), dtype)),
            "penalty: p(r, lam) must be 0 at r = 0, concave, and rise from there with a finite slope. "
            "For a proximal map or a projection, use mj.Proximal",
        )
        return penalty
    if isinstance(penalty, Proximal):
        raise ValueError("A Proximal penalty is for fits, paths, cross_validate and minimize.")
    if isinstance(penalty, SLOPE):
        return _read_slope(checks, penalty, dtype)
    if not isinstance(penalty, Penalty):
        if str(penalty).lower().replace("_", "") in ("ridge", "l2", "elasticnet", "enet"):
            raise ValueError(
                f"Unknown penalty {penalty!r}. Add a ridge term to any penalty with ridge=, or mix the two with l1_ratio=."
            )
        penalty = look_up("penalty", penalty, functions.BY_NAME)()
    ranges = {name: (low, math.inf) for name, low in penalty._exclusive_minimum.items()}
    return _check_parameters(checks, penalty, ranges, dtype)


def _read_slope(checks: Checks, penalty: SLOPE, dtype: Any) -> SLOPE:
    if penalty.weights is None:
        q = as_scalar("SLOPE's q", penalty.q, dtype)
        return _check_parameters(checks, SLOPE(q), {"q": (0, 1)}, dtype)
    weights = as_floats("SLOPE's weights", penalty.weights, dtype)
    if weights.ndim != 1 or not len(weights):
        raise ValueError(f"SLOPE's weights must be a vector, not shape {weights.shape}.")
    checks.nonnegative("SLOPE's weights", weights, "position")
    checks.require(
        weights[1:] <= weights[:-1], "SLOPE's weights must never rise", weights[:-1], "position"
    )
    checks.require(weights[0] > 0, "SLOPE's first weight must be positive")
    return SLOPE(None, weights)


def require_suited(penalty: Any, given: Any, n_terms: int) -> None:
    """For a penalty that is no sum over its terms. `given` has a call's keywords as attributes."""
    is_slope = penalty is SLOPE or isinstance(penalty, SLOPE)
    if not (is_slope or isinstance(penalty, Proximal)):
        return
    names = *["penalty_weights"] * (not is_slope), "groups", "lower", "upper", "l1_ratio"
    found = [name for name in names if getattr(given, name, None) is not None]
    for name in ("ridge", "within", "rescale"):
        found += [name] * any(map(xp.may_hold, jax.tree.leaves(getattr(given, name, 0))))
    if found and is_slope:
        raise ValueError(f"SLOPE takes no {found[0]}.")
    if found:
        raise ValueError(f"A Proximal penalty takes no {found[0]}. Make that part of its prox.")
    if is_slope and penalty.weights is not None and np.shape(penalty.weights) != (n_terms,):
        raise ValueError(
            f"SLOPE's weights must be one for each of the {n_terms} sizes that it sorts, "
            f"not shape {np.shape(penalty.weights)}."
        )


@compiled
def _meets_p1(penalty: Penalty, zero: Any) -> jax.Array:
    """A spot check at λ = 1."""
    slopes = penalty.derivative(jnp.array([0, 0.01, 0.1, 1, 10], zero.dtype), zero + 1)
    is_concave = (jnp.diff(slopes) <= 1e-5 * slopes[0]).all() & (slopes >= -1e-5 * slopes[0]).all()
    near_zero = penalty.derivative(zero + 1e-6, zero + 1)
    rises = (slopes[0] > 0) & (slopes[0] < jnp.finfo(zero.dtype).tiny ** -0.04 * near_zero)
    return is_concave & rises & (jnp.abs(penalty.value(zero, zero + 1)) < 1e-6)


def _check_parameters(
    checks: Checks, node: Parametrized, ranges: dict[str, tuple[float, float]], dtype: Any
) -> Parametrized:
    if not vars(node):
        return node
    values = {}
    for name, (low, high) in ranges.items():
        if getattr(node, name) is None:  # its default depends on y
            continue
        label = f"{type(node).__name__}'s {name}"
        value = values[name] = as_scalar(label, getattr(node, name), dtype)
        limits = f"greater than {low} and " + (
            "finite" if high == math.inf else f"less than {high}"
        )
        checks.require((value > low) & (value < high), f"{label} must be {limits}", value)

    def narrow(leaf: Any) -> Any:
        leaf = unwrapped(leaf)
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return as_floats("a parameter", leaf, dtype) if is_float else leaf

    return jax.tree.map(narrow, node._replace(**values))


def read_options(
    checks: Checks,
    family: Family,
    p: int,
    dtype: Any,
    given: Any,
    matrix: PenaltyMatrix | None = None,
) -> Options:
    """`given` has the keywords of `fit` as attributes. With a `matrix`, `p` counts its rows."""
    what = "feature" if matrix is None else "penalty_matrix row"
    flags = {name: getattr(given, name) for name in ("fit_intercept", "standardize", "rescale")}
    groups, l1_ratio = given.groups, given.l1_ratio
    if text := [name for name, flag in flags.items() if isinstance(flag, str)]:
        raise ValueError(f"{text[0]} must be True or False, not text.")
    flags = {name: bool(flag) for name, flag in flags.items()}
    flags["fit_intercept"] &= family._is_rowwise
    flags["fit_intercept"] |= family._has_thresholds  # which it moves together
    is_grouped = groups is not None or family.selects_rows
    if flags["rescale"] and is_grouped:
        raise ValueError("rescale=True is defined for single coefficients, so it takes no groups.")
    if flags["rescale"] and matrix is not None:
        raise ValueError(
            "rescale=True is defined for single coefficients, so it takes no penalty_matrix."
        )
    if flags["rescale"] and family._has_thresholds:
        raise ValueError("rescale=True does not cover ordinal thresholds.")
    flags["standardize"] &= matrix is None
    weights, leader = read_weights_and_groups(checks, given.penalty_weights, groups, p, dtype, what)
    ridge = per_feature("ridge", given.ridge, p, dtype, what)
    checks.nonnegative("ridge", ridge, what)
    within = read_within(checks, given.within, is_grouped, dtype)
    bounds = read_bounds(checks, given.lower, given.upper, p, is_grouped, dtype, what)
    penalty, one = read_penalty(checks, given.penalty, dtype), np.ones((), dtype)
    options = Options(penalty, weights, ridge, leader, *bounds, one, within, **flags, matrix=matrix)
    if l1_ratio is not None:
        checks.require(ridge == 0, "Give either l1_ratio or ridge: each sets the ridge term")
        options = options.with_l1_ratio(read_share(checks, "l1_ratio", l1_ratio, dtype))
    else:
        options = options.with_ridge(ridge)
    asks_for_ridge = l1_ratio is not None or (is_concrete(ridge) and ridge.any())
    if asks_for_ridge and is_concrete(options) and not (weights.any() or options.ridge.any()):
        warn_of_input(
            "Every penalty weight is 0, and ridge spares such features, so nothing is penalized. "
            "For ridge regression, use l1_ratio=0 without penalty_weights."
        )
    return options


def read_within(checks: Checks, within: Any, is_grouped: bool, dtype: Any) -> Any:
    within = read_share(checks, "within", within, dtype)
    if is_concrete(within) and within == 0:
        return None
    if not is_grouped:
        raise ValueError(
            "within shares the penalty between groups and their features, so it needs groups."
        )
    return within


def read_share(checks: Checks, name: str, value: Any, dtype: Any) -> Any:
    share = as_scalar(name, value, dtype)
    checks.require((share >= 0) & (share <= 1), f"{name} must be from 0 to 1", share)
    return share


def read_solver(checks: Checks, solver: Any, dtype: Any) -> MIST:
    if not isinstance(solver, MIST):
        raise ValueError(
            f"solver must be None, for the default, or an mj.MIST(...), not {solver!r}."
        )
    relaxation, step = as_scalar("relaxation", solver.relaxation, dtype), None
    is_share = (relaxation > 0) & (relaxation <= 1)
    checks.require(is_share, "MIST's relaxation must be in (0, 1]", relaxation)
    inner_max_iter = _as_limit("inner_max_iter", solver.inner_max_iter)
    checks.require(inner_max_iter >= 1, "MIST's inner_max_iter must be at least 1")
    if solver.step is not None:
        step = as_scalar("step", solver.step, dtype)
        is_length = (step > 0) & (step < math.inf)
        checks.require(is_length, "MIST's step must be positive and finite", step)
    return solver._replace(relaxation=relaxation, step=step, inner_max_iter=inner_max_iter)


def read_limits(checks: Checks, tol: Any, max_iter: Any, dtype: Any) -> tuple[Any, Any]:
    if tol is None:
        tol = np.asarray(DEFAULT_TOL, dtype)
    else:
        tol = as_scalar("tol", tol, dtype)
        checks.nonnegative("tol", tol)
    if max_iter is None:
        return tol, np.asarray(DEFAULT_MAX_ITER, "int32")
    max_iter = _as_limit("max_iter", max_iter)
    checks.require(max_iter >= 0, "max_iter must not be negative", max_iter)
    return tol, max_iter


def _as_limit(name: str, value: Any) -> Any:
    """A count, where inf stands for no limit and NaN is taken as negative."""
    value = as_scalar(name, value, "float32")
    return xp.asarray(xp.where(value >= 0, xp.minimum(value, 2.0**30), -1), "int32")


def per_feature(name: str, values: Any, p: int, dtype: Any, what: str = "feature") -> Any:
    values = as_floats(name, values, dtype)
    if values.shape not in ((), (p,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {p} {what}s, not shape {values.shape}."
        )
    return values


def read_weights_and_groups(
    checks: Checks, penalty_weights: Any, groups: Any, p: int, dtype: Any, what: str = "feature"
) -> tuple[Any, Any]:
    """Each feature's ω and the first feature of its group, which is None without groups."""
    codes: Any = None
    leader: Any = None
    n_weights = p
    if groups is not None:
        groups = as_label_array(groups)
        if groups.shape != (p,):
            raise ValueError(
                f"groups must have one label for each of the {p} {what}s, not shape {groups.shape}."
            )
        if isinstance(groups, np.ndarray):
            labels, codes = encode_labels("groups", groups)
            penalty_weights = for_groups(penalty_weights, labels, codes)
            n_weights, leader = len(labels), np.unique(codes, return_index=True)[1][codes]
        else:
            _, first, codes = jnp.unique(groups, return_index=True, return_inverse=True, size=p)
            n_weights, leader = np.size(penalty_weights), first[codes]
            if np.ndim(penalty_weights):
                has_all = codes.max() + 1 == n_weights
                checks.require(has_all, "penalty_weights must have one entry for each group")
        leader = leader.astype("int32")
    if penalty_weights is None and leader is None:
        return np.ones(p, dtype), None
    if penalty_weights is None:
        sizes = xp.segment_sum(np.ones(p, dtype), leader, p)
        return sizes[leader].astype(dtype) ** 0.5, leader
    what = what if groups is None else "group"
    weights = per_feature("penalty_weights", penalty_weights, n_weights, dtype, what)
    check_weights(checks, weights, what)
    weights = xp.broadcast_to(weights, (n_weights,))
    return (weights if codes is None else xp.rows(weights, codes)), leader


def check_weights(checks: Checks, weights: Any, where: str) -> None:
    checks.require(weights >= 0, "penalty_weights must not be negative or NaN", weights, where)


def read_bounds(
    checks: Checks, lower: Any, upper: Any, p: int, grouped: bool, dtype: Any, what: str = "feature"
) -> tuple[Any, Any]:
    if lower is None and upper is None:
        return None, None
    lower = per_feature("lower", -math.inf if lower is None else lower, p, dtype, what)
    upper = per_feature("upper", math.inf if upper is None else upper, p, dtype, what)
    check_bounds(checks, lower, upper, grouped, what)
    return xp.broadcast_to(lower, (p,)), xp.broadcast_to(upper, (p,))


def check_bounds(checks: Checks, lower: Any, upper: Any, grouped: bool, where: str) -> None:
    for name, bound, sign in (("lower", lower, -1), ("upper", upper, 1)):
        side = "at most" if sign < 0 else "at least"
        rule = f"{name} must be {side} 0, so that the bounds contain 0"
        checks.require(sign * bound >= 0, rule, bound, where)
        if grouped:
            rule = f"With groups, {name} must be 0 or infinite: no other bound can be thresholded exactly"
            checks.require((bound == 0) | (sign * bound == math.inf), rule, bound, where)

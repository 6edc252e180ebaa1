"""Families, penalties, solvers, and the options that are given for each feature."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mistjax import _families
from mistjax._families.base import CustomFamily, Family
from mistjax._inputs.checks import Checks, as_array, as_floats, as_scalar, look_up
from mistjax._inputs.tables import by_name
from mistjax._jax.host import namespace
from mistjax._jax.pytree import PyTree
from mistjax._labels import encode_labels
from mistjax._penalties import functions
from mistjax._penalties.functions import CustomPenalty, Penalty
from mistjax._solvers.mist import MIST
from mistjax._solvers.problem import default_tol

DEFAULT_MAX_ITER = 100_000
Parametrized = TypeVar("Parametrized", bound=PyTree)


def read_family(checks: Checks, family: Any, dtype: Any) -> Family | None:
    """None stands for a user's function, which cannot be traced before y is read."""
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if callable(family):
        return None
    if not isinstance(family, Family):
        family = look_up("family", family, _families.BY_NAME)()
    return _check_parameters(checks, family, family._parameter_ranges, dtype)


def response_kind(family: Any) -> str:
    """What kind of y a family takes, for callers that need to know before any data is read."""
    return (read_family(Checks(), family, np.float32) or CustomFamily)._response


def read_penalty(checks: Checks, penalty: Any, dtype: Any) -> Penalty:
    if isinstance(penalty, type) and issubclass(penalty, Penalty):
        penalty = penalty()
    if callable(penalty):
        penalty = CustomPenalty.trace(penalty, dtype)
        checks.require(
            _meets_p1(penalty, np.zeros((), dtype)),
            "penalty: p(r, lam) must be 0 at r = 0, concave, and rise from there with a finite slope",
        )
        return penalty
    if not isinstance(penalty, Penalty):
        if str(penalty).lower().replace("_", "") in ("ridge", "l2", "elasticnet", "enet"):
            raise ValueError(
                f"Unknown penalty {penalty!r}. Add a ridge term to any penalty with ridge=."
            )
        penalty = look_up("penalty", penalty, functions.BY_NAME)()
    ranges = {name: (low, math.inf) for name, low in penalty._exclusive_minimum.items()}
    return _check_parameters(checks, penalty, ranges, dtype)


@jax.jit
def _meets_p1(penalty: Penalty, zero: jax.Array) -> jax.Array:
    """A spot check at λ = 1."""
    slopes = penalty.derivative(jnp.array([0, 0.01, 0.1, 1, 10], zero.dtype), zero + 1)
    is_concave = (jnp.diff(slopes) <= 1e-5 * slopes[0]).all() & (slopes >= -1e-5 * slopes[0]).all()
    is_finite = slopes[0] < jnp.finfo(zero.dtype).tiny ** -0.04 * penalty.derivative(
        zero + 1e-6, zero + 1
    )
    return (
        is_concave & is_finite & (slopes[0] > 0) & (jnp.abs(penalty.value(zero, zero + 1)) < 1e-6)
    )


def _check_parameters(
    checks: Checks, node: Parametrized, ranges: dict[str, tuple[float, float]], dtype: Any
) -> Parametrized:
    values = {}
    for name, (low, high) in ranges.items():
        label = f"{type(node).__name__}'s {name}"
        value = values[name] = as_scalar(label, getattr(node, name), dtype)
        limits = f"greater than {low}" + (
            " and finite" if high == math.inf else f" and less than {high}"
        )
        checks.require((value > low) & (value < high), f"{label} must be {limits}", value)

    def narrow(leaf: Any) -> Any:
        return (
            as_floats("a parameter", leaf, dtype)
            if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            else leaf
        )

    return node._replace(**values) if ranges else jax.tree.map(narrow, node)


def read_solver(checks: Checks, solver: Any, params: Any, dtype: Any) -> Any:
    if not isinstance(solver, MIST):
        raise ValueError(
            f"solver must be None, for the default, or an mj.MIST(...), not {solver!r}."
        )
    relaxation = as_scalar("relaxation", solver.relaxation, dtype)
    checks.require(
        (relaxation > 0) & (relaxation <= 1), "MIST's relaxation must be in (0, 1]", relaxation
    )
    checks.require(as_array(solver.inner_max_iter) >= 1, "MIST's inner_max_iter must be at least 1")
    if solver.step is not None:
        step = as_scalar("step", solver.step, dtype)
        checks.require(
            (step > 0) & (step < math.inf), "MIST's step must be positive and finite", step
        )
    return solver._method(params, dtype)


def read_limits(checks: Checks, tol: Any, max_iter: Any, dtype: Any) -> tuple[Any, Any]:
    tol = as_scalar("tol", default_tol(dtype) if tol is None else tol, dtype)
    checks.nonnegative("tol", tol)
    max_iter = as_scalar("max_iter", DEFAULT_MAX_ITER if max_iter is None else max_iter, "float32")
    checks.require(max_iter >= 0, "max_iter must not be negative", max_iter)
    return tol, namespace(max_iter).minimum(max_iter, 2.0**30).astype("int32")


def in_column_order(options: dict[str, Any], names: Any) -> dict[str, Any]:
    """Match the options that are given for each feature to the columns, if both have names."""
    keys = ["ridge", "groups", "lower", "upper"] + ["penalty_weights"] * (options["groups"] is None)
    return options | {key: by_name(key, options[key], names) for key in keys}


def per_feature(name: str, values: Any, p: int, dtype: Any, what: str = "feature") -> Any:
    values = as_floats(name, values, dtype)
    if values.shape not in ((), (p,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {p} {what}s, not shape {values.shape}."
        )
    return values


def read_weights_and_groups(
    checks: Checks, penalty_weights: Any, groups: Any, p: int, dtype: Any
) -> tuple[Any, Any]:
    """Each feature's ω and the first feature of its group. Either may be None."""
    codes = leader = None
    n_weights = p
    if groups is not None:
        groups = as_array(groups)
        if groups.shape != (p,):
            raise ValueError(
                f"groups must have one label for each of the {p} features, not shape {groups.shape}."
            )
        if isinstance(groups, np.ndarray):
            labels, codes = encode_labels("groups", groups)
            penalty_weights = by_name("penalty_weights", penalty_weights, labels)
            n_weights, leader = len(labels), np.unique(codes, return_index=True)[1][codes]
        else:
            _, first, codes = jnp.unique(groups, return_index=True, return_inverse=True, size=p)
            n_weights, leader = np.size(penalty_weights), first[codes]
            if np.ndim(penalty_weights):
                checks.require(
                    codes.max() + 1 == n_weights,
                    "penalty_weights must have one entry for each group",
                )
        leader = leader.astype("int32")
    if penalty_weights is None:
        return None, leader
    what = "feature" if groups is None else "group"
    weights = per_feature("penalty_weights", penalty_weights, n_weights, dtype, what)
    checks.require(weights >= 0, "penalty_weights must not be negative or NaN", weights, what)
    xp = namespace(weights, codes)
    weights = xp.broadcast_to(weights, (n_weights,))
    return (weights if codes is None else weights[codes]), leader


def read_bounds(
    checks: Checks, lower: Any, upper: Any, p: int, grouped: bool, dtype: Any
) -> tuple[Any, Any]:
    if lower is None and upper is None:
        return None, None
    bounds = []
    for name, bound, sign in (("lower", lower, -1), ("upper", upper, 1)):
        bound = per_feature(name, sign * math.inf if bound is None else bound, p, dtype)
        side = "at most" if sign < 0 else "at least"
        checks.require(
            sign * bound >= 0,
            f"{name} must be {side} 0, so that the bounds contain 0",
            bound,
            "feature",
        )
        if grouped:
            checks.require(
                (bound == 0) | (sign * bound == math.inf),
                f"With groups, {name} must be 0 or infinite: no other bound can be thresholded exactly",
                bound,
                "feature",
            )
        bounds.append(namespace(bound).broadcast_to(bound, (p,)))
    return bounds[0], bounds[1]

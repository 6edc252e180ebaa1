"""The options of `minimize` that are given for each entry of its parameters."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mistjax._inputs import options
from mistjax._inputs.checks import Checks, as_array, as_floats
from mistjax._inputs.parameters import Layout
from mistjax._inputs.penalty_matrix import read_penalty_matrix
from mistjax._inputs.regression import Options
from mistjax._jax.arrays import Values, xp
from mistjax._jax.host import is_concrete
from mistjax._penalties.functions import Penalty
from mistjax._penalties.proximal import Proximal
from mistjax._penalties.slope import SLOPE


def read_with_matrix(checks: Checks, layout: Layout, given: Any) -> Options:
    """With a penalty matrix, its rows take the place of the parameters."""
    size, dtype = len(layout.start), layout.dtype
    matrix = read_penalty_matrix(checks, given.penalty_matrix, size, dtype, what="entry of init")
    if matrix is None:
        return read_options(checks, layout, given)
    if any(layout.is_complex):
        raise ValueError("penalty_matrix does not cover complex parameters.")
    for name in ("ridge", "penalty_weights", "groups", "lower", "upper"):
        value = getattr(given, name)
        if isinstance(value, Mapping) or np.shape(value) not in ((), (matrix.n_rows,)):
            raise ValueError(
                f"{name} must be one number, or one for each of the {matrix.n_rows} rows of penalty_matrix."
            )
    rows = Layout(np.zeros(matrix.n_rows, dtype), np.sum)
    return read_options(checks, rows, given)._replace(matrix=matrix)


def read_options(checks: Checks, layout: Layout, given: Any) -> Options:
    """`given` has the keywords as attributes. What all entries share stays one number."""
    dtype = layout.dtype

    def read(name: str, default: float) -> Values:
        values = layout.by_leaf(name, getattr(given, name), lambda x: as_floats(name, x, dtype))
        values = [np.asarray(default, dtype) if x is None else x for x in values]
        are_numbers = is_concrete(values) and not any(map(np.ndim, values))
        is_shared = are_numbers and len(set(map(float, values))) == 1
        return values[0] if is_shared else layout.spread(values)

    penalty = _read_penalty(checks, layout, given)
    leader, sizes = _read_groups(layout, given.groups)
    if given.penalty_weights is None:
        weights = sizes**0.5
    else:
        weights = read("penalty_weights", 1)
        options.check_weights(checks, weights, "entry")
        if leader is not None and weights.ndim:
            rule = "penalty_weights must be the same throughout a group"
            checks.require(weights == xp.rows(weights, leader), rule, weights, "entry")
    if isinstance(penalty, SLOPE):
        if any(layout.is_complex):
            raise ValueError("SLOPE does not cover complex parameters.")
        weights = xp.broadcast_to(weights, layout.start.shape)
    within = options.read_within(checks, given.within, given.groups is not None, dtype)
    lower = upper = None
    if given.lower is not None or given.upper is not None:
        lower, upper = read("lower", -math.inf), read("upper", math.inf)
        options.check_bounds(checks, lower, upper, leader is not None, "entry")
    if any(layout.is_complex):
        _refuse_for_complex(checks, layout, within, lower, upper)

    ridge = read("ridge", 0)
    checks.nonnegative("ridge", ridge, "entry")
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(given.ridge)) and not np.ndim(given.ridge):
        ridge = xp.where(weights > 0, ridge, 0)  # one number spares the free entries, as in `fit`
    one = np.ones((), dtype)
    return Options(penalty, weights, ridge, leader, lower, upper, one, within, False, False, False)


def _read_penalty(checks: Checks, layout: Layout, given: Any) -> Penalty:
    penalty = given.penalty
    options.require_suited(penalty, given, len(layout.start))
    if not isinstance(penalty, Proximal):
        return options.read_penalty(checks, penalty, layout.dtype)

    def prox(vector: jax.Array, t: jax.Array) -> Any:
        return layout.vector("penalty: what prox returns", penalty.prox(layout.tree(vector), t))

    def value(vector: jax.Array) -> Any:
        return given.penalty.value(layout.tree(vector))

    on_vector = Proximal(prox, None if penalty.value is None else value)
    return on_vector._traced(layout.start.shape, layout.dtype)


def _read_groups(layout: Layout, groups: Any) -> tuple[Any, Any]:
    """Each place's first of its group, and the group's entries. A complex entry's parts share one."""
    if groups is None and not any(layout.is_complex):
        return None, np.ones((), layout.dtype)
    labels = layout.by_leaf("groups", groups, as_array)
    if any(x is not None and x.dtype.kind not in "iu" for x in labels):
        raise ValueError("groups must hold integers, or None for entries that stand alone.")
    n, first, own = len(layout.start), 0, []
    for shape, is_complex in zip(layout.shapes, layout.is_complex, strict=True):
        own.append(first + np.arange(math.prod(shape), dtype="int32").reshape(shape))
        first += math.prod(shape) * (1 + is_complex)
    leader = layout.spread(own)
    if all(x is None for x in labels):
        return leader, np.ones((), layout.dtype)

    is_labelled = layout.spread([x is not None for x in labels])
    places = np.flatnonzero(is_labelled)
    codes = layout.spread([np.int32(0) if x is None else x for x in labels])[places]
    size = {"size": len(places)} if isinstance(codes, jax.Array) else {}
    _, firsts, codes = xp.unique(codes, return_index=True, return_inverse=True, **size)
    ranks = np.searchsorted(places, leader).clip(max=len(places) - 1)
    leader = xp.where(is_labelled, xp.rows(places, firsts[codes][ranks]), leader).astype("int32")
    shares = layout.spread([1 / (1 + is_complex) for is_complex in layout.is_complex])
    return leader, xp.segment_sum(shares, leader, n)[leader].astype(layout.dtype)


def _refuse_for_complex(
    checks: Checks, layout: Layout, within: Any, lower: Any, upper: Any
) -> None:
    if within is not None:
        raise ValueError("within does not cover complex parameters.")
    if lower is not None:
        is_unbounded = xp.isinf(lower) & xp.isinf(upper)
        rule = "lower and upper do not cover complex parameters. Give None for those leaves"
        checks.require(is_unbounded | ~layout.spread(layout.is_complex), rule)

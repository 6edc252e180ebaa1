"""The penalty's slope at 0, and its Hessian on a support, in the units of X."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._inputs.regression import Options, Regression
from mistjax._jax import padding
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_concrete, is_plain, to_numpy
from mistjax._jax.programs import compiled
from mistjax._penalties.functions import Penalty
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.prepared import Prepared


class Bends(NamedTuple):
    """diagonal + bend·uuᵀ within each group, where u is `direction`.

    Each array is (λ, coefficients). These run through the classes within each feature, and the
    intercept is the last feature.
    """

    is_free: Any  # on the support, and off the bounds
    diagonal: Any
    steepest: Any  # the least that `diagonal` could be, at any size of the coefficient
    direction: Any  # these three are None without groups
    bend: Any
    group: Any

    def take(self, index: Any) -> "Bends":
        return jax.tree.map(lambda x: x[index], self)

    def times(self, factor: Any) -> "Bends":
        bend = None if self.bend is None else factor * self.bend
        return self._replace(diagonal=factor * self.diagonal, bend=bend)

    def matrix(self) -> Any:
        """For one λ."""
        matrix = xp.diag(self.diagonal)
        if self.group is None:
            return matrix
        is_together = self.group[:, None] == self.group
        return matrix + is_together * (self.bend * self.direction)[:, None] * self.direction


def is_curved(options: Options) -> bool:
    """Whether the penalty may be concave."""
    curved = options.penalty._for_solver()._is_curved()
    return not is_concrete(curved) or bool(curved)


def entry_slopes(options: Options, spread: Any, lams: Any) -> Any:
    """The gradient that each feature must pass to enter, as (λ, features); inf if it is held."""
    prepared = Prepared.of(options._replace(within=None))  # a feature alone meets both parts
    levels = lams[:, None] * prepared.weight
    penalty = _shared_form(options.penalty, levels.dtype)
    if is_plain((penalty, levels)):
        flat = padding.in_blocks(lambda x: _slope_at_zero(penalty, x), levels.ravel(), 2**14)
        slopes = flat.reshape(levels.shape)
    else:
        slopes = _slope_at_zero(penalty, levels)
    return xp.where(prepared.held, np.inf, slopes * (spread if options.standardize else 1))


@compiled
def _slope_at_zero(penalty: Penalty, levels: Array) -> Array:
    return penalty.derivative(jnp.zeros_like(levels), levels)


def bends_at(
    regression: Regression, columns: Any, coef: Any, spread: Any, lams: Any, is_tangent: bool
) -> Bends:
    """For the given columns, whose `coef` is (λ, columns, classes). A tangent leaves out p″."""
    options, dtype = regression.options, regression.dtype
    is_on_host = is_plain((options, coef, spread, lams))
    n_lams, size, n_classes = coef.shape
    width = padding.padded_size(size + 1) if is_on_host else size + 1
    length = padding.padded_size(n_lams, 1) if is_on_host else n_lams

    def of_columns(values: Any) -> Any:
        values = xp.rows(values, columns)
        return values.astype(dtype) if values.dtype.kind == "f" else values

    unit = spread if options.standardize else xp.ones_like(spread)
    prepared = jax.tree.map(of_columns, Prepared.of(options)._replace(unit=unit))
    if prepared.leader is not None and size < regression.n_features:  # the first that is here
        _, first, codes = np.unique(prepared.leader, return_index=True, return_inverse=True)
        prepared = prepared._replace(leader=first[codes].astype("int32"))
    penalty, across_classes = _shared_form(options.penalty, dtype), regression.family.selects_rows
    regularizer = prepared.regularizer(penalty, across_classes, True, n_free=width - size - 1)
    lanes = xp.moveaxis(padding.pad(coef.astype(dtype), width, axis=1), 0, -1)
    lanes, lams = padding.repeat_last((lanes, lams.astype(dtype)), length, -1)
    arrays = _bends(regularizer, lanes, lams, xp.asarray(is_tangent))
    arrays = to_numpy(arrays) if is_on_host else arrays
    arrays = jax.tree.map(lambda x: x[:n_lams, : (size + 1) * n_classes], arrays)

    is_free = coef != 0
    if options.lower is not None:
        is_free &= (coef > prepared.lower[:, None]) & (coef < prepared.upper[:, None])
    is_free = padding.pad(is_free, size + 1, options.fit_intercept, axis=1)
    if regression.family.response_kind == "classes":
        # A shift common to all classes changes nothing, so one of them is held.
        is_flat = (arrays[0] == 0).reshape(is_free.shape)
        can_shift = (is_free & is_flat).all(axis=2, keepdims=True)
        is_free &= ~(can_shift & (np.arange(n_classes) == 0))
    return Bends(is_free.reshape(n_lams, -1), *arrays)


def _shared_form(penalty: Penalty, dtype: Any) -> Penalty:
    shared = penalty._for_solver()
    return jax.tree.map(lambda x: np.asarray(x, dtype) if isinstance(x, float) else x, shared)


@compiled
def _bends(regularizer: Blockwise, coef: Array, lams: Array, is_tangent: Array) -> list[Any]:
    hessian = regularizer.hessian(coef, lams, is_tangent)
    # SCAD and MCP bend most just beyond λ, and the others just beyond 0.
    level = lams * regularizer.weight
    bend = jnp.minimum(*(regularizer.penalty._bend(x * level, level) for x in (1e-6, 1.001)))
    steepest = regularizer.in_penalty_units(regularizer.in_penalty_units(bend))
    group = None
    if regularizer.groups is not None:
        group = regularizer.groups.labels(*coef.shape[:2]).reshape(*coef.shape[:2], 1)
    steepest = steepest + regularizer.ridge_curvature(lams)
    arrays = [hessian.diagonal, steepest, hessian.direction, hessian.bend, group]
    return jax.tree.map(lambda x: jnp.broadcast_to(x, coef.shape).reshape(-1, len(lams)).T, arrays)

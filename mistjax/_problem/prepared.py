"""The one place where options become weights, ridge, groups, bounds and held coefficients.

Both solvers, the derivatives and inference read the result.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from mistjax._designs.standardized import Columns
from mistjax._inputs.regression import Options, Regression
from mistjax._jax.arrays import Values, xp
from mistjax._penalties.functions import Penalty
from mistjax._penalties.slope import SLOPE
from mistjax._penalties.thresholding import Groups
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.composed import Composed
from mistjax._problem.regularizer import ByProximalMap, Regularizer
from mistjax._problem.sorted_l1 import SortedL1
from mistjax._traits import Trait


def regularizer_of(regression: Regression, columns: Columns) -> Regularizer:
    """For the coefficients of standardized columns, any free parameters, and the intercept."""
    options, family, p = regression.options, regression.family, regression.n_features
    if options.matrix is None:
        layout = family.selects_rows, options.fit_intercept, family._n_free, regression.n_classes
        return Prepared.on_columns(regression, columns).regularizer(options.penalty, *layout)
    is_void = columns.is_constant & (regression.is_centered | (columns.mean == 0))
    others = np.append(np.zeros(family._n_free, bool), not options.fit_intercept)
    held = xp.concatenate([is_void, others])[:, None, None]
    index = np.append(np.arange(p), np.full(len(others), -1)).astype(np.int32)[:, None, None]
    of_rows = Prepared.of(options).of_entries(
        options.penalty, family.selects_rows, regression.n_classes
    )
    return Composed.of(options.matrix._replace(factor=columns.factor), of_rows, held, index)


class Prepared(NamedTuple):
    """As `Blockwise` has them, but with one entry for each feature and none for the intercept."""

    held: Values
    weight: Values
    ridge: Values
    own_weight: Values | None = None
    leader: Values | None = None  # the first feature of its group
    lower: Values | None = None
    upper: Values | None = None
    unit: Values | None = None

    @classmethod
    def of(cls, options: Options) -> "Prepared":
        """For coefficients in the units that the penalty acts on."""
        held, own_weight = xp.isinf(options.penalty_weights), None
        given = xp.where(held, 1, options.penalty_weights)
        weight = options.l1_ratio * given
        if options.within is not None:
            own_weight = xp.where(given > 0, options.l1_ratio * options.within, 0)
            weight = weight * (1 - options.within)
        bounds = options.lower, options.upper
        return cls(held, weight, options.ridge, own_weight, options.leader, *bounds)

    @classmethod
    def on_columns(cls, regression: Regression, columns: Columns) -> "Prepared":
        """For the coefficients of standardized columns."""
        options, own = regression.options, cls.of(regression.options)
        is_void = columns.is_constant
        if not regression.is_centered:  # it is then a real feature, if its penalty has a scale
            lacks_scale = options.standardize & (options.penalty_weights > 0)
            is_void = is_void & ((columns.mean == 0) | lacks_scale)

        def scaled(bound: Values | None) -> Values | None:
            if bound is None:
                return None
            is_finite = xp.isfinite(bound)  # an infinite one would have no derivative
            return xp.where(is_finite, xp.where(is_finite, bound, 0) / columns.factor, bound)

        lower, upper = scaled(own.lower), scaled(own.upper)
        own = own._replace(held=own.held | is_void, lower=lower, upper=upper)
        return own if options.standardize else own._replace(unit=columns.factor)

    def of_entries(
        self, penalty: Penalty, across_classes: bool = False, n_classes: int = 1
    ) -> Regularizer:
        """For the parameters of `minimize`, or the rows of Dβ. One value may serve them all."""
        own = jax.tree.map(lambda x: x.reshape(-1, 1, 1), self)
        if Trait.PROXIMAL in penalty._traits:
            return ByProximalMap(own.held, None, None, penalty)  # type: ignore[arg-type]
        if isinstance(penalty, SLOPE):
            sequence = self._sequence(penalty, across_classes, n_classes)
            return SortedL1(own.held, None, None, own.weight, sequence, across_classes)
        is_grouped = across_classes or self.leader is not None
        groups = Groups(self.leader, across_classes) if is_grouped else None  # type: ignore[arg-type]
        terms = own.weight, own.ridge, own.lower, own.upper, groups, own.own_weight
        return Blockwise(own.held, None, None, penalty, *terms)

    def regularizer(
        self,
        penalty: Penalty,
        across_classes: bool,
        fit_intercept: bool,
        n_free: int = 0,
        n_classes: int = 1,
    ) -> Regularizer:
        """With unpenalized rows after the features': `n_free` of them, and then the intercept's."""
        p = len(self.held)

        def extended(values: Values | None, blank: float, last: float | None = None) -> Any:
            if values is None:
                return None
            rest = np.append(np.full(n_free, blank), blank if last is None else last)
            return xp.concatenate([values, rest.astype(values.dtype)])[:, None, None]

        index, unit = extended(np.arange(p, dtype=np.int32), -1), extended(self.unit, 1)
        if Trait.PROXIMAL in penalty._traits:  # which may give even a constant column a coefficient
            held = extended(np.zeros(p, bool), False, not fit_intercept)
            return ByProximalMap(held, unit, index, penalty)  # type: ignore[arg-type]
        held, weight = extended(self.held, False, not fit_intercept), extended(self.weight, 0)
        if isinstance(penalty, SLOPE):
            sequence = self._sequence(penalty, across_classes, n_classes)
            return SortedL1(held, unit, index, weight, sequence, across_classes)
        groups = Groups(None, True) if across_classes else None
        if self.leader is not None:
            others = np.arange(p, p + n_free + 1, dtype=self.leader.dtype)
            groups = Groups(xp.concatenate([self.leader, others]), across_classes)
        return Blockwise(
            held,
            unit,
            index,
            penalty,
            weight=weight,
            ridge=extended(self.ridge, 0),
            lower=extended(self.lower, -np.inf),
            upper=extended(self.upper, np.inf),
            groups=groups,
            own_weight=extended(self.own_weight, 0),
        )

    def _sequence(self, penalty: SLOPE, across_classes: bool, n_classes: int) -> Any:
        return penalty._sequence(len(self.held) * (1 if across_classes else n_classes))

"""What a fit remembers of the options that it was made with."""

from typing import Any

import jax
import numpy as np

from mistjax._inputs.regression import Options, Regression
from mistjax._jax.arrays import xp
from mistjax._jax.host import constant, is_concrete, peek, unrepeated
from mistjax._jax.pytree import PyTree, static
from mistjax._penalties.functions import Penalty
from mistjax._status import warn_of_input

PER_TERM = ("penalty_weights", "ridge", "leader", "lower", "upper")  # of the penalty
PER_FEATURE = ("center", "spread", *PER_TERM, "label")
NO_LABEL = -np.inf  # where there are no groups, or their labels are no integers


def _given_or_default(options: Options | None, size: int) -> list[Any]:
    ones = np.ones(size)
    defaults = ones, 0 * ones, np.arange(size), -np.inf * ones, np.inf * ones
    given = (getattr(options, name, None) for name in PER_TERM)
    return [default if x is None else x for x, default in zip(given, defaults, strict=True)]


def stacked_options(options: Options, dtype: Any) -> Any:
    """Those for each row of a penalty matrix. `Settings` then has the defaults for each feature."""
    return constant(xp.asarray(_given_or_default(options, len(options.ridge)), dtype))


class Settings(PyTree):
    """Every option has its place whether or not it was given, so that all fits of one shape have
    one structure, and one can follow another through a `scan`.
    """

    per_feature: Any  # (…, PER_FEATURE, features)
    numbers: Any  # (…, 5): l1_ratio, within, how many rows have weight, and `Regression.had`
    penalty: Penalty | None  # None for a user's own, which may not pickle
    penalty_name: str = static()
    fit_intercept: bool = static()
    standardize: bool = static()
    rescale: bool = static()
    means: Any = None  # (…, features), with `missing`, or with factors and no centring

    @classmethod
    def of(cls, regression: Regression, center: Any, spread: Any) -> "Settings":
        """With each column's mean and standard deviation."""
        options = regression.options
        dtype, by_feature = spread.dtype, options if options.matrix is None else None
        label = np.full(len(spread), NO_LABEL) if options.label is None else options.label
        rows = [center, spread, *_given_or_default(by_feature, len(spread)), label]
        within = 0 if options.within is None else options.within
        numbers = options.l1_ratio, within, (regression.weights > 0).sum(), *regression.had
        return cls(
            constant(xp.asarray(rows, dtype)),
            constant(xp.asarray(numbers, dtype)),
            options.penalty._without_code(),
            type(options.penalty).__name__,
            options.fit_intercept,
            options.standardize,
            options.rescale,
        )

    def row(self, name: str) -> Any:
        return self.per_feature[..., PER_FEATURE.index(name), :]

    @property
    def center(self) -> Any:
        return self.row("center")

    @property
    def spread(self) -> Any:
        return self.row("spread")

    @property
    def within(self) -> Any:
        return self.numbers[..., 1]

    @property
    def n_rows(self) -> Any:
        return self.numbers[..., 2]

    def warn_of_left_out(self, sample_weight: Any, offset: Any, n_rows: int | None = None) -> None:
        """Other rows than the fit's own need no weights. If they may be others, give their number."""
        numbers = peek(self.numbers)
        if numbers is None or numbers.shape[-1] < 5:  # an earlier release exported its program
            return
        own_rows, had_weights, had_offset = np.moveaxis(numbers, -1, 0)[2:]
        if offset is None and had_offset.any():
            warn_of_input(
                "The fit had an offset, and none is given here, which makes it another model. Pass "
                "offset=, with zeros if that is meant."
            )
        if sample_weight is None and had_weights.any() and n_rows in (None, own_rows.max()):
            warn_of_input(
                "The fit had uneven sample weights, and none are given here, so the rows count "
                "equally. Pass sample_weight=, with ones if that is meant."
            )

    @property
    def stays_a_view(self) -> bool:
        """On a long path, `per_feature` is published as one NumPy array that every λ views."""
        rows = self.per_feature
        return isinstance(rows, np.ndarray) and rows.size > 2**16 and 0 in rows.strides[:-2]

    def _published(self, publish: Any) -> "Settings":
        names = ["numbers", "penalty", "means"]
        if not self.stays_a_view:
            return self._replace(**publish({x: vars(self)[x] for x in ("per_feature", *names)}))
        rows = self.per_feature
        distinct = unrepeated(rows).astype(jax.dtypes.canonicalize_dtype(rows.dtype))
        others = publish({name: vars(self)[name] for name in names})
        return self._replace(per_feature=np.broadcast_to(distinct, rows.shape), **others)

    def options(self) -> Options:
        """Those of the first fit. Its `penalty` is None if that was a user's own."""
        first = (0,) * (self.numbers.ndim - 1)
        one = jax.tree.map(lambda x: (np.asarray(x) if is_concrete(x) else x)[first], self)
        weights, ridge, leader, lower, upper = map(one.row, PER_TERM)
        l1_ratio, within = one.numbers[0], one.numbers[1]
        leader = leader.astype("int32")
        if is_concrete(one):
            leader = None if (leader == np.arange(len(leader))).all() and not within else leader
            within = within if within else None
            if np.isinf(lower).all() and np.isinf(upper).all():
                lower = upper = None
        flags = self.fit_intercept, self.standardize, self.rescale
        return Options(one.penalty, weights, ridge, leader, lower, upper, l1_ratio, within, *flags)

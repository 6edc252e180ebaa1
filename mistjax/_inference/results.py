"""The results of `infer`, `false_discovery_rate` and `leave_one_out`."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from mistjax._inference.combinations import Contrast, Estimates
from mistjax._inputs.checks import Checks, as_scalar, did_you_mean
from mistjax._inputs.tables import is_frame, make_frame
from mistjax._jax.pytree import static
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.display import MOST_ROWS, Summarized, Summary, spread
from mistjax._results.fit import Fit

_INFERRED = ("coef", "estimate", "se", "lower", "upper", "p_value", "p_adjusted")


class JointTest(NamedTuple):
    """The Wald test that a factor's levels do not differ, or that a group's coefficients are all 0."""

    statistic: float  # on the scale of χ²
    df: int
    p_value: float


class Levels(NamedTuple):
    """A factor among the reported features."""

    name: str
    labels: tuple[str, ...]
    reference: int | None
    test: JointTest


class Inference(Summarized):
    """The result of `infer`. Each array has one entry for each reported feature.

    A coefficient that the data cannot determine has an infinite `se` and a `p_value` of 1: that of
    a constant column, of one that others add up to, a runaway, or one with too little information.

    Attributes:
        estimate: The debiased coefficient, in the units of X.
        se: Its standard error.
        lower: The lower end of its interval, which is not adjusted for the number of features.
        upper: The upper end.
        p_value: Two-sided, of the hypothesis that the coefficient is 0.
        p_adjusted: `p_value` after `correction`.
        coef: The fit's own, penalized coefficient.
        features: The place of each among the columns of X; −1 for the intercept.
        feature_names: Their names.
        level: The intervals' nominal coverage.
        correction: The name of the correction for multiple tests.
        sandwich: Whether `se` is a sandwich error.
        dispersion: What the model's variances were multiplied by; None for sandwich errors.
    """

    estimate: Array
    se: Array
    lower: Array
    upper: Array
    p_value: Array
    p_adjusted: Array
    coef: Array
    features: Array | np.ndarray
    feature_names: tuple[str, ...] = static()
    level: float = static()
    correction: str = static()
    sandwich: bool = static()
    dispersion: float | None = static()
    _size: Array  # of each test's statistic
    _unit: Array  # a numeric column's standard deviation, and 1 for an indicator
    _levels: tuple[Levels, ...] = static()
    _ratio: str | None = static()  # what exp(coefficient) is called, if it means anything
    _model_name: str = static()
    _estimates: Estimates = static()
    _groups: tuple[tuple[Any, JointTest], ...] = static(default=())

    @property
    def references(self) -> tuple[str, ...]:
        """The reference level of each factor of three or more.

        It has no entry, and the factor's other entries are differences from it.
        """
        factors = (x for x in self._levels if len(x.labels) > 2)
        return tuple(x.labels[x.reference] for x in factors if x.reference is not None)

    @property
    def factors(self) -> dict[str, JointTest]:
        """For each categorical column, the joint Wald test of its levels.

        Each has a `statistic` on the scale of χ², its `df` and a `p_value`, which is not adjusted.
        """
        return {x.name: x.test for x in self._levels}

    @property
    def groups(self) -> dict[Any, JointTest]:
        """For the label of each group with a reported feature, the joint test of all its features."""
        return dict(self._groups)

    def contrast(self, weights: Mapping[str | int, float]) -> Contrast:
        """The `estimate`, `se`, `lower`, `upper` and `p_value` of a linear combination.

        Args:
            weights: By the names of reported features, or their places among the columns of X, such
                as `{"site=b": 1, "site=c": -1}`. A reference level's coefficient is 0.
        """
        if is_frame(weights) or not hasattr(weights, "items"):  # a dict or a Series
            raise ValueError("weights must map features to numbers, such as {'a': 1, 'b': -1}.")
        places: dict[Any, int] = {j: i for i, j in enumerate(np.asarray(self.features).tolist())}
        places = {j: i for j, i in places.items() if j >= 0}
        places |= {name: i for i, name in enumerate(self.feature_names)}
        references = [x.labels[x.reference] for x in self._levels if x.reference is not None]
        vector = np.zeros(len(self.feature_names))
        for name, weight in weights.items():
            Checks().finite("A weight", weight := as_scalar("A weight", weight, float))
            if name in places:
                vector[places[name]] += weight
            elif name not in references:
                hint = did_you_mean(name, self.feature_names)
                raise ValueError(f"{name!r} is not among the reported features.{hint}")
        if not vector.any():
            raise ValueError("weights must have a nonzero entry, other than for a reference level.")
        return self._estimates.combined(vector, self.level)

    def to_frame(self, backend: str = "pandas", *, exponentiate: bool = False) -> Any:
        """A "pandas" or "polars" frame with a row for each feature.

        With `exponentiate`, `coef`, `estimate`, `lower` and `upper` are odds, rate or hazard ratios,
        and `se` stays that of their logarithm.
        """
        columns = {name: np.asarray(getattr(self, name)) for name in _INFERRED}
        columns |= self._effects(exponentiate, standardized=False)
        return make_frame({"feature": list(self.feature_names), **columns}, backend)

    def _effects(self, exponentiate: bool, standardized: bool) -> dict[str, np.ndarray]:
        if exponentiate and self._ratio is None:
            raise ValueError(
                "exponentiate=True needs a log or logit link, or a Cox model. The coefficients of "
                f"this one ({self._model_name}) are no logarithms of ratios."
            )
        effects = {x: np.asarray(getattr(self, x)) for x in ("coef", "estimate", "lower", "upper")}
        with np.errstate(over="ignore", invalid="ignore"):
            if standardized:
                effects = {name: x * np.asarray(self._unit) for name, x in effects.items()}
            return {name: np.exp(x) for name, x in effects.items()} if exponentiate else effects

    def _strongest(self, count: int) -> np.ndarray:
        """The places of the features with the most evidence, which p-values can be too small to rank."""
        keys = np.isinf(np.asarray(self.se)), -np.asarray(self._size), np.asarray(self.p_value)
        order = np.lexsort(keys)
        return order[np.asarray(self.features)[order] >= 0][:count]

    def _summary(self) -> Summary:
        size, columns = len(self.feature_names), [np.asarray(getattr(self, x)) for x in _INFERRED]
        intercept = np.flatnonzero(np.asarray(self.features) < 0)
        shown = np.arange(size)
        if size > 2 * MOST_ROWS:
            shown = np.append(intercept, self._strongest(MOST_ROWS))
        rows = [(self.feature_names[j], *(x[j] for x in columns)) for j in shown]
        title = (
            f"Inference({self._model_name}): {size - len(intercept)} features, {100 * self.level:g}% intervals, "
            f"{'sandwich' if self.sandwich else 'model'} errors, adjusted by {self.correction}"
        )
        notes = [f"and {size - len(shown)} with larger p-values"] if len(shown) < size else []
        if self.references:
            notes.append(f"levels are compared with {', '.join(self.references)}")
        if n_unknown := np.isinf(np.asarray(self.se)).sum():
            notes.append(f"{n_unknown} that the data cannot test, with an infinite se")
        if self.dispersion not in (None, 1):
            notes.append(f"dispersion {self.dispersion:.4g}")
        joint = self.factors | self.groups
        tests = [f"{name} {x.p_value:.3g}" for name, x in joint.items() if x.df > 1]
        if tests:
            notes.append(f"joint p-values: {', '.join(tests[:MOST_ROWS])}")
        return Summary(title, ("feature", *_INFERRED), rows, "; ".join(notes))


class FalseDiscoveryRate(Summarized):
    """The result of `false_discovery_rate`. It also acts as the array `rate`.

    Attributes:
        rate: For each λ, `n_false / n_selected`. It is 0 where nothing is selected, and 1 where
            the fit is saturated or was not made.
        n_false: The expected number of noise features selected, at most `n_selected`.
        n_selected: The number of penalized features in the model.
        path: The path.
    """

    rate: Array
    n_false: Array
    n_selected: Array
    path: Fit

    @property
    def lams(self) -> Array:
        """The λ values."""
        return self.path.lam

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `rate`."""
        return self.rate.shape

    def select(self, rate: float = 0.1) -> Fit:
        """The fit at the smallest λ whose estimated rate is at most `rate`."""
        rate = as_scalar("rate", rate, float)
        Checks().require((rate >= 0) & (rate < 1), "rate must be at least 0 and below 1", rate)
        rates, lams = np.asarray(self.rate), np.asarray(self.lams)
        if not (rates <= rate).any():
            raise ValueError(
                f"No lam has a rate of at most {rate:g}; the least is {rates.min():.3g}. Fit larger lams."
            )
        return self.path[int(np.where(rates <= rate, lams, np.inf).argmin())]

    def to_frame(self, backend: str = "pandas") -> Any:
        """A "pandas" or "polars" frame with a row for each λ."""
        return make_frame(self._columns(), backend)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.rate, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.rate)

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self))

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __lt__(self, other: Any) -> np.ndarray:
        return np.asarray(self) < other

    def __le__(self, other: Any) -> np.ndarray:
        return np.asarray(self) <= other

    def __gt__(self, other: Any) -> np.ndarray:
        return np.asarray(self) > other

    def __ge__(self, other: Any) -> np.ndarray:
        return np.asarray(self) >= other

    def _columns(self) -> dict[str, np.ndarray]:
        values = {x: getattr(self, x) for x in ("n_selected", "n_false", "rate")}
        return {name: np.asarray(x) for name, x in ({"lam": self.lams} | values).items()}

    def _summary(self) -> Summary:
        columns = self._columns()
        rows = [(i, *(x[i] for x in columns.values())) for i in spread(len(self))]
        title = f"FalseDiscoveryRate({self.path._model_name}): {len(self)} values of lam"
        return Summary(title, ("", *columns), rows)


class LeaveOneOut(CrossValidation):
    """The result of `leave_one_out`: a `CrossValidation` in which each row is a fold.

    Attributes:
        leverage: For each λ, the largest of any row. At 1, a row decides its own prediction.
        is_reliable: False where the approximation fails. In a plain call `mean` is inf there, and
            the λ cannot be chosen; if that is so of every λ, the largest keeps its value.
        is_refitted: For each row, whether it was left out by an exact fit.
    """

    leverage: Array
    is_reliable: Array
    is_refitted: Array

    def _columns(self) -> dict[str, Array]:
        return super()._columns() | {"leverage": self.leverage, "is_reliable": self.is_reliable}

    def _summary(self) -> Summary:
        if np.ndim(self.index_min):
            return Summary(f"LeaveOneOut: a batch of shape {np.shape(self.index_min)}")
        title = f"LeaveOneOut({self.path._model_name}): {len(self.folds)} rows, {len(self.mean)} values of lam"
        failed, note = np.asarray(self.lams)[~np.asarray(self.is_reliable)], ""
        if len(failed):
            note = f"the approximation fails at {len(failed)} values of lam, the largest {failed.max():.4g}"
        if n_refitted := np.sum(np.asarray(self.is_refitted)):
            title += f"; {n_refitted} rows refitted"
        return super()._summary()._replace(title=title, note=note)

"""A Cox model's baseline hazard and survival curves."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from mistjax._families.base import Family
from mistjax._families.fine_gray import FineGray
from mistjax._families.risk_sets import RiskSets
from mistjax._families.surv import Surv
from mistjax._inputs.checks import Checks, as_floats, one_per_row
from mistjax._inputs.read import read_sample_weight
from mistjax._inputs.row_order import warn_of_row_order
from mistjax._inputs.survival import read_survival
from mistjax._inputs.tables import make_frame
from mistjax._jax import padding
from mistjax._jax.devices import default_platform
from mistjax._jax.host import default_float, is_concrete, is_outermost, read_only, to_numpy
from mistjax._jax.numerics import library_settings
from mistjax._jax.programs import compiled
from mistjax._jax.pytree import static
from mistjax._labels import as_labels, listed
from mistjax._results.display import Summarized, Summary, spread
from mistjax._results.fit import Fit, Unseen


class SurvivalCurves(Summarized):
    """Step functions: `survival[i, t]` is the probability that row i outlives `times[t]`."""

    times: np.ndarray
    survival: np.ndarray

    def __post_init__(self) -> None:
        vars(self).update(read_only(vars(self)))

    def to_frame(self, backend: str = "pandas") -> Any:
        """A "pandas" or "polars" frame with the columns row, time and survival."""
        return _frame(self.times, "survival", self.survival, backend)

    def _summary(self) -> Summary:
        return _summary("SurvivalCurves", self.times, self.survival)


class IncidenceCurves(Summarized):
    """Step functions: `incidence[i, t]` is the probability that row i has the event by `times[t]`."""

    times: np.ndarray
    incidence: np.ndarray

    def __post_init__(self) -> None:
        vars(self).update(read_only(vars(self)))

    def to_frame(self, backend: str = "pandas") -> Any:
        """A "pandas" or "polars" frame with the columns row, time and incidence."""
        return _frame(self.times, "incidence", self.incidence, backend)

    def _summary(self) -> Summary:
        return _summary("IncidenceCurves", self.times, self.incidence)


def _frame(times: np.ndarray, name: str, values: np.ndarray, backend: str) -> Any:
    row, place = np.indices(values.shape).reshape(2, -1)
    return make_frame({"row": row, "time": times[place], name: values.ravel()}, backend)


def _summary(kind: str, times: np.ndarray, values: np.ndarray) -> Summary:
    shown = values[:5]
    rows = [(times[t], *shown[:, t]) for t in spread(len(times))]
    title = f"{kind}: {len(values)} rows at {len(times)} times"
    return Summary(title, ("time", *(f"row {i}" for i in range(len(shown)))), rows)


class BaselineHazard(Summarized):
    """The result of `baseline_hazard`, in NumPy arrays.

    Attributes:
        times: The distinct event times, of all strata.
        fit: The Cox or Fine–Gray fit.
        strata: The labels of the strata, or None.
    """

    times: np.ndarray
    fit: Fit
    _steps: np.ndarray  # of events, rising: stratum × len(times) + the time's place
    _log_hazard: np.ndarray  # from each step on; at X = 0 the hazard itself can be beyond a float
    strata: tuple[Any, ...] | None = static()

    def __post_init__(self) -> None:
        vars(self).update(vars(read_only(self)))

    @property
    def cumulative_hazard(self) -> np.ndarray:
        """At X = 0 and offset 0: (times,), or (strata, times). R's `basehaz(centered=FALSE)`."""
        hazard = np.exp(self._log_hazard_at(np.arange(self._n_strata), self.times))
        return hazard[0] if self.strata is None else hazard

    def survival(
        self,
        X: Any,
        times: Any = None,
        *,
        strata: Any = None,
        offset: Any = None,
        unseen: Unseen = "error",
    ) -> SurvivalCurves:
        """The curve exp(−H₀(t) exp η) of each row of X.

        Args:
            X: As for `predict`.
            times: Where to evaluate the curves; at `self.times` by default.
            strata: Each row's stratum, or one for all. Required if the model has strata.
            offset: As for `predict`.
            unseen: As for `predict`. It covers the levels of X, and not strata.
        """
        times, hazards = self._hazards(X, times, strata, offset, unseen)
        return SurvivalCurves(times, np.exp(-hazards))

    def cumulative_incidence(
        self,
        X: Any,
        times: Any = None,
        *,
        strata: Any = None,
        offset: Any = None,
        unseen: Unseen = "error",
    ) -> IncidenceCurves:
        """For a Fine–Gray fit, each row's chance of the event by each time: 1 − `survival`.

        The arguments are those of `survival`.
        """
        if not isinstance(self.fit.family, FineGray):
            raise ValueError(
                "cumulative_incidence needs family='fine_gray'. One less a Cox model's survival is "
                "that incidence only if no other cause competes."
            )
        times, hazards = self._hazards(X, times, strata, offset, unseen)
        return IncidenceCurves(times, -np.expm1(-hazards))

    def _hazards(
        self, X: Any, times: Any, strata: Any, offset: Any, unseen: Unseen
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times, and each row's cumulative hazard at them."""
        warn_of_row_order(X=X, strata=strata, offset=offset)
        eta = _linear_predictor(self.fit, X, offset, unseen)
        times = self.times if times is None else as_floats("times", times, float).reshape(-1)
        Checks().require(~np.isnan(times), "times must not be NaN")
        present, stratum = np.unique(self._rows_of(strata, len(eta)), return_inverse=True)
        with np.errstate(over="ignore"):
            return times, np.exp(self._log_hazard_at(present, times)[stratum] + eta[:, None])

    def median_survival(
        self, X: Any, *, strata: Any = None, offset: Any = None, unseen: Unseen = "error"
    ) -> np.ndarray:
        """The first event time at which each row's curve is 1/2 or less; NaN if there is none.

        The arguments are those of `survival`.
        """
        eta = _linear_predictor(self.fit, X, offset, unseen)
        first = self._rows_of(strata, len(eta)) * len(self.times)
        low, high = (np.searchsorted(self._steps, first + x) for x in (0, len(self.times)))
        end, at_half = high, np.log(np.log(2)) - eta
        while (is_open := low < high).any():  # a bisection among each row's own steps
            middle = np.where(is_open, (low + high) // 2, 0)
            is_early = self._log_hazard[middle] < at_half
            low = np.where(is_open & is_early, middle + 1, low)
            high = np.where(is_open & ~is_early, middle, high)
        place = np.where(low < end, np.append(self._steps, 0)[low] - first, len(self.times))
        return np.append(self.times, np.nan)[place]

    @property
    def _n_strata(self) -> int:
        return 1 if self.strata is None else len(self.strata)

    def _log_hazard_at(self, strata: np.ndarray, times: np.ndarray) -> np.ndarray:
        """As (strata, times), for the places of some strata."""
        first = strata[:, None] * len(self.times)
        n_passed = np.searchsorted(self._steps, first + np.searchsorted(self.times, times, "right"))
        has_begun = n_passed > np.searchsorted(self._steps, first)
        return np.append(-np.inf, self._log_hazard)[np.where(has_begun, n_passed, 0)]

    def _rows_of(self, strata: Any, n: int) -> np.ndarray:
        if (strata is None) != (self.strata is None):
            needed = f"Pass each row's stratum, one of {self.strata}, as strata=."
            raise ValueError("The model has no strata." if self.strata is None else needed)
        if self.strata is None:
            return np.zeros(n, int)
        if isinstance(strata, list | tuple):
            is_one = isinstance(strata, tuple) and strata in self.strata
        else:
            is_one = np.ndim(strata) == 0
        given = as_labels([strata]).repeat(n) if is_one else as_labels(strata)
        labels = listed(one_per_row("strata", given, n))
        place = {label: i for i, label in enumerate(self.strata)}
        # NumPy's times equal those of another type, but need not hash alike.
        place |= {x: self.strata.index(x) for x in set(labels) - set(place) if x in self.strata}
        if unknown := [label for label in labels if label not in place]:
            raise ValueError(
                f"strata has the label {unknown[0]!r}, which is not among {self.strata}."
            )
        return np.array([place[label] for label in labels])

    def _summary(self) -> Summary:
        n_times = len(self.times)
        return Summary(f"BaselineHazard: {n_times} event times, {self._n_strata} stratum(s)")


@library_settings()
def estimate_hazard(fit: Any, X: Any, y: Any, sample_weight: Any, offset: Any) -> BaselineHazard:
    is_cox = getattr(fit, "family", Family())._has_risk_sets
    if not is_cox or fit.lam.ndim or not (is_outermost() and is_concrete(fit)):
        raise ValueError(
            "fit must be one Cox fit or one Fine–Gray fit, such as path[i], or a cross-validation of "
            "one, outside jit."
        )
    warn_of_row_order(X=X, y=y, sample_weight=sample_weight, offset=offset)
    checks, eta = Checks(), _linear_predictor(fit, X, offset)
    y = to_numpy(read_survival(checks, y, len(eta)))
    fit.family.check_response(y, checks.require)
    fit._settings.warn_of_left_out(sample_weight, offset)
    weights = read_sample_weight(checks, sample_weight, len(eta), np.float64)
    n, middle = padding.padded_size(len(eta), 64, 2), np.median(eta)
    y = padding.repeat_last(y, n)
    sets = fit.family.encode(y, np.float64)
    with jax.enable_x64(default_platform() == "cpu" or default_float() == np.float64):
        by_row = padding.pad(weights, n), padding.pad(eta - middle, n)
        share, log_risk = to_numpy(_risks(fit.family, sets, *by_row))

    counts = share > 0
    rows = sets.order[counts]
    # Times that differ by rounding alone are one time, the first of them.
    first_time = np.full(n, np.inf)
    np.minimum.at(first_time, sets.tie_first[counts], y.time[rows])
    times, place = np.unique(first_time[sets.tie_first[counts]], return_inverse=True)
    labels, stratum = _strata(y)
    steps, step = np.unique(stratum[rows] * len(times) + place, return_inverse=True)
    log_hazard = np.full(len(steps), -np.inf)
    log_steps = np.log(share[counts].astype(float)) - log_risk[counts] - middle
    np.logaddexp.at(log_hazard, step, log_steps)
    for own in np.split(log_hazard, 1 + np.flatnonzero(np.diff(steps // max(len(times), 1)))):
        np.logaddexp.accumulate(own, out=own)
    return BaselineHazard(times, fit, steps, log_hazard, labels)


def _linear_predictor(fit: Fit, X: Any, offset: Any, unseen: Unseen = "error") -> np.ndarray:
    features = fit._read_features(X, unseen)
    features = dataclasses.replace(features, values=to_numpy(features.values))
    return to_numpy(fit)._checked_predictor(features, to_numpy(offset))


@compiled
def _risks(family: Any, sets: RiskSets, weights: Array, eta: Array) -> tuple[Array, Array]:
    likelihood = family.bind(sets, weights)
    return likelihood.share, likelihood.log_risk(eta[sets.order, None])[:, 0]


def _strata(y: Surv) -> tuple[tuple[Any, ...] | None, np.ndarray]:
    if y.strata is None:
        return None, np.zeros(len(y), int)
    values, stratum = np.unique(y.strata, return_inverse=True)
    names = y._strata_labels
    return tuple(value if names is None else names[value] for value in values.tolist()), stratum

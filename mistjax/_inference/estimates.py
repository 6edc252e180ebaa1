"""From directions to rows of the table, and to joint tests."""

import enum
from typing import NamedTuple

import numpy as np

from mistjax._inference import events, loss_terms
from mistjax._inference.combinations import Correlations
from mistjax._inference.directions import Directions
from mistjax._inference.expansion import Expansion
from mistjax._inference.nodewise import pseudo_inverse
from mistjax._inference.profiles import profile
from mistjax._inference.results import JointTest
from mistjax._inference.sandwich import Sandwich
from mistjax._inputs.regression import Regression


class Verdict(enum.IntEnum):
    """Whether an estimate is tested, or why not."""

    TESTED = 0
    UNDETERMINED = 1  # constant, collinear or runaway
    FEW_EVENTS = 2
    NO_MINIMUM = 3
    ONE_CLUSTER = 4


ROW = np.dtype(
    [(name, float) for name in ("estimate", "se", "size", "lower", "upper", "p_value", "freedom")]
    + [("verdict", int)]
)  # `size` is the test's statistic


def untested(count: int) -> np.ndarray:
    row = (np.nan, np.inf, 0, -np.inf, np.inf, 1, np.inf, Verdict.UNDETERMINED)
    return np.full(count, np.array(row, ROW))


class Estimator(NamedTuple):
    regression: Regression
    expansion: Expansion
    level: float
    dispersion: float
    freedom: float  # of the model's errors
    sandwich: Sandwich | None
    is_profiled: bool

    def rows(self, directions: Directions, verdicts: np.ndarray) -> np.ndarray:
        """A `ROW` for each direction, given what its columns alone have decided."""
        from scipy.special import stdtr, stdtrit

        rows = untested(len(directions.coef))
        rows["verdict"] = np.maximum(verdicts, Verdict.UNDETERMINED)
        live = np.flatnonzero(directions.is_known & (directions.left.squares() > 0))
        if not len(live):
            return rows
        directions = directions.take(live)
        se, freedom, verdict = self._errors(directions)
        verdict = np.maximum(verdict, verdicts[live])
        rows["verdict"][live], is_tested = verdict, verdict == Verdict.TESTED
        live, se, freedom = live[is_tested], se[is_tested], freedom[is_tested]
        coef, _, left, _ = directions = directions.take(is_tested)

        step = -directions.score @ self.expansion.gradient
        estimate, quantile = coef + step, stdtrit(freedom, (1 + self.level) / 2)
        if self.is_profiled and len(live) and se.all():
            bartlett = np.sqrt(1 + 1 / (6 * self._events(directions)))  # Williams's, for a count
            eta, quantile = self.expansion.eta, bartlett * quantile
            table = profile(self.regression, eta, left, coef, step, se, quantile)
            table[2] /= bartlett
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                size = np.where(estimate == 0, 0, estimate / se)
            margin = quantile * se
            table = np.array([estimate, se, size, estimate - margin, estimate + margin])
        is_found = ~np.isnan(table).any(axis=0)
        rows["verdict"][live[~is_found]] = Verdict.NO_MINIMUM
        columns = (*table, 2 * stdtr(freedom, -np.abs(table[2])), freedom)
        for name, column in zip(ROW.names or (), columns, strict=False):
            rows[name][live[is_found]] = column[is_found]
        return rows

    def joint_test(self, directions: Directions, rows: np.ndarray) -> JointTest:
        """Of those of the rows that are tested."""
        from scipy.special import chdtrc, fdtrc

        is_tested = rows["verdict"] == Verdict.TESTED
        if not is_tested.any():
            return JointTest(0.0, 0, 1.0)
        directions, rows = directions.take(is_tested), rows[is_tested]
        has_few_events = (self._events(directions) < events.LEAST_FOR_SANDWICH).any()
        estimator = self._replace(sandwich=None) if has_few_events else self
        correlation = estimator.correlations(directions).among(np.arange(len(rows)))
        inverse = pseudo_inverse(correlation)[0]
        statistic = float(rows["size"] @ inverse @ rows["size"])
        df, freedom = round((inverse * correlation).sum()), self.freedom
        ratio = statistic / df
        if self.sandwich:  # Hotelling's T²
            wishart = self.sandwich.joint_freedom(directions, rows["freedom"])
            freedom = wishart - df + 1
            ratio *= freedom / wishart
        if freedom <= 0:
            return JointTest(statistic, df, 1.0)
        p_value = chdtrc(df, statistic) if np.isinf(freedom) else fdtrc(df, freedom, ratio)
        return JointTest(statistic, df, float(p_value))

    def correlations(self, directions: Directions) -> Correlations:
        if self.sandwich is None:
            return Correlations.of(directions.left.bent, directions.left.plain)
        scores = self.sandwich.scores(directions)
        return Correlations.of(scores, scores)

    def _errors(self, directions: Directions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's se, degrees of freedom and verdict."""
        n_events, variance = self._events(directions), self._model_variance(directions)
        verdict = np.where(n_events < events.LEAST_EVENTS, Verdict.FEW_EVENTS, Verdict.TESTED)
        if self.sandwich is None:
            return np.sqrt(variance), np.full(len(variance), self.freedom), verdict
        sandwich, freedom, is_seen = self.sandwich.spread(directions)
        family = self.regression.family
        has_floor = (n_events < events.LEAST_FOR_SANDWICH) | (family._quantile is not None)
        floor = np.where(has_floor, variance, 0)
        verdict[~is_seen] = Verdict.ONE_CLUSTER
        return np.sqrt(np.maximum(sandwich, floor)), freedom, verdict

    def _events(self, directions: Directions) -> np.ndarray:
        return events.events_behind(directions.left.plain, events.expected_events(self.regression))

    def _model_variance(self, directions: Directions) -> np.ndarray:
        family, n = self.regression.family, loss_terms.count_of_rows(self.regression)
        if family._quantile is not None and (kink := family._kink()):
            # Whatever the noise, a row's gradient has the variance q(1 − q), less what smoothing takes.
            (q, width), density = map(np.asarray, kink), self.expansion.diagonal.sum()
            each = max(q * (1 - q) - width * density / np.sqrt(np.pi), 0)
            return each * directions.left.plain**2 @ (self.regression.weights / n) ** 2
        variance = np.einsum("ji,ji->j", directions.left.bent, directions.score)
        return self.dispersion * np.maximum(variance, 0) / n

"""Every row that `infer` reports: the columns, the factors' levels and the intercept."""

from typing import NamedTuple

import numpy as np

from mistjax._inference import events
from mistjax._inference.contrasts import Factor, differences
from mistjax._inference.directions import Directions, Nodes, of_mean
from mistjax._inference.estimates import Estimator, Verdict, untested
from mistjax._inference.results import JointTest
from mistjax._status import first_few, warn_of_input

_REASONS = {
    Verdict.UNDETERMINED: "they are constant or collinear, or have run away",
    Verdict.FEW_EVENTS: "too few events stand behind them",
    Verdict.NO_MINIMUM: "the loss falls for ever along them, as for a level without events",
    Verdict.ONE_CLUSTER: "they rest on one cluster or row, whose residuals cannot show their variance",
}
_MOST_NAMED = 30
_CENTRED = 1e-6  # in standard deviations: a column whose mean is less leaves the intercept alone


class Table(NamedTuple):
    rows: np.ndarray  # a `ROW` for each feature, and last the intercept's
    tests: dict[str, JointTest]
    directions: dict[int, Directions]  # of the rows that have been filled in
    unknown: Directions

    def fill(self, features: np.ndarray, directions: Directions, rows: np.ndarray) -> None:
        self.rows[features] = rows
        for i, feature in enumerate(features.tolist()):
            self.directions[feature] = directions.take(slice(i, i + 1))

    def directions_of(self, features: np.ndarray) -> Directions:
        """A constant column has none."""
        found = [self.directions.get(j, self.unknown) for j in (features % len(self.rows)).tolist()]
        return Directions.stacked([self.unknown.take(slice(0)), *found])


def make_table(
    estimator: Estimator,
    nodes: Nodes,
    X: np.ndarray,
    factors: list[Factor],
    wanted: np.ndarray,
    runaway: np.ndarray,
    mean_eta: float | None,
) -> Table:
    """With the intercept's row if there is a `mean_eta`: the fit's η at the columns' centre."""
    expansion, p, has_intercept = estimator.expansion, X.shape[1], mean_eta is not None
    unknown = Directions.zeros(1, len(X))._replace(is_known=np.zeros(1, bool))
    table = Table(untested(p + 1), {}, {}, unknown)
    # The last entry of these stands for the first of two levels, which has no feature.
    verdicts = np.append(_judge_columns(estimator, X, factors), Verdict.TESTED)
    runaway = np.append(runaway, False)
    # The intercept is η at the centre, plus each slope times the way from there to 0.
    way, intercept = np.zeros(p + 1), of_mean(expansion, mean_eta or 0.0)
    is_off_centre = np.abs(expansion.center) > _CENTRED * expansion.scale
    way[expansion.features] = np.where(is_off_centre, -expansion.center, 0)

    in_factors = [j for factor in factors for j in factor.own]
    needed = np.setdiff1d(np.arange(p) if has_intercept else wanted, in_factors)
    for features, directions in nodes.of_columns(needed):
        intercept = intercept.plus(directions.combined(way[None, features]))
        directions.is_known[runaway[features]] = False
        is_wanted = np.isin(features, wanted)
        directions, features = directions.take(is_wanted), features[is_wanted]
        table.fill(features, directions, estimator.rows(directions, verdicts[features]))

    of_references, compared = Verdict.TESTED, []
    for factor in factors:
        is_reported = np.isin(factor.own, wanted).any()
        if not (is_reported or has_intercept):
            continue
        levels = nodes.of_levels(factor)
        intercept = intercept.plus(levels.combined(way[None, factor.features]))
        levels.is_known[runaway[factor.features]] = False
        if factor.reference is not None:
            intercept = intercept.plus(levels.take(np.array([factor.reference])))
            if len(factor.own) > 1:  # of two levels, the verdict may be on the other
                of_references = max(of_references, verdicts[factor.own[factor.reference]])
        if is_reported:
            compared.append((factor, levels))
    if compared:
        _compare(table, estimator, compared, verdicts)
    if has_intercept:
        table.fill(np.array([p]), intercept, estimator.rows(intercept, np.array([of_references])))
    return table


def _judge_columns(estimator: Estimator, X: np.ndarray, factors: list[Factor]) -> np.ndarray:
    """What each column rules out by itself. Unlike a direction, it owes nothing to the response."""
    verdicts = np.full(X.shape[1], Verdict.TESTED)
    if (expected := events.expected_events(estimator.regression)) is not None:
        for factor in factors:
            counts = expected @ X[:, factor.own]
            least = np.minimum(counts, expected.sum() - counts)
            verdicts[factor.own[least < events.LEAST_EVENTS]] = Verdict.FEW_EVENTS
    if estimator.sandwich:
        verdicts[estimator.sandwich.is_confined(X)] = Verdict.ONE_CLUSTER
    return verdicts


def _compare(
    table: Table,
    estimator: Estimator,
    compared: list[tuple[Factor, Directions]],
    verdicts: np.ndarray,
) -> None:
    """Fill in the rows against each reference, and the joint tests, which are against each base."""
    cases, parts, worst = [], [], []
    for factor, levels in compared:
        for level in {factor.base, factor.reference}:
            matrix = differences(factor, level)
            cases.append((factor, level))
            parts.append(levels.combined(matrix))
            worst.append(((matrix != 0) * verdicts[factor.features]).max(axis=1))
    found = estimator.rows(Directions.stacked(parts), np.concatenate(worst))
    by_case = np.split(found, np.cumsum([len(x) for x in worst])[:-1])
    for (factor, level), directions, rows in zip(cases, parts, by_case, strict=True):
        if level == factor.reference:
            table.fill(factor.reported, directions, rows)
        if level == factor.base:
            table.tests[factor.name] = estimator.joint_test(directions, rows)


def warn_of_untested(names: tuple[str, ...], rows: np.ndarray, levels: set[str]) -> None:
    for verdict, reason in _REASONS.items():
        if found := [names[j] for j in np.flatnonzero(rows["verdict"] == verdict)]:
            listed = first_few(found, _MOST_NAMED)
            advice = " Merge rare levels, and choose a common one as reference=."
            is_of_rarity = verdict != Verdict.UNDETERMINED and not levels.isdisjoint(found)
            warn_of_input(
                f"These get no test, but an infinite se and a p_value of 1, since {reason}: "
                f"{listed}.{advice if is_of_rarity else ''}"
            )

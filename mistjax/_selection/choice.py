"""From the folds' scores to a choice of λ, and what to say about it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mistjax._jax.arrays import xp
from mistjax._jax.host import peek
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.fit import Fit
from mistjax._status import (
    FEATURE_LIMIT,
    INVALID_INPUT,
    MAX_ITER,
    PARTLY_SATURATED,
    SATURATED,
    STALLED,
    first_few,
    warn,
)

# A score is clearly improving if halving λ gains this share of it, and this many standard errors.
_CLEAR_GAIN, _CLEAR_ERRORS = 0.01, 2


class Curves(NamedTuple):
    """For each combination of settings. Lower scores are better."""

    scores: Any  # (settings, folds, λ)
    weights: Any  # (settings, folds); 0 for a fold that has no score
    statuses: Any  # (settings, folds, λ)
    own_statuses: Any  # (settings, λ), of the path on all the rows
    lams: Any  # (settings, λ)


class Choice(NamedTuple):
    mean: Any  # (settings, λ); inf where a λ cannot be chosen
    se: Any
    best: Any  # the combination of settings
    index_min: Any
    index_1se: Any
    is_forced: Any  # whether no λ could be fitted in every fold


@np.errstate(all="ignore")
def choose(curves: Curves) -> Choice:
    """Ties go to the largest λ, and so does the choice if every λ is void."""
    counts = (curves.weights > 0)[:, :, None]
    share = (curves.weights / curves.weights.sum(axis=1, keepdims=True))[:, :, None]
    scores = xp.where(counts, curves.scores, 0)
    mean = (share * scores).sum(axis=1)
    variance = (share * (scores - mean[:, None]) ** 2).sum(axis=1)
    se = xp.sqrt(variance / xp.maximum(counts.sum(axis=1) - 1, 1))
    is_fitted = ~(counts & is_void(curves.statuses)).any(axis=1) & ~is_void(curves.own_statuses)
    is_usable = xp.isfinite(mean) & is_fitted
    is_forced = ~is_usable.any()
    is_largest = curves.lams == curves.lams.max(axis=1, keepdims=True)
    is_usable |= is_forced & xp.isfinite(mean) & is_largest
    mean, se = (xp.where(is_usable, x, np.inf).astype(scores.dtype) for x in (mean, se))

    best = mean.min(axis=1).argmin()
    at_min = xp.where(mean[best] <= mean[best].min(), curves.lams[best], -1).argmax()
    at_1se = xp.where(mean[best] <= (mean + se)[best, at_min], curves.lams[best], -1).argmax()
    return Choice(mean, se, best, at_min, at_1se, is_forced)


def is_void(status: Any) -> Any:
    return (status == INVALID_INPUT) | (status == FEATURE_LIMIT) | (status == SATURATED)


def report(
    path: Fit, curves: Curves, choice: Choice, can_train: Any, absent: Callable[[int], list[Any]]
) -> None:
    """Raise or warn of what bears on the choice. A saturated tail beyond it does not."""
    values = [peek(x) for x in (choice.best, choice.index_min, choice.index_1se, *curves[1:])]
    if any(value is None for value in values):
        return
    best, at_min, at_1se, *by_setting = values
    weights, status, own, lams = (np.asarray(x)[best] for x in by_setting)
    _report_folds(weights > 0, can_train, absent)
    status = status[weights > 0]

    is_saturated = (status == SATURATED).any(axis=0) | (own == SATURATED)
    smaller = np.flatnonzero(lams < lams[at_min])
    if choice.is_forced:
        warn(
            "Every lam saturates or passes max_features in some fold, so the largest is chosen. Use "
            "larger lams, add ridge, or use the lasso."
        )
    elif len(smaller) and is_saturated[smaller[lams[smaller].argmax()]]:
        warn(
            f"The chosen lam={lams[at_min]:.4g} lies at the edge of what could be fitted: at the next, "
            "some folds saturated. To look further, add ridge, or use rescale=True or the lasso."
        )
    warn_if_still_improving(curves, choice)
    warn_unless_converged(path, kinds=(MAX_ITER, STALLED))
    is_chosen = np.isin(np.arange(len(lams)), (at_min, at_1se))  # type: ignore[arg-type]
    warn_unless_converged(path, "The chosen fit", (PARTLY_SATURATED,), is_chosen)
    if (short := ((status != own) & np.isin(status, (MAX_ITER, STALLED))).any(axis=0)).any():
        warn(
            f"Some folds did not converge at {short.sum()} values of lam. Raise max_iter, or loosen tol."
        )


def warn_if_still_improving(curves: Curves, choice: Choice) -> None:
    """If the smallest λ is chosen, compare it fold by fold with the one at twice its size."""
    values: list[Any] = [peek(x) for x in (choice.best, choice.index_min, choice.mean, *curves)]
    if any(value is None for value in values):
        return
    best, last, *by_setting = values
    mean, scores, weights, _, _, lams = (x[best] for x in by_setting)
    larger = np.flatnonzero((lams > lams[last]) & np.isfinite(mean))
    if not len(larger) or lams[last] > lams.min() or lams[last] == 0:
        return
    halvings = np.log2(lams / lams[last])
    before = larger[abs(halvings[larger] - 1).argmin()]
    scores, weights = scores[weights > 0], weights[weights > 0]
    gains = scores[:, before] - scores[:, last]
    gain = np.average(gains, weights=weights)
    error = np.sqrt(np.average((gains - gain) ** 2, weights=weights) / max(len(gains) - 1, 1))
    if gain > max(_CLEAR_ERRORS * error, _CLEAR_GAIN * abs(mean[last]) * max(halvings[before], 1)):
        warn(
            f"The chosen lam={lams[last]:.4g} is the smallest, and the score is still improving "
            "there. To look further, lower lam_min_ratio or give smaller lams."
        )


def _report_folds(
    is_scored: np.ndarray, can_train: Any, absent: Callable[[int], list[Any]]
) -> None:
    """`absent` gives the classes that a fold's training rows lack."""
    if is_scored.all():
        return
    failed, reasons = np.flatnonzero(~is_scored), []
    advice = "Use fewer folds, or another score."
    for i in failed[:3]:
        rows, lacking = "test" if can_train[i] else "training", "an event, a class or any weight"
        if not can_train[i] and (classes := absent(i)):
            lacking = f"the class {first_few(list(map(repr, classes)))}"
            advice = "Merge or drop a rare class, or choose folds that train on every class."
        reasons.append(f"fold {i} (its {rows} rows lack {lacking})")
    problem = f"{len(failed)} of {len(is_scored)} folds cannot be scored: {', '.join(reasons)}"
    if not is_scored.any():
        raise ValueError(f"{problem}. {advice}")
    warn(f"{problem}. They are left out of the average. {advice}")

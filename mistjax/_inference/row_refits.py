"""Which rows' Newton steps cannot be trusted, and leaving those out by exact fits."""

from typing import Any

import numpy as np

from mistjax._designs.columns import largest_shares
from mistjax._inference import loss_terms
from mistjax._inference.row_steps import Steps
from mistjax._inputs.lams import read_lams
from mistjax._inputs.regression import Lams, Regression
from mistjax._inputs.response import is_informative
from mistjax._jax.arrays import xp
from mistjax._jax.host import constant
from mistjax._jax.numerics import safe_divide
from mistjax._results.fit import Fit
from mistjax._running.fitting import map_fits
from mistjax._running.progress import Progress
from mistjax._selection.choice import is_void
from mistjax._selection.scores import predictor_of_rows
from mistjax._starts import fit_from
from mistjax._status import warn

_MOST_DOUBT = 0.04  # of the score, so that it is within 10% with a margin of 2.5
# An outlying row has over this leverage, and over this many times the mean.
_OUTLYING_LEVERAGE, _OUTLYING_RATIO = 0.5, 3
_DOMINANT = 0.5  # a row's share of a column's variance
_REFITS_PER_DOMINANT = 4  # so that such rows leave most refits to those that a λ needs
# By default the refits together fit this many entries of X, as at least and at most so many rows.
_REFITTED_ENTRIES, _FEWEST_REFITS, _MOST_REFITS = 2 * 10**8, 10, 100


@np.errstate(all="ignore")
def find_untrusted(regression: Regression, score: str, steps: Steps) -> Any:
    """As (λ, rows): the fewest rows whose refits would leave the others' doubts small together.

    A step is right to first order. So if it changes a row's deviance by some share, that share of
    its change in the row's score is in doubt. An exact step is in doubt only by the columns' scales.
    """
    fitted, step, weights = map(constant, (steps.fitted, steps.step, regression.weights))
    step = xp.where(steps.fails[..., None], 0, step)

    def score_at(name: str, length: Any) -> Any:
        return constant(loss_terms.row_losses(regression, name, fitted + length * step))

    before, after = score_at("deviance", 0), score_at("deviance", 1)
    share = xp.minimum(safe_divide(abs(after - before), abs(after)), 1)
    # A change in a residual changes its square by twice the share.
    share = xp.where(steps.is_exact[:, None], 2 * steps.rescaling, share)
    if score != "deviance":
        before, after = score_at(score, 0), score_at(score, 1)
    doubt = share * abs(after - before)
    if score == "misclassification":  # which changes all at once
        doubt = abs(score_at(score, 1 + share[..., None]) - score_at(score, 1 - share[..., None]))
    doubt = xp.where(weights[None] > 0, doubt, 0)

    fails = steps.fails | steps.may_jump[:, None] | ~xp.isfinite(after + doubt)
    least = xp.where(xp.isfinite(after + doubt), xp.maximum(abs(after) - doubt, 0), 0) @ weights
    least = least[:, None] + xp.finfo(least.dtype).tiny ** 0.25
    doubt = xp.where(fails, 0, weights[None] * safe_divide(doubt, least))
    ascending = xp.sort(doubt, axis=1)
    # The steps' errors have either sign, and add in squares. Those from the scales have one sign.
    is_too_much = xp.where(
        steps.is_exact[:, None],
        xp.cumsum(ascending, axis=1) > _MOST_DOUBT,
        xp.cumsum(ascending**2, axis=1) > _MOST_DOUBT**2,
    )
    limit = xp.where(is_too_much, ascending, np.inf).min(axis=1, keepdims=True)
    return (fails | (doubt >= limit)) & (weights[None] > 0)


def plan(
    regression: Regression, path: Fit, steps: Steps, untrusted: np.ndarray, max_refits: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to refit, and the λ that they make reliable. Larger λ are served first."""
    if max_refits is None:
        affordable = _REFITTED_ENTRIES // max(regression.X.size, 1)
        max_refits = min(max(affordable, _FEWEST_REFITS), _MOST_REFITS)
    rows, is_served = np.zeros(regression.n_rows, bool), np.zeros(len(path), bool)
    # Without a row that dominates a column, that column may enter, and put the row far off.
    dominance = largest_shares(regression.X, path._settings.center[0], regression.weights)
    rows[_largest(dominance * (dominance > _DOMINANT), max_refits // _REFITS_PER_DOMINANT)] = True
    for i in np.argsort(-path.lam, kind="stable"):
        if not is_void(path.status[i]) and (rows | untrusted[i]).sum() <= max_refits:
            rows, is_served[i] = rows | untrusted[i], True

    if not is_served.any():
        return np.zeros_like(rows), is_served

    # An outlying row may pull the fit onto itself, and so hide how much rests on it.
    leverage = steps.leverage[is_served & ~steps.is_exact]
    usual = _OUTLYING_RATIO * leverage.sum(axis=1, keepdims=True) / (regression.weights > 0).sum()
    is_outlying = leverage > np.maximum(_OUTLYING_LEVERAGE, usual)
    outlying = np.where(is_outlying, leverage, 0).max(axis=0, initial=0)
    rows[_largest(np.where(rows, 0, outlying), max_refits - rows.sum())] = True
    return rows, is_served


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The places of at most `count` positive values."""
    places = np.argsort(-values, kind="stable")[:count]
    return places[values[places] > 0]


def refit(
    regression: Regression,
    lams: Lams,
    init: Any,
    path: Fit,
    held_out: np.ndarray,
    is_refitted: np.ndarray,
    is_served: np.ndarray,
) -> tuple[np.ndarray, Any, np.ndarray]:
    """`held_out` with exact rows; each row's weight in the score; and the λ that can be chosen."""

    def without(row: Any) -> np.ndarray:
        return np.where(np.arange(regression.n_rows) == row, 0, regression.weights)

    rows, weights = np.flatnonzero(is_refitted), regression.weights.copy()
    checked = (is_informative(regression.family, regression.y, without(i)) for i in rows)
    can_train: np.ndarray = np.array([is_enough for is_enough, _ in checked], bool)
    if not can_train.all():
        weights[rows[~can_train]] = 0
        warn(
            f"Without row {rows[~can_train][0]}, the others lack an event, a class or any weight. "
            "Such rows are left out of the average."
        )
    rows = rows[can_train]
    if not len(rows):
        return held_out, weights, is_served

    # `init` may have a start for each λ, so with it the grid stays whole.
    is_needed = (path.lam >= path.lam[is_served].min()) | (init is not None)
    limits: Any = {"batch_size": lams.batch_size, "max_features": lams.max_features}
    _, lams = read_lams(regression, path.lam[is_needed], **limits)

    def leave_out(row: int) -> tuple[np.ndarray, np.ndarray]:
        fit = fit_from(regression._replace(weights=without(row)), lams, init, progress)
        return predictor_of_rows(regression, fit, np.array([row])), is_void(fit.status)

    progress = Progress()
    eta, is_unfitted = map_fits(leave_out, (rows,), regression, lams, progress)
    held_out, is_served = held_out.copy(), is_served.copy()
    held_out[np.ix_(is_needed, rows)] = eta.reshape(len(rows), lams.count, -1).swapaxes(0, 1)
    is_served[is_needed] &= ~is_unfitted.any(axis=0)
    return held_out, weights, is_served

"""`leave_one_out`."""

from typing import Any, Literal, Unpack

import numpy as np
from jax.typing import ArrayLike

from mistjax._fit import Init, Keywords
from mistjax._inference import loss_terms, row_refits
from mistjax._inference.results import LeaveOneOut
from mistjax._inference.row_steps import take_steps
from mistjax._inputs.checks import as_count, one_of
from mistjax._inputs.lams import read_lams
from mistjax._inputs.read import read_regression
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_plain, peek
from mistjax._pilot import with_estimates
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.fit import Fit
from mistjax._running.loading import load
from mistjax._running.precision import entry_point
from mistjax._selection import choice
from mistjax._selection.scores import Scorer
from mistjax._starts import fit_from
from mistjax._status import FEATURE_LIMIT, MAX_ITER, PARTLY_SATURATED, STALLED, warn
from mistjax._traits import Scope, Trait

_NO_SUM = "It needs a loss that is a sum over rows. Use mj.cross_validate."
_NO_STEP = "Such a fit minimizes no objective, so it has no Newton step. Use mj.cross_validate."
_NO_ROWS = dict.fromkeys((Trait.RISK_SETS, Trait.RANKS), _NO_SUM)
_SCOPE = Scope("leave_one_out", but=_NO_ROWS | {Trait.RESCALE: _NO_STEP})


@entry_point
def leave_one_out(
    X: Any,
    y: Any,
    lams: Any = None,
    *,
    score: Literal["deviance", "mse", "mae", "misclassification"] = "deviance",
    n_lams: int = 100,
    lam_min_ratio: ArrayLike | None = None,
    batch_size: int | None = None,
    max_features: ArrayLike | None = None,
    init: Init = None,
    max_refits: int | None = None,
    **options: Unpack[Keywords],
) -> LeaveOneOut:
    """Choose λ by approximate leave-one-out, from one path (Rahnama Rad and Maleki, 2020).

    Each row is left out by one Newton step on the fit's support, with the penalty's curvature. Rows
    whose step cannot be trusted are refitted exactly, and a λ that has too many is not chosen.

    Under `jit`, `vmap` and `grad` no row is refitted, so check `is_reliable`. The gradient of `mean`
    can tune λ, `ridge` or `penalty_weights`. It holds the support fixed, and `mean` jumps where
    that changes.

    Args:
        X: As for `fit`.
        y: As for `fit`, but not a `Surv`.
        lams: As for `fit_path`.
        score: As for `cross_validate`, of those that are a mean over rows.
        n_lams: As for `fit_path`.
        lam_min_ratio: As for `fit_path`.
        batch_size: As for `fit_path`.
        max_features: As for `fit_path`.
        init: As for `fit_path`.
        max_refits: The most rows to refit, at the cost of a path each. By default 100, and on an X
            of over 2 million entries fewer in proportion, down to 10.
        **options: The other keywords of `fit`. A row leaves with all of its `sample_weight`.

    Raises:
        ValueError: For Cox, AFT and `rescale=True`, with the reason.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> loo = mj.leave_one_out(X, y, n_lams=20)
    >>> bool(loo.is_reliable.all()), loo.best.coef.shape
    (True, (35,))
    """
    regression = read_regression(X, y, **options)
    _SCOPE.require(regression.traits)
    one_of("score", score, *loss_terms.ROW_SCORES)
    Scorer.read(score, regression, regression.n_rows)
    max_refits = None if max_refits is None else as_count("max_refits", max_refits, 0)
    regression, lams = read_lams(regression, lams, n_lams, lam_min_ratio, batch_size, max_features)
    regression = with_estimates(regression, lams.values)
    regression = load(regression, is_plain((regression, lams, init)))
    path = fit_from(regression, lams, init)

    steps = take_steps(regression, path)
    held_out, weights = steps.fitted + steps.step, regression.weights
    untrusted = row_refits.find_untrusted(regression, score, steps)
    is_refitted: Any = np.zeros(regression.n_rows, bool)
    if is_plain((regression, path)):
        is_refitted, is_usable = row_refits.plan(regression, path, steps, untrusted, max_refits)
        held_out, weights, is_usable = row_refits.refit(
            regression, lams, init, path, held_out, is_refitted, is_usable
        )
        is_reliable = is_usable
    else:  # which rows to refit is not known while tracing, and a gradient needs a finite score
        is_usable, is_reliable = ~steps.fails.any(axis=1), ~untrusted.any(axis=1)

    scores = loss_terms.row_losses(regression, score, held_out).T
    status = xp.where(is_usable, path.status, FEATURE_LIMIT)[None]
    curves = choice.Curves(scores[None], weights[None], status[None], status, path.lam[None])
    made = choice.choose(curves)
    is_usable = xp.isfinite(made.mean[0]) & ~made.is_forced
    _report(path, is_usable, made.index_min)
    choice.warn_if_still_improving(curves, made)
    held_out = held_out if regression.family.has_columns else held_out[..., 0]
    return LeaveOneOut(
        mean=made.mean[0],
        se=made.se[0],
        fold_scores=xp.where(weights[:, None] > 0, scores, np.nan),
        index_min=made.index_min,
        index_1se=made.index_1se,
        path=path,
        chosen={},
        searched={},
        searched_mean=made.mean,
        folds=np.arange(regression.n_rows),
        held_out=held_out.astype(regression.dtype),
        score=score,
        leverage=steps.leverage.max(axis=1).astype(regression.dtype),
        is_reliable=is_reliable & is_usable,
        is_refitted=is_refitted,
    )


def _report(path: Fit, is_usable: Any, index_min: Any) -> None:
    """Warn of what bears on the choice. Failures far beyond it do not."""
    is_usable, best, lams = peek(is_usable), peek(index_min), peek(path.lam)
    if is_usable is None or best is None or lams is None:
        return
    order = np.argsort(lams)
    place = np.flatnonzero(order == best)[0]
    if not is_usable.any():
        warn(
            "The leave-one-out approximation fails at every lam, so the largest is chosen. Raise "
            "max_refits, or use larger lams or mj.cross_validate."
        )
    elif not is_usable[order[max(place - 1, 0) : place + 2]].all():
        warn(
            f"The chosen lam={lams[best]:.4g} lies at the edge of where the leave-one-out "
            "approximation holds. To look further, raise max_refits or use mj.cross_validate."
        )
    warn_unless_converged(path, kinds=(MAX_ITER, STALLED))
    is_chosen = np.arange(len(lams)) == best
    warn_unless_converged(path, "The chosen fit", (PARTLY_SATURATED,), is_chosen)

"""`leave_one_out`."""

from typing import Any, Literal, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mistjax._designs.sparse import Sparse
from mistjax._fit import Init, Keywords
from mistjax._inference import influence, loss_terms
from mistjax._inference.penalty_terms import bends_at, entry_slopes, is_curved
from mistjax._inference.results import LeaveOneOut
from mistjax._inputs.checks import look_up
from mistjax._inputs.lams import read_lams
from mistjax._inputs.matrix import as_scipy
from mistjax._inputs.read import read_regression
from mistjax._inputs.regression import Regression
from mistjax._jax.host import constant, is_plain, namespace, peek
from mistjax._jax.numerics import safe_divide
from mistjax._pilot import with_estimates
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.fit import Fit
from mistjax._running.loading import load
from mistjax._running.precision import entry_point
from mistjax._selection import choice
from mistjax._selection.scores import Scorer
from mistjax._selection.spread import column_spread
from mistjax._starts import fit_from
from mistjax._status import Status, warn

_MOST_LEVERAGE = 0.95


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
    **options: Unpack[Keywords],
) -> LeaveOneOut:
    """Choose λ by approximate leave-one-out, from one path (Rahnama Rad and Maleki, 2020).

    Each row is left out by one Newton step on the fit's support, with the penalty's curvature. It
    works under `jit`, `vmap` and `grad`, so the gradient of `mean` can tune λ, `ridge` or
    `penalty_weights`. That gradient holds the support fixed, and `mean` jumps where it changes.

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
        **options: The other keywords of `fit`. A row leaves with all of its `sample_weight`.

    Raises:
        ValueError: For Cox, AFT and `rescale=True`, with the reason.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> loo = mj.leave_one_out(X, y, n_lams=20)
    >>> bool(loo.is_reliable.all()), loo.best.coef.shape
    (True, (35,))
    """
    regression = read_regression(X, y, **options)
    _refuse_uncovered(regression, score)
    regression, lams = read_lams(regression, lams, n_lams, lam_min_ratio, batch_size, max_features)
    regression = with_estimates(regression, lams.values)
    regression = load(regression, is_plain((regression, lams, init)))
    path = fit_from(regression, lams, init)

    held_out, leverage, is_reliable = _predict_left_out(regression, path)
    scores = loss_terms.row_losses(regression, score, held_out).T
    xp = namespace(scores)
    verdict = xp.where(is_reliable, path.status, Status.FEATURE_LIMIT.value)[None]
    weights = xp.asarray(regression.weights)
    made = choice.choose(
        choice.Curves(scores[None], weights[None], verdict[None], verdict, path.lam[None])
    )
    is_reliable &= xp.isfinite(made.mean[0]) & ~made.is_forced
    _report(path, is_reliable, made.index_min)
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
        folds=xp.arange(regression.n_rows),
        held_out=held_out.astype(regression.dtype),
        score=score,
        leverage=leverage.astype(regression.dtype),
        is_reliable=is_reliable,
    )


def _predict_left_out(regression: Regression, path: Fit) -> tuple[Any, Any, Any]:
    """η as (λ, rows, classes); and for each λ, the largest leverage and whether to trust it."""
    is_on_host, n_lams = is_plain((regression, path)), len(path.lam)
    xp, center = np if is_on_host else jnp, path._settings.center[0]
    spread = path._settings.spread[0] if is_on_host else column_spread(regression)
    eta = path._linear_predictor(regression.X, regression.offset)
    eta = eta.reshape(n_lams, regression.n_rows, -1)
    gradient, hessian = loss_terms.row_derivatives(regression, eta)
    coef = path.coef.reshape(n_lams, regression.n_features, -1)
    used = np.flatnonzero(coef.any(axis=(0, 2))) if is_on_host else np.arange(coef.shape[1])
    # The loss is a mean, so against the other rows' the penalty loses the share of the row left out.
    share = regression.weights / regression.weights.sum()
    bends = bends_at(regression, used, coef[:, used], spread, path.lam).times(1 - share @ share)
    n_noise = _expected_noise(regression, path, gradient, spread)
    admits_noise = n_noise > 0.5
    # With more noise, more features wait just outside the support, so convexity needs a margin.
    margin = 1 + xp.minimum(10 * n_noise / regression.n_rows, 1).astype(regression.dtype)[:, None]
    bends = bends._replace(steepest=xp.minimum(bends.steepest, margin * bends.steepest))
    if is_on_host:
        order: Any = np.argsort(-path.lam, kind="stable")
        order = slice(None) if (np.diff(order) == 1).all() else order
        columns, hessian = (
            _centred_columns(regression.X, used, center),
            hessian.astype(float, copy=False),
        )
        found = influence.on_host(
            columns, gradient[order], hessian[order], bends.take(order), admits_noise[order]
        )
        if not isinstance(order, slice):
            found = influence.Influence(*(x[np.argsort(order)] for x in found))
    else:
        X = regression.X if isinstance(regression.X, Sparse) else jnp.asarray(regression.X)
        found = influence.traced(X, center, gradient, hessian, bends)

    step, leverage = _newton_step(found, gradient, hessian, share)
    # Without a corner in the penalty the step is exact for least squares, at any leverage.
    is_exact = regression.family.is_quadratic & (path.lam * regression.options.l1_ratio == 0)
    most = xp.where(is_exact, 1 - np.finfo(regression.dtype).eps ** 0.4, _MOST_LEVERAGE)
    # Each smaller λ starts from the one before, so it inherits what that chose by chance.
    jumps = admits_noise & ~found.is_convex
    has_jumped = path.lam <= xp.where(jumps, path.lam, -1).max()
    return eta + step, leverage, found.is_minimum & (leverage < most) & ~has_jumped


def _newton_step(
    found: influence.Influence, gradient: Any, hessian: Any, share: Any
) -> tuple[Any, Any]:
    """Each row's change in η when its loss is removed, and each λ's largest leverage."""
    xp, n_classes, reach = namespace(found.reach, gradient), gradient.shape[-1], found.reach
    push = xp.einsum("...kl,...l->...k", reach, gradient) + share[:, None] * found.drift
    if n_classes == 1:
        leverage = (reach * hessian)[..., 0]
        return push / xp.where(leverage < 1, 1 - leverage, 1), leverage.max(axis=(1, 2))
    hat = reach @ hessian
    power = xp.linalg.matrix_power(hat, 16)  # in which the largest eigenvalue dominates
    traces = (constant(xp.einsum("...kk->...", x)) for x in (power @ hat, power))
    leverage = safe_divide(*traces)
    hat = xp.where(leverage[..., None, None] < 1, hat, 0)
    system = (1 + np.finfo(hat.dtype).eps * 8) * np.eye(n_classes, dtype=hat.dtype) - hat
    step = xp.linalg.solve(system, push[..., None])[..., 0]
    return step, leverage.max(axis=1)


def _expected_noise(regression: Regression, path: Fit, gradient: Any, spread: Any) -> Any:
    """How many features that are only noise a concave penalty would let in, at each λ.

    If the objective is not convex there, such a feature enters by a jump. No Newton step can undo
    that, so the rows that helped it in would be predicted too well.
    """
    if not is_curved(regression.options):
        return np.zeros(len(path.lam), regression.dtype)
    options, gradient, spread, lams = jax.tree.map(
        constant, (regression.options, gradient, spread, path.lam)
    )
    slopes, xp = entry_slopes(options, spread, lams), namespace(gradient)
    sd = xp.sqrt((gradient**2).sum(axis=1).mean(axis=1))[:, None] * spread
    if xp is np:
        from scipy.special import ndtr
    else:
        ndtr = jax.scipy.special.ndtr
    with np.errstate(divide="ignore", invalid="ignore"):
        chances = xp.where(options.penalty_weights > 0, 2 * ndtr(-slopes / sd), 0)
    return xp.where(lams * options.l1_ratio > 0, chances.sum(axis=1), 0)


def _centred_columns(X: Any, used: np.ndarray, center: np.ndarray) -> np.ndarray:
    """As (columns, rows), with the intercept's last."""
    if isinstance(X, Sparse):
        X = as_scipy(X)[:, used].toarray()
    elif len(used) < X.shape[1]:
        X = X.take(used, axis=1)
    rows = np.empty((len(X), len(used) + 1))
    np.subtract(X, center[used], out=rows[:, :-1], dtype=float)
    rows[:, -1] = 1
    return rows.T


def _refuse_uncovered(regression: Regression, score: str) -> None:
    if regression.family.response_kind == "survival":
        raise ValueError(
            "leave_one_out needs a loss that is a sum over rows, and in Cox and AFT each row enters "
            "the terms of others. Use mj.cross_validate."
        )
    if regression.options.rescale:
        raise ValueError(
            "A fit with rescale=True minimizes no objective, so there is no Newton step to take. Use "
            "mj.cross_validate."
        )
    look_up("score", score, dict.fromkeys(loss_terms.ROW_SCORES))
    Scorer.read(score, regression, regression.n_rows)


def _report(path: Fit, is_reliable: Any, index_min: Any) -> None:
    """Warn of what bears on the choice. Failures far beyond it do not."""
    is_reliable, best, lams = peek(is_reliable), peek(index_min), peek(path.lam)
    if is_reliable is None or best is None or lams is None:
        return
    smaller = np.flatnonzero(lams < lams[best])
    if not is_reliable.any():
        warn(
            "The leave-one-out approximation fails at every lam, so the largest is chosen. Use larger "
            "lams, or mj.cross_validate."
        )
    elif len(smaller) and not is_reliable[smaller[lams[smaller].argmax()]]:
        warn(
            f"The chosen lam={lams[best]:.4g} lies at the edge of where the leave-one-out "
            "approximation holds. To look further, use mj.cross_validate."
        )
    warn_unless_converged(path, kinds=(Status.MAX_ITER, Status.STALLED))
    is_chosen = np.arange(len(lams)) == best
    warn_unless_converged(path, "The chosen fit", (Status.PARTLY_SATURATED,), is_chosen)

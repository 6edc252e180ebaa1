"""`cross_validate`."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax import _requests
from mistjax._fit import Init, Options
from mistjax._inputs import options as option_readers
from mistjax._inputs.checks import Checks, as_floats, look_up
from mistjax._inputs.read import Inputs, Source, read_inputs
from mistjax._inputs.response import is_informative
from mistjax._jax.compiling import compiled
from mistjax._jax.host import is_concrete, is_eager, namespace
from mistjax._progress import progress_bar
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.diagnostics import warn, warn_unless_converged
from mistjax._results.fit import Fit
from mistjax._selection import resampling
from mistjax._selection.scores import Fold, Scorer, score_fold
from mistjax._status import Status


def cross_validate(
    X: Any,
    y: Any,
    lams: Any = None,
    *,
    folds: Any = 10,
    seed: int = 0,
    score: str | Callable[..., Any] = "deviance",
    search: Mapping[str, Any] | None = None,
    n_lams: int = 100,
    lam_min_ratio: ArrayLike | None = None,
    batch_size: int | None = None,
    max_features: ArrayLike | None = None,
    init: Init = None,
    progress: bool = False,
    **options: Unpack[Options],
) -> CrossValidation:
    """Choose λ by cross-validation, as `cv.glmnet` does.

    Folds are sample weights on one shared X, and each is standardized on its own training rows.
    A λ that saturates or passes `max_features` in any fold is never chosen.

    Args:
        X: As for `fit`.
        y: As for `fit`.
        lams: As for `fit_path`. The default grid comes from all the rows.
        folds: A number of folds, stratified by class or event; a label for each row; a
            scikit-learn splitter; or pairs of training and test indices.
        seed: For the shuffle, when `folds` is a number.
        score: "deviance", "mse", "mae", "misclassification", "auc", "concordance", or a JAX
            function `score(eta, y, weights)` of the test rows that returns one number, lower
            being better. It must ignore rows of weight 0.
        search: Values of "ridge" and of the penalty's parameters to try beside λ, in every
            combination, such as `{"ridge": [0, 0.5], "a": [2.5, 3.7]}`.
        n_lams: As for `fit_path`.
        lam_min_ratio: As for `fit_path`.
        batch_size: As for `fit_path`.
        max_features: As for `fit_path`.
        init: As for `fit_path`. "mle" and "one_step" are computed within each fold.
        progress: Show a bar, and let Ctrl-C stop the work.
        **options: The other keywords of `fit`.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> cv = mj.cross_validate(X, y, folds=5, n_lams=20)
    >>> bool(cv.lam_1se >= cv.lam_min), cv.best.coef.shape
    (True, (35,))
    """
    inputs, source = read_inputs(X, y, **options)
    inputs, request = _requests.many_lams(
        inputs, lams, n_lams, lam_min_ratio, batch_size, max_features
    )
    inputs, request = _requests.on_device(inputs), resampling.with_fixed_lams(inputs, request)
    split = _as_weights(
        inputs, *resampling.read_folds(folds, resampling.strata_of(inputs, source), seed)
    )
    scorer = Scorer.read(score, inputs, source.y, split.rows.shape[1])
    candidates, settings = _candidates(inputs, search or {})
    can_train = _can_train(inputs, source, split)

    curves, paths = [], []
    n_fits = len(candidates) * (len(can_train) + 1)
    with progress_bar(
        n_fits * request.lams.size, "λ", progress and is_eager((inputs, request))
    ) as bar:
        for candidate in candidates:
            path = _requests.fit_from(candidate, source, request, init, bar)

            def fit_and_score(
                fold: Fold, trainable: Array, candidate: Inputs = candidate
            ) -> tuple[Array, ...]:
                # A fold that cannot be trained is fitted on all rows, and then left out.
                weights = namespace(fold.train).where(trainable, fold.train, candidate.weights)
                fitted = _requests.fit_from(
                    candidate._replace(weights=weights), _UNNAMED, request, init, bar
                )
                scores, weight = score_fold(scorer, candidate, fitted, fold)
                return scores, jnp.where(trainable, weight, 0), fitted.status

            per_fold = resampling.map_fits(
                fit_and_score, (split, can_train), (candidate, request), bar
            )
            curves.append((*per_fold, path.status))
            paths.append(path)

    scores, weights, statuses, own_statuses = map(jnp.stack, zip(*curves, strict=True))
    mean, se, best, at_min, at_1se = _choose(
        scorer.sign * scores, weights, statuses, own_statuses, paths[0].lam
    )
    path = (
        paths[int(best)]
        if is_concrete(best)
        else jax.tree.map(lambda *x: jnp.stack(x)[best], *paths)
    )
    _report(path, mean, weights[best], statuses[best], can_train)
    return CrossValidation(
        mean=scorer.sign * mean[best],
        se=se[best],
        fold_scores=jnp.where(weights[best][:, None] > 0, scores[best], jnp.nan),
        index_min=at_min,
        index_1se=at_1se,
        path=path,
        chosen={name: jnp.asarray(values)[best] for name, values in settings.items()},
        searched=settings,
        searched_mean=scorer.sign * mean,
        score=scorer.name,
    )


_UNNAMED = Source(None, None, None)


def _as_weights(inputs: Inputs, train: np.ndarray, is_tested: np.ndarray) -> Fold:
    rows = np.argsort(~is_tested, axis=1, kind="stable")[:, : is_tested.sum(axis=1).max()]
    weights, dtype = inputs.weights[None], inputs.weights.dtype
    test = weights * is_tested.astype(dtype)
    row_weights = namespace(test).take_along_axis(test, rows, axis=1)
    return Fold(weights * train.astype(dtype), test, rows.astype(np.int32), row_weights)  # type: ignore[arg-type]


def _can_train(inputs: Inputs, source: Source, folds: Fold) -> Any:
    flags = [is_informative(inputs.family, source.y, weights)[0] for weights in folds.train]
    return namespace(*flags).stack(flags)


def _candidates(inputs: Inputs, search: Mapping[str, Any]) -> tuple[list[Inputs], dict[str, Any]]:
    """The inputs for each combination of settings, and each setting's value in each."""
    dtype, axes = inputs.weights.dtype, {}
    for name, values in search.items():
        look_up("search key", name, dict.fromkeys(["ridge", *inputs.penalty._parameters()]))
        axes[name] = as_floats(f"search[{name!r}]", values, dtype).reshape(-1)
        if not axes[name].size:
            raise ValueError(f"search[{name!r}] has no values.")
    combinations = [
        dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
    ]
    candidates = []
    for setting in map(dict, combinations):
        checks, ridge, penalty = Checks(), setting.pop("ridge", inputs.ridge), inputs.penalty
        checks.nonnegative("ridge", ridge)
        if setting:
            penalty = option_readers.read_penalty(checks, penalty._replace(**setting), dtype)
        candidates.append(
            inputs._replace(ridge=ridge, penalty=penalty, valid=checks.valid & inputs.valid)
        )
    return candidates, {
        name: namespace(axes[name]).stack([c[name] for c in combinations]) for name in axes
    }


@compiled
def _choose(
    scores: Array, weights: Array, statuses: Array, own_statuses: Array, lams: Array
) -> tuple[Array, ...]:
    """Scores are (settings, folds, λ), and lower is better. Ties go to the largest λ."""

    def is_void(status: Array) -> Array:
        kinds = (Status.SATURATED, Status.INVALID_INPUT, Status.FEATURE_LIMIT)
        return functools.reduce(jnp.logical_or, [status == kind.value for kind in kinds])

    counts = (weights > 0)[:, :, None]
    share = (weights / weights.sum(axis=1, keepdims=True))[:, :, None]
    scores = jnp.where(counts, scores, 0)
    mean = (share * scores).sum(axis=1)
    variance = (share * (scores - mean[:, None]) ** 2).sum(axis=1) / jnp.maximum(
        counts.sum(axis=1) - 1, 1
    )
    is_usable = (
        jnp.isfinite(mean) & ~(counts & is_void(statuses)).any(axis=1) & ~is_void(own_statuses)
    )
    mean, se = (
        jnp.where(is_usable, mean, jnp.inf),
        jnp.where(is_usable, jnp.sqrt(variance), jnp.inf),
    )

    best = mean.min(axis=1).argmin()
    at_min = jnp.where(mean[best] <= mean[best].min(), lams, -1).argmax()
    at_1se = jnp.where(mean[best] <= (mean + se)[best, at_min], lams, -1).argmax()
    return mean, se, best, at_min, at_1se


def _report(path: Fit, mean: Array, weights: Array, statuses: Array, can_train: Any) -> None:
    if not is_concrete((mean, weights)):
        return
    is_scored, status = np.asarray(weights) > 0, np.asarray(statuses)
    if not is_scored.all():
        reasons = [
            f"fold {i} ({'its test' if can_train[i] else 'its training'} rows lack an event, a class or any weight)"
            for i in np.flatnonzero(~is_scored)
        ]
        problem = (
            f"{len(reasons)} of {len(is_scored)} folds cannot be scored: {', '.join(reasons[:3])}"
        )
        if not is_scored.any():
            raise ValueError(f"{problem}. Use fewer folds, or another score.")
        warn(f"{problem}. They are left out of the average. Use fewer folds, or another score.")
    if not np.isfinite(mean).any():
        raise ValueError(
            "No lam can be chosen: each saturates or passes max_features in some fold. Use larger lams."
        )
    warn_unless_converged(path)
    is_new = is_scored[:, None] & (status != np.asarray(path.status))
    if (saturated := (is_new & (status == Status.SATURATED)).any(axis=0)).any():
        warn(
            f"Some folds saturated at {saturated.sum()} more values of lam, which are never chosen. Add ridge to keep them."
        )
    if (short := (is_new & np.isin(status, (Status.MAX_ITER, Status.STALLED))).any(axis=0)).any():
        warn(
            f"Some folds did not converge at {short.sum()} values of lam. Raise max_iter, or loosen tol."
        )

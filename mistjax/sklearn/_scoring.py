"""Cross-validation by scikit-learn's scorers, which need an estimator and cannot be compiled."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer, get_scorer_names

from mistjax._inputs.checks import did_you_mean
from mistjax._inputs.lams import read_lams
from mistjax._inputs.read import read_regression
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.host import to_numpy
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.fit import Fit
from mistjax._running.fitting import fit_lams, with_values
from mistjax._running.loading import load
from mistjax._running.precision import entry_point
from mistjax._selection import choice
from mistjax._selection.cross_validation import _as_weights, _can_train, _candidates, _read_relax
from mistjax._selection.refitting import relaxed
from mistjax._selection.resampling import read_folds
from mistjax._selection.scores import APPLIES_TO

# From a fold's path, its training weights and its test rows, the score at each λ.
PathScorer = Callable[[Fit, np.ndarray, np.ndarray], list[float]]


def read_scorer(scoring: Any) -> Callable[..., float] | None:
    """`scorer(estimator, X, y)`, or None for a score that `mj.cross_validate` takes."""
    if scoring is None:
        return _own_score
    if isinstance(scoring, str):
        if scoring in APPLIES_TO:
            return None
        if scoring in get_scorer_names():
            return get_scorer(scoring)
        hint = did_you_mean(scoring, [*APPLIES_TO, *get_scorer_names()])
        raise ValueError(
            f"Unknown scoring {scoring!r}.{hint} The names are {', '.join(map(repr, APPLIES_TO))} "
            "and those of sklearn.metrics.get_scorer_names()."
        )
    if not callable(scoring):
        raise ValueError(f"scoring must be one name, scorer or function, not {scoring!r}.")
    first, second, *_ = *inspect.signature(scoring).parameters, "", ""
    if first == "y_true":
        raise ValueError("scoring is a metric. Wrap it in sklearn.metrics.make_scorer.")
    # Both kinds of function take three arguments, so only the names tell them apart.
    is_scorer = first in ("estimator", "est", "model", "clf") or second.startswith(("X", "x"))
    return scoring if is_scorer else None


def takes_weights(scorer: Callable[..., float]) -> bool:
    return "sample_weight" in inspect.signature(getattr(scorer, "_score_func", scorer)).parameters


def _own_score(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    return estimator.score(X, y, sample_weight=sample_weight)


@entry_point
def cross_validate_by_scorer(
    X: Any,
    y: Any,
    lams: Any,
    scorer: PathScorer,
    name: str,
    *,
    folds: Any,
    fold_groups: Any,
    seed: int,
    search: dict[str, Any],
    relax: Any,
    n_lams: int,
    lam_min_ratio: Any,
    max_features: Any,
    **options: Any,
) -> CrossValidation:
    """`mj.cross_validate`, but as in `GridSearchCV` higher is better and folds count equally."""
    regression = read_regression(X, y, **options)
    regression, lams = read_lams(regression, lams, n_lams, lam_min_ratio, None, max_features)
    train, is_tested = read_folds(regression, folds, fold_groups, seed)
    regression, gammas = _read_relax(regression, relax)
    regression = load(regression)
    split = _as_weights(regression, train, is_tested)
    can_train = _can_train(regression, split)
    candidates, settings = _candidates(regression, search)
    if len(candidates) > 1 and not {"l1_ratio", "within"} & set(settings):  # which move λmax
        lams = with_values(regression, lams)
    if gammas is not None:
        settings = {key: values.repeat(len(gammas)) for key, values in settings.items()}
        settings["relax"] = np.tile(gammas, len(candidates))

    paths: list[Fit] = []
    shape = (len(candidates) * (1 if gammas is None else len(gammas)), len(train), lams.count)
    scores, statuses = np.full(shape, np.nan), np.zeros(shape, int)
    for candidate in candidates:
        own = _paths(candidate, lams, gammas)
        grid = lams if lams.values is not None else lams._replace(values=own[0].lam)
        for fold in np.flatnonzero(can_train & split.test.any(axis=1)):
            weights, rows = split.train[fold], np.flatnonzero(is_tested[fold])
            fitted = _paths(candidate._replace(weights=weights), grid, gammas)
            for i, path in enumerate(fitted, len(paths)):
                scores[i, fold], statuses[i, fold] = scorer(path, weights, rows), path.status
        paths += own

    counts = np.isfinite(scores).any(axis=2).astype(float)
    own_statuses, own_lams = np.stack([p.status for p in paths]), np.stack([p.lam for p in paths])
    curves = choice.Curves(-scores, counts, statuses, own_statuses, own_lams)
    made = choice.choose(curves)
    choice.report(paths[made.best], curves, made, can_train)
    return CrossValidation(
        mean=-made.mean[made.best],
        se=made.se[made.best],
        fold_scores=scores[made.best],
        index_min=made.index_min,
        index_1se=made.index_1se,
        path=paths[made.best],
        chosen={key: values[made.best] for key, values in settings.items()},
        searched=settings,
        searched_mean=-made.mean,
        folds=np.where(is_tested.any(axis=0), is_tested.argmax(axis=0), -1),  # type: ignore[arg-type]
        held_out=None,
        score=name,
    )


def _paths(regression: Regression, lams: Lams, gammas: Any) -> list[Fit]:
    path = fit_lams(regression, lams)
    return to_numpy([path] if gammas is None else relaxed(regression, path, gammas))

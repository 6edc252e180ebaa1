"""`cross_validate`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
from jax.typing import ArrayLike

from mistjax._fit import Init, Keywords
from mistjax._inputs.lams import read_lams
from mistjax._inputs.read import read_regression
from mistjax._inputs.regression import Lams, Regression
from mistjax._inputs.response import is_informative
from mistjax._jax.host import is_concrete, is_plain, namespace
from mistjax._pilot import with_estimates
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.fit import Fit
from mistjax._running.fitting import map_fits, with_values
from mistjax._running.loading import load
from mistjax._running.precision import entry_point
from mistjax._running.progress import Progress, progress_bar
from mistjax._selection import choice, resampling
from mistjax._selection.refitting import relaxed
from mistjax._selection.scores import Fold, HostScorer, Scorer, predictor_of_rows
from mistjax._selection.search import combinations, read_relax
from mistjax._starts import fit_from


@entry_point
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
    fold_groups: Any = None,
    keep: bool = False,
    relax: Any = None,
    **options: Unpack[Keywords],
) -> CrossValidation:
    """Choose λ by cross-validation, as `cv.glmnet` does.

    Folds are sample weights on one shared X, and each is standardized on its own training rows.
    A λ that saturates or passes `max_features` in any fold is never chosen, unless all do.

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
        search: Values of "ridge", "l1_ratio", "within" and of the penalty's parameters to try beside λ, in every
            combination, such as `{"ridge": [0, 0.5], "a": [2.5, 3.7]}`.
        n_lams: As for `fit_path`.
        lam_min_ratio: As for `fit_path`.
        batch_size: As for `fit_path`.
        max_features: As for `fit_path`.
        init: As for `fit_path`. "mle" and "one_step" are computed within each fold.
        progress: Show a bar.
        fold_groups: A label for each row, such as its patient. Rows of one label stay in one fold.
            A splitter gets them as its `groups`.
        keep: Keep each row's out-of-fold linear predictor, as `held_out`.
        relax: Values of the relaxed lasso's γ to search, from 0 to 1; True is five of them. Each
            fit is γ times itself plus 1 − γ times its `refit`, and `chosen["relax"]` is the best γ.
        **options: The other keywords of `fit`.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> cv = mj.cross_validate(X, y, folds=5, n_lams=20)
    >>> bool(cv.lam_1se >= cv.lam_min), cv.best.coef.shape
    (True, (35,))
    """
    regression = read_regression(X, y, **options)
    regression, lams = read_lams(regression, lams, n_lams, lam_min_ratio, batch_size, max_features)
    train, is_tested = resampling.read_folds(regression, folds, fold_groups, seed)
    if keep and (is_tested.sum(axis=0) > 1).any():
        raise ValueError("keep needs folds that test each row at most once.")
    regression, gammas = read_relax(regression, relax)
    is_on_host = is_plain((regression, lams, gammas))
    regression = load(with_estimates(regression, lams.values), is_on_host)
    split = _as_weights(regression, train, is_tested)
    job = _Job(
        split,
        _can_train(regression, split),
        score
        if isinstance(score, HostScorer)
        else Scorer.read(score, regression, split.rows.shape[1]),
        init,
        gammas,
        keep,
    )
    candidates, settings = combinations(regression, search or {})
    if len(candidates) > 1 and not {"l1_ratio", "within"} & set(settings):  # which move λmax
        lams = with_values(regression, lams)
    if gammas is not None:
        settings = {name: values.repeat(len(gammas)) for name, values in settings.items()}
        settings["relax"] = namespace(gammas).tile(gammas, len(candidates))

    n_fits = len(candidates) * (len(train) + 1)
    with progress_bar(n_fits * lams.count, "λ", progress and is_on_host) as bar:
        paths, outcomes = zip(
            *(pair for one in candidates for pair in job.run(one, lams, bar)), strict=True
        )
    scores, weights, statuses, held_out = _stacked(outcomes)
    own = _stacked([(path.status, path.lam) for path in paths])
    curves = choice.Curves(job.scorer.sign * scores, weights, statuses, *own)
    made = choice.choose(curves)
    xp, best = namespace(made.best), made.best
    path = paths[int(best)] if is_concrete(best) else _stacked(paths)[best]
    choice.report(path, curves, made, job.can_train)
    return CrossValidation(
        mean=job.scorer.sign * made.mean[best],
        se=made.se[best],
        fold_scores=xp.where(weights[best][:, None] > 0, scores[best], np.nan),
        index_min=made.index_min,
        index_1se=made.index_1se,
        path=path,
        chosen={name: xp.asarray(values)[best] for name, values in settings.items()},
        searched=settings,
        searched_mean=job.scorer.sign * made.mean,
        folds=np.where(is_tested.any(axis=0), is_tested.argmax(axis=0), -1),
        held_out=_by_row(held_out[best], is_tested, job.can_train) if keep else None,
        score=job.scorer.name,
    )


class _Job(NamedTuple):
    split: Fold
    can_train: Any
    scorer: Scorer | HostScorer
    init: Any
    gammas: Any
    keeps: bool

    def run(self, regression: Regression, lams: Lams, progress: Progress) -> list[tuple[Fit, Any]]:
        """For each γ, the path on all the rows, and the folds' scores, weights, statuses and η."""
        paths = self._paths(regression, lams, progress)
        if lams.values is None:
            lams = lams._replace(values=paths[0].lam)

        def fit_and_score(fold: Fold, can_train: Any) -> list[Any]:
            # A fold that cannot be trained is fitted on all rows, and then left out.
            xp = namespace(fold.train, can_train)
            trained = regression._replace(
                weights=xp.where(can_train, fold.train, regression.weights)
            )
            outcomes = []
            for path in self._paths(trained, lams, progress):
                scores, weight = self.scorer.of_fold(regression, path, fold)
                eta = predictor_of_rows(regression, path, fold.rows) if self.keeps else None
                weight = namespace(weight, can_train).where(can_train, weight, 0)
                outcomes.append((scores, weight, path.status, eta))
            return outcomes

        outcomes = map_fits(
            fit_and_score,
            (self.split, self.can_train),
            regression,
            lams,
            progress,
            self.scorer.suits_threads,
        )
        return list(zip(paths, outcomes, strict=True))

    def _paths(self, regression: Regression, lams: Lams, progress: Progress) -> list[Fit]:
        path = fit_from(regression, lams, self.init, progress)
        return [path] if self.gammas is None else relaxed(regression, path, self.gammas)


def _stacked(trees: Any) -> Any:
    return jax.tree.map(lambda *parts: namespace(*parts).stack(parts), *trees)


def _as_weights(regression: Regression, train: np.ndarray, is_tested: np.ndarray) -> Fold:
    rows = np.argsort(~is_tested, axis=1, kind="stable")[:, : is_tested.sum(axis=1).max()]
    weights, dtype = regression.weights[None], regression.dtype
    test = weights * is_tested.astype(dtype)
    row_weights = namespace(test).take_along_axis(test, rows, axis=1)
    return Fold(weights * train.astype(dtype), test, rows.astype(np.int32), row_weights)


def _can_train(regression: Regression, folds: Fold) -> Any:
    flags = [is_informative(regression.family, regression.y, weights)[0] for weights in folds.train]
    return namespace(*flags).stack(flags)


def _by_row(eta: Any, is_tested: np.ndarray, can_train: Any) -> Any:
    """From (folds, λ, test rows) to (λ, rows), with NaN for a row that no trained fold tests."""
    xp, fold = namespace(eta, can_train), is_tested.argmax(axis=0)
    place = (np.cumsum(is_tested, axis=1) - 1)[fold, np.arange(len(fold))]
    is_known = is_tested.any(axis=0) & can_train[fold]
    by_row = xp.where(is_known, eta[fold, :, place].T, np.nan).T
    return xp.moveaxis(by_row, 0, 1)

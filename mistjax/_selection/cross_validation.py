"""`cross_validate`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
from jax.typing import ArrayLike

from mistjax._fit import Init, Keywords
from mistjax._inputs.lams import read_lams
from mistjax._inputs.missing import reweighted
from mistjax._inputs.read import read_regression
from mistjax._inputs.regression import Lams, Regression
from mistjax._inputs.response import absent_classes, is_informative
from mistjax._inputs.row_order import warn_of_row_order
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_concrete, is_plain
from mistjax._pilot import with_estimates
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.fit import Fit
from mistjax._running.fitting import map_fits, with_values
from mistjax._running.loading import load
from mistjax._running.precision import entry_point
from mistjax._running.progress import Progress, progress_bar
from mistjax._selection import choice, resampling
from mistjax._selection.refitting import relaxed
from mistjax._selection.scores import HostScorer, Scorer, predictor_of_rows
from mistjax._selection.search import combinations, read_relax
from mistjax._starts import fit_from
from mistjax._traits import Scope, Trait

_SEARCHABLE = Trait.FREE_PARAMETERS, Trait.SLOPE, Trait.PENALTY_MATRIX
_SCOPE = Scope("cross_validate", [*_SEARCHABLE, Trait.PROXIMAL])
_SEARCH = Scope("search", _SEARCHABLE)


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

    Folds are sample weights on one shared X. Each is standardized, and has its missing values
    filled, by its own training rows. A λ that saturates or passes `max_features` in any fold is
    never chosen, unless all do.

    Args:
        X: As for `fit`.
        y: As for `fit`.
        lams: As for `fit_path`. The default grid comes from all the rows.
        folds: A number of folds, stratified by class or event; a label for each row; a
            scikit-learn splitter; or pairs of training and test indices.
        seed: For the shuffle, when `folds` is a number.
        score: "deviance", "mse", "mae", "misclassification", "auc", "concordance", or a JAX
            function `score(eta, y, weights)` of the test rows that returns one number, lower
            being better. It must ignore rows of weight 0. For an ordinal model `eta` has each
            class's log-probability.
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
    (_SEARCH if search else _SCOPE).require(regression.traits)
    regression, lams = read_lams(regression, lams, n_lams, lam_min_ratio, batch_size, max_features)
    warn_of_row_order(X=X, folds=folds, fold_groups=fold_groups)
    folds = resampling.read_folds(regression, folds, fold_groups, seed)
    if keep and np.bincount(folds.tested).max() > 1:
        raise ValueError("keep needs folds that test each row at most once.")
    regression, gammas = read_relax(regression, relax)
    is_on_host = is_plain((regression, lams, gammas))
    regression = load(with_estimates(regression, lams.values), is_on_host)
    is_read = isinstance(score, HostScorer)
    scorer: Any = score if is_read else Scorer.read(score, regression, folds.longest)
    job = _Job(folds, scorer, init, gammas, keep)
    candidates, settings = combinations(regression, search or {})
    if len(candidates) > 1 and not {"l1_ratio", "within", "q"} & set(settings):  # which move λmax
        lams = with_values(regression, lams)
    if gammas is not None:
        settings = {name: values.repeat(len(gammas)) for name, values in settings.items()}
        settings["relax"] = xp.tile(gammas, len(candidates))

    n_fits = len(candidates) * (folds.size + 1)
    with progress_bar(n_fits * lams.count, "λ", progress and is_on_host) as bar:
        pairs = [pair for one in candidates for pair in job.run(one, lams, bar)]
    paths, outcomes = zip(*pairs, strict=True)
    scores, weights, statuses, can_train, held_out = _stacked(outcomes)
    own = _stacked([(path.status, path.lam) for path in paths])
    curves = choice.Curves(job.scorer.sign * scores, weights, statuses, *own)
    made = choice.choose(curves)
    best = made.best
    path = paths[int(best)] if is_concrete(best) else _stacked(paths)[best]
    choice.report(path, curves, made, can_train[0], lambda k: _absent_classes(regression, folds, k))
    return CrossValidation(
        mean=job.scorer.sign * made.mean[best],
        se=made.se[best],
        fold_scores=xp.where(weights[best][:, None] > 0, scores[best], np.nan),
        index_min=made.index_min,
        index_1se=made.index_1se,
        path=path,
        chosen={name: xp.rows(values, best) for name, values in settings.items()},
        searched=settings,
        searched_mean=job.scorer.sign * made.mean,
        folds=folds.first_places(regression.n_rows)[0],
        held_out=held_out[best] if keep else None,
        score=job.scorer.name,
    )


class _Outcome(NamedTuple):
    """Of one fold, or with a leading axis of all."""

    scores: Any
    weight: Any
    status: Any
    can_train: Any
    eta: Any  # with `keep`: (λ, test rows); for all folds together, (λ, rows)


class _Job(NamedTuple):
    folds: resampling.Folds
    scorer: Scorer | HostScorer
    init: Any
    gammas: Any
    keeps: bool

    def run(
        self, regression: Regression, lams: Lams, progress: Progress
    ) -> list[tuple[Fit, _Outcome]]:
        """For each γ, the path on all the rows, and what the folds found."""
        paths = self._paths(regression, lams, progress)
        if lams.values is None:
            lams = lams._replace(values=paths[0].lam)
        # On the host each fold writes its own rows, so that one long fold does not pad the others.
        shape = len(paths), lams.count, regression.n_rows, *regression.coef_shape[1:]
        held_out = np.full(shape if self.keeps else 0, np.nan, regression.dtype)

        def fit_and_score(k: Any) -> list[_Outcome]:
            fold = self.folds.at(k, weights := regression.weights)
            can_train = is_informative(regression.family, regression.y, fold.train)[0]
            # A fold that cannot be trained is fitted on all rows, and then left out.
            trained = reweighted(regression, xp.where(can_train, fold.train, weights))
            outcomes = []
            for g, path in enumerate(self._paths(trained, lams, progress)):
                scores, weight = self.scorer.of_fold(trained, path, fold)
                weight = xp.where(can_train, weight, 0)
                eta = _held_out(trained, path, fold.rows) if self.keeps else None
                if isinstance(eta, np.ndarray):
                    rows = self.folds.rows_of(k)
                    held_out[g][:, rows], eta = eta[:, : len(rows)], None
                outcomes.append(_Outcome(scores, weight, path.status, can_train, eta))
            return outcomes

        members, on_threads = (np.arange(self.folds.size),), self.scorer.suits_threads
        outcomes = map_fits(fit_and_score, members, regression, lams, progress, on_threads)
        if self.keeps:
            outcomes = list(map(self._by_row, outcomes, held_out))
        return list(zip(paths, outcomes, strict=True))

    def _by_row(self, outcome: _Outcome, written: np.ndarray) -> _Outcome:
        """With η for each row, which is NaN if no trained fold tests it."""
        fold, place = self.folds.first_places(written.shape[1])
        eta = written if outcome.eta is None else xp.moveaxis(outcome.eta[fold, :, place], 0, 1)
        is_known = (fold >= 0) & outcome.can_train[fold]
        return outcome._replace(eta=xp.where(is_known[:, None], eta.T, np.nan).T)

    def _paths(self, regression: Regression, lams: Lams, progress: Progress) -> list[Fit]:
        path = fit_from(regression, lams, self.init, progress)
        return [path] if self.gammas is None else relaxed(regression, path, self.gammas)


def _held_out(regression: Regression, path: Fit, rows: Any) -> Any:
    """Without an intercept, η has another level in each fold, and could not be pooled."""
    eta, family = predictor_of_rows(regression, path, rows), regression.family
    return eta if family._is_rowwise and not family._has_thresholds else path._from_mean_row(eta)


def _absent_classes(regression: Regression, folds: resampling.Folds, k: int) -> list[Any]:
    """From the training rows of fold k."""
    y, weights = regression.y, regression.weights
    has_classes = regression.family.response_kind in ("binary", "classes")
    if not has_classes or not is_concrete((y, weights)):
        return []
    return absent_classes(regression.classes, y, folds.at(k, weights).train)


def _stacked(trees: Any) -> Any:
    return jax.tree.map(lambda *parts: xp.stack(parts), *trees)

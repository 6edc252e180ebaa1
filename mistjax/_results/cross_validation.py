"""The result of `cross_validate`."""

from typing import Any

import numpy as np
from jax import Array

from mistjax._inputs.tables import make_frame
from mistjax._jax.host import peek
from mistjax._jax.publishing import on_host
from mistjax._jax.pytree import static
from mistjax._results.curves import BaselineHazard, estimate_hazard
from mistjax._results.display import Summarized, Summary
from mistjax._results.fit import Fit
from mistjax._status import warn_of_input

_ONE_SPLIT = "one split gives no standard error, so lam_1se is just lam_min"


class CrossValidation(Summarized):
    """A cross-validated path. With `search`, it is that of the best combination.

    In a batch, as `vmap` returns, each member has its own choice of λ.

    Attributes:
        mean: The score at each λ, averaged over the folds by their weight. It is infinitely bad
            at a λ that cannot be chosen.
        se: Its standard error.
        fold_scores: (folds, λ); NaN for a fold that could not be scored.
        index_min: The place of `lam_min` in `lams`.
        index_1se: The place of `lam_1se`.
        path: The path on all the rows.
        chosen: The best value of each setting in `search`.
        searched: Each setting's value in each combination.
        searched_mean: (combinations, λ): `mean` for each of them.
        folds: Each row's test fold, from 0; −1 if none tests it, and the first if several do.
        held_out: With `keep`, each row's out-of-fold linear predictor, as (λ, rows); else None.
            For survival and ordinal models it is measured from the mean row of the fold's training rows.
        score: The score's name.
    """

    mean: Array
    se: Array
    fold_scores: Array
    index_min: Array
    index_1se: Array
    path: Fit
    chosen: dict[str, Array]
    searched: dict[str, Array]
    searched_mean: Array
    folds: Any
    held_out: Array | None
    score: str = static()

    @property
    def lams(self) -> Array:
        """The λ values."""
        return self.path.lam

    @property
    @on_host
    def lam_min(self) -> Array:
        """The λ with the best mean score."""
        return self.lams[_in_each(self.index_min)]

    @property
    @on_host
    def lam_1se(self) -> Array:
        """The largest λ whose mean score is within one standard error of the best."""
        self._warn_if_one_split()
        return self.lams[_in_each(self.index_1se)]

    @property
    @on_host
    def best(self) -> Fit:
        """The fit at `lam_min`."""
        return self.path[_in_each(self.index_min)]

    @property
    @on_host
    def best_1se(self) -> Fit:
        """The fit at `lam_1se`."""
        self._warn_if_one_split()
        return self.path[_in_each(self.index_1se)]

    @property
    def coef(self) -> Array:
        """`best.coef`."""
        return self.best.coef

    @property
    def intercept(self) -> Array:
        """`best.intercept`."""
        return self.best.intercept

    def predict(self, X: Any, **options: Any) -> Any:
        """`best.predict`, so at `lam_min`. For `lam_1se`, use `best_1se.predict`."""
        if options.keys() & {"s", "lam", "type"}:  # as in glmnet
            raise TypeError(
                "predict is at lam_min, and on the scale of the response. For another lam, use "
                "cv.best_1se.predict or cv.path.at(lam).predict; for another scale, kind=."
            )
        return self.best.predict(X, **options)

    def baseline_hazard(
        self, X: Any, y: Any, *, sample_weight: Any = None, offset: Any = None
    ) -> BaselineHazard:
        """`mj.baseline_hazard` of a Cox model's `best`, from the rows that it was fitted on."""
        return estimate_hazard(best_if_validated(self), X, y, sample_weight, offset)

    def to_frame(self, backend: str = "pandas") -> Any:
        """A "pandas" or "polars" frame with a row for each λ."""
        return make_frame({name: np.asarray(x) for name, x in self._columns().items()}, backend)

    @property
    def _has_one_split(self) -> bool:
        if (scores := peek(self.fold_scores)) is None:
            return self.fold_scores.shape[-2] == 1
        return bool(((~np.isnan(scores)).any(axis=-1).sum(axis=-1) == 1).any())

    def _warn_if_one_split(self) -> None:
        if self._has_one_split:
            warn_of_input(f"{_ONE_SPLIT.capitalize()}. Use several folds.")

    def _columns(self) -> dict[str, Array]:
        return dict(lam=self.lams, mean=self.mean, se=self.se, n_nonzero=self.path.n_nonzero)

    def _summary(self) -> Summary:
        if np.ndim(self.index_min):
            return Summary(f"CrossValidation: a batch of shape {np.shape(self.index_min)}")
        columns = self.lams, self.mean, self.se, self.path.n_nonzero
        choices = (("lam_min", int(self.index_min)), ("lam_1se", int(self.index_1se)))
        rows = [(name, i, *(np.asarray(x)[i] for x in columns)) for name, i in choices]
        title = f"CrossValidation({self.path._model_name}): {len(self.fold_scores)} folds, {len(self.mean)} values of lam"
        note = ", ".join(f"{name}={value:.4g}" for name, value in self.chosen.items())
        notes = [f"chosen: {note}"] if note else []
        notes += [_ONE_SPLIT] * self._has_one_split
        if (is_barred := ~np.isfinite(np.asarray(self.mean))).any():
            notes.append(
                f"{is_barred.sum()} values of lam, the largest {np.asarray(self.lams)[is_barred].max():.4g}, "
                "saturated or passed max_features, and could not be chosen"
            )
        header = "", "index", "lam", self.score, "se", "nonzero"
        return Summary(title, header, rows, "; ".join(notes))


def _in_each(index: Any) -> tuple[Any, ...]:
    """An index into the last axis, for each member of a batch."""
    return (*np.indices(np.shape(index), sparse=True), index)


def best_if_validated(fit: Any) -> Any:
    """A cross-validation stands for its best fit, as it does in `predict`."""
    if not isinstance(fit, CrossValidation):
        return fit
    if np.ndim(fit.index_min):
        raise ValueError("fit is a batch of cross-validations. Use jax.vmap.")
    return fit.best

"""Stability selection (Meinshausen and Bühlmann, 2010)."""

from typing import Any, NamedTuple, Unpack

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax._fit import Keywords
from mistjax._inputs.checks import as_count
from mistjax._inputs.lams import read_lams
from mistjax._inputs.missing import reweighted
from mistjax._inputs.read import read_regression
from mistjax._inputs.regression import Lams, Regression
from mistjax._inputs.response import is_informative
from mistjax._inputs.row_order import warn_of_row_order
from mistjax._inputs.tables import make_frame
from mistjax._jax.arrays import xp
from mistjax._jax.host import constant, is_concrete, is_plain
from mistjax._jax.publishing import on_host
from mistjax._jax.pytree import static
from mistjax._labels import name_features
from mistjax._pilot import with_estimates
from mistjax._results.display import MOST_ROWS, Summarized, Summary
from mistjax._results.fit import Fit
from mistjax._running.fitting import fit_lams, map_fits, with_values
from mistjax._running.loading import load
from mistjax._running.precision import entry_point
from mistjax._running.progress import progress_bar
from mistjax._selection import resampling
from mistjax._status import CONVERGED, FEATURE_LIMIT, INVALID_INPUT, PARTLY_SATURATED, warn
from mistjax._traits import Scope, Trait


class Stability(Summarized):
    """The result of `stability_selection`.

    Attributes:
        lams: The λ values.
        frequency: (λ, features): the share of subsamples that select each feature.
        mean_size: How many penalized features, or groups, a subsample selects anywhere on its path, on average.
        threshold: The frequency that makes a feature stable.
        feature_names: The column names, if X was a frame.
    """

    lams: Array
    frequency: Array
    mean_size: Array
    threshold: float = static()
    feature_names: tuple[str, ...] | None = static()
    _n_candidates: Any = None  # the penalized features, or groups

    @property
    @on_host
    def scores(self) -> Array:
        """Each feature's highest frequency."""
        return self.frequency.max(axis=-2)

    @property
    def selected(self) -> np.ndarray:
        """The indices of the stable features."""
        if self.frequency.ndim > 2:
            raise ValueError(
                "selected needs one result. For a batch, compare scores with threshold."
            )
        return np.flatnonzero(np.asarray(self.scores) >= self.threshold)

    @property
    @on_host
    def false_positive_bound(self) -> Array:
        """A bound on the expected number of noise features, or groups, selected, if they are exchangeable."""
        count = self.frequency.shape[-1] if self._n_candidates is None else self._n_candidates
        return self.mean_size**2 / ((2 * self.threshold - 1) * xp.maximum(count, 1))

    def to_frame(self, backend: str = "pandas") -> Any:
        """A "pandas" or "polars" frame with a row for each feature."""
        scores = np.asarray(self.scores)
        names = list(name_features(self.feature_names, len(scores)))
        columns = {"feature": names, "score": scores, "selected": scores >= self.threshold}
        return make_frame(columns, backend)

    def _summary(self) -> Summary:
        if self.frequency.ndim > 2:
            return Summary(f"Stability: a batch of shape {self.frequency.shape[:-2]}")
        scores = np.asarray(self.scores)
        names = name_features(self.feature_names, len(scores))
        rows = [(names[j], scores[j]) for j in np.argsort(-scores, kind="stable")[:MOST_ROWS]]
        title = f"Stability: {len(self.selected)} of {len(names)} features reach {self.threshold:g}"
        note = f"expected false positives ≤ {self.false_positive_bound:.2g}"
        return Summary(title, ("feature", "score"), rows, note)


@entry_point
def stability_selection(
    X: Any,
    y: Any,
    lams: Any = None,
    *,
    n_subsamples: int = 100,
    threshold: float = 0.75,
    max_features: ArrayLike | None = None,
    seed: int = 0,
    n_lams: int = 40,
    lam_min_ratio: ArrayLike | None = 0.02,
    progress: bool = False,
    fold_groups: Any = None,
    **options: Unpack[Keywords],
) -> Stability:
    """Find the features that most halves of the data agree on.

    Args:
        X: As for `fit`.
        y: As for `fit`.
        lams: As for `fit_path`.
        n_subsamples: How many halves to fit. They come in complementary pairs, stratified by
            class or event, as sample weights on one shared X.
        threshold: The frequency, above 0.5, that makes a feature stable.
        max_features: Each half's path stops at this many penalized features, or groups. The default,
            √((2·threshold − 1)p) for p of them, keeps the bound on false positives near 1.
        seed: For the subsamples.
        n_lams: As for `fit_path`.
        lam_min_ratio: As for `fit_path`.
        progress: Show a bar.
        fold_groups: A label for each row, such as its patient. Rows of one label stay in one half.
        **options: The other keywords of `fit`.
    """
    if not 0.5 < threshold <= 1:
        raise ValueError(f"threshold must be above 0.5 and at most 1, not {threshold}.")
    regression = load(read_regression(X, y, **options))
    Scope("stability_selection", [Trait.FREE_PARAMETERS]).require(regression.traits)
    candidates, dtype = _Candidates.of(regression), regression.dtype
    if max_features is None:
        max_features = xp.ceil(xp.sqrt((2 * threshold - 1) * candidates.count))
    regression, lams = read_lams(regression, lams, n_lams, lam_min_ratio, None, max_features)
    limit = xp.floor(lams.max_features).astype(dtype)
    lams = lams._replace(max_features=candidates.most_features(limit).astype("float32"))
    regression = with_estimates(regression, lams.values)
    lams = with_values(regression, lams)

    warn_of_row_order(X=X, fold_groups=fold_groups)
    n_subsamples = as_count("n_subsamples", n_subsamples, 2)
    halves = resampling.halves(regression, n_subsamples, fold_groups, seed)

    def weights_of(half: Any) -> Any:
        return regression.weights * half.astype(dtype)

    if is_concrete((regression.weights, regression.y)) and not all(
        is_informative(regression.family, regression.y, weights_of(half))[0] for half in halves
    ):
        raise ValueError(
            "y has a class or an event that is too rare to be in both halves of the data."
        )

    is_shown = progress and is_plain((regression, lams))
    with progress_bar(n_subsamples * lams.count, "λ", is_shown) as bar:

        def select(half: Array) -> tuple[Array, ...]:
            own = reweighted(regression, weights_of(half))
            path = fit_lams(own, lams._replace(places=None), bar)
            support = _within_limit(own, path, candidates, limit)
            return support, path.status, candidates.count_in(support.any(axis=0)[None])[0]

        supports, status, sizes = map_fits(select, (halves,), regression, lams, bar)
    sound = (CONVERGED, PARTLY_SATURATED, FEATURE_LIMIT)
    if is_concrete(status) and (short := ~np.isin(status, sound)).any():
        warn(
            f"{short.any(axis=1).sum()} subsamples saturated or did not converge. Use larger lams, or add ridge."
        )
    frequency = supports.mean(axis=0, dtype=dtype)
    by_lam = lams.values, xp.where((status == INVALID_INPUT).any(), np.nan, frequency)
    if lams.places is not None:
        by_lam = tuple(xp.rows(x, lams.places) for x in by_lam)
    return Stability(*by_lam, sizes.mean(), threshold, regression.feature_names, candidates.count)


class _Candidates(NamedTuple):
    """What the penalty selects among: features, or groups, for which their first feature stands."""

    is_penalized: Any
    leader: Any
    sizes: Any  # of each, in features; 0 where there is none
    n_unpenalized: Any

    @classmethod
    def of(cls, regression: Regression) -> "_Candidates":
        p, leader = regression.n_features, regression.options.leader
        weights = constant(regression.options.penalty_weights)
        is_penalized = (weights > 0) & (weights < np.inf)
        leader = np.arange(p, dtype="int32") if leader is None else leader
        sizes = xp.segment_sum(is_penalized.astype(weights.dtype), leader, p).astype(weights.dtype)
        return cls(is_penalized, leader, sizes, (weights == 0).sum(dtype=weights.dtype))

    @property
    def count(self) -> Any:
        return (self.sizes > 0).sum(dtype=self.sizes.dtype)

    def most_features(self, limit: Any) -> Any:
        """That a model of so many candidates can have."""
        ranks = np.arange(len(self.sizes), dtype=self.sizes.dtype)[::-1]
        return self.n_unpenalized + xp.where(ranks < limit, xp.sort(self.sizes), 0).sum()

    def totals(self, values: Any) -> Any:
        """Over each candidate's features, for values that are (fits, features)."""
        values = xp.where(self.is_penalized[None], values.astype(self.sizes.dtype), 0)
        places = (
            self.leader[None] + values.shape[1] * np.arange(len(values), dtype="int32")[:, None]
        )
        return xp.segment_sum(values.ravel(), places.ravel(), values.size).reshape(values.shape)

    def count_in(self, supports: Any) -> Any:
        return (self.totals(supports) > 0).sum(axis=1, dtype=self.sizes.dtype)


def _within_limit(regression: Regression, path: Fit, candidates: _Candidates, limit: Any) -> Any:
    """Each λ's support, which stays as it was from the first λ that passes the limit.

    If that leaves over half of the limit unused, the largest effects at that λ take the rest.
    """
    support = path.support
    is_over = (candidates.count_in(support) > limit) | (path.status == FEATURE_LIMIT)
    first = is_over.argmax()
    last = xp.rows(support, xp.maximum(first - 1, 0)) & ((first > 0) | ~candidates.is_penalized)
    has_room = is_over.any() & (2 * candidates.count_in(last[None])[0] < limit)
    if xp.may_hold(has_room):
        fit = fit_lams(regression, Lams(xp.rows(path.lam, first)[None], 1, is_single=True))
        effects = (fit.coef.reshape(len(last), -1) * fit._settings.spread[:, None]) ** 2
        sizes = candidates.totals(xp.where(last, np.inf, effects.sum(axis=1))[None])[0]
        ranks = xp.argsort(xp.argsort(-sizes)).astype(limit.dtype)
        last |= has_room & fit.support & xp.rows(ranks < limit, candidates.leader)
    return xp.where(xp.cumsum(is_over)[:, None] > 0, last[None], support)

"""Stability selection (Meinshausen and Bühlmann, 2010)."""

import math
from typing import Any, Unpack

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax._fit import Keywords
from mistjax._inputs.checks import as_count
from mistjax._inputs.lams import read_lams
from mistjax._inputs.read import read_regression
from mistjax._inputs.response import is_informative
from mistjax._inputs.tables import make_frame
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_concrete, is_plain
from mistjax._jax.publishing import on_host
from mistjax._jax.pytree import static
from mistjax._pilot import with_estimates
from mistjax._results.display import MOST_ROWS, Summarized, Summary, name_features
from mistjax._running.fitting import fit_lams, map_fits, with_values
from mistjax._running.loading import load
from mistjax._running.precision import entry_point
from mistjax._running.progress import progress_bar
from mistjax._selection import resampling
from mistjax._status import CONVERGED, FEATURE_LIMIT, INVALID_INPUT, PARTLY_SATURATED, warn
from mistjax._traits import Scope


class Stability(Summarized):
    """The result of `stability_selection`.

    Attributes:
        lams: The λ values.
        frequency: (λ, features): the share of subsamples that select each feature.
        mean_size: How many features a subsample selects anywhere on its path, on average.
        threshold: The frequency that makes a feature stable.
        feature_names: The column names, if X was a frame.
    """

    lams: Array
    frequency: Array
    mean_size: Array
    threshold: float = static()
    feature_names: tuple[str, ...] | None = static()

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
        """A bound on the expected number of noise features selected, if they are exchangeable."""
        return self.mean_size**2 / ((2 * self.threshold - 1) * self.frequency.shape[-1])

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
        max_features: Each half's path stops at this many features. The default,
            √((2·threshold − 1)p), keeps the bound on false positives near 1.
        seed: For the subsamples.
        n_lams: As for `fit_path`.
        lam_min_ratio: As for `fit_path`.
        progress: Show a bar.
        **options: The other keywords of `fit`.
    """
    if not 0.5 < threshold <= 1:
        raise ValueError(f"threshold must be above 0.5 and at most 1, not {threshold}.")
    regression = load(read_regression(X, y, **options))
    Scope("stability_selection").require(regression.traits)
    if max_features is None:
        max_features = math.ceil(math.sqrt((2 * threshold - 1) * regression.n_features))
    regression, lams = read_lams(regression, lams, n_lams, lam_min_ratio, None, max_features)
    regression = with_estimates(regression, lams.values)
    lams = with_values(regression, lams)

    random, strata = np.random.default_rng(seed), resampling.strata_of(regression)
    n_pairs = (as_count("n_subsamples", n_subsamples, 2) + 1) // 2
    splits = (resampling.deal(random, strata) % 2 == 0 for _ in range(n_pairs))
    halves = np.array([half for split in splits for half in (split, ~split)])[:n_subsamples]

    def weights_of(half: Any) -> Any:
        return regression.weights * half.astype(regression.dtype)

    if is_concrete((regression.weights, regression.y)) and not all(
        is_informative(regression.family, regression.y, weights_of(half))[0] for half in halves
    ):
        raise ValueError(
            "y has a class or an event that is too rare to be in both halves of the data."
        )

    is_shown = progress and is_plain((regression, lams))
    with progress_bar(n_subsamples * lams.count, "λ", is_shown) as bar:

        def select(half: Array) -> tuple[Array, ...]:
            path = fit_lams(regression._replace(weights=weights_of(half)), lams, bar)
            return path.support, path.status, path.lam

        supports, status, all_lams = map_fits(select, (halves,), regression, lams, bar)
    sound = (CONVERGED, PARTLY_SATURATED, FEATURE_LIMIT)
    if is_concrete(status) and (short := ~np.isin(status, sound)).any():
        warn(
            f"{short.any(axis=1).sum()} subsamples saturated or did not converge. Use larger lams, or add ridge."
        )
    frequency = supports.mean(axis=0, dtype=regression.dtype)
    frequency = xp.where((status == INVALID_INPUT).any(), np.nan, frequency)
    mean_size = supports.any(axis=1).sum(axis=1).mean(dtype=regression.dtype)
    return Stability(all_lams[0], frequency, mean_size, threshold, regression.feature_names)

"""Stability selection (Meinshausen and Bühlmann, 2010)."""

import math
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax import _requests
from mistjax._fit import Options
from mistjax._inputs.checks import as_count
from mistjax._inputs.read import read_inputs
from mistjax._inputs.response import is_informative
from mistjax._inputs.tables import make_frame
from mistjax._jax.host import is_concrete, is_eager
from mistjax._jax.pytree import static
from mistjax._progress import progress_bar
from mistjax._results.diagnostics import warn
from mistjax._results.display import MOST_ROWS, Summarized, Summary, name_features
from mistjax._selection import resampling
from mistjax._status import Status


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
    def scores(self) -> Array:
        """Each feature's highest frequency."""
        return self.frequency.max(axis=-2)

    @property
    def selected(self) -> np.ndarray:
        """The indices of the stable features."""
        return np.flatnonzero(np.asarray(self.scores) >= self.threshold)

    @property
    def false_positive_bound(self) -> Array:
        """A bound on the expected number of noise features selected, if they are exchangeable."""
        return self.mean_size**2 / ((2 * self.threshold - 1) * self.frequency.shape[-1])

    def to_frame(self, backend: str = "pandas") -> Any:
        """A "pandas" or "polars" frame with a row for each feature."""
        scores = np.asarray(self.scores)
        names = list(name_features(self.feature_names, len(scores)))
        return make_frame(
            {"feature": names, "score": scores, "selected": scores >= self.threshold}, backend
        )

    def _summary(self) -> Summary:
        scores = np.asarray(self.scores)
        names = name_features(self.feature_names, len(scores))
        rows = [(names[j], scores[j]) for j in np.argsort(-scores, kind="stable")[:MOST_ROWS]]
        title = f"Stability: {len(self.selected)} of {len(names)} features reach {self.threshold:g}"
        return Summary(
            title,
            ("feature", "score"),
            rows,
            f"expected false positives ≤ {self.false_positive_bound:.2g}",
        )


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
    **options: Unpack[Options],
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
        progress: Show a bar, and let Ctrl-C stop the work.
        **options: The other keywords of `fit`.
    """
    if not 0.5 < threshold <= 1:
        raise ValueError(f"threshold must be above 0.5 and at most 1, not {threshold}.")
    inputs, source = read_inputs(X, y, **options)
    if max_features is None:
        max_features = math.ceil(math.sqrt((2 * threshold - 1) * len(inputs.origin)))
    inputs, request = _requests.many_lams(inputs, lams, n_lams, lam_min_ratio, None, max_features)
    inputs, request = _requests.on_device(inputs), resampling.with_fixed_lams(inputs, request)

    random, strata = np.random.default_rng(seed), resampling.strata_of(inputs, source)
    turns = [
        resampling.deal(random, strata)
        for _ in range((as_count("n_subsamples", n_subsamples, 2) + 1) // 2)
    ]
    halves = np.array([turn % 2 == side for turn in turns for side in (0, 1)])[:n_subsamples]
    weights = inputs.weights[None] * halves.astype(inputs.weights.dtype)
    if is_concrete((weights, source.y)) and not all(
        is_informative(inputs.family, source.y, half)[0] for half in weights
    ):
        raise ValueError(
            "y has a class or an event that is too rare to be in both halves of the data."
        )

    with progress_bar(
        n_subsamples * request.lams.size, "λ", progress and is_eager((inputs, request))
    ) as bar:

        def select(weights: Array) -> tuple[Array, ...]:
            path = _requests.execute(inputs._replace(weights=weights), source, request, bar)
            return path.support, path.status, path.lam

        supports, status, all_lams = resampling.map_fits(select, (weights,), (inputs, request), bar)
    if (
        is_concrete(status)
        and (short := ~np.isin(status, (Status.CONVERGED, Status.FEATURE_LIMIT))).any()
    ):
        warn(
            f"{short.any(axis=1).sum()} subsamples saturated or did not converge. Use larger lams, or add ridge."
        )
    dtype = inputs.weights.dtype
    frequency = jnp.asarray(supports.mean(axis=0, dtype=dtype))
    frequency = jnp.where((status == Status.INVALID_INPUT.value).any(), jnp.nan, frequency)
    mean_size = jnp.asarray(supports.any(axis=1).sum(axis=1).mean(dtype=dtype))
    return Stability(
        jnp.asarray(all_lams[0]), frequency, mean_size, threshold, source.feature_names
    )

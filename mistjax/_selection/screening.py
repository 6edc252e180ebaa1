"""Sure independence screening, and its iterated form (Fan, Samworth and Wu, 2009)."""

import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from mistjax._designs.blocks import copy_columns
from mistjax._families.base import Family, Likelihood
from mistjax._fit import FamilyLike, PenaltyLike
from mistjax._inputs.checks import as_count
from mistjax._inputs.lams import read_lam, read_lams, with_starts
from mistjax._inputs.matrix import require_finite
from mistjax._inputs.read import read_regression
from mistjax._jax import padding
from mistjax._jax.host import has_x64, is_concrete, is_outermost, to_numpy
from mistjax._jax.numerics import epsilon, library_settings, safe_divide
from mistjax._jax.programs import compiled
from mistjax._mist import MIST
from mistjax._pilot import with_estimates
from mistjax._results import degrees_of_freedom
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.display import Summarized, Summary
from mistjax._results.fit import Fit
from mistjax._running import loading
from mistjax._running.fitting import fit_lams
from mistjax._running.precision import entry_point
from mistjax._running.progress import progress_bar
from mistjax._running.threads import map_on_threads
from mistjax._selection import columns
from mistjax._selection.added_column import fit_added_columns
from mistjax._selection.spread import Moments, dense_moments
from mistjax._starts import fit_one_step
from mistjax._traits import Scope, Trait

_CHUNK_ENTRIES = 2**17  # of each array in a batch of candidate fits
# Columns that are read together. If X lies by rows, fewer would use little of each cache line.
_PANEL_COLUMNS = 64
_SUMMED_COLUMNS = 2**12  # that a thread takes at a time, where sums are all that is needed
_LEAST_BASE = 32  # columns, once there are any
_N_LAMS = 48
# The less a response says, the fewer features its n rows support: n / (divisor · log n).
_DIVISORS = {"survival": 4, "binary": 4, "nonnegative": 2}
_SCOPE = Scope(
    "Screening",
    but={Trait.SPARSE: "It needs a dense X.", Trait.COLUMNS: "It needs one linear predictor."},
)

# The mean deviance that each column of a panel saves, and how many columns a panel should have.
_Panels = tuple[Callable[[slice], np.ndarray], int]


class Screening(Summarized):
    """The result of `sis` and `isis`.

    Attributes:
        selected: The indices of the chosen columns, in increasing order.
        screened: The columns that the last penalized fit chose from.
        fit: That fit, with a coefficient for every column of X. Its `kkt` covers `screened`.
        marginal_gain: How much each column alone lowers the deviance.
        n_rounds: How many times the columns were ranked.
    """

    selected: Array
    screened: Array
    fit: Fit
    marginal_gain: Array
    n_rounds: int

    def _summary(self) -> Summary:
        summary = self.fit._summary()
        return summary._replace(title=f"Screening in {self.n_rounds} round(s): {summary.title}")


def sis(
    X: Any,
    y: Any,
    *,
    family: FamilyLike = "gaussian",
    penalty: PenaltyLike = "scad",
    max_features: int | None = None,
    **options: Any,
) -> Screening:
    """Keep the `max_features` columns of best marginal likelihood, then select among them by BIC.

    It is `isis` with a single round, and takes the same arguments.
    """
    return isis(
        X, y, family=family, penalty=penalty, max_features=max_features, max_rounds=1, **options
    )


@entry_point
def isis(
    X: Any,
    y: Any,
    *,
    family: FamilyLike = "gaussian",
    penalty: PenaltyLike = "scad",
    max_features: int | None = None,
    max_rounds: int = 10,
    one_step: bool = False,
    ridge: float = 0.0,
    sample_weight: Any = None,
    offset: Any = None,
    solver: MIST | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool = False,
    l1_ratio: float | None = None,
    rescale: bool = False,
    missing: Literal["mean", "indicator"] | None = None,
) -> Screening:
    """Iterated sure independence screening.

    The first round keeps the ⌊2d/3⌋ columns of best marginal likelihood, for d = `max_features`.
    Each later one fills the model up to d, by the likelihood given the columns selected so far.
    Each round ends with a penalized path, every λ started from the MLE, and the choice of BIC.
    It stops at d features, or when a selection comes round again. It does not run under `jit`.

    Args:
        X: As for `fit`, and dense.
        y: As for `fit`.
        family: Any family with one linear predictor.
        penalty: As for `fit`.
        max_features: By default ⌊n / (c log n)⌋, with c = 4 for survival and binary responses,
            2 for counts, and otherwise 1.
        max_rounds: The most rounds.
        one_step: Select with the one-step estimator, and not the fully iterated one.
        ridge: One number, as for `fit`.
        sample_weight: As for `fit`.
        offset: As for `fit`.
        solver: As for `fit`.
        tol: As for `fit`.
        max_iter: As for `fit`.
        progress: Show a bar for each round.
        l1_ratio: As for `fit`.
        rescale: As for `fit`.
        missing: As for `fit`.
    """
    regression = read_regression(
        X, y, family=family, penalty=penalty, ridge=ridge, sample_weight=sample_weight, offset=offset,
        solver=solver, tol=tol, max_iter=max_iter, l1_ratio=l1_ratio, rescale=rescale, missing=missing,
    )  # fmt: skip
    _SCOPE.require(regression.traits)
    if np.ndim(ridge) or not (is_outermost() and is_concrete(regression)):
        raise ValueError("Screening needs a scalar ridge, and runs outside jit.")
    regression = loading.load(to_numpy(regression))
    regression = with_estimates(regression)
    n, p = int(np.count_nonzero(regression.weights)), regression.n_features
    if max_features is None:
        divisor = _DIVISORS.get(regression.family.response_kind, 1)
        max_features = max(1, int(n / (divisor * math.log(max(n, 2)))))
    size = min(as_count("max_features", max_features), p)
    if size >= n:
        raise ValueError(f"max_features must be less than the {n} rows, so that an MLE exists.")

    screen = _Screen(regression, size, progress)
    selected, seen = np.zeros(0, int), []
    for n_rounds in range(1, as_count("max_rounds", max_rounds) + 1):
        gain = screen.gains(selected)
        if n_rounds == 1:
            marginal_gain = gain
        room = max(1, 2 * size // 3) if n_rounds == 1 and max_rounds > 1 else size - len(selected)
        ranked = np.argsort(-gain, kind="stable")
        screened = np.union1d(selected, ranked[~np.isin(ranked, selected)][:room])
        fit = screen.select(screened, one_step)
        selected = np.flatnonzero(fit.coef)
        if len(selected) == size or selected.tolist() in seen:
            break
        seen.append(selected.tolist())
    warn_unless_converged(fit)
    return Screening(selected, screened, fit, marginal_gain, n_rounds)  # type: ignore[arg-type]


class _Screen:
    """Sets of columns are padded with zeros to a few sizes, so that few programs are compiled."""

    def __init__(self, regression: Any, size: int, progress: bool) -> None:
        self.regression, self.size, self.progress = regression, size, progress
        self.n_rows, self.p = n, _ = regression.n_padded, regression.n_features
        offset = regression.offset
        offset = np.zeros((1, 1), regression.dtype) if offset is None else offset
        self.offset, weights = padding.repeat_last(offset, n), padding.pad(regression.weights, n)
        bound = regression.family, regression.response, weights
        self.likelihood, intercept = _bind(*bound, self.offset)
        self.intercept = np.asarray(intercept) * regression.options.fit_intercept

    def gains(self, selected: np.ndarray) -> np.ndarray:
        """The deviance that each column saves, beside those selected. It takes one pass over X."""
        family = self.regression.family
        is_least_squares = family.is_quadratic and family.is_of_residual
        prepare = self._by_projection if is_least_squares else self._by_fitting
        (saved_by, width), x64 = prepare(self._base(selected)), has_x64()

        def in_panel(index: int) -> np.ndarray:
            with jax.enable_x64(x64), library_settings():  # settings belong to a thread
                saved = saved_by(slice(index * width, (index + 1) * width))
            bar.update(len(saved))
            return saved

        n_panels = -(-self.p // width)
        with progress_bar(self.p, "column", self.progress) as bar:
            saved = np.concatenate(map_on_threads(in_panel, n_panels, n_panels, bar))
        return (float(self.regression.weights.sum()) * saved).astype(self.regression.dtype)

    def select(self, screened: np.ndarray, one_step: bool) -> Fit:
        small = loading.load(columns.restricted(self.regression, screened, self.size))
        small, lams = read_lams(small, None, _N_LAMS, 0.01)
        mle = fit_lams(*read_lam(small._replace(solver=None), 0.0))
        if not mle._is_solved:
            path = fit_lams(small, lams)
        elif one_step:
            path = fit_one_step(small, lams, mle)
        else:
            path = fit_lams(*with_starts(small, lams, mle))
        best = path._lowest(path._criterion("bic", degrees_of_freedom.on_rows(path, small)))
        return columns.widened(best, screened, self.regression)

    def _base(self, features: np.ndarray) -> np.ndarray:
        """The intercept's column and these features'."""
        regression = self.regression
        intercept = np.full((self.n_rows, 1), regression.options.fit_intercept, regression.dtype)
        if not len(features):
            return intercept
        size = min(self.size, padding.padded_size(len(features), _LEAST_BASE))
        values = copy_columns(regression.X, features)
        return np.hstack([intercept, self._standardized(values, regression.origin[features], size)])

    def _by_projection(self, base: Any) -> _Panels:
        """Least squares needs only each column's covariances with the base and with its residual."""
        regression, n = self.regression, self.regression.n_rows
        weights, slack = regression.weights.astype(float), epsilon(base) ** 0.5
        weighted = base[:n].T * (weights / weights.sum())
        sizes, directions = np.linalg.eigh(weighted @ base[:n])
        is_spanned = sizes > slack * sizes[-1]
        basis = (base[:n] @ (directions[:, is_spanned] / np.sqrt(sizes[is_spanned]))).T
        target = np.subtract(regression.y, regression.y_origin, dtype=float) - self.offset[:n, 0]
        residual = target - basis @ (weights * target) / weights.sum() @ basis
        others = np.vstack([residual, basis])

        def saved_by(panel: slice) -> np.ndarray:
            moments = self._moments(regression.X[:, panel], regression.origin[panel], others)
            variance = moments.spread**2
            unexplained = variance - (moments.covariances[1:] ** 2).sum(axis=0)
            is_new = unexplained > slack * variance
            return safe_divide(moments.covariances[0] ** 2, np.where(is_new, unexplained, 0))

        return saved_by, _SUMMED_COLUMNS

    def _by_fitting(self, base: Any) -> _Panels:
        X, origin = self.regression.X, self.regression.origin
        most = _CHUNK_ENTRIES // max(self.n_rows, base.shape[1] ** 2)
        chunk = min(padding.padded_size(self.p), max(1, most))

        def add(coef: Any, candidates: Any) -> Any:
            return to_numpy(fit_added_columns(self.likelihood, self.offset, base, coef, candidates))

        start = np.pad(self.intercept, (0, base.shape[1] - 1))
        base_loss, coef = add(start, np.zeros((self.n_rows, chunk), base.dtype))

        def saved_by(panel: slice) -> np.ndarray:
            values, losses = np.asfortranarray(X[:, panel]), []
            for first in range(0, values.shape[1], chunk):
                own = slice(first, first + chunk)
                candidates = self._standardized(values[:, own], origin[panel][own], chunk)
                losses.append(add(coef[:-1, 0], candidates)[0])
            return 2 * np.maximum(base_loss[0] - np.concatenate(losses)[: values.shape[1]], 0)

        return saved_by, chunk * -(-_PANEL_COLUMNS // chunk)

    def _moments(self, values: np.ndarray, origin: np.ndarray, others: Any = ()) -> Moments:
        moments = dense_moments(values, self.regression.weights, origin, others)
        if not np.isfinite(moments.mean).all():
            require_finite(self.regression.X, self.regression.feature_names)
        return moments

    def _standardized(self, values: np.ndarray, origin: np.ndarray, size: int) -> np.ndarray:
        """With zeros for a constant, and padded to `size` columns."""
        (n, width), moments = values.shape, self._moments(values, origin)
        values = np.subtract(values, origin, dtype=float)
        if self.regression.is_centered:
            values -= moments.mean
        padded = np.zeros((self.n_rows, size), self.regression.dtype)
        padded[:n, :width] = values * safe_divide(1.0, moments.spread)
        padded[n:] = padded[n - 1]
        return padded


@compiled
def _bind(family: Family, response: Any, weights: Array, offset: Array) -> tuple[Likelihood, Array]:
    likelihood = family.bind(response, weights)
    return likelihood, likelihood.null_intercept(offset)

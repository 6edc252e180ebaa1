"""Sure independence screening, and its iterated form (Fan, Samworth and Wu, 2009)."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from mistjax._families.base import Family, Likelihood
from mistjax._fit import FamilyLike, PenaltyLike
from mistjax._inputs.checks import as_count
from mistjax._inputs.lams import read_lam, read_lams, with_starts
from mistjax._inputs.matrix import require_finite
from mistjax._inputs.read import read_regression
from mistjax._inputs.regression import Regression
from mistjax._jax import padding
from mistjax._jax.host import is_concrete, is_outermost, to_numpy
from mistjax._jax.numerics import safe_divide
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
from mistjax._selection import columns
from mistjax._selection.added_column import fit_added_columns
from mistjax._selection.spread import host_moments
from mistjax._starts import fit_one_step

_CHUNK_ENTRIES = 2**17  # of each array in a batch of candidate fits
_N_LAMS = 48
# The less a response says, the fewer features its n rows support: n / (divisor · log n).
_DIVISORS = {"survival": 4, "binary": 4, "nonnegative": 2}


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
    """
    regression = read_regression(
        X, y, family=family, penalty=penalty, ridge=ridge, sample_weight=sample_weight, offset=offset,
        solver=solver, tol=tol, max_iter=max_iter, l1_ratio=l1_ratio, rescale=rescale,
    )  # fmt: skip
    is_dense = isinstance(regression.X, np.ndarray | jax.Array)
    if (
        regression.family.has_columns
        or np.ndim(ridge)
        or not (is_dense and is_outermost() and is_concrete(regression))
    ):
        raise ValueError(
            "Screening needs a dense X, one linear predictor and a scalar ridge, outside jit."
        )
    regression = loading.load(to_numpy(regression))
    require_finite(regression.X, regression.feature_names)
    regression = with_estimates(regression)
    n, p = int(np.count_nonzero(regression.weights)), regression.n_features
    if max_features is None:
        max_features = max(
            1, int(n / (_DIVISORS.get(regression.family.response_kind, 1) * math.log(max(n, 2))))
        )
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
    """Sets of columns are padded with zeros to one size, so that each step compiles once."""

    def __init__(self, regression: Regression, size: int, progress: bool) -> None:
        self.regression, self.size, self.progress, self.p = (
            regression,
            size,
            progress,
            regression.n_features,
        )
        assert regression.n_padded is not None
        self.n_rows = n = regression.n_padded
        self.center, spread = host_moments(regression)
        self.factor = safe_divide(1.0, spread)
        if not regression.is_centered:
            self.center = np.zeros(self.p)
        offset = (
            np.zeros((1, 1), regression.dtype) if regression.offset is None else regression.offset
        )
        self.offset, weights = padding.repeat_last(offset, n), padding.pad(regression.weights, n)
        self.likelihood, intercept = _bind(
            regression.family, regression.response, weights, self.offset
        )
        self.intercept = np.asarray(intercept) * regression.options.fit_intercept
        self.chunk = min(padding.padded_size(self.p), max(1, _CHUNK_ENTRIES // max(n, size**2)))

    def gains(self, selected: np.ndarray) -> np.ndarray:
        """The deviance that each column saves, beside those selected."""
        base, coef, loss = self._fit_base(selected)
        losses = []
        with progress_bar(self.p, "column", self.progress) as bar:
            for first in range(0, self.p, self.chunk):
                features = np.arange(first, min(first + self.chunk, self.p))
                losses.append(np.asarray(self._add(base, coef, features)[0])[: len(features)])
                bar.update(len(features))
        return (
            2 * float(self.regression.weights.sum()) * np.maximum(loss - np.concatenate(losses), 0)
        )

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

    def _fit_base(self, features: np.ndarray) -> tuple[np.ndarray, Any, float]:
        intercept = np.full(
            (self.n_rows, 1), self.regression.options.fit_intercept, self.regression.dtype
        )
        base = np.hstack([intercept, self._columns(features, self.size)])
        start = np.pad(self.intercept, (0, self.size))
        loss, coef = jax.device_get(self._add(base, start, np.zeros(0, int)))
        return base, coef[:-1, 0], loss[0]

    def _add(self, base: Any, coef: Any, features: np.ndarray) -> tuple[Array, Array]:
        return fit_added_columns(
            self.likelihood, self.offset, base, coef, self._columns(features, self.chunk)
        )

    def _columns(self, features: np.ndarray, size: int) -> Any:
        """Standardized, with zeros for a constant, and padded to `size` columns."""
        regression = self.regression
        values = np.subtract(regression.X[:, features], regression.origin[features], dtype=float)
        values = ((values - self.center[features]) * self.factor[features]).astype(regression.dtype)
        return padding.pad(padding.repeat_last(values, self.n_rows), size, axis=1)


@compiled
def _bind(family: Family, response: Any, weights: Array, offset: Array) -> tuple[Likelihood, Array]:
    likelihood = family.bind(response, weights)
    return likelihood, likelihood.null_intercept(offset)

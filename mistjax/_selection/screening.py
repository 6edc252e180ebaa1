"""Sure independence screening, and its iterated form (Fan, Samworth and Wu, 2009)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax import _requests
from mistjax._designs.dense import Dense
from mistjax._designs.standardized import Standardized
from mistjax._families.base import Likelihood
from mistjax._fit import FamilyLike, PenaltyLike
from mistjax._inputs.checks import as_count
from mistjax._inputs.matrix import require_finite
from mistjax._inputs.read import Inputs, Source, read_inputs
from mistjax._jax.compiling import compiled
from mistjax._jax.host import is_eager
from mistjax._model import Coefficients
from mistjax._progress import progress_bar
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.display import Summarized, Summary
from mistjax._results.fit import Fit
from mistjax._selection.added_column import fit_added_columns
from mistjax._solvers.mist import MIST
from mistjax._solvers.plan import Plan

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
    """
    inputs, source = read_inputs(
        X, y, family=family, penalty=penalty, ridge=ridge, sample_weight=sample_weight, offset=offset,
        solver=solver, tol=tol, max_iter=max_iter,
    )  # fmt: skip
    if (
        inputs.is_multiclass
        or not isinstance(inputs.design, Dense)
        or inputs.ridge.ndim
        or not is_eager(inputs)
    ):
        raise ValueError(
            "Screening needs a dense X, one linear predictor and a scalar ridge, outside jit."
        )
    require_finite(inputs.design, source.feature_names)
    n, p = int(np.count_nonzero(inputs.weights)), len(inputs.origin)
    if max_features is None:
        max_features = max(
            1, int(n / (_DIVISORS.get(inputs.family._response, 1) * math.log(max(n, 2))))
        )
    size = min(as_count("max_features", max_features), p)
    if size >= n:
        raise ValueError(f"max_features must be less than the {n} rows, so that an MLE exists.")

    screen = _Screen(_requests.on_device(inputs), source, size, progress)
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
    return Screening(
        jnp.asarray(selected), jnp.asarray(screened), fit, jnp.asarray(marginal_gain), n_rounds
    )


class _Screen:
    """Sets of columns are padded with zeros to one size, so that each step compiles once."""

    def __init__(self, inputs: Inputs, source: Source, size: int, progress: bool) -> None:
        self.inputs, self.source, self.size, self.progress = inputs, source, size, progress
        self.design, self.likelihood, self.intercept = _standardize(inputs)
        self.n, self.p = len(inputs.weights), len(inputs.origin)
        self.chunk = min(self.p, max(1, _CHUNK_ENTRIES // max(self.n, size**2)))

    def gains(self, selected: np.ndarray) -> np.ndarray:
        """The deviance that each column saves, beside those selected."""
        base, coef, loss = self._fit_base(selected)
        losses = []
        with progress_bar(self.p, "column", self.progress) as bar:
            for first in range(0, self.p, self.chunk):
                features = np.arange(first, min(first + self.chunk, self.p))
                losses.append(np.asarray(self._add(base, coef, features)[0])[: len(features)])
                bar.update(len(features))
        return 2 * float(self.inputs.weights.sum()) * np.maximum(loss - np.concatenate(losses), 0)

    def select(self, screened: np.ndarray, one_step: bool) -> Fit:
        inputs, unused = self.inputs, (0, self.size - len(screened))
        values: Any = np.pad(np.asarray(inputs.design.values)[:, screened], ((0, 0), unused))
        origin: Any = np.pad(np.asarray(inputs.origin)[screened], unused)
        small, request = _requests.many_lams(
            inputs._replace(design=Dense(values), origin=origin), None, _N_LAMS, 0.01
        )
        # These few small paths take less time to run than to compile.
        request = request._replace(plan=Plan("implicit", self.size + 1, 1))

        _, coef, _ = self._fit_base(screened)
        center, factor = (
            np.pad(np.asarray(x)[screened], unused)
            for x in (self.design.center, self.design.factor)
        )
        slopes = coef[1:] * factor
        level: Any = coef[0] - center @ slopes + (0 if inputs.y_origin is None else inputs.y_origin)
        mle = Coefficients(slopes[None, :, None], level.reshape(1, 1), origin[None])
        unnamed = self.source._replace(feature_names=None)
        path = _requests.execute(small, unnamed, request._replace(starts=mle, one_step=one_step))
        if not path.converged.any():  # there was no MLE to start from
            path = _requests.execute(small, unnamed, request)
        fit = jax.device_get(path.select("bic"))

        def widen(values: np.ndarray) -> np.ndarray:
            wide = np.zeros(self.p, values.dtype)
            wide[screened] = values[: len(screened)]
            return wide

        origin = None if fit._origin is None else widen(fit._origin)
        return jax.device_put(
            fit._replace(
                coef=widen(fit.coef), _origin=origin, feature_names=self.source.feature_names
            )
        )

    def _fit_base(self, features: np.ndarray) -> tuple[Array, Any, float]:
        intercept = self.p if self.inputs.fit_intercept else -1
        base = self._columns(np.append(intercept, features), self.size + 1)
        start = np.pad(self.intercept, (0, self.size))
        loss, coef = jax.device_get(self._add(base, start, np.zeros(0, int)))
        return base, coef[:-1, 0], loss[0]

    def _add(self, base: Array, coef: Any, features: np.ndarray) -> tuple[Array, Array]:
        offset: Any = (
            np.zeros((self.n, 1), coef.dtype) if self.inputs.offset is None else self.inputs.offset
        )
        return fit_added_columns(
            self.likelihood, offset, base, coef, self._columns(features, self.chunk)
        )

    def _columns(self, features: np.ndarray, size: int) -> Array:
        return _gather(self.design, np.pad(features, (0, size - len(features)), constant_values=-1))


@compiled
def _standardize(inputs: Inputs) -> tuple[Standardized, Likelihood, Array]:
    likelihood = inputs.family._bind(inputs.response, inputs.weights)
    design, _, is_constant = Standardized.of(inputs.design, likelihood.weights, True)
    factor = jnp.where(jnp.append(is_constant, False), 0, design.factor)
    intercept = likelihood.null_intercept() - (
        0 if inputs.offset is None else likelihood.weights @ inputs.offset
    )
    return design._replace(factor=factor), likelihood, intercept * inputs.fit_intercept


@compiled
def _gather(design: Standardized, features: Any) -> Array:
    """Standardized columns, and zeros where the index is −1."""
    return jnp.where(features >= 0, design.columns(features).T, 0)

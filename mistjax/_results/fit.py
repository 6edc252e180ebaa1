"""The result of `fit` and `fit_path`."""

import itertools
import math
from typing import Any, ClassVar, Literal, cast, get_args

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax._families.base import Family
from mistjax._inputs import matrix as matrices
from mistjax._inputs import missing
from mistjax._inputs.checks import Checks, as_array, as_floats, one_of
from mistjax._inputs.read import read_offset
from mistjax._inputs.row_order import warn_of_row_order
from mistjax._inputs.tables import Features, free_names, make_frame
from mistjax._jax import host
from mistjax._jax.arrays import xp
from mistjax._jax.devices import on_inputs_device
from mistjax._jax.numerics import is_narrow, library_settings, safe_divide
from mistjax._jax.publishing import on_host, publish
from mistjax._jax.pytree import static
from mistjax._labels import Classes, Encoding, name_features
from mistjax._penalties.functions import Penalty
from mistjax._results import degrees_of_freedom, display, prediction
from mistjax._results.diagnostics import Diagnosed
from mistjax._results.display import Summary, status_name
from mistjax._results.interpolation import interpolate
from mistjax._results.settings import Settings
from mistjax._results.unseen import effects_of_own_means, mean_effects
from mistjax._status import CONVERGED, INTERPOLATED, PARTLY_SATURATED, warn_of_input
from mistjax._traits import Traits

Criterion = Literal["aic", "bic", "ebic"]
Unseen = Literal["error", "average"]

# A larger array is not searched for NaN beyond the columns that a prediction reads.
_MOST_ENTRIES_SEARCHED = 2**20


class Fit(Diagnosed):
    """A fitted model. A path is the same thing with a leading λ axis: `path[i]` is one fit.

    Attributes:
        coef: (features,), or (features, classes), in the units of X.
        intercept: 0 where the model has none.
        lam: The penalty level.
        objective: The mean loss plus the penalty.
        kkt: The largest stationarity residual, over the largest gradient of the null model.
        n_iter: The soft-thresholding and Newton steps taken; with `MIST`, the applications of the MM map.
        status: An integer that compares with `Status`.
        deviance: Twice the summed loss, above that of a perfect fit.
        null_deviance: The same for the null model, which has the unpenalized terms alone.
        n_obs: The sum of the sample weights.
        runaway: For each feature, whether its coefficient has no finite optimum.
        family: The family, with its parameters.
        history: The objective after each update if the solver kept it, else None.
        feature_names: The column names, if X was a frame. A factor's features are "column=level".
        penalty_rows: With a `penalty_matrix` D, Dβ, exactly 0 where the penalty holds a row there.
            Else None.
        multipliers: For each of those rows, y such that the loss's gradient is −Dᵀy.
    """

    coef: Array
    intercept: Array
    deviance: Array
    null_deviance: Array
    n_obs: Array
    family: Family
    runaway: Array
    _intercept_rest: Array  # what float32 drops from `intercept`
    _classes: Classes
    _settings: Settings
    feature_names: tuple[str, ...] | None = static(default=None)
    _encoding: Encoding | None = static(default=None)  # None unless X had categorical columns
    _missing: str | None = static(default=None)
    _group_labels: tuple[Any, ...] | None = static(default=None)  # unless `_settings` has them
    penalty_rows = multipliers = cast(Any, None)  # a subclass has them
    _BLENDED: ClassVar[tuple[str, ...]] = (
        "coef",
        "intercept",
        "_intercept_rest",
        "objective",
        "deviance",
    )

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """The labels, in the order of the columns of `coef`. Of two, the second is "1"."""
        return self._classes.common_labels() or self._classes.labels

    @property
    def thresholds(self) -> Array | None:
        """An ordinal model's θ, one after each of `classes` but the last. Else None."""
        return cast(Any, self.family).thresholds if self.family._has_thresholds else None

    @property
    @on_host
    def support(self) -> Array:
        """Whether each feature has a nonzero coefficient, in any class."""
        return (self.coef != 0).any(axis=-1) if self.family.has_columns else self.coef != 0

    @property
    @on_host
    def n_nonzero(self) -> Array:
        """The number of features in the model."""
        return xp.count_nonzero(self.support, axis=-1) + np.int_(0)

    @property
    @on_host
    def deviance_explained(self) -> Array:
        """1 − deviance / null deviance, which is R² for least squares."""
        return safe_divide(self.null_deviance - self.deviance, self.null_deviance)

    @on_inputs_device
    @library_settings()
    def predict(
        self,
        X: Any,
        *,
        offset: Any = None,
        kind: Literal["response", "link", "class", "risk"] = "response",
        unseen: Unseen = "error",
    ) -> Any:
        """Predict for the rows of X. A path gives (λ, rows).

        Args:
            X: As for `fit`. A frame's columns, and its factors' levels, are matched by name. NaN
                or inf is an error, but beyond 2²⁰ entries it may pass in a column that no λ uses.
                A fit with `missing` fills each NaN by its own mean.
            offset: Added to the linear predictor; 0 by default.
            kind: "response" is the mean, or each class's probability; "link" the linear predictor;
                and "class" the most probable label. For Cox and Fine–Gray, "risk" is the hazard
                over that of the mean training row, which derivatives hold fixed. Their "response"
                compares with a row of zeros, and warns if it overflows or vanishes.
            unseen: For a factor's level that was in no row of the fit, "error" raises, and
                "average" gives it the mean effect of the training rows' levels, by their weights.
        """
        one_of("kind", kind, "response", "link", "class", "risk")
        if kind == "risk" and not self.family._has_risk_sets:
            raise ValueError("kind='risk' needs a Cox or Fine–Gray fit.")
        warn_of_row_order(X=X, offset=offset)
        eta = self._checked_predictor(self._read_features(X, unseen), offset)
        if kind == "class":
            return self._classify(self.family._judged(eta))
        answer = self._from_mean_row(eta) if kind == "risk" else eta
        if kind != "link":
            answer = prediction.mean_at(self.family._judged_as, self.family._judged(answer))
        with np.errstate(over="ignore"):
            answer = answer.astype(self.coef.dtype) if isinstance(answer, np.ndarray) else answer
        if kind == "response" and not self.family._is_rowwise:
            prediction.warn_unless_in_range(answer, self.family)
        return publish(answer) if isinstance(self.coef, jax.Array) else answer

    @on_host
    def at(self, lam: ArrayLike) -> "Fit":
        """The fit at any λ in this path's range, or a path for several.

        Between two of the path's values the coefficients are interpolated linearly in λ, `status` is
        `INTERPOLATED` and `kkt` is NaN. For a certified fit, pass it to `mj.fit` as `init`.
        If the path begins with the null model, as on the default grid, any larger λ gives that too.

        >>> X, y, _ = mj.simulate.linear(seed=0)
        >>> mj.Status(int(mj.fit_path(X, y).at(0.3).status)).name
        'INTERPOLATED'
        """
        if self.lam.ndim != 1:
            raise ValueError("at needs one path. For a batch of paths, use jax.vmap.")
        return interpolate(self, as_floats("lam", lam, self.lam.dtype))

    def criterion(
        self,
        name: Criterion = "bic",
        X: Any = None,
        y: Any = None,
        *,
        gamma: float = 1.0,
        **given: Any,
    ) -> Array:
        """An information criterion, for d degrees of freedom and k nonzero coefficients.

        Each adds a price to the deviance, or to n·log(RSS/n) for least squares: 2d for "aic",
        d·log n for "bic", and d·log n + 2γ·log C(p, k) for "ebic", which suits p > n. Here n is the
        sum of the weights, so it warns if they are too small to be counts.

        Without ridge d is k. With ridge it is the trace of the hat matrix, which needs the `X` and
        `y` of the fit, and its `sample_weight` and `offset`. If they are not given, ridge alone
        raises, and an elastic net warns and counts k.

        With a `penalty_matrix`, k is the dimension that its rows at 0 or at a bound leave free. With
        `SLOPE`, it is the number of distinct sizes.
        """
        one_of("criterion", name, *get_args(Criterion))
        degrees, count = self._degrees(X, y, given)
        return self._criterion(name, degrees, gamma, count)

    def select(
        self,
        name: Criterion = "bic",
        X: Any = None,
        y: Any = None,
        *,
        gamma: float = 1.0,
        **given: Any,
    ) -> "Fit":
        """The fit on this path with the lowest `criterion`, of those converged or partly saturated."""
        if self.lam.ndim != 1:
            raise ValueError("select needs one path. For a batch of paths, use jax.vmap.")
        return self._lowest(self.criterion(name, X, y, gamma=gamma, **given))

    def _degrees(self, X: Any, y: Any, given: dict[str, Any]) -> tuple[Any, Any]:
        """Those of freedom, and what they would be without ridge."""
        count = degrees_of_freedom.count(self)
        return degrees_of_freedom.of_fit(
            self, X, y, given, count, degrees_of_freedom.on_rows
        ), count

    @on_host
    def _criterion(
        self, name: Criterion, degrees: Any, gamma: float = 1.0, count: Any = None
    ) -> Array:
        self._warn_unless_counts()
        shape = self.coef.shape[self.lam.ndim :]
        k = xp.asarray(degrees_of_freedom.count(self) if count is None else count, self.lam.dtype)
        degrees = xp.asarray(degrees, self.lam.dtype)
        n, p, misfit = self.n_obs, math.prod(shape), self.deviance
        if self.family.is_quadratic:
            n_values = n * math.prod(shape[1:])
            misfit = n_values * xp.log(xp.maximum(self.deviance, 0) / n_values)
        if name != "ebic":
            return misfit + degrees * (2 if name == "aic" else xp.log(n))
        log_subsets = math.lgamma(p + 1) - xp.special.gammaln(k + 1) - xp.special.gammaln(p - k + 1)
        return misfit + degrees * xp.log(n) + 2 * gamma * log_subsets

    @on_host
    def _lowest(self, values: Any) -> "Fit":
        return self[xp.where(self._is_solved, values, np.inf).argmin()]

    def to_frame(self, backend: str = "pandas") -> Any:
        """A "pandas" or "polars" frame: a row for each feature of a fit, or each λ of a path.

        A fit's last row is "(intercept)", if it has one; an ordinal fit's last rows are its
        thresholds, such as "(mild|severe)". A path's columns are its diagnostics, then
        the coefficients that are ever nonzero. A feature or a class whose name the table itself uses
        gets the prefix "coef_".
        """
        coef, names = np.asarray(self.coef), self._names
        if self.lam.ndim == 0:
            if self._settings.fit_intercept:
                own, values = self._constants()
                coef, own = np.concatenate([coef, values]), [f"({name})" for name in own]
                names = (*free_names(names, own), *own)
            columns = free_names(self._columns, {"feature"})
            by_class = dict(zip(columns, coef.reshape(len(names), -1).T, strict=True))
            return make_frame({"feature": list(names), **by_class}, backend)
        if self.lam.ndim > 1:
            raise ValueError("to_frame needs one fit or one path. Index the batch first.")
        fields = ("lam", "n_nonzero", "deviance_explained", "objective", "kkt", "n_iter")
        table: dict[str, Any] = {field: np.asarray(getattr(self, field)) for field in fields}
        table["status"] = [status_name(status) for status in np.asarray(self.status)]
        suffixes = [f"[{x}]" for x in self._columns] if self.family.has_columns else [""]
        own, values = self._constants()
        own = free_names([name + suffix for name in own for suffix in suffixes], table)
        table |= zip(own, values.reshape(len(self), len(own)).T, strict=True)
        used = np.flatnonzero(np.asarray(self.support).any(axis=0))
        columns = free_names([names[j] + suffix for j in used for suffix in suffixes], table)
        table |= zip(columns, coef[:, used].reshape(len(self), len(columns)).T, strict=True)
        return make_frame(table, backend)

    def _constants(self) -> tuple[list[str], np.ndarray]:
        """The intercept or the thresholds, by name. They take the place of the features' axis."""
        if self.thresholds is None:
            return ["intercept"], np.expand_dims(np.asarray(self.intercept), self.lam.ndim)
        pairs = itertools.pairwise(self.classes or ())
        return [f"{low}|{high}" for low, high in pairs], np.asarray(self.thresholds)

    def _read_features(self, X: Any, unseen: Unseen = "error") -> Features:
        """Gaps are filled by the means of the first fit."""
        p, fills = self.coef.shape[self.lam.ndim], self._missing is not None
        features = matrices.match_features(X, self.feature_names, self._encoding, p, unseen, fills)
        if not fills:
            return features
        return missing.filled(features, as_array(self._settings.means)[(0,) * self.lam.ndim])

    def _checked_predictor(self, features: Features, offset: Any = None) -> Any:
        """`_linear_predictor` of a user's X, which must be finite wherever it counts."""
        matrix = features.values
        eta = self._linear_predictor(matrix, offset, features.unseen)
        is_large = isinstance(matrix, np.ndarray) and matrix.size > _MOST_ENTRIES_SEARCHED
        if not (is_large and isinstance(eta, np.ndarray) and np.isfinite(eta).all()):
            matrices.require_finite(matrix, features.names)
        return eta if features.gaps is None else eta + effects_of_own_means(self, features)

    def _from_mean_row(self, eta: Any) -> Any:
        """η less that of the mean training row, for a model whose η has no level of its own."""
        fit = host.to_numpy(self) if isinstance(eta, np.ndarray) else publish(self)
        center, coef = (x.astype(eta.dtype) for x in (fit._settings.center, fit.coef))
        return eta - (center * coef).sum(axis=-1, keepdims=True)

    def _linear_predictor(
        self, matrix: Any, offset: Any = None, unseen: Any = None, rows: Any = None
    ) -> Any:
        """η of shape (…, rows[, classes]) for a matrix that has been read. On the host it is float64.

        `rows` picks rows of the matrix alone, and not of `offset` or `unseen`.
        """
        batch, shape = self.lam.shape, self.coef.shape[self.lam.ndim :]
        arrays = self, matrix, rows, offset if isinstance(offset, jax.Array) else None
        is_plain = host.is_outermost() and host.is_on_host(arrays)
        fit = host.to_numpy(self) if is_plain else publish(self)
        slopes, intercept, rest = fit._terms()
        eta: Any
        if is_plain:
            matrix, rows = host.to_numpy((matrix, rows))
            eta = prediction.on_host(matrix, slopes, intercept, rest, rows)
        else:
            center = as_array(fit._settings.per_feature)[(0,) * len(batch)][0]
            eta = prediction.traced(matrix, slopes, intercept, rest, center, rows)
        n = eta.shape[1]
        if unseen:
            eta = eta + mean_effects(fit, slopes, unseen)
        if (offset := read_offset(Checks(), offset, (n, *shape[1:]), eta.dtype)) is not None:
            eta = eta + offset
        return eta.reshape(*batch, n, *shape[1:])

    def _terms(self) -> tuple[Any, ...]:
        """The slopes as (fits, features, classes), and the intercept and its rest as (fits, classes)."""
        p, *classes = self.coef.shape[self.lam.ndim :]
        slopes = self.coef.reshape(self.lam.size, p, math.prod(classes))  # p may be 0
        return slopes, *(x.reshape(len(slopes), -1) for x in (self.intercept, self._intercept_rest))

    def _level_at(self, origin: Any, slopes: Any) -> Any:
        """η at one row, as (fits, classes), given `coef` in the shape and the dtype wanted."""
        rest = 0 * self.intercept if self._intercept_rest is None else self._intercept_rest
        parts = (as_floats("init", x, slopes.dtype) for x in (self.intercept, rest))
        return prediction.level_at(origin, slopes, *(x.reshape(len(slopes), -1) for x in parts))

    def _published(self, publish: Any) -> "Fit":
        fit = self
        if isinstance(self.coef, np.ndarray) and not (is_narrow(self.coef) or host.has_x64()):
            fit = self._narrowed()
        labels = "feature_names", "_encoding", "_group_labels"
        leaves = {name: x for name, x in vars(fit).items() if name not in labels}
        return fit._replace(**publish(leaves))

    def _narrowed(self) -> "Fit":
        """With `coef` and `intercept` in float32, and the same η at the columns' means."""
        with np.errstate(all="ignore"):
            coef, intercept = (
                host.aligned_zeros(self.coef.shape, np.float32),
                np.float32(self.intercept),
            )
            coef[...], center = self.coef, self._settings.center
            # Two products, since the difference of the coefficients would be another dense copy.
            terms = "...j,...jk->...k" if self.family.has_columns else "...j,...j->..."
            moved = np.einsum(terms, center, self.coef) - np.einsum(terms, center, coef)
            rest = self._intercept_rest + (self.intercept - intercept)
            rest = rest + moved * self._settings.fit_intercept
        return self._replace(coef=coef, intercept=intercept, _intercept_rest=np.nan_to_num(rest))

    def _warn_unless_counts(self) -> None:
        total, n_rows = host.peek(self.n_obs), host.peek(self._settings.n_rows)
        if total is not None and n_rows is not None and (total < 0.99 * n_rows).any():
            warn_of_input(
                f"Criteria count the sample weights as rows, but they sum to {total.min():.3g} over "
                f"{n_rows.max():.0f} rows, so they cannot be counts. Rescale them to a mean of 1."
            )

    def _runaway_names(self, where: np.ndarray) -> list[str]:
        flags = host.peek(self.runaway)
        features = () if flags is None else np.flatnonzero(flags[where].any(axis=0))
        return [self._names[j] for j in features]

    @property
    def _traits(self) -> Traits:
        """Of its family and penalty."""
        return self.family._traits | (self._settings.penalty or Penalty)._traits

    @property
    def _terms_of_penalty(self) -> Array:
        return self.coef

    def _option(self, name: str) -> Any:
        """Its value for each of those terms."""
        return self._settings.row(name)

    @property
    def _n_terms(self) -> Any:
        """That the model has fitted for each response, beside its intercept."""
        return self.n_nonzero

    def _sizes(self) -> dict[str, Any]:
        """For a summary: how many of each kind are nonzero, and of how many."""
        return {"features": (np.sum(self.support, axis=-1), len(self._names))}

    @property
    def _is_solved(self) -> Any:
        return (self.status == CONVERGED) | (self.status == PARTLY_SATURATED)

    @property
    def _model_name(self) -> str:
        name = f"{type(self.family).__name__}, {self._settings.penalty_name}"
        numbers = self._settings.numbers
        ratios: Any = np.unique(np.asarray(numbers)[..., 0]) if host.is_concrete(numbers) else []
        return f"{name}, l1_ratio={ratios[0]:g}" if len(ratios) == 1 and ratios[0] < 1 else name

    @property
    def _standardized_coef(self) -> np.ndarray:
        """The effect of one standard deviation of each column."""
        spread = np.asarray(self._settings.per_feature)[..., 1, :]
        return np.asarray(self.coef) * (spread[..., None] if self.family.has_columns else spread)

    @property
    def _names(self) -> tuple[str, ...]:
        return name_features(self.feature_names, self.coef.shape[self.lam.ndim])

    @property
    def _columns(self) -> list[str]:
        if not self.family.has_columns:
            return ["coef"]
        return [str(label) for label in self.classes or range(self.coef.shape[-1])]

    def _classify(self, eta: Array) -> Any:
        if self.family.response_kind not in ("binary", "classes"):
            raise ValueError("kind='class' needs a binomial, probit, multinomial or ordinal fit.")
        is_binary = self.family.response_kind == "binary"
        index = (eta > 0).astype(int) if is_binary else eta.argmax(axis=-1)
        if not host.is_concrete((index, self._classes)):
            return self._classes.at(index)
        return host.to_numpy(self._classes).at(np.asarray(index))

    def _summary(self) -> Summary:
        fit, model = jax.device_get(self), self._model_name
        if fit.lam.ndim == 0:
            return fit._summarize_one(model)
        title = f"Fit({model}): {' × '.join(map(str, fit.lam.shape))} fits; {display.count_statuses(fit.status)}"
        if fit.lam.ndim > 1 or not len(fit):
            return Summary(title)
        sizes = {
            "nonzero" if kind == "features" else kind: x[0] for kind, x in fit._sizes().items()
        }
        columns = fit.lam, *sizes.values(), np.asarray(fit.deviance_explained), fit.kkt
        rows = [
            (i, *(x[i] for x in columns), status_name(fit.status[i]))
            for i in display.spread(len(fit))
        ]
        return Summary(title, ("", "lam", *sizes, "explained", "kkt", "status"), rows)

    def _summarize_one(self, model: str) -> Summary:
        names, chosen = self._names, np.flatnonzero(self.support)
        coef = np.reshape(self.coef, (len(names), -1))
        sizes = np.abs(self._standardized_coef).reshape(coef.shape).max(axis=1)
        shown = chosen[np.argsort(-sizes[chosen], kind="stable")][: display.MOST_ROWS]
        rows = [(names[j] + " (runaway)" * bool(self.runaway[j]), *coef[j]) for j in shown]
        own, values = self._constants()
        if np.any(values):
            rows[:0] = [(f"({x})", *np.atleast_1d(y)) for x, y in zip(own, values, strict=True)]
        counts = ", ".join(f"{x} of {size} {kind}" for kind, (x, size) in self._sizes().items())
        title = f"Fit({model}, lam={self.lam:.4g}): {counts}; "
        title += status_name(self.status)
        title += "" if self.status == INTERPOLATED else f", kkt={self.kkt:.1e}"
        n_more = len(chosen) - len(shown)
        note = f"and {n_more} of smaller standardized size" if n_more else ""
        success = self._classes.counted or (self.classes or ())[1:]
        if success and self.family.response_kind == "binary":
            note = f"{note}{note and '; '}the response is the probability of {success[0]!r}"
        return Summary(title, ("feature", *self._columns), rows, note)

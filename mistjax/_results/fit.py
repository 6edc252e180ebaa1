"""The result of `fit` and `fit_path`."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._designs.dense import Dense
from mistjax._designs.sparse import Sparse
from mistjax._families.base import Family
from mistjax._inputs import matrix as matrices
from mistjax._inputs.checks import Checks, as_array, look_up
from mistjax._inputs.read import read_offset
from mistjax._inputs.tables import make_frame
from mistjax._jax.compiling import compiled
from mistjax._jax.host import is_concrete
from mistjax._jax.numerics import library_settings, safe_divide
from mistjax._jax.pytree import static
from mistjax._results.diagnostics import Diagnosed
from mistjax._results.display import (
    MOST_ROWS,
    Summary,
    count_statuses,
    name_features,
    spread,
    status_name,
)


class Fit(Diagnosed):
    """A fitted model. A path is the same thing with a leading λ axis: `path[i]` is one fit.

    Attributes:
        coef: (features,), or (features, classes), in the units of X.
        intercept: 0 where the model has none.
        lam: The penalty level.
        objective: The mean loss plus the penalty.
        kkt: The largest stationarity residual, over the largest gradient of the null model.
        n_iter: The soft-thresholding steps taken; with `MIST`, the applications of the MM map.
        status: An integer that compares with `Status`.
        deviance: Twice the summed loss, above that of a perfect fit.
        null_deviance: The same for the null model, which has the unpenalized terms alone.
        n_obs: The sum of the sample weights.
        family: The family, with its parameters.
        history: The objective after each update if the solver kept it, else None.
        feature_names: The column names, if X was a frame.
        classes: The labels, in the order of the columns of `coef`. Of two, the second is "1".
    """

    coef: Array
    intercept: Array
    deviance: Array
    null_deviance: Array
    n_obs: Array
    family: Family
    # In float32 the intercept of a column far from 0 has too few digits to predict with.
    _origin: Array | None
    _level: Array | None  # η at `_origin`
    _penalty: str = static(default="")
    feature_names: tuple[str, ...] | None = static(default=None)
    classes: tuple[Any, ...] | None = static(default=None)

    @property
    def support(self) -> Array:
        """Whether each feature has a nonzero coefficient, in any class."""
        return (self.coef != 0).any(axis=-1) if self._is_multiclass else self.coef != 0

    @property
    def n_nonzero(self) -> Array:
        """The number of features in the model."""
        return jnp.count_nonzero(self.support, axis=-1)

    @property
    def deviance_explained(self) -> Array:
        """1 − deviance / null deviance, which is R² for least squares."""
        return safe_divide(self.null_deviance - self.deviance, self.null_deviance)

    def predict(
        self, X: Any, *, offset: Any = None, kind: Literal["response", "link", "class"] = "response"
    ) -> Any:
        """Predict for the rows of X. A path gives (λ, rows).

        Args:
            X: As for `fit`. A frame's columns are matched by name.
            offset: Added to the linear predictor; 0 by default.
            kind: "response" is the mean (for Cox, the relative risk), "link" the linear
                predictor, and "class" the most probable label.
        """
        look_up("kind", kind, dict.fromkeys(("response", "link", "class")))
        eta = self._predict_from(X, offset)
        if kind == "class":
            return self._classify(eta)
        with library_settings():
            if kind == "response":
                return self.family.mean(eta)
            if self._is_multiclass and self._origin is not None and self._level is not None:
                # The intercepts were centred and `_level` was not, which keeps its digits.
                at_origin = self.intercept + (self._origin[..., None] * self.coef).sum(axis=-2)
                return eta + (at_origin - self._level).mean(axis=-1)[..., None, None]
            return eta

    def criterion(
        self, name: Literal["aic", "bic", "ebic"] = "bic", *, gamma: float = 1.0
    ) -> Array:
        """An information criterion, with the nonzero coefficients as degrees of freedom.

        Each adds a price to the deviance, or to n·log(RSS/n) for least squares: 2k for "aic",
        k·log n for "bic", and k·log n + 2γ·log C(p, k) for "ebic", which suits p > n.
        """
        look_up("criterion", name, dict.fromkeys(("aic", "bic", "ebic")))
        axes = tuple(range(self.lam.ndim, self.coef.ndim))
        k = jnp.count_nonzero(self.coef, axis=axes).astype(self.lam.dtype)
        n, p = self.n_obs, float(math.prod(self.coef.shape[self.lam.ndim :]))
        misfit = (
            n * jnp.log(jnp.maximum(self.deviance, 0) / n)
            if self.family._quadratic
            else self.deviance
        )
        if name != "ebic":
            return misfit + k * (2 if name == "aic" else jnp.log(n))
        log_subsets = math.lgamma(p + 1) - jax.lax.lgamma(k + 1) - jax.lax.lgamma(p - k + 1)
        return misfit + k * jnp.log(n) + 2 * gamma * log_subsets

    def select(self, name: Literal["aic", "bic", "ebic"] = "bic", *, gamma: float = 1.0) -> "Fit":
        """The converged fit on this path with the lowest `criterion`."""
        if self.lam.ndim != 1:
            raise ValueError("select needs one path. For a batch of paths, use jax.vmap.")
        return self[
            jnp.argmin(jnp.where(self.converged, self.criterion(name, gamma=gamma), jnp.inf))
        ]

    def to_frame(self, backend: str = "pandas") -> Any:
        """A "pandas" or "polars" frame: a row for each feature of a fit, or each λ of a path.

        A path's columns are its diagnostics, then the coefficients that are ever nonzero.
        """
        coef, names = np.asarray(self.coef), self._names
        if self.lam.ndim == 0:
            by_class = dict(zip(self._columns, coef.reshape(len(names), -1).T, strict=True))
            return make_frame({"feature": list(names), **by_class}, backend)
        if self.lam.ndim > 1:
            raise ValueError("to_frame needs one fit or one path. Index the batch first.")
        fields = ("lam", "n_nonzero", "deviance_explained", "objective", "kkt", "n_iter")
        table: dict[str, Any] = {field: np.asarray(getattr(self, field)) for field in fields}
        table["status"] = [status_name(status) for status in np.asarray(self.status)]
        terms = np.concatenate([np.asarray(self.intercept)[:, None], coef], axis=1)
        terms = terms.reshape(len(self), len(names) + 1, -1)
        for j in np.flatnonzero(np.append(True, np.asarray(self.support).any(axis=0))):
            for k, column in enumerate(self._columns):
                name = (names[j - 1] if j else "intercept") + (
                    f"[{column}]" if self._is_multiclass else ""
                )
                table[f"coef_{name}" if name in table else name] = terms[:, j, k]
        return make_frame(table, backend)

    def _predict_from(self, X: Any, offset: Any, origin: Any = None) -> Array:
        """The linear predictor; or given `origin`, its difference from that row's."""
        matrix, names = matrices.read_matrix(X, self.feature_names)
        (n, p), dtype = matrices.size_of(matrix), np.dtype(self.coef.dtype)
        shape, fit = self.coef.shape[self.lam.ndim :], self._replace(feature_names=None)
        if p != shape[0]:
            raise ValueError(f"X has {p} features, but the model was fitted on {shape[0]}.")
        if origin is not None:
            fit = fit._replace(_origin=origin, _level=np.zeros_like(self.intercept))
        shift: Any = np.zeros(p, dtype)
        if fit._origin is not None and not isinstance(matrix, Sparse):
            shift = as_array(fit._origin).reshape(-1, p)[0]
        design = matrices.as_design(matrix, dtype, shift)
        matrices.require_finite(design, names)
        return linear_predictor(
            fit, design, shift, read_offset(Checks(), offset, (n, *shape[1:]), dtype)
        )

    @property
    def _model_name(self) -> str:
        return f"{type(self.family).__name__}, {self._penalty}"

    @property
    def _is_multiclass(self) -> bool:
        return self.family._response == "classes"

    @property
    def _names(self) -> tuple[str, ...]:
        return name_features(self.feature_names, self.coef.shape[self.lam.ndim])

    @property
    def _columns(self) -> list[str]:
        if not self._is_multiclass:
            return ["coef"]
        return [str(label) for label in self.classes or range(self.coef.shape[-1])]

    def _classify(self, eta: Array) -> Any:
        if self.family._response not in ("binary", "classes"):
            raise ValueError("kind='class' needs a binomial, probit or multinomial fit.")
        index = eta.argmax(axis=-1) if self._is_multiclass else (eta > 0).astype(int)
        if self.classes is None:
            return index
        return (np if is_concrete(index) else jnp).asarray(self.classes)[index]

    def _summary(self) -> Summary:
        fit, model = jax.device_get(self), self._model_name
        if fit.lam.ndim == 0:
            return fit._summarize_one(model)
        title = f"Fit({model}): {' × '.join(map(str, fit.lam.shape))} fits; {count_statuses(fit.status)}"
        if fit.lam.ndim > 1 or not len(fit):
            return Summary(title)
        columns = fit.lam, fit.support.sum(axis=-1), np.asarray(fit.deviance_explained), fit.kkt
        rows = [(i, *(x[i] for x in columns), status_name(fit.status[i])) for i in spread(len(fit))]
        return Summary(title, ("", "lam", "nonzero", "explained", "kkt", "status"), rows)

    def _summarize_one(self, model: str) -> Summary:
        names, chosen = self._names, np.flatnonzero(self.support)
        coef = np.reshape(self.coef, (len(names), -1))
        shown = chosen[np.argsort(-np.abs(coef[chosen]).max(axis=1), kind="stable")][:MOST_ROWS]
        rows = [(names[j], *coef[j]) for j in shown]
        if np.any(self.intercept):
            rows.insert(0, ("(intercept)", *np.atleast_1d(self.intercept)))
        title = (
            f"Fit({model}, lam={self.lam:.4g}): {len(chosen)} of {len(names)} features; "
            f"{status_name(self.status)}, kkt={self.kkt:.1e}"
        )
        note = f"and {len(chosen) - len(shown)} smaller" if len(chosen) > len(shown) else ""
        if self.classes and not self._is_multiclass:
            note = f"{note}{note and '; '}the response is the probability of {self.classes[1]!r}"
        return Summary(title, ("feature", *self._columns), rows, note)


@compiled
def linear_predictor(
    fit: Fit, design: Dense | Sparse, origin: Array, offset: Array | None
) -> Array:
    """η of shape (…, rows[, classes]), for a design that is X − origin."""
    batch, p = fit.lam.shape, len(origin)
    coef = fit.coef.reshape(fit.lam.size, p, -1)
    level, shift = fit.intercept, origin[None]
    if fit._origin is not None and fit._level is not None:
        level, shift = fit._level, origin - fit._origin.reshape(-1, p)
    level = level.reshape(fit.lam.size, -1) + (shift[:, :, None] * coef).sum(axis=1)
    padded = jnp.pad(jnp.moveaxis(coef, 0, -1), ((0, 1), (0, 0), (0, 0)))
    design = design._replace(values=design.values.astype(coef.dtype))
    eta = jnp.moveaxis(design.matvec(padded), -1, 0) + level[:, None]
    eta = (eta if offset is None else eta + offset).reshape(*batch, *eta.shape[1:])
    return eta if fit._is_multiclass else eta[..., 0]

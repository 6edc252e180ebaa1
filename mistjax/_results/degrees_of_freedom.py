"""The degrees of freedom of information criteria: with ridge, the trace of the hat matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._families.base import CustomFamily, Family
from mistjax._inputs.read import read_as_fitted
from mistjax._inputs.regression import Regression
from mistjax._jax import padding
from mistjax._jax.host import constant, is_concrete, is_plain, namespace, peek, to_numpy
from mistjax._jax.numerics import library_settings, safe_divide
from mistjax._jax.programs import compiled
from mistjax._results.columns import dense_columns
from mistjax._results.settings import PER_FEATURE
from mistjax._status import warn

_GIVEN_AGAIN = ("sample_weight", "offset", "family", "penalty")
_ADVICE = "Pass the fit's X and y, as in select('bic', X, y)."


def count(fit: Any) -> Any:
    """The nonzero coefficients."""
    coef = to_numpy(fit.coef) if is_plain(fit.coef) else fit.coef
    return (coef != 0).sum(axis=tuple(range(fit.lam.ndim, coef.ndim))).astype(fit.lam.dtype)


@library_settings()
def of_fit(fit: Any, X: Any, y: Any, given: dict[str, Any]) -> Any:
    """From the user's arguments, which need not include the rows."""
    for keyword in given.keys() - _GIVEN_AGAIN:
        raise TypeError(f"Got an unexpected keyword argument {keyword!r}.")
    if X is None and y is None and not given:
        return _without_rows(fit)
    if X is None or y is None:
        raise ValueError("Give both X and y, or neither.")
    if fit.lam.ndim > 1:
        raise ValueError("A criterion with X and y needs one path. For a batch, use jax.vmap.")
    if "family" in given and not isinstance(fit.family, CustomFamily):
        raise ValueError("family is only for a user's loss function. This fit has its own family.")
    regression = read_as_fitted(fit, X, y, given)
    total, own = peek(regression.weights.sum()), peek(fit.n_obs)
    if total is not None and own is not None and not np.allclose(total, own, rtol=1e-4):
        raise ValueError(
            f"The fit has a total weight of {own.max():.6g}, and these rows {total:.6g}. Pass the "
            "rows that it was fitted on, with the same sample_weight and offset."
        )
    return on_rows(fit, regression)


def _without_rows(fit: Any) -> Any:
    settings = to_numpy(fit._settings) if is_plain(fit) else fit._settings
    rows, lams = settings.per_feature, to_numpy(fit.lam) if is_plain(fit) else fit.lam
    ridge, weights = (rows[..., PER_FEATURE.index(x), :] for x in ("ridge", "penalty_weights"))
    has_ridge = (ridge > 0).any(axis=-1) & (lams > 0)
    selects = ((weights > 0) & (weights < np.inf)).any(axis=-1) & (settings.numbers[..., 0] > 0)
    is_alone, is_known = has_ridge & ~selects, peek(has_ridge & ~selects)
    if is_known is None:
        return namespace(is_alone).where(is_alone, np.nan, count(fit))
    if is_known.any():
        raise ValueError(
            f"With ridge, the degrees of freedom are the trace of the hat matrix. {_ADVICE}"
        )
    if np.any(peek(has_ridge)):
        warn(
            "With ridge, the number of nonzero coefficients overstates the degrees of freedom, "
            f"which are the trace of the hat matrix. {_ADVICE}",
            UserWarning,
        )
    return count(fit)


def on_rows(fit: Any, regression: Regression) -> Any:
    """For a fit or a path of this regression. No derivative passes through it."""
    ridge = regression.options.ridge
    if is_concrete(ridge) and not np.any(ridge):
        return count(fit)
    is_on_host = is_plain((fit, regression))
    fit, regression = jax.tree.map(to_numpy if is_on_host else constant, (fit, regression))
    xp, n, p, dtype = np if is_on_host else jnp, regression.n_rows, len(ridge), regression.dtype
    lams, spread = fit.lam.reshape(-1), fit._settings.spread.reshape(-1, p)[0]
    is_free = fit.coef.reshape(len(lams), p, -1) != 0
    eta = fit._linear_predictor(regression.X, regression.offset).reshape(len(lams), n, -1)
    used = np.flatnonzero(is_free.any(axis=(0, 2))) if is_on_host else np.arange(p)
    columns = dense_columns(regression.X, used).astype(float if is_on_host else dtype)
    bends = (2 * regression.options.ridge * (spread**2 if regression.options.standardize else 1))[
        used
    ]

    size = padding.padded_size(n, 128) if is_on_host and _may_pad(regression.family) else n
    response = regression.family.encode(padding.repeat_last(regression.y, size), dtype)
    bound = regression.family, response, padding.pad(regression.weights, size)
    is_centered = regression.is_centered

    def curvature_at(eta: Any) -> Any:
        return xp.asarray(_curvature(*bound, padding.repeat_last(eta.astype(dtype), size)))[:n]

    def traced_at(arguments: tuple[Array, Array, Array]) -> Array:
        lam, eta, is_free = arguments

        def of_class(curvature: Array, is_free: Array) -> Array:
            return _trace(
                _spectrum(
                    columns * is_free[None].astype(dtype), curvature, lam * bends, is_centered
                )
            )

        return jax.vmap(of_class, 1)(curvature_at(eta), is_free).sum()

    if not is_on_host:
        traces = jax.lax.map(traced_at, (lams.astype(dtype), eta, is_free))
        has_ridge = lams * xp.max(regression.options.ridge) > 0
        return xp.where(has_ridge, traces, count(fit).reshape(-1)).reshape(fit.lam.shape)

    traces, is_free = count(fit).reshape(-1), is_free[:, used]
    if regression.family.is_quadratic and is_free.all() and (bends > 0).all():
        # Ridge regression has one spectrum, which λ divides.
        spectrum = _spectrum(columns, curvature_at(eta[0])[:, 0], bends, is_centered)
        for i in np.flatnonzero(lams > 0):
            traces[i] = eta.shape[2] * _trace(spectrum / lams[i])
        return traces.reshape(fit.lam.shape)
    for i in np.flatnonzero((lams > 0) & np.isfinite(eta).all(axis=(1, 2))):
        traces[i] = sum(
            _trace(_spectrum(columns[:, free], curvature, lams[i] * bends[free], is_centered))
            for curvature, free in zip(curvature_at(eta[i]).T, is_free[i].T, strict=True)
        )
    return traces.reshape(fit.lam.shape)


def _may_pad(family: Family) -> bool:
    """A user's code may know the true number of rows."""
    return getattr(family, "is_entrywise", True) and not any(map(np.ndim, jax.tree.leaves(family)))


@compiled
def _curvature(family: Family, response: Any, weights: Array, eta: Array) -> Array:
    return family.bind(response, weights).curvature(eta[..., None])[..., 0]


def _spectrum(columns: Any, curvature: Any, bends: Any, is_centered: bool) -> Any:
    """The eigenvalues of the loss's Hessian, in units where the ridge's, `bends`, is 1."""
    xp = namespace(columns, curvature, bends)
    if is_centered:
        columns = columns - safe_divide(curvature @ columns, curvature.sum())[None]
    columns = columns * xp.sqrt(curvature)[:, None]
    # A column without ridge gets a tiny one, which leaves it all of its degree of freedom.
    least = float(np.finfo(columns.dtype).eps) ** 0.5 * (columns**2).sum(axis=0)
    columns = safe_divide(columns, xp.sqrt(xp.maximum(bends, least))[None])
    gram = columns.T @ columns if len(columns) > columns.shape[1] else columns @ columns.T
    return xp.maximum(xp.linalg.eigvalsh(gram), 0)


def _trace(spectrum: Any) -> Any:
    return (spectrum / (1 + spectrum)).sum()

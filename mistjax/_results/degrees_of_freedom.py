"""The degrees of freedom of information criteria: with ridge, the trace of the hat matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._designs.columns import dense_columns
from mistjax._families.base import Family
from mistjax._inputs.read import read_as_fitted, require_given_again, require_same_weight
from mistjax._inputs.regression import Regression
from mistjax._jax.arrays import xp
from mistjax._jax.host import constant, is_concrete, is_plain, peek, to_numpy
from mistjax._jax.numerics import library_settings, safe_divide
from mistjax._jax.programs import compiled
from mistjax._results.batches import require_alike
from mistjax._status import warn_of_input
from mistjax._traits import Scope, Trait

_SCOPE = Scope("A criterion", also=[Trait.FREE_PARAMETERS, Trait.SLOPE, Trait.PENALTY_MATRIX])
_WITH_RIDGE = Scope("A criterion with ridge", also=[Trait.SLOPE, Trait.PENALTY_MATRIX])
_TIED = 32  # roundings, which a change of units may put between two equal sizes
_ADVICE = "Pass the fit's X and y, as in select('bic', X, y)."


def count(fit: Any) -> Any:
    """The nonzero coefficients, where those to which SLOPE has given one size count as one."""
    coef = to_numpy(fit.coef) if is_plain(fit.coef) else fit.coef
    n_nonzero = (coef != 0).sum(axis=tuple(range(fit.lam.ndim, coef.ndim)))
    n_ties = _ties(to_numpy(fit) if is_plain(fit) else fit) if Trait.SLOPE in fit._traits else 0
    return (n_nonzero - n_ties).astype(fit.lam.dtype)


def _ties(fit: Any) -> Any:
    settings, weights = fit._settings, fit._option("penalty_weights")
    scale = xp.where(xp.isinf(weights), 0, weights) * (
        settings.spread if settings.standardize else 1
    )
    sizes = abs(constant(fit.coef).reshape(*scale.shape, -1)) * scale[..., None]
    sizes = xp.sqrt((sizes**2).sum(axis=-1)) if fit.family.selects_rows else sizes
    sizes = xp.sort(sizes.reshape(*fit.lam.shape, -1), axis=-1)
    rounding = _TIED * np.finfo(sizes.dtype).eps * sizes[..., :-1]
    return (xp.diff(sizes, axis=-1) < rounding).sum(axis=-1)


@library_settings()
def of_fit(
    fit: Any, X: Any, y: Any, given: dict[str, Any], count: Any, on_rows: Callable[..., Any]
) -> Any:
    """From the user's arguments, which need not include the rows. Without ridge it is `count`."""
    require_given_again(_SCOPE.name, given)
    _SCOPE.require(fit._traits)
    fit = to_numpy(fit) if is_plain(fit) else fit  # or each slice would compile
    if X is None and y is None and not given:
        return _without_rows(fit, count)
    if X is None or y is None:
        raise ValueError("Give both X and y, or neither.")
    if fit.lam.ndim > 1:
        raise ValueError("A criterion with X and y needs one path. For a batch, use jax.vmap.")
    if "family" in given and not fit.family._is_function:
        raise ValueError("family is only for a user's loss function. This fit has its own family.")
    regression = read_as_fitted(_SCOPE, fit, X, y, given)
    require_same_weight(fit, regression)
    ridge = peek(fit._option("ridge"))
    has_ridge = ridge is None or ridge.any()
    if has_ridge:
        _WITH_RIDGE.require(fit._traits)
        fit._settings.warn_of_left_out(given.get("sample_weight"), given.get("offset"))
    is_valid = require_alike(fit, ("ridge", "family") if has_ridge else ()).valid
    return xp.where(is_valid, on_rows(fit, regression), np.nan)


def _without_rows(fit: Any, count: Any) -> Any:
    weights, numbers = fit._option("penalty_weights"), fit._settings.numbers
    has_ridge = (fit._option("ridge") > 0).any(axis=-1) & (fit.lam > 0)
    if peek(has_ridge) is not None and not np.any(has_ridge):
        return count
    l1_ratio = numbers[..., 0]
    selects = ((weights > 0) & (weights < np.inf)).any(axis=-1) & (l1_ratio > 0)
    is_ridge_alone = has_ridge & ~selects
    if peek(is_ridge_alone) is None:
        return jnp.where(is_ridge_alone, np.nan, count)
    if np.any(is_ridge_alone):
        raise ValueError(
            f"With ridge, the degrees of freedom are the trace of the hat matrix. {_ADVICE}"
        )
    warn_of_input(
        "With ridge, the number of nonzero coefficients overstates the degrees of freedom, "
        f"which are the trace of the hat matrix. {_ADVICE}"
    )
    return count


class _Path(NamedTuple):
    lams: Any
    eta: Any  # (λ, rows, classes)
    is_free: Any  # (λ, features, classes)
    bends: Any  # the ridge's curvature in each coefficient, at λ = 1


def on_rows(fit: Any, regression: Regression) -> Any:
    """For a fit or a path of this regression. No derivative passes through it."""
    if is_concrete(regression.options.ridge) and not np.any(regression.options.ridge):
        return count(fit)
    _WITH_RIDGE.require(fit._traits)
    is_on_host = is_plain((fit, regression))
    fit, regression = jax.tree.map(to_numpy if is_on_host else constant, (fit, regression))
    options, size, p = regression.options, fit.lam.size, regression.n_features
    unit = fit._settings.spread.reshape(size, p)[0] if options.standardize else 1
    eta = fit._linear_predictor(regression.X, regression.offset)
    path = _Path(
        fit.lam.reshape(size).astype(regression.dtype),
        eta.reshape(size, regression.n_rows, -1).astype(regression.dtype),
        fit.coef.reshape(size, p, -1) != 0,
        2 * options.ridge * unit**2,
    )
    traces = (_traces_on_host if is_on_host else _traces_traced)(regression, path)
    has_ridge = fit.lam * options.ridge.max() > 0
    return xp.where(has_ridge, traces.reshape(fit.lam.shape), count(fit))


def _traces_on_host(regression: Regression, path: _Path) -> np.ndarray:
    family, is_centered = regression.family, regression.is_centered
    used = np.flatnonzero(path.is_free.any(axis=(0, 2)))
    columns, is_free = dense_columns(regression.X, used), path.is_free[:, used]
    bends, traces = path.bends[used], np.zeros(len(path.lams))
    if family.is_quadratic and is_free.all() and (bends > 0).all():
        # Ridge regression has one spectrum, which λ divides.
        share = regression.weights / regression.weights.sum()
        spectrum = _spectrum(columns, share, bends, is_centered)
        for i in np.flatnonzero(path.lams > 0):
            traces[i] = is_free.shape[2] * _trace(spectrum / path.lams[i])
        return traces

    response = family.encode(regression.y, regression.dtype)
    for i in np.flatnonzero((path.lams > 0) & np.isfinite(path.eta).all(axis=(1, 2))):
        curvatures = np.asarray(row_curvature(family, response, regression.weights, path.eta[i]))
        for curvature, free in zip(curvatures.T, is_free[i].T, strict=True):
            ridge = path.lams[i] * bends[free]
            traces[i] += _trace(_spectrum(columns[:, free], curvature, ridge, is_centered))
    return traces


def _traces_traced(regression: Regression, path: _Path) -> Array:
    family, dtype = regression.family, regression.dtype
    columns = dense_columns(regression.X, np.arange(regression.n_features)).astype(dtype)
    response = family.encode(regression.y, dtype)

    def of_class(curvature: Array, is_free: Array, ridge: Array) -> Array:
        support = jnp.where(is_free[None], columns, 0)
        return _trace(_spectrum(support, curvature, ridge, regression.is_centered))

    def at_one_lam(arguments: tuple[Array, Array, Array]) -> Array:
        lam, eta, is_free = arguments
        curvatures = row_curvature(family, response, regression.weights, eta)
        return jax.vmap(of_class, (1, 1, None))(curvatures, is_free, lam * path.bends).sum()

    return jax.lax.map(at_one_lam, (path.lams, path.eta, path.is_free))


@compiled
def row_curvature(family: Family, response: Any, weights: Any, eta: Array) -> Array:
    return family.bind(response, weights).curvature(eta[..., None])[..., 0]


def _spectrum(columns: Any, curvature: Any, bends: Any, is_centered: bool) -> Any:
    """The eigenvalues of the loss's Hessian, in units where the ridge's, `bends`, is 1."""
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

"""The linear predictor of coefficients, and the mean at it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._designs import columns as design
from mistjax._designs.blocks import blocks_of
from mistjax._designs.dense import shifted
from mistjax._designs.sparse import Sparse
from mistjax._families.base import Family
from mistjax._jax import padding
from mistjax._jax.arrays import xp
from mistjax._jax.host import constant, peek
from mistjax._jax.numerics import exact_dot, is_narrow
from mistjax._jax.programs import compiled
from mistjax._status import warn_of_input

_MEANS_AT_ONCE = 2**12  # rows


def intercept_and_rest(level: Any, origin: Any, slopes: Any) -> tuple[Any, Any]:
    """The intercept of a predictor that is `level` at `origin`, and what float32 drops from it.

    For a column far from 0 the intercept alone has too few digits to predict with.
    """
    intercept = level - xp.einsum("ljk,j->lk", slopes, origin)
    if not is_narrow(intercept):
        return intercept, xp.zeros_like(intercept)
    high, low = exact_dot(constant(origin)[:, None], constant(slopes), axis=1)
    return intercept, constant((level - (high + intercept)) - low)


def level_at(origin: Any, slopes: Any, intercept: Any, rest: Any) -> Any:
    """The inverse of `intercept_and_rest`."""
    level = intercept + xp.einsum("ljk,j->lk", slopes, origin)
    if not is_narrow(level):
        return level + rest
    high, low = exact_dot(constant(origin)[:, None], constant(slopes), axis=1)
    return level + constant((intercept + high) + (low + rest) - level)


def on_host(
    X: Any, slopes: np.ndarray, intercept: np.ndarray, rest: np.ndarray, rows: Any = None
) -> np.ndarray:
    """η as (λ, rows, classes), in float64, from slopes that are (λ, features, classes)."""
    n_lams, p, n_classes = slopes.shape
    used: Any = np.flatnonzero((slopes != 0).any(axis=0).any(axis=1))
    if len(used) < p // 2:
        slopes = slopes[:, used]
    else:  # picking most of the columns costs more than reading all
        used = None
    by_output = slopes.transpose(0, 2, 1).reshape(n_lams * n_classes, slopes.shape[1])
    with np.errstate(all="ignore"):  # an invalid fit is NaN
        multiply = _sparse_product if isinstance(X, Sparse) else _dense_product
        eta = multiply(by_output, X, rows, used)
        eta += (intercept.astype(float) + rest).reshape(-1, 1)
    return eta.reshape(n_lams, n_classes, eta.shape[1]).transpose(0, 2, 1)


def _dense_product(slopes: np.ndarray, X: np.ndarray, rows: Any, columns: Any) -> np.ndarray:
    """The slopes times the transpose of these rows and columns of X. None stands for all."""
    eta = np.zeros((len(slopes), len(X if rows is None else rows)))
    for down, across, block in blocks_of(X, rows, columns):
        factors = slopes[:, across].astype(float, copy=False), block.T.astype(float, copy=False)
        if across.start:
            eta[:, down] += np.matmul(*factors)
        else:
            np.matmul(*factors, out=eta[:, down])
    return eta


def _sparse_product(slopes: np.ndarray, matrix: Sparse, rows: Any, columns: Any) -> np.ndarray:
    X = design.on_host(matrix)
    X = X if rows is None else X[rows]
    X = X if columns is None else X[:, columns]
    return (X.astype(float, copy=False) @ slopes.T.astype(float)).T


def traced(X: Any, slopes: Any, intercept: Any, rest: Any, center: Any, rows: Any) -> Array:
    """`on_host` in the dtype of the slopes. A dense X is taken less `center`, to save digits."""
    if isinstance(X, Sparse):
        columns = jnp.pad(jnp.moveaxis(slopes, 0, -1), ((0, 1), (0, 0), (0, 0)))
        eta = jnp.moveaxis(X.matvec(columns), -1, 0) + (intercept + rest)[:, None]
        return eta if rows is None else eta[:, rows]
    X = X if rows is None else jnp.asarray(X)[rows]
    center = constant(xp.nan_to_num(center)).astype(slopes.dtype)
    eta = jnp.einsum("ij,ljk->lik", shifted(X, center), slopes)
    return eta + level_at(center, slopes, intercept, rest)[:, None]


def mean_at(family: Family, eta: Any) -> Any:
    if type(family).mean is Family.mean:
        return eta
    if not isinstance(eta, np.ndarray):
        return family.mean(eta)
    with jax.enable_x64(not is_narrow(eta)):
        if not type(family).__module__.startswith("mistjax."):  # a user's own may read anything
            return np.asarray(family.mean(jnp.asarray(eta)))
        rows = eta.reshape(-1, eta.shape[-1]) if family.has_columns else eta.ravel()
        mean = functools.partial(_mean, jax.tree.map(lambda _: None, family))
        return padding.in_blocks(mean, rows, _MEANS_AT_ONCE).reshape(eta.shape)


def warn_unless_in_range(ratios: Any, family: Family) -> None:
    """Without an intercept, a column far from 0 takes exp η beyond what a float holds."""
    if (values := peek(ratios)) is None:
        return
    if (is_lost := np.isinf(values) | (values < np.finfo(values.dtype).tiny)).any():
        remedy = "kind='risk', which compares with the mean row, or " * family._has_risk_sets
        warn_of_input(
            f"{is_lost.sum()} of {is_lost.size} predictions overflow or vanish in {values.dtype}, "
            f"since they compare with a row of zeros. Use {remedy}kind='link'."
        )


@compiled
def _mean(family: Family, eta: Array) -> Array:
    return family.mean(eta)

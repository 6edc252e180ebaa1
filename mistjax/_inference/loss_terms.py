"""The loss's derivatives in η, on the rows of a loaded regression.

They are those of the mean loss, so each row's carry its share of the weight.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._families.base import Family
from mistjax._inputs.regression import Regression
from mistjax._jax import padding
from mistjax._jax.host import is_plain
from mistjax._jax.numerics import safe_divide
from mistjax._jax.programs import compiled
from mistjax._selection.scores import row_errors

_LANES = 50


class Terms(NamedTuple):
    """For a family with one η for each row. Each array is (fits, rows)."""

    gradient: np.ndarray
    curvature: np.ndarray  # the Hessian's diagonal
    information: np.ndarray  # a GLM's expected curvature; for other families, `curvature`


def terms_at(regression: Regression, eta: np.ndarray) -> Terms:
    terms = _by_lane(_terms, regression, _centred(regression, eta))
    return Terms(*(x.astype(float) for x in terms))


def dispersion(regression: Regression, terms: Terms, n_parameters: Any) -> np.ndarray:
    """For each fit, the gradient's variance over the information. For a GLM it is Pearson's."""
    family, weights = regression.family, regression.weights.astype(float)
    if family._is_likelihood and not family._has_dispersion:
        return np.ones(len(terms.gradient))
    n = count_of_rows(regression)
    if family._is_likelihood:
        mean = safe_divide(terms.gradient**2, terms.information).sum(axis=1)
    else:
        variance = safe_divide(terms.gradient**2, weights / weights.sum()).sum(axis=1)
        mean = safe_divide(variance, terms.information.sum(axis=1))
    return mean * safe_divide(n, np.maximum(n - n_parameters, 0))


def count_of_rows(regression: Regression) -> float:
    """Weights count as repeated rows."""
    return float(regression.weights.sum(dtype=float))


def hessian_times(regression: Regression, eta: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For one η, and vectors that are (lanes, rows)."""
    return _by_lane(_hessian_times, regression, vectors, _as_loaded(regression, eta))


def row_scores(regression: Regression, eta: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each row's part in the gradient along each vector, through every risk set that it is in."""
    return _by_lane(_row_scores, regression, vectors, _as_loaded(regression, eta))


def row_derivatives(regression: Regression, eta: Any) -> tuple[Any, Any]:
    """For η as (fits, rows, classes): a gradient of that shape, and each row's Hessian."""
    return _by_lane(_row_derivatives, regression, _centred(regression, eta))


def row_losses(regression: Regression, score: str, eta: Any) -> Any:
    """Cross-validation's score of each row, for η as (fits, rows, classes)."""
    return _by_lane(_ROW_LOSSES[score], regression, _centred(regression, eta))


def _centred(regression: Regression, eta: Any) -> Any:
    return eta if regression.y_origin is None else eta - regression.y_origin


def _as_loaded(regression: Regression, by_row: Any, axis: int = 0) -> Any:
    assert regression.n_padded is not None
    return padding.repeat_last(by_row.astype(regression.dtype), regression.n_padded, axis)


def _by_lane(function: Callable[..., Any], regression: Regression, lanes: Any, *shared: Any) -> Any:
    """In a plain call on padded rows and a fixed number of lanes, so that few shapes compile."""
    assert regression.n_padded is not None
    weights = padding.pad(regression.weights, regression.n_padded)
    bound = regression.family, regression.response, weights

    def of_block(lanes: Any) -> Any:
        return function(*bound, _as_loaded(regression, lanes, 1), *shared)

    if is_plain((bound, lanes)):
        result = padding.in_blocks(of_block, lanes, 1 if len(lanes) == 1 else _LANES)
    else:
        result = of_block(lanes)
    return jax.tree.map(lambda x: x[:, : regression.n_rows], result)


@compiled
def _terms(family: Family, response: Any, weights: Array, eta: Array) -> tuple[Array, ...]:
    likelihood, eta = family.bind(response, weights), eta.T[:, None]
    gradient = jax.grad(lambda eta: likelihood(eta).sum())(eta)
    information = curvature = likelihood.hessian_diagonal(eta)
    if family._is_likelihood and likelihood.is_rowwise:
        # The loss is linear in y, so its expectation is its value at the mean.
        mean, ones = family.mean(eta), jnp.ones_like(eta)
        slope = jax.grad(lambda eta: family.loss(eta, mean).sum())
        share = likelihood.weights[:, None, None]
        information = jnp.where(share > 0, share * jax.jvp(slope, (eta,), (ones,))[1], 0)
    return tuple(x[:, 0].T for x in (gradient, curvature, information))


@compiled
def _hessian_times(
    family: Family, response: Any, weights: Array, vectors: Array, eta: Array
) -> Array:
    multiply = family.bind(response, weights).hessian(eta[:, None, None])
    return jax.vmap(multiply)(vectors[:, :, None, None])[:, :, 0, 0]


@compiled
def _row_scores(family: Family, response: Any, weights: Array, vectors: Array, eta: Array) -> Array:
    def summed_loss(weights: Array, eta: Array) -> Array:
        return weights.sum() * family.bind(response, weights)(eta[:, None, None])[0]

    multiply = jax.linearize(lambda eta: jax.grad(summed_loss)(weights, eta), eta)[1]
    return jnp.where(weights > 0, jax.vmap(multiply)(vectors) * weights / weights.sum(), 0)


@compiled
def _row_derivatives(
    family: Family, response: Any, weights: Array, eta: Array
) -> tuple[Array, Array]:
    likelihood, eta = family.bind(response, weights), jnp.moveaxis(eta, 0, -1)
    gradient, multiply = jax.linearize(jax.grad(lambda eta: likelihood(eta).sum()), eta)
    units = jnp.eye(eta.shape[1], dtype=eta.dtype)[:, None, :, None] * jnp.ones_like(eta)
    return jnp.moveaxis(gradient, -1, 0), jax.vmap(multiply)(units).transpose(3, 1, 0, 2)


def _row_loss_named(score: str) -> Callable[..., Array]:
    def row_loss(family: Family, response: Any, weights: Array, eta: Array) -> Array:
        eta = jnp.where(weights[:, None] > 0, eta, 0)
        eta = eta if family.has_columns else eta[..., 0]
        if family._is_function and score == "deviance":
            return 2 * jax.vmap(family.loss, (0, None))(eta, response)
        return row_errors(score, family, eta, response)

    row_loss.__qualname__ = f"row_{score}"  # which names its compiled code on disk
    return compiled(row_loss)


ROW_SCORES = ("deviance", "mse", "mae", "misclassification")
_ROW_LOSSES = {score: _row_loss_named(score) for score in ROW_SCORES}

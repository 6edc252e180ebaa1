"""Least squares for several responses at once."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Family, Likelihood


class MultiGaussian(Family):
    """‖y − η‖²/2 for each row of a y of shape (rows, responses); `coef` is (features, responses).

    The penalty acts on the norm of each feature's row of `coef`, so a feature is selected for all
    responses together. The responses are not rescaled.
    """

    response_kind = "columns"
    curvature_bound = 1.0
    is_quadratic = True
    is_of_residual = True
    null_fit_is_mean = True
    _has_dispersion = True

    @property
    def selects_rows(self) -> bool:
        return True

    def loss(self, eta: Array, y: Array) -> Array:
        return (y - eta) ** 2 / 2

    def bind(self, y: Any, weights: Array) -> Likelihood:
        return _Columns(weights / weights.sum(), self, y)


class _Columns(Likelihood):
    family: MultiGaussian
    y: Array
    is_rowwise = True

    def __call__(self, eta: Array) -> Array:
        losses = self.family.loss(eta, self.y[:, :, None])
        return jnp.tensordot(self.weights, losses, 1).sum(axis=0)

    def perfect_loss(self) -> Array:
        return (self.weights @ self.family.perfect_loss(self.y)).sum()

    def null_intercept(self, offset: Array) -> Array:
        return self.weights @ (self.y - offset)

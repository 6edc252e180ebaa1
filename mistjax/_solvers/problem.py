"""What a solver is given: a smooth loss, a regularizer and a rule for stopping.

Solvers work on several λ at once, called lanes. Every array has its lanes on the last axis,
which is the layout in which XLA multiplies fastest: coefficients are (features, classes, lanes).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._designs.standardized import Standardized
from mistjax._designs.tiles import Tiles
from mistjax._families.base import Likelihood
from mistjax._jax.numerics import lane_sum, product, reduce_lanes
from mistjax._jax.pytree import PyTree, static
from mistjax._penalties.regularizer import Regularizer

Operator = Callable[[Array], Array]


class Point(PyTree):
    """Coefficients, with the loss and its gradient there."""

    coef: Array
    loss: Array
    gradient: Array
    row_gradient: Array | None = None  # in η, where the loss has rows


class Loss(PyTree):
    """The smooth part of the objective. A subclass defines `value`."""

    def value(self, coef: Array) -> Array:
        raise NotImplementedError

    def evaluate(self, coef: Array) -> Point:
        return Point(coef, *value_and_gradient(self.value, coef))

    def hessian(self, coef: Array) -> tuple[Operator, Array]:
        """Each lane's Hessian as a product, and an estimate of its diagonal."""
        _, multiply = jax.linearize(lambda coef: self.evaluate(coef).gradient, coef)
        return multiply, jnp.ones_like(coef)

    def curvature_bound(self) -> Operator | None:
        """A matrix, as a product, that exceeds the Hessian everywhere."""
        return None

    def as_params(self, coef: Array) -> Any:
        """One lane's coefficients, in the form that a user's function takes."""
        raise NotImplementedError


class DataLoss(Loss):
    """A likelihood of η = Zβ + offset."""

    design: Standardized | Tiles
    likelihood: Likelihood
    offset: Array | None  # (rows, 1 or classes, 1)
    bound: float | None = static(default=None)  # on the curvature of a row's loss
    is_quadratic: bool = static(default=False)  # that curvature is 1 everywhere

    def predictor(self, coef: Array) -> Array:
        eta = self.design.matvec(coef)
        return eta if self.offset is None else eta + self.offset

    def value(self, coef: Array) -> Array:
        return self.likelihood(self.predictor(coef))

    def evaluate(self, coef: Array) -> Point:
        return self.evaluate_at(coef, self.predictor(coef))

    def evaluate_at(self, coef: Array, eta: Array) -> Point:
        loss, row_gradient = value_and_gradient(self.likelihood, eta)
        return Point(coef, loss, self.design.rmatvec(row_gradient), row_gradient)

    def row_hessian(self, coef: Array) -> Operator:
        """The Hessian in η, as a product."""
        if self.is_quadratic:
            return lambda v: self.likelihood.weights[:, None, None] * v
        gradient = jax.grad(lambda eta: self.likelihood(eta).sum())
        return jax.linearize(gradient, self.predictor(coef))[1]

    def row_curvature(self, in_rows: Operator, coef: Array) -> Array:
        """The diagonal of a `row_hessian`: exact if it has nothing else, and otherwise rough."""
        shape = (self.design.shape[0], *coef.shape[1:])
        parity = jnp.arange(shape[0])[:, None, None] // (1 + jnp.arange(shape[1])[:, None]) % 2
        signs = jnp.broadcast_to(1 - 2 * parity, shape).astype(coef.dtype)
        return jnp.abs(in_rows(signs))

    def hessian(self, coef: Array) -> tuple[Operator, Array]:
        in_rows = self.row_hessian(coef)
        diagonal = self.design.weighted_squares(self.row_curvature(in_rows, coef))
        return lambda v: self.design.rmatvec(in_rows(self.design.matvec(v))), diagonal

    def curvature_bound(self) -> Operator | None:
        if self.bound is None:
            return None
        weights = self.bound * self.likelihood.weights[:, None, None]
        return lambda v: self.design.rmatvec(weights * self.design.matvec(v))

    def as_params(self, coef: Array) -> Array:
        return coef[:-1, 0] if coef.shape[1] == 1 else coef[:-1]


class QuadraticLoss(Loss):
    """A quadratic `DataLoss` by its Gram matrix, which never touches the rows again."""

    gram: Array
    origin: Point

    def evaluate(self, coef: Array) -> Point:
        shift = coef - self.origin.coef
        gradient = self.origin.gradient + product(self.gram, shift)
        rise = lane_sum(shift * (self.origin.gradient + gradient)) / 2
        return Point(coef, self.origin.loss + rise, gradient)


def value_and_gradient(function: Operator, x: Array) -> tuple[Array, Array]:
    """Each lane's value and gradient, for a function whose lanes are independent."""
    value, pull_back = jax.vjp(function, x)
    return value, pull_back(jnp.ones_like(value))[0]


class Problem(PyTree):
    loss: Loss
    regularizer: Regularizer
    scale: Array  # the largest gradient of the null model, which divides the residual
    null_loss: Array
    tol: Array
    max_iter: Array

    @property
    def data_loss(self) -> DataLoss:
        """The loss, for code that runs on regressions only."""
        assert isinstance(self.loss, DataLoss)
        return self.loss

    @property
    def design(self) -> Standardized:
        """The design of a regression that has not been restricted to tiles."""
        assert isinstance(self.data_loss.design, Standardized)
        return self.data_loss.design

    def objective(self, point: Point, lam: Array) -> Array:
        return point.loss + self.regularizer.terms(point.coef, lam).sum(axis=(0, 1))

    def measure(self, point: Point, lam: Array) -> tuple[Array, Array]:
        """The objective and `kkt`, in one pass."""
        residual = self.regularizer.residual(point.coef, point.gradient, lam)
        penalty, largest = reduce_lanes([self.regularizer.terms(point.coef, lam)], [residual])
        return point.loss + penalty, largest / self.scale


def default_tol(dtype: Any) -> float:
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-4

"""What a solver is given: a smooth loss, a regularizer and a rule for stopping.

Solvers work on several λ at once, called lanes. Every array has its lanes on the last axis:
coefficients are (features, classes, lanes).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._designs.standardized import Raw, Standardized
from mistjax._families.base import Likelihood, Operator
from mistjax._jax.numerics import lane_max, lane_sum, product, reduce_lanes
from mistjax._jax.pytree import PyTree, static
from mistjax._jax.tangents import value_and_gradient
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.composed import Composed
from mistjax._problem.regularizer import Regularizer
from mistjax._problem.solution import Rows
from mistjax._problem.stopping import Stopping


class Point(PyTree):
    """Coefficients, with the loss and its gradient there."""

    coef: Array
    loss: Array
    gradient: Array
    max_eta: Array | None = None  # the largest |Zβ|, in the family's unit, if it can run away
    row_gradient: Array | None = None  # in η, where a caller has asked to keep it
    rows: Rows | None = None  # with a penalty matrix


class Loss(PyTree):
    """The smooth part of the objective. A subclass defines `value`."""

    @property
    def is_quadratic(self) -> bool:
        return False

    @property
    def has_linear_tails(self) -> bool:
        """As a robust loss of the residual has."""
        return False

    def value(self, coef: Array) -> Array:
        raise NotImplementedError

    def evaluate(self, coef: Array) -> Point:
        return Point(coef, *value_and_gradient(self.value, coef))

    def hessian(self, coef: Array, is_signed: bool = True) -> tuple[Operator, Array]:
        """Each lane's Hessian as a product, and an estimate of its diagonal.

        Unless it `is_signed`, a row whose loss curves down may count as curving up.
        """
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

    design: Standardized
    likelihood: Likelihood
    offset: Array  # (rows, 1 or classes, 1 or lanes)
    predictor_unit: Array | None  # for a loss that can fall for ever; inf if the family names none
    bound: float | None = static(default=None)  # on the curvature of a row's loss
    has_unit_curvature: bool = static(default=False)
    keeps_rows: bool = static(default=False)  # whether a point has its `row_gradient`

    @property
    def is_quadratic(self) -> bool:
        return self.has_unit_curvature

    @property
    def has_linear_tails(self) -> bool:
        return self.predictor_unit is None and not self.is_quadratic

    def predictor(self, coef: Array) -> Array:
        return self.fitted(coef) + self.offset

    def fitted(self, coef: Array) -> Array:
        return self.design.matvec(coef)

    def pulled(self, rows: Array) -> Array:
        """The transpose of `fitted`."""
        return self.design.rmatvec(rows)

    def value(self, coef: Array) -> Array:
        return self.likelihood(self.predictor(coef))

    def evaluate(self, coef: Array) -> Point:
        return self.evaluate_at(coef, self.design.matvec(coef))

    def evaluate_at(self, coef: Array, fitted: Array) -> Point:
        """`fitted` is Zβ."""
        loss, rows = value_and_gradient(self.likelihood, fitted + self.offset)
        max_eta = None if self.predictor_unit is None else self.max_eta(fitted)
        gradient = self.design.rmatvec(rows)
        return Point(coef, loss, gradient, max_eta, rows if self.keeps_rows else None)

    def max_eta(self, fitted: Array) -> Array:
        assert self.predictor_unit is not None
        is_counted = self.likelihood.weights[:, None, None] > 0
        largest = lane_max(jnp.where(is_counted, jnp.abs(jax.lax.stop_gradient(fitted)), 0))
        return largest / jnp.where(jnp.isinf(self.predictor_unit), 1, self.predictor_unit)

    def row_hessian(self, eta: Array, is_signed: bool = False) -> tuple[Operator, Array]:
        """The Hessian in η as a product, and its diagonal, which may be rough."""
        likelihood = self.likelihood
        if self.is_quadratic:
            diagonal = jnp.broadcast_to(likelihood.weights[:, None, None], eta.shape)
        elif likelihood.is_rowwise:
            diagonal = likelihood.hessian_diagonal(eta) if is_signed else likelihood.curvature(eta)
        else:
            multiply = likelihood.hessian(eta)
            signs = 1 - 2 * (jnp.arange(len(eta))[:, None, None] % 2)
            return multiply, jnp.abs(multiply(jnp.ones_like(eta) * signs))
        if (coupling := likelihood.coupling(eta)) is None:
            return lambda v: diagonal * v, diagonal

        def coupled(v: Array) -> Array:
            return diagonal * v + coupling * (coupling * v - (coupling * v).sum(1, keepdims=True))

        return coupled, diagonal

    def hessian(self, coef: Array, is_signed: bool = True) -> tuple[Operator, Array]:
        design = self.design
        in_rows, diagonal = self.row_hessian(self.predictor(coef), is_signed)
        squares = design.rough_squares(jnp.abs(diagonal))
        return lambda v: design.rmatvec(in_rows(design.matvec(v))), squares

    def split_hessian(self, coef: Array) -> tuple[Operator, Array, Operator]:
        """`row_hessian`, and a product with whatever part of the Hessian that leaves out."""
        return *self.row_hessian(self.predictor(coef)), jnp.zeros_like

    def curvature_bound(self) -> Operator | None:
        if self.bound is None:
            return None
        weights = self.bound * self.likelihood.weights[:, None, None]
        return lambda v: self.design.rmatvec(weights * self.design.matvec(v))

    def as_params(self, coef: Array) -> Array:
        return coef[:-1, 0] if coef.shape[1] == 1 else coef[:-1]


class JointLoss(DataLoss):
    """With a row of coefficients, before the intercept's, for each free parameter of the family.

    Each is the parameter's change from the value that it was given.
    """

    has_linear_tails = False
    hessian = Loss.hessian
    n_free: int = static(default=0)

    def fitted(self, coef: Array) -> Array:
        return self.design.matvec(jnp.concatenate([coef[: self.design.shape[1] - 1], coef[-1:]]))

    def pulled(self, rows: Array) -> Array:
        found = self.design.rmatvec(rows)
        return jnp.concatenate(
            [found[:-1], jnp.zeros_like(found[-1:]).repeat(self.n_free, 0), found[-1:]]
        )

    def evaluate(self, coef: Array) -> Point:
        max_eta = None if self.predictor_unit is None else self.max_eta(self.fitted(coef))
        return Loss.evaluate(self, coef)._replace(max_eta=max_eta)

    def split_hessian(self, coef: Array) -> tuple[Operator, Array, Operator]:
        return jnp.zeros_like, self.row_hessian(self.predictor(coef))[1], self.hessian(coef)[0]

    def value(self, coef: Array) -> Array:
        def of_lane(eta: Array, changes: Array) -> Array:
            return self.likelihood.moved(changes)(eta[..., None])[0]

        return jax.vmap(of_lane, -1)(self.predictor(coef), coef[-1 - self.n_free : -1, 0])


class QuadraticLoss(Loss):
    """A quadratic `DataLoss` by its Gram matrix, which never touches the rows again."""

    gram: Array
    origin: Point

    @property
    def is_quadratic(self) -> bool:
        return True

    def evaluate(self, coef: Array) -> Point:
        shift = coef - self.origin.coef
        gradient = self.origin.gradient + product(self.gram, shift)
        rise = lane_sum(shift * (self.origin.gradient + gradient)) / 2
        return Point(coef, self.origin.loss + rise, gradient)


class Problem(PyTree):
    loss: Loss
    regularizer: Regularizer
    stopping: Stopping

    @property
    def data_loss(self) -> DataLoss:
        """The loss, for code that runs on regressions only."""
        assert isinstance(self.loss, DataLoss)
        return self.loss

    @property
    def blockwise(self) -> Blockwise:
        """The regularizer, for code that needs its support."""
        assert isinstance(self.regularizer, Blockwise)
        return self.regularizer

    @property
    def composed(self) -> Composed:
        """The regularizer, for code that needs its penalty matrix."""
        assert isinstance(self.regularizer, Composed)
        return self.regularizer

    @property
    def design(self) -> Standardized:
        return self.data_loss.design

    def with_raw(self, raw: Raw | None) -> "Problem":
        return self._replace(loss=self.loss._replace(design=self.design._replace(raw=raw)))

    def take(self, features: Array) -> "Problem":
        """The problem in which only these distinct features can be nonzero."""
        loss = self.loss._replace(design=self.design.take(features))
        return Problem(loss, self.regularizer.take(features), self.stopping)

    def objective(self, point: Point, lam: Array) -> Array:
        return point.loss + self.regularizer.terms(point.coef, lam).sum(axis=(0, 1))

    def residual(self, point: Point, lam: Array) -> Array:
        stopping = self.stopping
        curvature = stopping.curvature if stopping.diagonal is None else stopping.diagonal
        return self.regularizer.residual(point.coef, point.gradient, lam, curvature)

    def measure(self, point: Point, lam: Array) -> tuple[Array, Array]:
        """The objective and `kkt`, in one pass."""
        residual = self.residual(point, lam)
        penalty, largest = reduce_lanes([self.regularizer.terms(point.coef, lam)], [residual])
        return point.loss + penalty, largest / self.stopping.scale

"""From checked inputs to a standardized problem with its null model, and back to user units."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.standardized import Standardized
from mistjax._implicit import differentiable
from mistjax._inputs.read import Inputs
from mistjax._jax.numerics import epsilon
from mistjax._jax.pytree import PyTree
from mistjax._penalties.regularizer import Regularizer
from mistjax._penalties.thresholding import Groups
from mistjax._solvers.lanes import RUNNING, code
from mistjax._solvers.null import lam_max, largest_gradient
from mistjax._solvers.path import Course
from mistjax._solvers.plan import Plan
from mistjax._solvers.problem import DataLoss, Point, Problem
from mistjax._solvers.solve import Task, solve
from mistjax._status import Status


class Coefficients(PyTree):
    """In the user's units: η = (x − origin)·slopes + level."""

    slopes: Array  # (λ, features, classes)
    level: Array  # (λ, classes); NaN where a start leaves the intercept open
    origin: Array  # (λ or 1, features)


class Model(PyTree):
    """The problem in standardized units, where the intercept is the last feature."""

    problem: Problem
    null: Point
    verdict: Array  # RUNNING, or why no λ can be fitted

    @classmethod
    def of(cls, inputs: Inputs) -> "Model":
        # XLA would otherwise spend minutes folding a data set that a caller's `jit` closes over.
        raw, response, weights = jax.tree.map(
            lax.optimization_barrier, (inputs.design, inputs.response, inputs.weights)
        )
        family = inputs.family
        likelihood = family._bind(response, weights)
        centered = inputs.fit_intercept or family._response == "survival"
        design, mean, is_constant = Standardized.of(raw, likelihood.weights, centered)
        offset = None if inputs.offset is None else inputs.offset[:, :, None]
        loss = DataLoss(design, likelihood, offset, family._curvature_bound, family._quadratic)
        regularizer = _regularizer(inputs, design.factor, is_constant, centered | (mean == 0))

        null = _intercept_only(inputs, loss)
        assert null.row_gradient is not None
        magnitude = jnp.abs(null.row_gradient).sum() + likelihood.magnitude()
        is_valid = (
            inputs.valid
            & jnp.isfinite(null.gradient.sum() + null.loss[0])
            & (design.factor > 0).all()
        )
        verdict = jnp.where(is_valid, RUNNING, code(Status.INVALID_INPUT))
        scale = largest_gradient(regularizer, null, magnitude)
        model = cls(
            Problem(loss, regularizer, scale, null.loss[0], inputs.tol, inputs.max_iter),
            null,
            verdict,
        )
        has_closed_form = not inputs.fit_intercept or (family._null_fit_is_mean and offset is None)
        return (
            model
            if has_closed_form and inputs.penalty_weights is None
            else model._fit_null(magnitude)
        )

    def _fit_null(self, magnitude: Array) -> "Model":
        problem, zero = self.problem, jnp.zeros_like(self.null.loss)
        restricted = problem._replace(
            regularizer=problem.regularizer.null(),
            tol=jnp.asarray(max(1e-12, 16 * epsilon(zero)), zero.dtype),  # λmax rests on it
            max_iter=jnp.int32(100_000),
        )
        plan = Plan("implicit", len(self.null.coef), 1)
        solution = solve(Task(restricted, Course(zero), self.null, self.verdict, plan, 1))
        null = problem.loss.evaluate(differentiable(restricted, zero, solution).coef[0, :, :, None])
        is_saturated = solution.status[0] == code(Status.SATURATED)
        scale = largest_gradient(problem.regularizer, null, magnitude)
        return Model(
            problem._replace(scale=scale, null_loss=null.loss[0]),
            null,
            jnp.where(is_saturated, code(Status.SATURATED), self.verdict),
        )

    @property
    def loss(self) -> DataLoss:
        return self.problem.data_loss

    @property
    def design(self) -> Standardized:
        return self.problem.design

    def lam_max(self) -> Array:
        return lam_max(self.problem.regularizer, self.null, self.problem.scale)

    def standardize(self, inputs: Inputs, given: Coefficients) -> Array:
        """Feasible coefficients of shape (features, classes, λ)."""
        design, regularizer = self.design, self.problem.regularizer
        mean = (inputs.origin - given.origin + design.center[:-1])[:, :, None]
        intercept = given.level - _y_origin(inputs) + (mean * given.slopes).sum(axis=1)
        intercept = jnp.where(jnp.isnan(intercept), self.null.coef[-1, :, 0], intercept)
        coef = jnp.concatenate(
            [given.slopes / design.factor[:-1, None], intercept[:, None]], axis=1
        )
        return regularizer.clip(jnp.where(regularizer.held, 0, jnp.moveaxis(coef, 0, -1)))

    def restore(self, inputs: Inputs, coef: Array, lams: Array) -> Coefficients:
        """The inverse of `standardize`, from a solution of shape (λ, features, classes)."""
        design, regularizer = self.design, self.problem.regularizer
        if inputs.is_multiclass:
            # A shift common to all classes changes no probability, so free rows are centred.
            is_free = jnp.moveaxis(regularizer.is_unconstrained(lams), -1, 0)
            coef = coef - jnp.where(is_free, coef.mean(axis=2, keepdims=True), 0)
        slopes = coef[:, :-1] * design.factor[:-1, None]
        for bound, scaled in ((inputs.lower, regularizer.lower), (inputs.upper, regularizer.upper)):
            if bound is not None and scaled is not None:  # exactly the bound, not a rounding of it
                slopes = jnp.where(coef[:, :-1] == scaled[:-1, 0], bound[:, None], slopes)
        if inputs.fit_intercept:
            level = (
                coef[:, -1] - jnp.tensordot(slopes, design.center[:-1], (1, 0)) + _y_origin(inputs)
            )
        else:
            level = jnp.tensordot(slopes, inputs.origin, (1, 0))
        return Coefficients(slopes, level, inputs.origin[None])


def default_weights(inputs: Inputs) -> Array:
    """Each feature's ω: as given, else the root of its group's size."""
    if inputs.penalty_weights is not None:
        return inputs.penalty_weights
    if inputs.leader is None:
        return jnp.ones_like(inputs.origin)
    sizes = jnp.bincount(inputs.leader, length=len(inputs.leader))
    return jnp.sqrt(sizes[inputs.leader].astype(inputs.origin.dtype))


def _y_origin(inputs: Inputs) -> Any:
    return 0 if inputs.y_origin is None else inputs.y_origin


def _intercept_only(inputs: Inputs, loss: DataLoss) -> Point:
    n, n_features = loss.design.shape
    intercept = loss.likelihood.null_intercept()
    if not inputs.fit_intercept:
        intercept = jnp.zeros_like(intercept)
    elif inputs.offset is not None:
        intercept = intercept - loss.likelihood.weights @ inputs.offset
    eta = jnp.broadcast_to(intercept[:, None], (n, len(intercept), 1))
    coef = jnp.pad(eta[:1], ((n_features - 1, 0), (0, 0), (0, 0)))
    return loss.evaluate_at(coef, eta if loss.offset is None else eta + loss.offset)


def _regularizer(
    inputs: Inputs, factor: Array, is_constant: Array, is_absorbed: Array
) -> Regularizer:
    p = len(is_constant)

    def with_intercept(values: Array, last: Any) -> Array:
        values = jnp.broadcast_to(values, (p,))
        return jnp.append(values, jnp.asarray(last, values.dtype))[:, None, None]

    groups, weight = None, default_weights(inputs)
    across_classes = getattr(inputs.family, "grouped", False)
    if inputs.leader is not None:
        groups = Groups(with_intercept(inputs.leader, p).ravel(), across_classes)
    elif across_classes:
        groups = Groups(None, across_classes)

    # Without an intercept a constant column is a real feature, if its penalty has a scale.
    is_void = is_constant & (is_absorbed | (inputs.standardize & (weight > 0)))
    held = is_void | jnp.isinf(weight)
    weight = jnp.where(jnp.isinf(weight), 1, weight)
    ridge = inputs.ridge if inputs.ridge.ndim else jnp.where(weight > 0, inputs.ridge, 0)

    def scaled(bound: Array | None, last: float) -> Array | None:
        if bound is None:
            return None
        is_finite = jnp.isfinite(bound)
        return with_intercept(
            jnp.where(is_finite, jnp.where(is_finite, bound, 0) / factor[:-1], last), last
        )

    return Regularizer(
        inputs.penalty,
        weight=with_intercept(weight, 0),
        held=with_intercept(held, not inputs.fit_intercept),
        ridge=with_intercept(ridge, 0),
        unit=None if inputs.standardize else factor[:, None, None],
        lower=scaled(inputs.lower, -jnp.inf),
        upper=scaled(inputs.upper, jnp.inf),
        groups=groups,
    )

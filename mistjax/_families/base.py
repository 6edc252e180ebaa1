"""What a family is, and the likelihood that it makes of a response."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._jax.closure import Closure
from mistjax._jax.pytree import PyTree

Response = Literal["real", "nonnegative", "positive", "binary", "classes", "survival", "any"]


class Likelihood(PyTree):
    """A family bound to a response and weights."""

    weights: Array  # (rows,), summing to 1
    is_rowwise: ClassVar[bool] = False  # a sum over rows, so that its Hessian in η is diagonal

    def __call__(self, eta: Array) -> Array:
        """The mean loss of each lane, for η of shape (rows, classes, lanes)."""
        raise NotImplementedError

    def perfect_loss(self) -> Array:
        """The loss of a perfect fit, from which the deviance is measured."""
        return jnp.zeros((), self.weights.dtype)

    def null_intercept(self) -> Array:
        """The best constant η for each class, or a guess at it."""
        return jnp.zeros(1, self.weights.dtype)

    def magnitude(self) -> Array:
        """The size of the terms that cancel in a row's gradient, which sets its rounding error."""
        return jnp.zeros((), self.weights.dtype)


class Family(PyTree):
    """Base class of families.

    A subclass declares its parameters as dataclass fields, which become pytree leaves, and
    defines `loss`. It overrides `mean` and `link` unless they are the identity.
    """

    _response: ClassVar[Response] = "real"
    _parameter_ranges: ClassVar[dict[str, tuple[float, float]]] = {}  # open intervals
    _curvature_bound: ClassVar[float | None] = None  # of a row's loss in η
    _quadratic: ClassVar[bool] = False  # the curvature is 1 everywhere
    _null_fit_is_mean: ClassVar[bool] = False  # link(mean y) is the intercept-only fit
    _of_residual: ClassVar[bool] = False  # a function of y − η, so y may be centred

    def loss(self, eta: Array, y: Array) -> Array:
        """Each row's negative log-likelihood, elementwise, up to terms free of η."""
        raise NotImplementedError

    @staticmethod
    def mean(eta: Array) -> Array:
        """The mean response at a linear predictor."""
        return eta

    @staticmethod
    def link(mean: Array) -> Array:
        """The inverse of `mean`."""
        return mean

    def _perfect_loss(self, y: Array) -> Array:
        at_edge = jnp.isinf(self.link(y))
        eta = jnp.where(at_edge, 60 * jnp.sign(self.link(y)), self.link(jnp.where(at_edge, 0.5, y)))
        return self.loss(eta, y)

    def _bind(self, y: Any, weights: Array) -> Likelihood:
        return Rowwise(weights / weights.sum(), self, y)


class Rowwise(Likelihood):
    """The weighted mean of a loss for each row."""

    family: Family
    y: Array
    is_rowwise: ClassVar[bool] = True

    def __call__(self, eta: Array) -> Array:
        # A row of weight 0 may overflow, and 0·inf would spoil the sum.
        eta = jnp.where(self.weights[:, None] > 0, eta[:, 0], self._tame(eta[:, 0]))
        return self.weights @ self.row_losses(eta)

    def _tame(self, eta: Array) -> Array:
        return eta if self.family._of_residual else jnp.where(jnp.abs(eta) < 60, eta, 0)

    def row_losses(self, eta: Array) -> Array:
        return self.family.loss(eta, self.y[:, None])

    def perfect_loss(self) -> Array:
        return self.weights @ self.family._perfect_loss(self.y)

    def null_intercept(self) -> Array:
        intercept = self.family.link(self.weights @ self.y)
        return jnp.nan_to_num(intercept, posinf=0, neginf=0)[None]

    def magnitude(self) -> Array:
        if self.family._of_residual:
            return super().magnitude()  # y is centred, so nothing cancels
        eta = self.null_intercept()[0]
        curvature = jax.grad(jax.grad(self.family.loss))(eta, self.weights @ self.y)
        return jnp.abs(curvature) * (1 + jnp.abs(eta))


class CustomFamily(Family):
    """A user's `loss(eta, y)`, traced on whole vectors."""

    function: Closure
    _response: ClassVar[Response] = "any"

    @classmethod
    def trace(cls, function: Callable[..., Any], y: Any, dtype: Any) -> "CustomFamily":
        traced = Closure.trace(function, jax.ShapeDtypeStruct((len(y),), dtype), y)
        if traced.output_shapes != [(len(y),)]:
            raise ValueError(
                f"family: loss(eta, y) must return one loss for each of the {len(y)} rows, not "
                f"shape {traced.output_shapes[0]}. For a loss of any other form, use mj.minimize."
            )
        return cls(traced)

    def _bind(self, y: Any, weights: Array) -> Likelihood:
        return _CustomRowwise(weights / weights.sum(), self.function, y)


class _CustomRowwise(Likelihood):
    function: Closure
    y: Array
    is_rowwise: ClassVar[bool] = True

    def __call__(self, eta: Array) -> Array:
        losses = jax.vmap(self.function, (1, None), 1)(eta[:, 0], self.y).astype(eta.dtype)
        return self.weights @ losses

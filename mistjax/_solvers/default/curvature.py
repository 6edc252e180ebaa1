"""The matrix of the quadratic surrogate, left implicit. `stored.py` keeps it instead."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Operator
from mistjax._jax.pytree import PyTree
from mistjax._penalties.regularizer import PenaltyHessian
from mistjax._solvers.default.quadratic import Proposal, Surrogate, minimize_surrogate
from mistjax._solvers.default.softness import ridge_softness
from mistjax._solvers.shared.lanes import Lanes
from mistjax._solvers.shared.linear import conjugate_gradients
from mistjax._solvers.shared.problem import Point, Problem


class Hessian:
    """The curvature at one step, as the inner loops use it. This one works by products alone."""

    most_steps = 1000  # of soft thresholding, before Newton's method is the cheaper

    def __init__(self, multiply: Operator, diagonal: Array, softness: Array | float) -> None:
        self.multiply, self.diagonal = multiply, diagonal
        self.softness = softness  # a guess from earlier steps

    def minimize(self, surrogate: Surrogate) -> Proposal:
        return minimize_surrogate(surrogate, self.multiply)

    def solve(self, penalty: PenaltyHessian, free: Array, b: Array, wanted: Array) -> Array:
        """(H + penalty)⁻¹b on the free coefficients of the wanted lanes; NaN if that is indefinite."""
        x, is_definite = conjugate_gradients(
            lambda v: jnp.where(free, self.multiply(v) + penalty(v), 0),
            jnp.where(wanted, b, 0),
            self.diagonal + jnp.maximum(penalty.diagonal, 0),
            tol=1e-4,
            max_steps=jnp.minimum(20 + 4 * free.sum(axis=(0, 1)), 1000),
        )
        return jnp.where(is_definite, x, jnp.nan)


class Curvature(PyTree):
    """Each lane's own Hessian, through products with the design. It stores nothing."""

    def refreshed(self, problem: Problem, lanes: Lanes) -> tuple[Self, Hessian]:
        multiply, diagonal = problem.loss.hessian(lanes.point.coef)
        return self, Hessian(multiply, diagonal, ridge_softness(problem, lanes.lam))

    def probed(self, problem: Problem, lanes: Lanes, is_wanted: Array) -> tuple[Self, Array]:
        """Each lane's softness at the point of `lanes`, which may be inf unless it `is_wanted`."""
        return self, ridge_softness(problem, lanes.lam)

    def learn(self, before: Lanes, trial: Point, foretold: Array, after: Lanes) -> Self:
        """Take note of how well the surrogate foretold the gradient at `trial`."""
        return self

"""The matrix of the quadratic surrogate, left implicit. `stored.py` keeps it instead."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Operator
from mistjax._jax.pytree import PyTree
from mistjax._problem.blockwise import PenaltyHessian
from mistjax._problem.problem import Point, Problem
from mistjax._solvers.portable.conditioning import ridge_inverse_norm
from mistjax._solvers.shared.lanes import Lanes
from mistjax._solvers.shared.linear import conjugate_gradients

_LEAST_CURVATURE = 1e-12  # of the null model's: where the loss is straight, steps need a scale
# Conjugate gradients stop at this share of the residual, or after a few steps and a few more for
# each unknown.
_TOLERANCE, _SPARE_STEPS, _STEPS_EACH = 1e-4, 20, 4


class Hessian:
    """The curvature at one step, as the inner loops use it. This one works by products alone."""

    most_steps = 1000  # of soft thresholding, before Newton's method is the cheaper

    def __init__(self, problem: Problem, multiply: Operator, diagonal: Array, norm: Array) -> None:
        self.multiply = self.roughly = multiply  # thresholding only proposes, so it may be rough
        self.diagonal = jnp.maximum(diagonal, _LEAST_CURVATURE * problem.stopping.curvature)
        self.inverse_norm = norm  # a guess from earlier steps

    def solve(self, penalty: PenaltyHessian, free: Array, b: Array, wanted: Array) -> Array:
        """(H + penalty)⁻¹b on the free coefficients of the wanted lanes; NaN if that is indefinite."""

        def multiply(v: Array) -> Array:
            return jnp.where(free, self.multiply(v) + penalty(v), 0)

        most = jnp.minimum(_SPARE_STEPS + _STEPS_EACH * free.sum(axis=(0, 1)), Hessian.most_steps)
        b, diagonal = jnp.where(wanted, b, 0), self.diagonal + jnp.maximum(penalty.diagonal, 0)
        x, is_definite, *_ = conjugate_gradients(multiply, b, diagonal, _TOLERANCE, most)
        return jnp.where(is_definite, x, jnp.nan)


class Curvature(PyTree):
    """Each lane's own Hessian, through products with the design. It stores nothing."""

    def refreshed(self, problem: Problem, lanes: Lanes) -> tuple[Self, Hessian]:
        multiply, diagonal = problem.loss.hessian(lanes.point.coef, is_signed=False)
        return self, Hessian(problem, multiply, diagonal, ridge_inverse_norm(problem, lanes.lam))

    def probed(self, problem: Problem, lanes: Lanes, is_wanted: Array) -> tuple[Self, Array]:
        """The norm of each lane's inverse Hessian at the point of `lanes`, which may be inf unless it `is_wanted`."""
        return self, ridge_inverse_norm(problem, lanes.lam)

    def learn(self, problem: Problem, old: Lanes, trial: Point, guess: Array, new: Lanes) -> Self:
        """Take note of how well the surrogate foretold the gradient at `trial`, as `guess`."""
        return self

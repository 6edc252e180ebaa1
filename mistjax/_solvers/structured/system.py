"""The matrix H + AᵀWA of a Newton step, and a preconditioner for it.

H is the loss's Hessian. W is the envelope's, and so is huge on the rows that are held still.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Operator
from mistjax._jax.batching import map_blocks
from mistjax._jax.numerics import epsilon, is_narrow, lane_max
from mistjax._problem.composed import Composed
from mistjax._problem.problem import DataLoss, Problem
from mistjax._problem.scales import random_signs
from mistjax._solvers.structured import banded

# The most coefficients for which the whole matrix is factored: if D is banded, and if it is not.
_SMALL, _LARGEST = 128, 2048
import os
def T(name, x): return float(os.environ.get(name, x))
# For float64 and float32. Beyond these, rounding hides the loss beside a stiff row; and sooner in a
# proximal map, which has only its argument's digits.
_STIFFEST, _STIFFEST_BY_MAP = (T("SMAX", 1e10), T("SMAX32", 1e5)), (1e5, 1e2)
_LEAST_DAMPING = T("LD", 0.7)  # a power of ε
_COLUMNS_AT_ONCE = 64  # of a matrix that is built from products, which bounds their memory
_SHIFT = 4  # roundings of the diagonal, which keep a factor definite


def with_metric(problem: Problem, coef: Array) -> Problem:
    """With the Hessian's diagonal at `coef`, against which stiffness and damping are measured."""
    diagonal, stopping = problem.loss.hessian(coef)[1] * jnp.ones_like(coef), problem.stopping
    if isinstance(problem.loss, DataLoss):  # whose columns may be empty
        return problem._replace(stopping=stopping._replace(diagonal=diagonal.clip(stopping.curvature)))
    typical = jnp.exp(jnp.log(diagonal).mean())
    return problem._replace(stopping=stopping._replace(diagonal=diagonal, curvature=typical))


def compliance(problem: Problem) -> Array:
    """How far a unit force moves each row against the loss, by the diagonal of its Hessian."""
    regularizer, diagonal = problem.composed, problem.stopping.diagonal
    assert diagonal is not None
    own = regularizer.matrix.squared().matvec(1 / diagonal)
    return regularizer.of_rows.pool(jnp.where(own > 0, own, lane_max(own) + (lane_max(own) == 0)))


def stiffest(problem: Problem) -> float:
    """The largest σ, as a multiple of the loss's curvature."""
    limits = _STIFFEST if problem.composed.of_rows.has_support else _STIFFEST_BY_MAP
    return limits[is_narrow(problem.stopping.tol)]


def least_damping(problem: Problem) -> Array:
    """Without it, rounding would drive the coefficients along a direction that changes nothing."""
    assert problem.stopping.diagonal is not None
    return epsilon(problem.stopping.tol) ** _LEAST_DAMPING * problem.stopping.diagonal


def row_weights(regularizer: Composed, of_rows: Operator, coef: Array) -> Array:
    """W's diagonal. Where the penalty ties rows together, it is an estimate of their mean."""
    signs = random_signs(regularizer.matrix.matvec(coef), jnp.int32(0))
    return jnp.maximum(regularizer.of_rows.pool(signs * of_rows(signs)), 0)


def is_stored(regularizer: Composed, coef: Array) -> bool:
    is_banded = regularizer.matrix.bandwidth is not None
    return math.prod(coef.shape[:2]) <= (_SMALL if is_banded else _LARGEST)


def loss_hessian(problem: Problem, coef: Array) -> tuple[Operator, Array]:
    """With a diagonal that is cheap: a user's function keeps the one that was measured first."""
    multiply, diagonal = problem.loss.hessian(coef)
    assert problem.stopping.diagonal is not None
    return multiply, diagonal if type(problem.loss) is DataLoss else problem.stopping.diagonal


def stored_hessian(problem: Problem, coef: Array) -> Array:
    # A user's function need not be one that `vmap` can batch.
    at_once = _COLUMNS_AT_ONCE if isinstance(problem.loss, DataLoss) else 1
    return _as_matrix(problem.loss.hessian(coef)[0], coef, at_once)


class System(NamedTuple):
    regularizer: Composed
    of_loss: Operator
    of_rows: Operator
    damping: Array  # added to the diagonal

    def __call__(self, v: Array) -> Array:
        image = self.of_loss(v) + self.damping * v + self._of_penalty(v)
        return jnp.where(self.regularizer.held, 0, image)

    def preconditioner(self, diagonal: Array, hessian: Array | None) -> Operator:
        """From H's `diagonal`, or from all of it if it is stored. Either may be rough."""
        return self._of_band(diagonal) if hessian is None else self._of_whole(hessian)

    def _of_penalty(self, v: Array) -> Array:
        return self.regularizer.pull(self.of_rows(self.regularizer.matrix.matvec(v)))

    def _of_whole(self, hessian: Array) -> Operator:
        like = self.damping
        is_free = ~jnp.broadcast_to(self.regularizer.held, like.shape).ravel()
        matrix = hessian + _as_matrix(self._of_penalty, like, like.size)
        shift = like.ravel() + _SHIFT * epsilon(like) * jnp.diag(matrix)
        matrix = jnp.where(is_free & is_free[:, None], matrix, 0)
        factor = jax.scipy.linalg.cho_factor(matrix + jnp.diag(jnp.where(is_free, shift, 1)), True)
        return lambda b: jax.scipy.linalg.cho_solve(factor, b.ravel()).reshape(b.shape)

    def _of_band(self, diagonal: Array) -> Operator:
        regularizer, matrix, like = self.regularizer, self.regularizer.matrix, self.damping
        weights = row_weights(regularizer, self.of_rows, like)
        if matrix.bandwidth is not None:
            ends = matrix.ends()
            weights *= (ends.last - ends.first <= matrix.bandwidth)[:, None, None]
        if matrix.bandwidth:

            def multiply(v: Array) -> Array:
                return regularizer.pull(weights * matrix.matvec(v))

            own, *others = banded.band_of(multiply, like, matrix.bandwidth)
        else:
            own, others = matrix.squared().rmatvec(weights, len(like)), []
        own = (1 + _SHIFT * epsilon(own)) * own + jnp.maximum(diagonal, 0) + self.damping
        return banded.inverse([own, *others])


def _as_matrix(multiply: Operator, like: Array, at_once: int) -> Array:
    def column(v: Array) -> Array:
        return multiply(v.reshape(like.shape)).ravel()

    identity = jnp.eye(like.size, dtype=like.dtype)
    if at_once == 1:
        return jax.lax.map(column, identity)
    return map_blocks(jax.vmap(column, -1, -1), (identity,), at_once)

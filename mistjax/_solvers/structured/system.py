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
from mistjax._jax.loops import vary
from mistjax._jax.numerics import epsilon, lane_max
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.composed import Composed
from mistjax._problem.problem import DataLoss, Problem
from mistjax._problem.scales import random_signs
from mistjax._solvers.structured import banded, multilevel

# The most coefficients for which the whole matrix is factored: if D is banded or a graph, or else.
_SMALL, _LARGEST = 128, 2048
# A row that is held off 0 has a rounding of its own, which σ turns into a force. So σ keeps that
# within this share of the residual that is wanted, but is at least this.
_OFF_ZERO, _SOFTEST = 0.02, 100
_LEAST_DAMPING = 0.7  # a power of ε
_COLUMNS_AT_ONCE = 64  # of a matrix that is built from products, which bounds their memory
_SHIFT = 4  # roundings of the diagonal, which keep a factor definite


def measured(problem: Problem, coef: Array) -> Problem:
    """With the Hessian's diagonal at `coef`, against which stiffness and damping are measured."""
    regularizer, matrix, stopping = problem.composed, problem.composed.matrix, problem.stopping
    diagonal = problem.loss.hessian(coef)[1] * jnp.ones_like(coef)
    if isinstance(problem.loss, DataLoss):  # whose columns may be empty
        diagonal = jnp.maximum(diagonal, stopping.curvature)
    else:
        stopping = stopping._replace(curvature=jnp.exp(jnp.log(diagonal).mean()))
    compliance = matrix.squared().matvec(1 / diagonal)
    largest = lane_max(compliance)
    compliance = jnp.where(compliance > 0, compliance, largest + (largest == 0))  # of an empty row
    regularizer = regularizer._replace(
        metric=diagonal,
        ends=matrix.ends(),
        norms=matrix.row_norms(),
        sums=matrix.absolute().matvec(jnp.ones_like(coef[:, :1])),
        compliance=1 / regularizer.of_rows.pool(1 / compliance),
    )
    return Problem(problem.loss, regularizer, stopping)


def is_factored(regularizer: Composed, coef: Array) -> bool:
    """Whether the preconditioner has AᵀWA exactly, so that stiff rows do not slow its solves."""
    return regularizer.matrix.bandwidth is not None or is_stored(regularizer, coef)


def row_stiffness(
    regularizer: Composed, values: Array, stiffness: Array | float, goal: Array | float
) -> Array:
    """The σ of each row that has these `values`, for a `goal` in the units of `kkt`."""
    rows, compliance = regularizer.of_rows, regularizer.compliance
    is_off_zero = rows.nearest_corner(values) != 0 if isinstance(rows, Blockwise) else True
    limit = jnp.maximum(_OFF_ZERO * goal / epsilon(compliance), _SOFTEST)
    limit = jnp.where(is_off_zero, limit, jnp.inf)
    return jnp.minimum(stiffness, limit).astype(compliance.dtype) / compliance


def least_damping(problem: Problem) -> Array:
    """Without it, rounding would drive the coefficients along a direction that changes nothing."""
    return epsilon(problem.stopping.tol) ** _LEAST_DAMPING * problem.composed.metric


def row_weights(regularizer: Composed, of_rows: Operator, coef: Array) -> Array:
    """W's diagonal. Where the penalty ties rows together, it is an estimate."""
    like = regularizer.matrix.matvec(coef)
    signs = vary(jnp.broadcast_to(random_signs(like, 0), like.shape))
    weights, rows = signs * of_rows(signs), regularizer.of_rows
    return jnp.maximum(rows.pool(weights) if rows.has_support else weights, 0)


def is_stored(regularizer: Composed, coef: Array) -> bool:
    is_simple = regularizer.matrix.bandwidth is not None or regularizer.matrix.is_graph
    return math.prod(coef.shape[:2]) <= (_SMALL if is_simple else _LARGEST)


def loss_hessian(problem: Problem, coef: Array) -> tuple[Operator, Array]:
    """With a diagonal that is cheap: a user's function keeps the one that was measured first."""
    multiply, diagonal = problem.loss.hessian(coef)
    return multiply, diagonal if type(problem.loss) is DataLoss else problem.composed.metric


def stored_hessian(problem: Problem, coef: Array) -> Array:
    # A user's function need not be one that `vmap` can batch.
    at_once = _COLUMNS_AT_ONCE if isinstance(problem.loss, DataLoss) else 1
    return _as_matrix(problem.loss.hessian(coef)[0], coef, at_once)


class System(NamedTuple):
    regularizer: Composed
    of_loss: Operator
    of_rows: Operator
    damping: Array  # added to the diagonal

    def multiply(self, v: Array) -> Array:
        image = self.of_loss(v) + self.damping * v + self._of_penalty(v)
        return jnp.where(self.regularizer.held, 0, image)

    def preconditioner(self, diagonal: Array, hessian: Array | None) -> Operator:
        """From H's `diagonal`, or from all of it if it is stored. Either may be rough."""
        if hessian is not None:
            return self._of_whole(hessian)
        by_diagonal = self._of_graph if self.regularizer.matrix.bandwidth is None else self._of_band
        weights = row_weights(self.regularizer, self.of_rows, self.damping)
        return by_diagonal(jnp.maximum(diagonal, 0) + self.damping, weights)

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

    def _of_band(self, diagonal: Array, weights: Array) -> Operator:
        regularizer, matrix, ends = self.regularizer, self.regularizer.matrix, self.regularizer.ends
        weights *= (ends.last - ends.first <= matrix.bandwidth)[:, None, None]

        def multiply(v: Array) -> Array:
            return regularizer.pull(weights * matrix.matvec(v))

        own, *others = banded.band_of(multiply, diagonal, matrix.bandwidth or 0)
        return banded.inverse([(1 + _SHIFT * epsilon(own)) * own + diagonal, *others])

    def _of_graph(self, diagonal: Array, weights: Array) -> Operator:
        """Rows that link two coefficients are its edges. The others count by their diagonal."""
        matrix, ends = self.regularizer.matrix, self.regularizer.ends
        p, is_edge = matrix.n_features, (ends.is_link & (ends.first < ends.last))[:, None, None]
        diagonal += matrix.squared().rmatvec(jnp.where(is_edge, 0, weights), len(diagonal))
        squares = matrix._replace(factor=None).row_norms() ** 2 / 2
        factor = matrix.slopes(jnp.ones_like(diagonal))
        edges = ends.first, ends.last, jnp.where(is_edge, weights * squares, 0)
        of_slopes = multilevel.inverse(*edges, diagonal[:p] / factor**2)
        return lambda b: jnp.concatenate([of_slopes(b[:p] / factor) / factor, b[p:] / diagonal[p:]])


def _as_matrix(multiply: Operator, like: Array, at_once: int) -> Array:
    def column(v: Array) -> Array:
        return multiply(v.reshape(like.shape)).ravel()

    identity = vary(jnp.eye(like.size, dtype=like.dtype))
    if at_once == 1:
        return jax.lax.map(column, identity)
    return map_blocks(jax.vmap(column, -1, -1), (identity,), at_once)

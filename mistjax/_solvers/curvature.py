"""The matrix of the quadratic surrogate: stored and shared by the lanes, or left implicit."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.tiles import Tiles
from mistjax._jax.batching import batch_any
from mistjax._jax.numerics import product, reduce_lanes
from mistjax._jax.pytree import PyTree, static
from mistjax._solvers.lanes import Lanes
from mistjax._solvers.problem import DataLoss, Point, Problem
from mistjax._solvers.quadratic import Surrogate, lanes_first, lanes_last, minimize_surrogate

# The matrix only proposes steps. The loss judges them in full precision.
MATRIX_DTYPE = jnp.float32
_SLOW = 0.2  # a step that leaves more than this share of the residual has gained little
_IN_NEED = 2  # after more such steps than this, the first lane gets its own Hessian


class Curvature(PyTree):
    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Array, Array]:
        """Return itself brought up to date, the surrogate's minimizer, and the steps taken."""
        raise NotImplementedError

    def learn(self, before: Lanes, trial: Point, after: Lanes) -> Self:
        """Take note of how well the surrogate foretold a step."""
        return self


class ExactCurvature(Curvature):
    """Each lane's own Hessian, through products with the design. It stores nothing."""

    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Array, Array]:
        multiply, diagonal = problem.loss.hessian(surrogate.coef)
        return self, *minimize_surrogate(
            surrogate.scaled_by(diagonal), lambda v: lanes_first(multiply(lanes_last(v)))
        )


class FixedCurvature(Curvature):
    """The Hessian of a quadratic loss."""

    matrix: Array

    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Array, Array]:
        surrogate = surrogate.scaled_by(_diagonal(self.matrix, surrogate.coef))
        return self, *minimize_surrogate(surrogate, lambda v: _multiply(self.matrix, v))


class SharedCurvature(Curvature):
    """One lane's Hessian, stretched to suit each of the others, and rebuilt when it goes stale."""

    matrix: Array
    stretch: Array
    staleness: Array  # how many steps in a row have gained little
    sizes: tuple[int, ...] = static()  # the inner loop is compiled for these leading blocks

    @classmethod
    def unbuilt(cls, shape: tuple[int, ...], dtype: Any, sizes: tuple[int, ...]) -> Self:
        """For coefficients of the given shape."""
        matrix = jnp.zeros((shape[0] * shape[1],) * 2, MATRIX_DTYPE)
        return cls(matrix, jnp.ones(shape[2], dtype), jnp.int32(1), sizes)

    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Array, Array]:
        assert isinstance(problem.loss, DataLoss)
        loss = problem.loss

        def rebuild() -> tuple[Array, Array]:
            # The middle lane serves all best. The first, which holds up the path, has it in need.
            rank = jnp.cumsum(lanes.running)
            lane = jnp.argmax(rank > jnp.where(self.staleness > _IN_NEED, 0, rank[-1] // 2))
            coef = lax.dynamic_slice_in_dim(lanes.point.coef, lane, 1, axis=-1)
            return _build(loss, coef, self.matrix), self.stretch / self.stretch[lane]

        is_stale = batch_any(self.staleness > 0) & batch_any(lanes.running)
        matrix, stretch = lax.cond(is_stale, rebuild, lambda: (self.matrix, self.stretch))
        surrogate = surrogate.scaled_by(stretch * _diagonal(matrix, surrogate.coef))
        branches = [
            functools.partial(_minimize_leading, surrogate, matrix, stretch, size)
            for size in self.sizes
        ]
        n_live = (
            loss.design.n_live * loss.design.values.shape[1]
            if isinstance(loss.design, Tiles)
            else 0
        )
        smallest_that_fits = sum((n_live > size for size in self.sizes[:-1]), jnp.int32(0))
        return self._replace(matrix=matrix, stretch=stretch), *lax.switch(
            smallest_that_fits, branches
        )

    def learn(self, before: Lanes, trial: Point, after: Lanes) -> Self:
        move = trial.coef - before.point.coef
        actual, foretold = reduce_lanes(
            [
                move * (trial.gradient - before.point.gradient),
                move * lanes_last(_multiply(self.matrix, lanes_first(move))),
            ]
        )
        ratio = actual / foretold
        is_informative = jnp.isfinite(ratio) & (ratio > 0)
        stretch = jnp.where(is_informative, jnp.clip(ratio, self.stretch / 4, self.stretch * 4), 1)
        first = jnp.argmax(after.running)
        is_slow = after.running[first] & (after.kkt[first] > _SLOW * before.kkt[first])
        staleness = jnp.where(is_slow, self.staleness + 1, 0)
        # An idle call has built nothing.
        staleness = jnp.where(batch_any(before.running), staleness, self.staleness)
        return self._replace(stretch=stretch, staleness=staleness)


def _build(loss: DataLoss, coef: Array, matrix: Array) -> Array:
    """Zᵀ(∇²η)Z. On a working set it comes from Hessian-vector products, for any family."""
    columns, in_rows = loss.design, loss.row_hessian(coef)
    if not isinstance(columns, Tiles):
        return columns.gram(loss.row_curvature(in_rows, coef)[:, 0, 0], MATRIX_DTYPE)
    n_classes, (_, width, n) = coef.shape[1], columns.values.shape
    side = width * n_classes

    def fill_band(i: Array, matrix: Array) -> Array:
        one_class = jnp.eye(n_classes, dtype=coef.dtype)[None, :, None, :, None]
        directions = columns.values[i][:, None, :, None, None] * one_class
        images = jax.vmap(in_rows, out_axes=-1)(directions.reshape(side, n, n_classes, 1))
        images = lax.optimization_barrier(images.astype(MATRIX_DTYPE))

        def fill_block(j: Array, matrix: Array) -> Array:
            block = product(columns.values[j].astype(MATRIX_DTYPE), images).reshape(side, side)
            matrix = lax.dynamic_update_slice(matrix, block, (j * side, i * side))
            return lax.dynamic_update_slice(matrix, block.T, (i * side, j * side))

        return lax.fori_loop(jnp.zeros_like(i), i + 1, fill_block, matrix)

    return lax.fori_loop(0, columns.n_live, fill_band, matrix)


def _multiply(matrix: Array, vectors: Array) -> Array:
    """For a symmetric matrix, and vectors with their lanes first."""
    flat = vectors.reshape(len(vectors), -1).astype(matrix.dtype)
    return (flat @ matrix).reshape(vectors.shape).astype(vectors.dtype)


def _diagonal(matrix: Array, coef: Array) -> Array:
    return jnp.diagonal(matrix).reshape(*coef.shape[:2], 1).astype(coef.dtype)


def _minimize_leading(
    surrogate: Surrogate, matrix: Array, stretch: Array, size: int
) -> tuple[Array, Array]:
    """Minimize over the first `size` features, the others being zero."""
    n_features, n_classes, _ = surrogate.coef.shape
    matrix = matrix[: size * n_classes, : size * n_classes]
    coef, n_steps = minimize_surrogate(
        surrogate.leading(size), lambda v: lanes_first(stretch) * _multiply(matrix, v)
    )
    return jnp.pad(coef, ((0, n_features - size), (0, 0), (0, 0))), n_steps

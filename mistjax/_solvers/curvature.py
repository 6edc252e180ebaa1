"""The matrix of the quadratic surrogate: left implicit, or stored and shared by the lanes."""

import functools
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import batch_any
from mistjax._jax.numerics import reduce_lanes
from mistjax._jax.pytree import PyTree, static
from mistjax._solvers.hessian import MATRIX_DTYPE, build_hessian
from mistjax._solvers.lanes import Lanes
from mistjax._solvers.problem import Point, Problem
from mistjax._solvers.quadratic import Proposal, Surrogate, lanes_first, minimize_surrogate

_SLOW = 0.3  # a step that leaves more than this share of the residual has gained little
_IN_NEED = 2  # after more such steps than this, the first lane gets its own Hessian


class Curvature(PyTree):
    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Proposal]:
        """Return itself brought up to date, and the surrogate's minimizer."""
        raise NotImplementedError

    def learn(self, before: Lanes, proposal: Proposal, trial: Point, after: Lanes) -> Self:
        """Take note of how well the surrogate foretold a step."""
        return self


class ExactCurvature(Curvature):
    """Each lane's own Hessian, through products with the design. It stores nothing."""

    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Proposal]:
        multiply, diagonal = problem.loss.hessian(lanes.point.coef)
        return self, minimize_surrogate(surrogate.scaled_by(diagonal.T), lambda v: multiply(v.T).T)


class Extent(PyTree):
    """How much of a stored matrix is in use."""

    sizes: tuple[int, ...] = static()  # the inner loop is compiled for these leading blocks
    n_live: Array | None = None  # the features of a working set; None if there is no such set


class FixedCurvature(Curvature):
    """The Hessian of a quadratic loss."""

    matrix: Array
    extent: Extent

    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Proposal]:
        return self, _minimize_stored(surrogate, self.matrix, 1, self.extent)


class SharedCurvature(Curvature):
    """One lane's Hessian, stretched to suit each of the others, and rebuilt when it goes stale."""

    matrix: Array
    stretch: Array
    staleness: Array  # how many steps in a row have gained little
    extent: Extent

    @classmethod
    def unbuilt(cls, extent: Extent, n_classes: int, n_lanes: int, dtype: Any) -> Self:
        matrix = jnp.zeros((extent.sizes[-1] * n_classes,) * 2, MATRIX_DTYPE)
        return cls(matrix, jnp.ones(n_lanes, dtype), jnp.int32(1), extent)

    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Proposal]:
        loss = problem.data_loss

        def rebuild() -> tuple[Array, Array]:
            # The middle lane serves all best. The first, which holds up the path, has it in need.
            rank = jnp.cumsum(lanes.running)
            lane = jnp.argmax(rank > jnp.where(self.staleness > _IN_NEED, 0, rank[-1] // 2))
            coef = lax.dynamic_slice_in_dim(lanes.point.coef, lane, 1, axis=-1)
            return build_hessian(loss, coef, self.matrix), self.stretch / self.stretch[lane]

        is_stale = batch_any(self.staleness > 0) & batch_any(lanes.running)
        matrix, stretch = lax.cond(is_stale, rebuild, lambda: (self.matrix, self.stretch))
        proposal = _minimize_stored(surrogate, matrix, lanes_first(stretch), self.extent)
        return self._replace(matrix=matrix, stretch=stretch), proposal

    def learn(self, before: Lanes, proposal: Proposal, trial: Point, after: Lanes) -> Self:
        move = trial.coef - before.point.coef
        change = trial.gradient - before.point.gradient
        expected = proposal.gradient.T - before.point.gradient - before.damping * move
        expected /= self.stretch
        actual, foretold = reduce_lanes([move * change, move * expected])
        ratio = actual / foretold
        is_informative = jnp.isfinite(ratio) & (actual > 0) & (foretold > 0)
        stretch = jnp.where(is_informative, jnp.clip(ratio, self.stretch / 4, self.stretch * 4), 1)

        matrix = self.matrix
        if self.extent.n_live is None:  # a rebuild would read all of X, so put it off
            is_sound = is_informative & (after.objective < before.objective) & (before.damping == 0)
            length = jnp.where(is_sound, foretold, 0)
            matrix += _bfgs_update(change / ratio, expected, length)

        first = jnp.argmax(after.running)
        is_slow = after.running[first] & (after.kkt[first] > _SLOW * before.kkt[first])
        staleness = jnp.where(is_slow, self.staleness + 1, 0)
        # An idle call has built nothing.
        staleness = jnp.where(batch_any(before.running), staleness, self.staleness)
        return self._replace(matrix=matrix, stretch=stretch, staleness=staleness)


def _bfgs_update(image: Array, old_image: Array, length: Array) -> Array:
    """What makes H map the longest lane's step s to `image`, given Hs and `length` = sᵀHs."""
    pair = jnp.where(length > 0, jnp.stack([image, old_image]) * lax.rsqrt(length), 0)
    pair = pair[..., jnp.argmax(length)].reshape(2, -1).astype(MATRIX_DTYPE)
    return (pair.T * jnp.array([1, -1], MATRIX_DTYPE)) @ pair


def _minimize_stored(surrogate: Surrogate, matrix: Array, stretch: Any, extent: Extent) -> Proposal:
    """Minimize with H = stretch·matrix, on the smallest leading block that holds all in use."""
    n_lanes, n_classes, n_features = surrogate.coef.shape
    diagonal = jnp.diagonal(matrix).reshape(n_features, n_classes).T.astype(surrogate.coef.dtype)
    surrogate = surrogate.scaled_by(stretch * diagonal)

    def on_leading(size: int) -> Proposal:
        block = matrix[: size * n_classes, : size * n_classes]

        def multiply(v: Array) -> Array:
            image = v.mT.reshape(n_lanes, -1).astype(block.dtype) @ block
            return stretch * image.reshape(v.mT.shape).mT.astype(v.dtype)

        coef, gradient, n_steps = minimize_surrogate(surrogate.leading(size), multiply)
        padding = ((0, 0), (0, 0), (0, n_features - size))
        return Proposal(jnp.pad(coef, padding), jnp.pad(gradient, padding), n_steps)

    n_live = n_features if extent.n_live is None else extent.n_live
    smallest_that_fits = sum((n_live > size for size in extent.sizes[:-1]), jnp.int32(0))
    branches = [functools.partial(on_leading, size) for size in extent.sizes]
    return lax.switch(smallest_that_fits, branches)

"""The matrix of the quadratic surrogate: left implicit, or stored and shared by the lanes."""

import functools
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.tiles import Tiles
from mistjax._jax.batching import batch_any
from mistjax._jax.numerics import reduce_lanes
from mistjax._jax.pytree import PyTree, static
from mistjax._solvers.hessian import MATRIX_DTYPE, build_hessian
from mistjax._solvers.lanes import Lanes
from mistjax._solvers.problem import DataLoss, Point, Problem
from mistjax._solvers.quadratic import Proposal, Surrogate, lanes_first, minimize_surrogate

_SLOW = 0.3  # a step that leaves more than this share of the residual has gained little
_IN_NEED = 2  # after more such steps than this, the first lane gets its own Hessian


class Curvature(PyTree):
    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Proposal]:
        """Return itself brought up to date, and the surrogate's minimizer."""
        raise NotImplementedError

    def learn(
        self, problem: Problem, before: Lanes, proposal: Proposal, trial: Point, after: Lanes
    ) -> Self:
        """Take note of how well the surrogate foretold a step."""
        return self


class ExactCurvature(Curvature):
    """Each lane's own Hessian, through products with the design. It stores nothing."""

    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Proposal]:
        multiply, diagonal = problem.loss.hessian(lanes.point.coef)
        return self, minimize_surrogate(surrogate.scaled_by(diagonal.T), lambda v: multiply(v.T).T)


class FixedCurvature(Curvature):
    """The Hessian of a quadratic loss."""

    matrix: Array
    sizes: tuple[int, ...] = static()  # the inner loop is compiled for these leading blocks

    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Proposal]:
        return self, _minimize_stored(problem, surrogate, self.matrix, 1, self.sizes)


class SharedCurvature(Curvature):
    """One lane's Hessian, stretched to suit each of the others, and rebuilt when it goes stale."""

    matrix: Array
    stretch: Array
    staleness: Array  # how many steps in a row have gained little
    sizes: tuple[int, ...] = static()

    @classmethod
    def unbuilt(cls, shape: tuple[int, ...], dtype: Any, sizes: tuple[int, ...]) -> Self:
        """For coefficients of the given shape."""
        matrix = jnp.zeros((shape[0] * shape[1],) * 2, MATRIX_DTYPE)
        return cls(matrix, jnp.ones(shape[2], dtype), jnp.int32(1), sizes)

    def minimize(
        self, problem: Problem, lanes: Lanes, surrogate: Surrogate
    ) -> tuple[Self, Proposal]:
        assert isinstance(problem.loss, DataLoss)
        loss = problem.loss

        def rebuild() -> tuple[Array, Array]:
            # The middle lane serves all best. The first, which holds up the path, has it in need.
            rank = jnp.cumsum(lanes.running)
            lane = jnp.argmax(rank > jnp.where(self.staleness > _IN_NEED, 0, rank[-1] // 2))
            coef = lax.dynamic_slice_in_dim(lanes.point.coef, lane, 1, axis=-1)
            return build_hessian(loss, coef, self.matrix), self.stretch / self.stretch[lane]

        is_stale = batch_any(self.staleness > 0) & batch_any(lanes.running)
        matrix, stretch = lax.cond(is_stale, rebuild, lambda: (self.matrix, self.stretch))
        proposal = _minimize_stored(problem, surrogate, matrix, lanes_first(stretch), self.sizes)
        return self._replace(matrix=matrix, stretch=stretch), proposal

    def learn(
        self, problem: Problem, before: Lanes, proposal: Proposal, trial: Point, after: Lanes
    ) -> Self:
        move = trial.coef - before.point.coef
        change = trial.gradient - before.point.gradient
        expected = proposal.gradient.T - before.point.gradient - before.damping * move
        expected /= self.stretch
        actual, foretold = reduce_lanes([move * change, move * expected])
        ratio = actual / foretold
        is_informative = jnp.isfinite(ratio) & (actual > 0) & (foretold > 0)
        stretch = jnp.where(is_informative, jnp.clip(ratio, self.stretch / 4, self.stretch * 4), 1)

        matrix = self.matrix
        if not isinstance(getattr(problem.loss, "design", None), Tiles):
            # Where building reads all of X, a BFGS update along the longest step puts it off.
            is_sound = is_informative & (after.objective < before.objective) & (before.damping == 0)
            lane = jnp.argmax(jnp.where(is_sound, foretold, 0))
            gain, loss = (
                jnp.where(is_sound, x * lax.rsqrt(foretold), 0)[..., lane].astype(MATRIX_DTYPE)
                for x in (change / ratio, expected)
            )
            matrix += jnp.stack([gain, -loss]).reshape(2, -1).T @ jnp.stack([gain, loss]).reshape(
                2, -1
            )

        first = jnp.argmax(after.running)
        is_slow = after.running[first] & (after.kkt[first] > _SLOW * before.kkt[first])
        staleness = jnp.where(is_slow, self.staleness + 1, 0)
        # An idle call has built nothing.
        staleness = jnp.where(batch_any(before.running), staleness, self.staleness)
        return self._replace(matrix=matrix, stretch=stretch, staleness=staleness)


def _minimize_stored(
    problem: Problem, surrogate: Surrogate, matrix: Array, stretch: Any, sizes: tuple[int, ...]
) -> Proposal:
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

    design = getattr(problem.loss, "design", None)
    n_live = design.n_live * design.values.shape[1] if isinstance(design, Tiles) else n_features
    smallest_that_fits = sum((n_live > size for size in sizes[:-1]), jnp.int32(0))
    return lax.switch(smallest_that_fits, [functools.partial(on_leading, size) for size in sizes])

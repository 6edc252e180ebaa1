"""Products and solves with a stored Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.tiles import Tiles
from mistjax._families.base import Operator
from mistjax._jax.batching import batch_any, batch_max, vmap_in_groups
from mistjax._jax.loops import switch_on_size, while_loop
from mistjax._jax.numerics import library_settings, one_lane, product
from mistjax._penalties.regularizer import PenaltyHessian
from mistjax._solvers.default import factorization
from mistjax._solvers.default.curvature import Hessian
from mistjax._solvers.default.quadratic import Proposal, Surrogate, lanes_first, minimize_surrogate

_THIN = 1.8  # from this order over the rows, two products with the columns beat one with the matrix


class Factors(NamedTuple):
    """The matrix as Zᵀ(∇²η)Z."""

    tiles: Tiles
    in_rows: Operator


class StoredHessian(Hessian):
    """`matrix`, stretched for each lane. Only its first `n_used` features can move."""

    def __init__(
        self,
        matrix: Array,
        stretch: Array,
        softness: Array,
        *,
        sizes: tuple[int, ...],
        n_used: Array,
        n_free: Array,
        n_classes: int,
        factors: Factors | None,
    ) -> None:
        self.matrix, self.stretch, self.factors = matrix, stretch, factors
        self.sizes, self.n_used = sizes, batch_max(n_used)
        # 1 if each class meets the same matrix.
        self.per_feature = len(matrix) // sizes[-1]
        # By the features that can move, so that padding changes nothing.
        self.most_steps = 200 + 2 * n_free * self.per_feature  # type: ignore[assignment]
        diagonal = stretch * jnp.diagonal(matrix).reshape(sizes[-1], -1, 1)
        diagonal = jnp.broadcast_to(diagonal, (sizes[-1], n_classes, len(stretch)))
        super().__init__(self._multiply, diagonal, softness)

    def _multiply(self, v: Array) -> Array:
        flat = v.reshape(len(self.matrix), -1)

        def on_leading(size: int) -> Array:
            order = size * self.per_feature
            image = product(self.matrix[:order, :order], flat[:order])
            return jnp.pad(image, ((0, len(flat) - order), (0, 0)))

        ends = sorted({self.sizes[0], self.sizes[-1]})
        return self.stretch * switch_on_size(self.n_used, ends, on_leading).reshape(v.shape)

    def minimize(self, surrogate: Surrogate) -> Proposal:
        stretch = lanes_first(self.stretch)

        def on_leading(size: int) -> Proposal:
            multiply = self._narrow_product(size)
            coef, gradient, n_steps = minimize_surrogate(
                surrogate.leading(size), lambda v: stretch * multiply(v).astype(v.dtype)
            )
            padding = ((0, 0), (0, 0), (0, self.sizes[-1] - size))
            return Proposal(jnp.pad(coef, padding), jnp.pad(gradient, padding), n_steps)

        return switch_on_size(self.n_used, self.sizes, on_leading)

    def _narrow_product(self, size: int) -> Operator:
        """For vectors with their lanes first. It is in float32, since it only proposes steps."""
        order = size * self.per_feature
        if self.factors is not None and order > _THIN * self.factors.tiles.shape[0]:
            return _through_rows(self.factors, size)
        block = lax.optimization_barrier(self.matrix[:order, :order].astype(jnp.float32))

        def multiply(v: Array) -> Array:
            ordered = v if self.per_feature == 1 else v.mT
            image = ordered.reshape(-1, order).astype(block.dtype) @ block
            return (
                image.reshape(v.shape) if self.per_feature == 1 else image.reshape(ordered.shape).mT
            )

        return multiply

    def solve(self, penalty: PenaltyHessian, free: Array, b: Array, wanted: Array) -> Array:
        if self.per_feature == 1 and b.shape[1] > 1:
            return super().solve(penalty, free, b, wanted)
        bend = None if penalty.bend is None else penalty.bend / self.stretch
        penalty = penalty._replace(diagonal=penalty.diagonal / self.stretch, bend=bend)
        room = max(1, 2**20 // self.matrix.size)  # factors, where members share the matrix
        solve = vmap_in_groups(_solve_lanes, lambda matrix, *_: None if matrix else room)
        return solve(self.matrix, penalty, free, b / self.stretch, wanted)


def _through_rows(factors: Factors, size: int) -> Operator:
    n = factors.tiles.shape[0]
    columns = factors.tiles.values.reshape(-1, n)[:size]
    columns = lax.optimization_barrier(columns.astype(jnp.float32))

    def multiply(v: Array) -> Array:
        rows = lax.optimization_barrier(v.reshape(-1, size).astype(columns.dtype) @ columns)
        rows = factors.in_rows(rows.reshape(*v.shape[:2], n).T).astype(columns.dtype)
        return lax.optimization_barrier(product(columns, lax.optimization_barrier(rows))).T

    return multiply


@library_settings()
def _solve_lanes(
    matrix: Array, penalty: PenaltyHessian, free: Array, b: Array, wanted: Array
) -> Array:
    def solve_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        lane = jnp.argmax(state[1])
        x = factorization.solve(
            matrix, _penalty_of_lane(penalty, lane), one_lane(free, lane), one_lane(b, lane)
        )
        is_lane = (jnp.arange(len(wanted)) == lane) & state[1]
        return jnp.where(is_lane, x, state[0]), state[1] & ~is_lane

    return while_loop(lambda state: batch_any(state[1]), solve_next, (jnp.zeros_like(b), wanted))[0]


def _penalty_of_lane(penalty: PenaltyHessian, lane: Array) -> PenaltyHessian:
    own = jax.tree.map(lambda x: one_lane(x, lane), penalty._replace(groups=None))
    return own._replace(groups=penalty.groups)

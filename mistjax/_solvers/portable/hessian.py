"""The loss's Hessian as a stored matrix, with the classes of a feature side by side."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any, map_blocks
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import one_lane, product, transposed_product
from mistjax._problem.blockwise import PenaltyHessian
from mistjax._problem.problem import DataLoss, Problem
from mistjax._solvers.portable import factorization
from mistjax._solvers.portable.curvature import Hessian
from mistjax._solvers.shared.lanes import Lanes

_BAND = 32  # columns at a time, of a Hessian that is known only by its products
_SPARE_STEPS, _STEPS_EACH = 200, 2  # of thresholding, that cost about what a factor does


def build_hessian(loss: DataLoss, eta: Array) -> Array:
    """Zᵀ(∇²η)Z at one lane's η, for a loss that is not quadratic."""
    design, likelihood = loss.design, loss.likelihood
    if not likelihood.is_rowwise:
        z = design.whole()
        in_rows = loss.row_hessian(jnp.repeat(eta, min(_BAND, z.shape[1]), axis=-1))[0]
        return transposed_product(z, map_blocks(in_rows, (z[:, None],), _BAND)[:, 0])
    diagonal = loss.row_hessian(eta)[1][..., 0]
    if (coupling := likelihood.coupling(eta)) is None:
        return design.gram(diagonal[:, 0])
    # Σᵢ zᵢzᵢᵀ ⊗ (diag(dᵢ + cᵢ²) − cᵢcᵢᵀ)
    z, coupling = design.whole(), coupling[..., 0]
    own = transposed_product(z, z[:, :, None] * (diagonal + coupling**2)[:, None])
    blocks = own[:, None] * jnp.eye(eta.shape[1], dtype=own.dtype)[:, None]
    shared = (z[:, :, None] * coupling[:, None]).reshape(len(z), -1)
    return blocks.reshape(shared.shape[1], -1) - transposed_product(shared, shared)


class StoredHessian(Hessian):
    """`matrix`, stretched for each lane. A quadratic loss has one that serves every class."""

    def __init__(
        self, problem: Problem, matrix: Array, stretch: Array, inverse_norm: Array, lanes: Lanes
    ) -> None:
        self.matrix, self.stretch, shape = matrix, stretch, lanes.point.coef.shape
        self.most_steps = _SPARE_STEPS + _STEPS_EACH * len(matrix)
        diagonal = jnp.broadcast_to(stretch * jnp.diagonal(matrix).reshape(shape[0], -1, 1), shape)
        super().__init__(problem, functools.partial(self._times, matrix), diagonal, inverse_norm)
        self.roughly = functools.partial(self._times, matrix.astype(jnp.float32))

    def _times(self, matrix: Array, v: Array) -> Array:
        image = product(matrix, v.reshape(len(matrix), -1).astype(matrix.dtype))
        return self.stretch * image.reshape(v.shape).astype(v.dtype)

    def solve(self, penalty: PenaltyHessian, free: Array, b: Array, wanted: Array) -> Array:
        if len(self.matrix) < b[..., 0].size:
            return super().solve(penalty, free, b, wanted)

        def solve_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
            lane = jnp.argmax(state[1])
            arrays = penalty._replace(groups=None), free, b, self.stretch
            own, is_free, force, stretch = jax.tree.map(lambda x: one_lane(x, lane), arrays)
            own = own._replace(groups=penalty.groups)
            x = factorization.solve(stretch * self.matrix, own, is_free, force)
            is_lane = (jnp.arange(len(wanted)) == lane) & state[1]
            return jnp.where(is_lane, x, state[0]), state[1] & ~is_lane

        first = jnp.zeros_like(b), wanted
        return while_loop(lambda state: batch_any(state[1]), solve_next, first)[0]

"""The loss's Hessian as a stored matrix."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.tiles import Tiles
from mistjax._jax.numerics import product
from mistjax._solvers.problem import DataLoss

# The matrix only proposes steps. The loss judges them in full precision.
MATRIX_DTYPE = jnp.float32


def build_hessian(loss: DataLoss, coef: Array, matrix: Array, n_kept: Array | int = 0) -> Array:
    """Zᵀ(∇²η)Z at one lane's `coef`, written over `matrix`.

    On a working set it comes from Hessian-vector products, for any family, and the
    entries among the first `n_kept` tiles are left as they are.
    """
    columns, in_rows = loss.design, loss.row_hessian(coef)
    if not isinstance(columns, Tiles):
        return columns.gram(loss.row_curvature(in_rows, coef)[:, 0, 0], MATRIX_DTYPE)
    n_classes, (_, width, n) = coef.shape[1], columns.values.shape
    side = width * n_classes

    def fill_band(i: Array, matrix: Array) -> Array:
        one_class = jnp.eye(n_classes, dtype=coef.dtype)[None, :, None, :, None]
        directions = columns.values[i][:, None, :, None, None] * one_class
        images = jax.vmap(in_rows)(directions.reshape(side, n, n_classes, 1))[..., 0]
        images = lax.optimization_barrier(jnp.moveaxis(images.astype(MATRIX_DTYPE), 0, -1))

        def fill_block(j: Array, matrix: Array) -> Array:
            block = product(columns.values[j].astype(MATRIX_DTYPE), images).reshape(side, side)
            matrix = lax.dynamic_update_slice(matrix, block, (j * side, i * side))
            return lax.dynamic_update_slice(matrix, block.T, (i * side, j * side))

        return lax.fori_loop(jnp.zeros_like(i), i + 1, fill_block, matrix)

    return lax.fori_loop(n_kept, columns.n_live, fill_band, matrix)

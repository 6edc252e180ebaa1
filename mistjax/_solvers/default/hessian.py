"""Building the loss's Hessian as a stored matrix, with the classes of a feature side by side."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.tiles import Tiles
from mistjax._families.base import Operator
from mistjax._jax.loops import fori_loop
from mistjax._jax.numerics import product
from mistjax._solvers.shared.problem import DataLoss


def build_hessian(loss: DataLoss, eta: Array, matrix: Array, n_kept: Array | int = 0) -> Array:
    """Zᵀ(∇²η)Z at one lane's η. A quadratic loss has one matrix, which serves every class.

    On a working set it is written over `matrix`, but for the entries among the first `n_kept` tiles.
    """
    design, likelihood = loss.design, loss.likelihood
    eta = eta[:, :1] if loss.is_quadratic else eta
    in_rows, diagonal = loss.row_hessian(eta)
    if isinstance(design, Tiles):
        return _on_tiles(design, in_rows, eta.shape[1], matrix, n_kept)
    if not likelihood.is_rowwise:
        columns = lax.optimization_barrier(design.columns(jnp.arange(design.shape[1])))
        return product(columns, _images(in_rows, columns, 1))[:, 0]
    if (coupling := likelihood.coupling(eta)) is None:
        return design.gram(diagonal[:, 0, 0])
    return design.coupled_gram((diagonal + coupling**2)[..., 0], coupling[..., 0])


def _on_tiles(
    tiles: Tiles, in_rows: Operator, n_classes: int, matrix: Array, n_kept: Array | int
) -> Array:
    side = tiles.values.shape[1] * n_classes

    def fill_band(i: Array, matrix: Array) -> Array:
        images = _images(in_rows, tiles.values[i], n_classes)

        def fill_block(j: Array, matrix: Array) -> Array:
            block = product(tiles.values[j], images).reshape(side, side)
            matrix = lax.dynamic_update_slice(matrix, block, (j * side, i * side))
            return lax.dynamic_update_slice(matrix, block.T, (i * side, j * side))

        return fori_loop(jnp.zeros_like(i), i + 1, fill_block, matrix)

    return fori_loop(n_kept, tiles.n_live, fill_band, matrix)


def _images(in_rows: Operator, columns: Array, n_classes: int) -> Array:
    """The Hessian in η times each column in each class, as (rows, classes, columns × classes)."""
    width, n = columns.shape
    one_class = jnp.eye(n_classes, dtype=columns.dtype)[None, :, None, :]
    directions = (columns.T[:, None, :, None] * one_class).reshape(
        n, n_classes, 1, width * n_classes
    )
    return lax.optimization_barrier(jax.vmap(in_rows, -1, -1)(directions)[:, :, 0])

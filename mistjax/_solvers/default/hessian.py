"""Building the loss's Hessian as a stored matrix, with the classes of a feature side by side."""

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.tiles import Tiles
from mistjax._families.base import Operator
from mistjax._jax.batching import map_blocks
from mistjax._jax.loops import fori_loop
from mistjax._jax.numerics import product
from mistjax._solvers.shared.problem import DataLoss

_BAND = 16  # columns at a time


def build_hessian(loss: DataLoss, eta: Array, matrix: Array, n_kept: Array | int = 0) -> Array:
    """Zᵀ(∇²η)Z at one lane's η. A quadratic loss has one matrix, which serves every class.

    On a working set it is written over `matrix`, but for the entries among the first `n_kept` tiles.
    """
    design, likelihood = loss.design, loss.likelihood
    eta = eta[:, :1] if loss.is_quadratic else eta
    if isinstance(design, Tiles):
        return _on_tiles(design, _for_columns(loss, eta, design.values.shape[1]), matrix, n_kept)
    if not likelihood.is_rowwise:
        columns = lax.optimization_barrier(design.columns(jnp.arange(design.shape[1])))
        images = _for_columns(loss, eta, min(_BAND, len(columns)))
        return map_blocks(lambda band: product(columns, images(band.T))[:, 0], (columns.T,), _BAND)
    diagonal = loss.row_hessian(eta)[1]
    if (coupling := likelihood.coupling(eta)) is None:
        return design.gram(diagonal[:, 0, 0])
    return design.coupled_gram((diagonal + coupling**2)[..., 0], coupling[..., 0])


def _on_tiles(tiles: Tiles, images_of: Operator, matrix: Array, n_kept: Array | int) -> Array:
    side = len(matrix) // len(tiles.values)

    def fill_band(i: Array, matrix: Array) -> Array:
        images = images_of(tiles.values[i])

        def fill_block(j: Array, matrix: Array) -> Array:
            block = product(tiles.values[j], images).reshape(side, side)
            matrix = lax.dynamic_update_slice(matrix, block, (j * side, i * side))
            return lax.dynamic_update_slice(matrix, block.T, (i * side, j * side))

        return fori_loop(jnp.zeros_like(i), i + 1, fill_block, matrix)

    return fori_loop(n_kept, tiles.n_live, fill_band, matrix)


def _for_columns(loss: DataLoss, eta: Array, width: int) -> Operator:
    """The Hessian in η times `width` columns in each class, as (rows, classes, columns × classes)."""
    n_classes = eta.shape[1]
    if loss.likelihood.is_rowwise:
        in_rows = loss.row_hessian(eta)[0]
    else:  # a lane for each column, since `vmap` would turn its scatters the slow way round
        in_rows = loss.row_hessian(jnp.broadcast_to(eta, (*eta.shape[:2], width * n_classes)))[0]

    def images(columns: Array) -> Array:
        one_class = jnp.eye(n_classes, dtype=columns.dtype)[None, :, None, :]
        directions = (columns.T[:, None, :, None] * one_class).reshape(len(eta), n_classes, -1)
        return lax.optimization_barrier(in_rows(directions))

    return images

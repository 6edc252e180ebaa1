"""A dense working set, whose cost follows how full it is and not its capacity."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.standardized import Standardized
from mistjax._jax.loops import fori_loop
from mistjax._jax.numerics import product, transposed_product
from mistjax._jax.pytree import PyTree


class Tiles(PyTree):
    """Standardized columns, stored as rows in tiles of equal width. Later tiles are not read."""

    values: Array  # (tiles, width, rows)
    n_live: Array

    @classmethod
    def empty(cls, n_rows: int, capacity: int, width: int, dtype: Any) -> "Tiles":
        return cls(jnp.zeros((capacity // width, width, n_rows), dtype), jnp.int32(0))

    @property
    def shape(self) -> tuple[int, int]:
        n_tiles, width, n = self.values.shape
        return n, n_tiles * width

    def filled(
        self, design: Standardized, features: Array, n_kept: Array, n_live: Array
    ) -> "Tiles":
        """With the given columns of `design` in the tiles from `n_kept` up to `n_live`."""
        tiled = features.reshape(self.values.shape[:2])

        def fill(tile: Array, values: Array) -> Array:
            return lax.dynamic_update_index_in_dim(values, design.columns(tiled[tile]), tile, 0)

        return Tiles(fori_loop(n_kept, n_live, fill, self.values), n_live)

    def matvec(self, coef: Array) -> Array:
        tiled = coef.reshape(*self.values.shape[:2], *coef.shape[1:])

        def add(tile: Array, out: Array) -> Array:
            return out + transposed_product(self.values[tile], tiled[tile])

        zeros = jnp.zeros((self.shape[0], *coef.shape[1:]), coef.dtype)
        return fori_loop(0, self.n_live, add, zeros)

    def rmatvec(self, rows: Array) -> Array:
        def fill(tile: Array, out: Array) -> Array:
            return lax.dynamic_update_index_in_dim(out, product(self.values[tile], rows), tile, 0)

        zeros = jnp.zeros((*self.values.shape[:2], *rows.shape[1:]), rows.dtype)
        return fori_loop(0, self.n_live, fill, zeros).reshape(-1, *rows.shape[1:])

    def weighted_squares(self, weights: Array) -> Array:
        return self._replace(values=self.values**2).rmatvec(weights)

    def rough_squares(self, weights: Array) -> Array:
        """Roughly Σᵢ weightᵢ zᵢⱼ² for each column: standardized columns are all alike."""
        return jnp.broadcast_to(weights.sum(axis=0), (self.shape[1], *weights.shape[1:]))

"""A dense matrix, on one device or sharded by rows."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.numerics import library_settings, product, transposed_product
from mistjax._jax.pytree import PyTree


class Dense(PyTree):
    """The columns of `values`, and one of zeros that standardizing turns into the intercept's."""

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1] + 1

    @property
    def n_stored(self) -> int:
        return self.values.size

    def matvec(self, coef: Array) -> Array:
        return product(self.values, coef[:-1])

    def rmatvec(self, rows: Array) -> Array:
        out = transposed_product(self.values, rows)
        return jnp.concatenate([out, jnp.zeros_like(out[:1])])

    def columns(self, features: Array) -> Array:
        """The given columns, as rows."""
        is_stored = (features < self.values.shape[1])[:, None]
        return jnp.where(is_stored, self.values.at[:, features].get(mode="clip").T, 0)

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """The weighted mean and variance of each stored column. A constant has variance ≤ 0."""
        mean = transposed_product(self.values, weights)
        return mean, _variance(self.values, weights, mean)

    def gram(self, weights: Array, center: Array, factor: Array, dtype: Any) -> Array:
        """ZᵀWZ for Z = (X − center)·factor, multiplying only the blocks on or below the diagonal."""
        p = self.values.shape[1]
        n_spans = max(1, min(4, p // 100))
        width = 16 * math.ceil(p / n_spans / 16)  # whole vector registers
        spans = [slice(first, min(first + width, p)) for first in range(0, p, width)]

        def lower_blocks(values: Array, weights: Array) -> tuple[list[list[Array]], Array]:
            root = jnp.sqrt(weights)
            # The barriers keep arithmetic, transposes and products apart: fused, they are slow.
            parts = [
                lax.optimization_barrier(
                    (root[:, None] * (values[:, span] - center[span]) * factor[span]).astype(dtype)
                )
                for span in spans
            ]
            lefts = [lax.optimization_barrier(part.T) for part in parts]
            blocks = [[left @ part for part in parts[: i + 1]] for i, left in enumerate(lefts)]
            return blocks, jnp.concatenate([left @ root.astype(dtype) for left in lefts])

        blocks, sums = _sum_over_rows(lower_blocks, self.values, weights, 1000)
        for i, row in enumerate(blocks):
            row += [below[i].T for below in blocks[i + 1 :]]
        gram = jnp.block(blocks)
        return jnp.block([[gram, sums[:, None]], [sums, weights.sum().astype(dtype)]])


@jax.custom_jvp
def _variance(values: Array, weights: Array, mean: Array) -> Array:
    # Centring a near-constant column on one of its own entries makes a constant exactly 0.
    entry = values[jnp.argmax(weights)] if jax.device_count() == 1 else _heaviest(values, weights)
    center = jnp.where(jnp.abs(mean - entry) <= 0.01 * jnp.abs(entry), entry, mean)
    n, p = values.shape

    def squares(values: Array, weights: Array) -> Array:
        return weights @ (values - center) ** 2

    total = _sum_over_rows(squares, values, weights, max(1, min(n // 8, 2**17 // p)))
    return total - (mean - center) ** 2


def _heaviest(values: Array, weights: Array) -> Array:
    """The row of largest weight, as a product: indexing would gather a sharded matrix."""
    is_chosen = jnp.arange(len(weights)) == jnp.argmax(weights)
    return is_chosen.astype(values.dtype) @ values


@_variance.defjvp
@library_settings()
def _variance_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Reversing the loop over rows would add a whole matrix for each turn.
    _, tangent = jax.jvp(lambda x, w, mean: w @ (x - mean) ** 2, primals, tangents)
    return _variance(*primals), tangent


def _sum_over_rows(
    function: Callable[[Array, Array], Any], values: Array, weights: Array, most: int
) -> Any:
    """Sum a function that is linear in the weights over runs of rows that stay in cache."""
    n = len(values)
    if n <= most or jax.device_count() > 1 or jax.default_backend() != "cpu":
        return function(values, weights)  # slicing rows would gather a sharded matrix
    n_runs = -(-n // most)
    length = -(-n // n_runs)

    def add_run(run: Array, total: Any) -> Any:
        first = jnp.minimum(run * length, n - length)
        is_new = first + jnp.arange(length) >= run * length
        run_weights = jnp.where(is_new, lax.dynamic_slice_in_dim(weights, first, length), 0)
        part = function(lax.dynamic_slice_in_dim(values, first, length), run_weights)
        return jax.tree.map(jnp.add, total, part)

    shapes = jax.eval_shape(function, values[:length], weights[:length])
    return lax.fori_loop(0, n_runs, add_run, jax.tree.map(jnp.zeros_like, shapes))

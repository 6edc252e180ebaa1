"""A dense matrix, on one device or sharded by rows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.gram import lower_blocks, spans, symmetric
from mistjax._jax.loops import fori_loop
from mistjax._jax.numerics import library_settings, product, reduce_together, transposed_product
from mistjax._jax.pytree import PyTree, static

_GRAM_ROWS = 1024  # taken at a time, so that they stay in cache


class Dense(PyTree):
    """The columns of X, and last one of zeros that standardizing turns into the intercept's."""

    values: Array
    is_padded: bool = static(default=False)  # whether `values` holds that last column

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1] + (not self.is_padded)

    @property
    def n_stored(self) -> int:
        return self.values.size

    def matvec(self, coef: Array) -> Array:
        return product(self.values, coef[: self.values.shape[1]])

    def rmatvec(self, rows: Array) -> Array:
        return self._with_last(transposed_product(self.values, rows))

    def columns(self, features: Array) -> Array:
        """The given columns, as rows."""
        is_stored = (features < self.values.shape[1])[:, None]
        return jnp.where(is_stored, self.values.at[:, features].get(mode="clip").T, 0)

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """The weighted mean and variance of each column. A constant has variance ≤ 0."""
        mean = transposed_product(self.values, weights)
        return self._with_last(mean), self._with_last(_variance(self.values, weights, mean))

    def sum_over_rows(
        self, function: Callable[[Array, Any], Any], weights: Any, most: int = _GRAM_ROWS
    ) -> Any:
        """Σ function(rows, their weights) over runs of rows, for a function that is 0 at weight 0."""

        def on_run(values: Array, weights: Any) -> Any:
            return function(self._with_last(values.T).T, weights)

        return _sum_over_rows(on_run, self.values, weights, most)

    def gram(self, weights: Array, center: Array, factor: Array) -> Array:
        """ZᵀWZ for Z = (X − center)·factor."""

        def products(values: Array, root: Array) -> list[list[Array]]:
            parts = [
                root[:, None] * (values[:, span] - center[span]) * factor[span]
                for span in spans(self.shape[1])
            ]
            return lower_blocks(parts)

        return symmetric(self.sum_over_rows(products, jnp.sqrt(weights)))

    def _with_last(self, by_column: Array) -> Array:
        if self.is_padded:
            return by_column
        return jnp.pad(by_column, [(0, 1)] + [(0, 0)] * (by_column.ndim - 1))


class DenseByColumn(Dense):
    """With Xᵀ for its `values`, which is faster to gather from and to multiply with residuals.

    Only a plain call has it, so it is always padded, and never sharded or differentiated.
    """

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[0]

    def matvec(self, coef: Array) -> Array:
        return transposed_product(self.values, coef)

    def rmatvec(self, rows: Array) -> Array:
        return product(self.values, rows)

    def columns(self, features: Array) -> Array:
        return self.values.at[features].get(mode="clip")  # the last is zeros

    def moments(self, weights: Array) -> tuple[Array, Array]:
        mean = self.values @ weights
        center = _center(mean, self.values[:, jnp.argmax(weights)])

        def sums(values: Array, weights: Array) -> Sequence[Array]:
            deviations = values.T - center[:, None]
            return reduce_together([weights * deviations, weights * deviations**2], [], (1,))

        rest, squares = self.sum_over_rows(sums, weights, 4096)  # one long sum would lose digits
        return mean, squares - rest**2

    def sum_over_rows(
        self, function: Callable[[Array, Any], Any], weights: Any, most: int = _GRAM_ROWS
    ) -> Any:
        return _sum_over_rows(function, self.values, weights, most, axis=1)


def _center(mean: Array, entry: Array) -> Array:
    """Centring a near-constant column on one of its own entries makes a constant exactly 0."""
    return jnp.where(jnp.abs(mean - entry) <= 0.01 * jnp.abs(entry), entry, mean)


@jax.custom_jvp
def _variance(values: Array, weights: Array, mean: Array) -> Array:
    entry = values[jnp.argmax(weights)] if jax.device_count() == 1 else _heaviest(values, weights)
    center = _center(mean, entry)
    n, p = values.shape

    def squares(values: Array, weights: Array) -> Array:
        return weights @ (values - center) ** 2

    total = _sum_over_rows(squares, values, weights, max(1, 2**17 // p, n // 4096))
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
    function: Callable[[Array, Any], Any], values: Array, weights: Any, most: int, axis: int = 0
) -> Any:
    """The rows lie along `axis` of `values`, and along the first of what `function` gets."""
    n = values.shape[axis]
    if n <= most or jax.device_count() > 1 or jax.default_backend() != "cpu":
        # Slicing rows would gather a sharded matrix.
        return function(values.swapaxes(0, axis), weights)
    n_runs = -(-n // most)
    length = -(-n // n_runs)

    def part(run: Array | int) -> Any:
        first = jnp.minimum(run * length, n - length)
        is_new = first + jnp.arange(length) >= run * length

        def new_rows(x: Array) -> Array:
            return jnp.where(is_new, lax.dynamic_slice_in_dim(x, first, length).T, 0).T

        rows = lax.dynamic_slice_in_dim(values, first, length, axis).swapaxes(0, axis)
        return function(rows, jax.tree.map(new_rows, weights))

    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(part, 0))
    return fori_loop(0, n_runs, lambda run, total: jax.tree.map(jnp.add, total, part(run)), zeros)

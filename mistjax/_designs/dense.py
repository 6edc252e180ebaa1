"""A dense matrix, on one device or sharded by rows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._jax.arrays import has_jax_array
from mistjax._jax.host import constant
from mistjax._jax.numerics import product, transposed_product
from mistjax._jax.pytree import PyTree, static

_ALIGNMENT = 64  # bytes; JAX takes over a host buffer so aligned, and copies any other


class Dense(PyTree):
    """The columns of X, and last one of zeros that standardizing turns into the intercept's."""

    values: Array
    is_gathered: bool = static(default=False)  # then `values` holds all the columns that it has

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1] + (not self.is_gathered)

    @property
    def size(self) -> int:
        return self.values.size

    def matvec(self, coef: Array) -> Array:
        return product(self.values, coef[: self.values.shape[1]])

    def rmatvec(self, rows: Array) -> Array:
        return self._with_last(transposed_product(self.values, rows))

    def squared(self) -> "Dense":
        return self._replace(values=self.values**2)

    def take(self, features: Array) -> "Dense":
        return Dense(self.values.at[:, features].get(mode="fill", fill_value=0), is_gathered=True)

    def whole(self) -> Array:
        return self._with_last(self.values, axis=1)

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """The weighted mean and variance of each column. A constant has variance ≤ 0."""
        # The row of largest weight, as a product: indexing would gather a sharded matrix.
        is_heaviest = jnp.arange(len(weights)) == jnp.argmax(weights)
        mean, entry = weights @ self.values, is_heaviest.astype(weights.dtype) @ self.values
        # Centring a near-constant column on one of its own entries makes a constant exactly 0.
        center = constant(jnp.where(jnp.abs(mean - entry) <= 0.01 * jnp.abs(entry), entry, mean))
        variance = (weights[:, None] * (self.values - center) ** 2).sum(axis=0)
        return self._with_last(mean), self._with_last(variance - (mean - center) ** 2)

    def _with_last(self, x: Array, axis: int = 0) -> Array:
        return jnp.pad(x, [(0, int(i == axis and not self.is_gathered)) for i in range(x.ndim)])


def shifted(X: Any, origin: Any) -> Any:
    """X − origin in the dtype of `origin`. On the host it is narrowed only afterwards."""
    if has_jax_array(X, origin):
        return X.astype(origin.dtype) - origin[None]
    size = X.size * origin.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    out = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(origin.dtype).reshape(X.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.subtract(X, origin, out=out, casting="same_kind")

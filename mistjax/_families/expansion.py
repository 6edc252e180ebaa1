"""A likelihood's second-order expansion, on which the one-step estimator is built."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Likelihood


class Expansion(Likelihood):
    exact: Likelihood
    center: Array  # η, of shape (rows, classes, 1)

    def __call__(self, eta: Array) -> Array:
        center, move = jnp.broadcast_to(self.center, eta.shape), eta - self.center

        def value_and_slope(at: Array) -> tuple[Array, Array]:
            return jax.jvp(self.exact, (at,), (move,))

        (value, slope), (_, bend) = jax.jvp(value_and_slope, (center,), (move,))
        return value + slope + bend / 2

    def curvature(self, eta: Array) -> Array:
        return jnp.broadcast_to(self.exact.curvature(self.center), eta.shape)

    def coupling(self, eta: Array) -> Array | None:
        return self.exact.coupling(jnp.broadcast_to(self.center, eta.shape))

    def serial(self) -> Self:
        return self._replace(exact=self.exact.serial())

    @property
    def is_rowwise(self) -> bool:  # type: ignore[override]
        return self.exact.is_rowwise

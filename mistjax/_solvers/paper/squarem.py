"""SQUAREM, around any MM map: two plain updates, then one from an extrapolated point."""

import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import reduce_lanes
from mistjax._jax.pytree import PyTree

_GROWTH, _LONGEST = 4, 1e6  # of the bound, which begins at the first


class Squarem(PyTree):
    """The cycle's first two iterates, and a bound on the step length that adapts."""

    older: Array
    old: Array
    bound: Array

    @classmethod
    def start(cls, coef: Array) -> "Squarem":
        return cls(coef, coef, jnp.full(coef.shape[-1], _GROWTH, coef.dtype))

    def extrapolate(self, coef: Array) -> tuple[Array, Array]:
        """θ − 2γr + γ²v with γ = −‖r‖/‖v‖, and whether γ met its bound. γ = −1 gives `coef`."""
        r = self.old - self.older
        v = coef - self.old - r
        r_squared, v_squared = reduce_lanes([r * r, v * v])
        ratio = jnp.sqrt(r_squared / jnp.where(v_squared > 0, v_squared, jnp.inf))
        length = jnp.where(v_squared > 0, jnp.clip(ratio, 1, self.bound), self.bound)
        return self.older + 2 * length * r + length**2 * v, length == self.bound

    def record(self, coef: Array, met_bound: Array, was_refused: Array) -> "Squarem":
        changed = jnp.where(was_refused, self.bound / _GROWTH, self.bound * _GROWTH)
        bound = jnp.where(met_bound, changed, self.bound)
        return Squarem(self.old, coef, jnp.clip(bound, _GROWTH, _LONGEST))

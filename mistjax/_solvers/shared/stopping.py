"""When a fit is good enough. Residuals here are in the units of `kkt`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import epsilon, is_narrow
from mistjax._jax.pytree import PyTree

# What the default stop aims at, as shares of λ and of the largest coefficient. Both are half of
# the 0.1% that it promises, since the second is judged by an estimate.
SHARE_OF_LAM = SHARE_OF_COEF = 5e-4
POLISHED = 1e-9  # the share of the largest coefficient, where more digits are cheap or expected
DEEP = 6  # the reach from which a coefficient may be running away


def default_tol(dtype: Any) -> float:
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-4


class Stopping(PyTree):
    """A fit aims at `goal` and `accuracy`. If rounding halts it first, it may still `suffice`."""

    tol: Array
    max_iter: Array
    is_default: Array  # whether the caller left `tol` open
    is_polished: Array
    scale: Array  # the largest gradient of the null model, which divides the residual
    lam_unit: Array  # λ times this is in the units of `kkt`
    curvature: Array  # the null model's, along a standardized column
    null_loss: Array
    perfect_loss: Array
    separation_loss: Array  # a lower loss proves that the data are separated

    @classmethod
    def by_residual(cls, tol: Array, max_iter: Array, scale: Array, null_loss: Array) -> "Stopping":
        """For a loss of which nothing more is known. A negative `tol` asks for the default."""
        tol, no, one = (
            jnp.where(tol < 0, default_tol(tol.dtype), tol),
            jnp.bool_(False),
            jnp.ones_like(scale),
        )
        lowest = null_loss - jnp.maximum(jnp.abs(null_loss), epsilon(scale) * scale)
        return cls(tol, max_iter, no, no, scale, one, one, null_loss, lowest, -jnp.inf * one)

    @property
    def near_perfect_loss(self) -> Array:
        """1% of the null deviance."""
        is_known = self.null_loss > self.perfect_loss
        return jnp.where(is_known, self.perfect_loss + self.room / 100, -jnp.inf)

    @property
    def room(self) -> Array:
        """How far the loss can fall, or a first feature's gain if the family does not know."""
        room = self.null_loss - self.perfect_loss
        return jnp.where(room > 0, room, self.scale**2 / self.curvature)

    def goal(self, lam: Array) -> Array:
        return self._share_of(lam, SHARE_OF_LAM, self.floor)

    def accuracy(self, lam: Array, is_flat: Array, reach: Array | None) -> Array:
        """How near the solution to come, as a share of the largest coefficient.

        A small residual is no proof where a coefficient is free to run away, whatever `tol` is.
        """
        is_polished = self.is_polished | (lam == 0)
        share = jnp.where(is_polished, max(POLISHED, 100 * epsilon(lam)), SHARE_OF_COEF)
        share = jnp.where(self.is_default, share, jnp.inf).astype(lam.dtype)
        if reach is None:
            return share
        for_flat = jnp.where(reach > DEEP, max(1e-7, 100 * epsilon(lam)), SHARE_OF_COEF)
        return jnp.where(is_flat, jnp.minimum(share, for_flat.astype(lam.dtype)), share)

    def suffices(self, lam: Array, kkt: Array, error: Any) -> Array:
        """For a fit at `error` from the solution, as a share of the largest coefficient."""
        if is_narrow(lam):  # a computed residual is itself uncertain by the floor
            is_small, is_near = (
                kkt <= self._share_of(lam, 0.1, 0.0, margin=self.floor),
                ~jnp.isfinite(error) | (error <= 0.02),
            )
        else:
            is_small, is_near = kkt <= self._share_of(lam, 2 * SHARE_OF_LAM, 1e-13), error <= 1e-3
        is_near |= kkt <= (
            self.floor / 8 if is_narrow(lam) else 1e-12
        )  # as where no solution is unique
        return is_small & (is_near | ~self.is_default)

    def coef_size(self, largest: Array) -> Array:
        """What errors are measured against: the largest coefficient, unless it is almost 0."""
        return jnp.maximum(
            largest, (1e-2 if is_narrow(largest) else 1e-4) * self.scale / self.curvature
        )

    @property
    def floor(self) -> float:
        """About the least residual that rounding allows."""
        return (4 if is_narrow(self.tol) else 64) * epsilon(self.tol)

    @property
    def negligible_gain(self) -> Array:
        """A change of the loss below which it has stopped changing."""
        return max(1e-12, 2 * epsilon(self.tol)) * self.room

    def _share_of(self, lam: Array, share: float, least: float, margin: float = 0.0) -> Array:
        bound = jnp.clip(share * lam * self.lam_unit - margin, least or -1, self.tol)
        return jnp.where(self.is_default & (lam > 0), bound, self.tol)

"""When a fit is good enough. Residuals are in the units of `kkt`.

The kernel checks this at every step, so it has a twin in `stopping.h`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mistjax._jax.numerics import epsilon, is_narrow
from mistjax._jax.pytree import PyTree

# The default stop promises this share of λ and of the largest coefficient. It aims at half of it,
# since the second is judged by an estimate.
_PROMISED, _AIMED = 1e-3, 5e-4
_ACCEPTED_IN_FLOAT32 = 0.1, 0.02  # the two shares, where rounding allows no more
_POLISHED = 1e-9  # the share of the largest coefficient, where more digits are cheap or expected
RUNAWAY_ETA, _ALONG_RUNAWAY = 6, 1e-7  # from this |η| a coefficient may run away; that share then
_ROUNDINGS = 100  # no accuracy is asked within so many
_LEAST_ASKED, _EXACT = 1e-13, 1e-12  # residuals in float64; the second proves any accuracy
_NEAR_PERFECT = 0.01  # of the null deviance
_NEGLIGIBLE = 1e-12  # of the same
# For float64 and float32:
_TOL = 1e-6, 1e-4
_FLOOR = 64, 4  # roundings
_LEAST_COEF = 1e-4, 1e-2  # of the first feature's step, below which a coefficient is almost 0


def default_tol(dtype: DTypeLike) -> float:
    return _TOL[jnp.finfo(dtype).bits < 64]


class Accuracy(NamedTuple):
    """What a solver knows of a point, beside its residual."""

    error: Array | float  # of the coefficients, as a share of the largest
    # If they are not standardized, the scales of the largest residual and of the largest column:
    unit: Array | float = 1.0
    largest_unit: Array | float = 1.0


class Stopping(PyTree):
    """A fit aims at `goal` and `accuracy`. If rounding halts it first, it may still `suffice`."""

    tol: Array
    max_iter: Array
    is_default: Array  # whether the caller left `tol` open
    is_polished: Array
    scale: Array  # the largest gradient of the null model, which divides the residual
    kkt_per_lam: Array  # λ times this is in the units of `kkt`
    curvature: Array  # the null model's, along a standardized column
    null_loss: Array
    perfect_loss: Array
    separation_loss: Array  # a lower loss proves that the data are separated
    diagonal: Array | None = None  # the Hessian's, for parameters that are not standardized

    @classmethod
    def of_any_loss(cls, tol: Array, max_iter: Array, null_loss: Array) -> "Stopping":
        """Yet to be calibrated. A negative `tol` asks for the default."""
        is_default, no, one = tol < 0, jnp.bool_(False), jnp.ones_like(tol)
        tol = jnp.where(is_default, default_tol(tol.dtype), tol)
        lowest = null_loss - jnp.abs(null_loss)
        return cls(tol, max_iter, is_default, no, one, one, one, null_loss, lowest, -jnp.inf * one)

    @property
    def near_perfect_loss(self) -> Array:
        is_known = self.null_loss > self.perfect_loss
        return jnp.where(is_known, self.perfect_loss + _NEAR_PERFECT * self.room, -jnp.inf)

    @property
    def room(self) -> Array:
        """How far the loss can fall, or a first feature's gain if the family does not know."""
        room = self.null_loss - self.perfect_loss
        return jnp.where(room > 0, room, self.scale**2 / self.curvature)

    def goal(self, lam: Array) -> Array:
        return self._share_of(lam, _AIMED, self.floor)

    def accuracy(self, lam: Array, is_flat: Array, max_eta: Array | None) -> Array:
        """How near the solution to come, as a share of the largest coefficient.

        A small residual is no proof where a coefficient is free to run away, whatever `tol` is.
        """
        is_polished = self.is_polished | (lam == 0)
        share = jnp.where(is_polished, max(_POLISHED, _ROUNDINGS * epsilon(lam)), _AIMED)
        share = jnp.where(self.is_default, share, jnp.inf).astype(lam.dtype)
        if max_eta is None:
            return share
        along_runaway = max(_ALONG_RUNAWAY, _ROUNDINGS * epsilon(lam))
        for_flat = jnp.where(max_eta > RUNAWAY_ETA, along_runaway, _AIMED)
        return jnp.where(is_flat, jnp.minimum(share, for_flat.astype(lam.dtype)), share)

    def suffices(self, lam: Array, kkt: Array, accuracy: Accuracy) -> Array:
        error, lam = accuracy.error, lam * accuracy.unit
        if is_narrow(lam):  # a computed residual is itself uncertain by the floor
            of_lam, of_coef = _ACCEPTED_IN_FLOAT32
            margin = self.floor * accuracy.unit / accuracy.largest_unit
            is_small = kkt <= self._share_of(lam, of_lam, 0.0, margin)
            is_near = ~jnp.isfinite(error) | (error <= of_coef) | (kkt <= epsilon(lam) / 2)
        else:
            is_small = kkt <= self._share_of(lam, _PROMISED, _LEAST_ASKED)
            is_near = (error <= _PROMISED) | (kkt <= _EXACT)  # as where no solution is unique
        return is_small & (is_near | ~self.is_default)

    def coef_size(self, largest: Array) -> Array:
        """What errors are measured against: the largest coefficient, unless it is almost 0."""
        return jnp.maximum(largest, _LEAST_COEF[is_narrow(largest)] * self.scale / self.curvature)

    @property
    def floor(self) -> float:
        """About the least residual that rounding allows."""
        return _FLOOR[is_narrow(self.tol)] * epsilon(self.tol)

    @property
    def negligible_gain(self) -> Array:
        """A change of the loss below which it has stopped changing."""
        return max(_NEGLIGIBLE, 2 * epsilon(self.tol)) * self.room

    def _share_of(
        self, lam: Array, share: float, least: float, margin: Array | float = 0.0
    ) -> Array:
        bound = jnp.clip(share * lam * self.kkt_per_lam - margin, least or -1, self.tol)
        return jnp.where(self.is_default & (lam > 0), bound, self.tol)

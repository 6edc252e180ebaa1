"""Quantile regression, smoothed by convolution."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax._families.base import Family


class Quantile(Family):
    """The pinball loss of r = y − η, convolved with a normal density: r·(q − Φ(−r/h)) + h·φ(r/h).

    It lies above the pinball loss by at most 0.4h. `predict` gives the conditional quantile.

    Args:
        q: The quantile, between 0 and 1.
        bandwidth: h > 0, in the units of y. By default it is a twentieth of the median absolute
            residual of a pilot fit, and the fit's `family` holds the value. A smaller one is
            nearer the exact linear program, and slower.

    >>> X, y, _ = mj.simulate.linear(seed=0, n=400)
    >>> fit = mj.fit(X, y, 0.01, family=mj.Quantile(0.9, bandwidth=0.1))
    >>> round(float((y < fit.predict(X)).mean()), 1)
    0.9
    """

    q: ArrayLike = 0.5
    bandwidth: ArrayLike | None = None
    parameter_ranges: ClassVar = {"q": (0, 1), "bandwidth": (0, math.inf)}
    is_of_residual = True
    _ratio_name = None

    def loss(self, eta: Array, y: Array) -> Array:
        assert self.bandwidth is not None
        residual = y - eta
        return self.q * residual + self.bandwidth * _smooth_hinge(-residual / self.bandwidth)

    def perfect_loss(self, y: Array) -> Array:
        assert self.bandwidth is not None
        quantile = jax.scipy.special.ndtri(jnp.asarray(self.q, y.dtype))
        return jnp.broadcast_to(self.bandwidth * _density(quantile), y.shape)

    def null_intercept(self, y: Array, weights: Array, offset: Array) -> Array:
        return -weights @ offset  # y arrives less a typical value

    @property
    def _quantile(self) -> ArrayLike:
        return self.q

    def _kink(self) -> tuple[Any, Any]:
        return self.q, self.bandwidth

    def _expected_events(self, y: Any, weights: np.ndarray, offset: Any) -> np.ndarray:
        return weights * np.minimum(self.q, 1 - self.q)


def _density(u: Array) -> Array:
    return jnp.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)


@jax.custom_jvp
def _smooth_hinge(u: Array) -> Array:
    """The mean of (u + Z)₊ for a standard normal Z."""
    return u * jax.scipy.special.ndtr(u) + _density(u)


# Differentiated term by term, two large terms would cancel.
_smooth_hinge.defjvps(lambda tangent, _, u: jax.scipy.special.ndtr(u) * tangent)

"""The null model: every penalized coefficient at 0, and the others fitted."""

import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.numerics import epsilon, safe_divide
from mistjax._penalties.regularizer import Regularizer
from mistjax._solvers.problem import Point


def largest_gradient(regularizer: Regularizer, null: Point, magnitude: Array) -> Array:
    """The divisor of the residual. Where the gradient is all rounding error, `magnitude` is."""
    size = jnp.abs(lax.stop_gradient(null.gradient))
    largest = jnp.where(regularizer.penalized, size, 0).max()
    unfitted = (
        regularizer.null().residual(null.coef, null.gradient, jnp.zeros_like(null.loss)).max()
    )
    is_real = largest > jnp.maximum(8 * epsilon(size) * magnitude, 10 * unfitted)
    scale = jnp.where(is_real, largest, jnp.maximum(magnitude, largest))
    return lax.stop_gradient(jnp.where(scale > 0, scale, 1))


def lam_max(regularizer: Regularizer, null: Point, scale: Array) -> Array:
    """The smallest λ at which the null model is stationary, or `scale` if it is at every λ."""
    slope = regularizer.entry_slope(null.coef, null.gradient)
    enters = (regularizer.weight > 0) & (slope > 0)
    level = regularizer.penalty._level_for(jnp.where(enters, slope, 1))
    largest = jnp.where(enters, safe_divide(level, regularizer.weight), 0).max()
    has_signal = jnp.where(enters, jnp.abs(null.gradient), 0).max() > 8 * epsilon(scale) * scale
    return jnp.where(has_signal, largest, scale)

"""The negative binomial's dispersion α by maximum likelihood, for given means."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma

LEAST, MOST = 1e-8, 1e6  # α is sought between these; counts that are not overdispersed get `LEAST`
_HALVINGS = 40  # of the range of log α, which leaves 3e-11
_LARGE = 20  # from here on, digamma's asymptotic series is exact to 1e-13
_SMALL = 0.01  # up to here, so is the series of log(1 + u) − u


def likeliest(y: Array, mean: Array, weights: Array) -> Array:
    """It has the derivatives of the maximum, by the implicit function theorem."""

    def slope(log_alpha: Array) -> Array:
        size = jnp.exp(-log_alpha)
        return -size * (weights @ _score(y, mean, size))

    start = jnp.zeros((), weights.dtype)
    return jnp.exp(lax.custom_root(slope, start, _bisect, _solve_linear))


def _bisect(slope: Callable[[Array], Array], start: Array) -> Array:
    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        rises = slope(middle) > 0
        return jnp.where(rises, middle, low), jnp.where(rises, high, middle)

    ends = start + math.log(LEAST), start + math.log(MOST)
    return lax.fori_loop(0, _HALVINGS, halve, ends)[0]


def _solve_linear(linear: Callable[[Array], Array], value: Array) -> Array:
    bend = linear(jnp.ones_like(value))
    return value / jnp.where(bend < 0, bend, -jnp.inf)


def _score(y: Array, mean: Array, size: Array) -> Array:
    """The derivative in 1/α of each row's log-likelihood, in a form where nothing cancels."""
    excess = (y - mean) / (size + mean)
    u = jnp.clip(excess, -_SMALL, _SMALL)
    series = -(u**2) * sum((-u) ** k / (k + 2) for k in range(7))
    misfit = jnp.where(abs(excess) < _SMALL, series, jnp.log((size + y) / (size + mean)) - excess)

    a, b = 1 / jnp.maximum(size, _LARGE), 1 / (jnp.maximum(size, _LARGE) + y)
    tail = y * a * b * (1 / 2 + (a + b) / 12) - (a**4 - b**4) / 120 + (a**6 - b**6) / 252
    exact = digamma(size + y) - digamma(size) - jnp.log1p(y / size)
    return misfit + jnp.where(size > _LARGE, tail, exact)

"""Families with one number for each row's response."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax._families.base import Family, ResponseKind
from mistjax._jax.numerics import log1p_of_share
from mistjax._jax.reductions import highest, total


class Gaussian(Family):
    """Least squares: (y − η)² / 2."""

    curvature_bound = 1.0
    is_quadratic = True
    null_fit_is_mean = True
    is_of_residual = True
    _ratio_name = None
    _is_likelihood = _has_dispersion = True

    def loss(self, eta: Array, y: Array) -> Array:
        return (y - eta) ** 2 / 2


class Huber(Family):
    """Robust regression: r²/2 for |r| ≤ δ, else δ(|r| − δ/2), with r = y − η and δ in y's units."""

    delta: ArrayLike = 1.345
    parameter_ranges: ClassVar = {"delta": (0, math.inf)}
    curvature_bound = 1.0
    is_of_residual = True
    _ratio_name = None

    def loss(self, eta: Array, y: Array) -> Array:
        size = jnp.abs(y - eta)
        linear = self.delta * (size - self.delta / 2)
        return jnp.where(size <= self.delta, (y - eta) ** 2 / 2, linear)

    def null_intercept(self, y: Array, weights: Array, offset: Array) -> Array:
        return -weights @ offset  # y arrives less a typical value, which no outlier moves

    def _kink(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.5, self.delta


class _Binary(Family):
    response_kind = "binary"
    null_fit_is_mean = True
    _is_likelihood = _is_of_counts = True

    def _expected_events(self, y: Any, weights: np.ndarray, offset: Any) -> np.ndarray:
        share = np.average(y, weights=weights)
        return weights * min(share, 1 - share)


class Binomial(_Binary):
    """Logistic regression: log(1 + exp η) − yη, for two classes or proportions."""

    predictor_unit = 1.0
    curvature_bound = 0.25
    _ratio_name = "odds ratio"

    def loss(self, eta: Array, y: Array) -> Array:
        # Each branch is the whole function, so nothing cancels and derivatives hold at 0.
        positive = eta > 0
        linear = jnp.where(positive, 1 - y, -y) * eta
        return linear + log1p_of_share(jnp.exp(jnp.where(positive, -eta, eta)))

    @staticmethod
    def mean(eta: Array) -> Array:
        return jax.nn.sigmoid(eta)

    @staticmethod
    def link(mean: Array) -> Array:
        return jnp.log(mean) - jnp.log1p(-mean)


class Probit(_Binary):
    """Probit regression: −y log Φ(η) − (1 − y) log Φ(−η)."""

    predictor_unit = 0.4
    curvature_bound = 1.0
    _ratio_name = None

    def loss(self, eta: Array, y: Array) -> Array:
        positive = eta > 0
        tail = jax.scipy.special.log_ndtr(jnp.where(positive, -eta, eta))
        in_tail = jnp.where(positive, 1 - y, y)
        return -in_tail * tail - (1 - in_tail) * jnp.log1p(-jnp.exp(tail))

    @staticmethod
    def mean(eta: Array) -> Array:
        return jax.scipy.special.ndtr(eta)

    @staticmethod
    def link(mean: Array) -> Array:
        return jax.scipy.special.ndtri(mean)


class _LogLink(Family):
    response_kind: ClassVar[ResponseKind] = "nonnegative"
    predictor_unit = 1.0
    null_fit_is_mean = True
    _is_likelihood = True

    @staticmethod
    def mean(eta: Array) -> Array:
        return jnp.exp(eta)

    @staticmethod
    def link(mean: Array) -> Array:
        return jnp.log(mean)

    def null_intercept(self, y: Array, weights: Array, offset: Array) -> Array:
        peak = highest(jnp.where(weights > 0, offset, -jnp.inf))
        exposure = total(weights * jnp.exp(jnp.where(weights > 0, offset - peak, 0)))
        mean = total(weights * y)
        return jnp.log(jnp.where(mean > 0, mean, 1) / exposure) - peak

    def _expected_events(self, y: Any, weights: np.ndarray, offset: Any) -> np.ndarray:
        return weights * np.average(y > 0, weights=weights)


class Poisson(_LogLink):
    """Counts: exp η − yη. Pass the log of the exposure as `offset`."""

    _ratio_name = "rate ratio"
    _is_of_counts = _is_poisson = True

    def loss(self, eta: Array, y: Array) -> Array:
        return jnp.exp(eta) - y * eta

    def _expected_events(self, y: Any, weights: np.ndarray, offset: Any) -> np.ndarray:
        offset = np.where(weights > 0, 0 if offset is None else offset[:, 0], -np.inf)
        exposure = weights * np.exp(offset - offset.max())
        return exposure * (weights @ y) / exposure.sum()


class Gamma(_LogLink):
    """Positive responses, with a log link: y exp(−η) + η."""

    response_kind = "positive"
    _has_dispersion = True

    def loss(self, eta: Array, y: Array) -> Array:
        return y * jnp.exp(-eta) + eta


class Tweedie(_LogLink):
    """Variance μ^q with a log link, for 1 < q = `power` < 2: μ^(2−q)/(2−q) − yμ^(1−q)/(1−q)."""

    power: ArrayLike = 1.5
    parameter_ranges: ClassVar = {"power": (1, 2)}
    _has_dispersion = True

    def loss(self, eta: Array, y: Array) -> Array:
        a, b = 2 - self.power, 1 - self.power
        # Where y is 0 and the exposure tiny, 0·inf would spoil the loss.
        return jnp.exp(a * eta) / a - y * jnp.exp(jnp.where((y > 0) | (eta > -60), b * eta, 0)) / b

    def perfect_loss(self, y: Array) -> Array:
        return jnp.where(y > 0, super().perfect_loss(y), 0)


class NegativeBinomial(_LogLink):
    """Counts of variance μ + αμ²: (y + 1/α) log(1 + αμ) − yη.

    Args:
        dispersion: α > 0, which is 1/θ in R; or "estimate", for its maximum likelihood in a pilot
            fit. One estimate serves a whole path, and the fit's `family` holds it. At λ = 0 the
            fit is that of R's `glm.nb`.
    """

    dispersion: Any = 1.0
    parameter_ranges: ClassVar = {"dispersion": (0, math.inf)}
    _ratio_name = "rate ratio"
    _is_of_counts = True

    def __post_init__(self) -> None:
        if not isinstance(self.dispersion, str):
            return
        if self.dispersion != "estimate":
            raise ValueError(f"dispersion must be a number or 'estimate', not {self.dispersion!r}.")
        object.__setattr__(self, "dispersion", None)  # text could not pass through `jit`

    def loss(self, eta: Array, y: Array) -> Array:
        # Rearranged, since for large counts the two terms would cancel.
        log_alpha = jnp.log(self.dispersion)
        odds = eta + log_alpha
        return y * (jax.nn.softplus(-odds) + log_alpha) + jax.nn.softplus(odds) / self.dispersion

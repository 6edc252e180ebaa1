"""Ordered classes: one linear predictor, and a threshold between each class and the next."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._families.base import Family, Likelihood
from mistjax._families.multinomial import Multinomial
from mistjax._jax.arrays import Values, xp
from mistjax._jax.host import constant
from mistjax._jax.pytree import static
from mistjax._jax.reductions import total

_LEAST_SHARE = 1e-6  # of a class in the first thresholds, which keeps them apart in float32


class Ordinal(Family):
    """Proportional odds: P(y ≤ k) = σ(θₖ − η). The thresholds θ are fitted, and not penalized.

    y holds numbers or an ordered categorical. A positive coefficient raises the class.

    Args:
        n_classes: Needed only for labels that are traced, whose classes cannot be counted.
    """

    n_classes: int | None = static(default=None)
    thresholds: Any = dataclasses.field(default=None, init=False)
    response_kind = "classes"
    predictor_unit = 1.0
    _free = ("thresholds",)
    _has_thresholds = True

    @property
    def has_columns(self) -> bool:
        return False

    def for_response(self, y: Any, weights: Any) -> Family:
        shares = xp.maximum(constant(weights @ y / weights.sum()), _LEAST_SHARE)
        below, above = xp.cumsum(shares)[:-1], xp.cumsum(shares[::-1])[::-1][1:]
        return self._replace(thresholds=xp.log(below / above))

    def bind(self, y: Any, weights: Array) -> Likelihood:
        self._refuse_own_loss()
        return _CumulativeLogit(weights / total(weights), self, y)

    @property
    def _n_free(self) -> int:
        """A solver sees a change for each gap between thresholds, and an intercept that moves all."""
        return np.shape(self.thresholds)[-1] - 1

    def _moved(self, changes: Values) -> Self:
        # The factor is positive, which keeps the order. It grows linearly, as the coefficients do
        # with a strong signal. With exp alone, Newton's steps would crawl along a curved valley.
        gaps = xp.diff(self.thresholds, axis=-1) * xp.exp(xp.arcsinh(changes))
        steps = xp.concatenate([self.thresholds[..., :1], gaps], axis=-1)
        return self._replace(thresholds=xp.cumsum(steps, axis=-1))

    @property
    def _judged_as(self) -> Family:
        return Multinomial()

    def _judged(self, eta: Any) -> Any:
        """Each class's log-probability."""
        thresholds = np.asarray(self.thresholds) if isinstance(eta, np.ndarray) else self.thresholds
        thresholds = thresholds.astype(eta.dtype)[..., None, :]
        cuts, others = thresholds - eta[..., None], [(0, 0)] * eta.ndim
        with np.errstate(all="ignore"):  # an invalid fit is NaN
            below = xp.pad(xp.logaddexp(0.0, -cuts), [*others, (0, 1)])
            above = xp.pad(xp.logaddexp(0.0, cuts), [*others, (1, 0)])
            return xp.pad(_log_widths(thresholds), [*others, (1, 1)]) - below - above


def _log_widths(thresholds: Any) -> Any:
    """σ(b) − σ(a) = σ(b) σ(−a) (1 − exp(a − b)), where nothing cancels. This is the last factor."""
    return xp.log(-xp.expm1(-xp.diff(thresholds, axis=-1)))


class _CumulativeLogit(Likelihood):
    family: Ordinal
    y: Array  # (rows, classes), with one 1 in each row
    is_rowwise = True

    def __call__(self, eta: Array) -> Array:
        thresholds, y, eta = jnp.asarray(self.family.thresholds), self.y, eta[:, 0]
        upper, lower = ((part @ thresholds)[:, None] for part in (y[:, :-1], y[:, 1:]))
        losses = (1 - y[:, -1:]) * jax.nn.softplus(eta - upper)
        losses += (1 - y[:, :1]) * jax.nn.softplus(lower - eta)
        return self.weights @ losses - self.weights @ y[:, 1:-1] @ _log_widths(thresholds)

    def moved(self, changes: Array) -> Likelihood:
        return self._replace(family=self.family._moved(changes))

    def can_separate(self) -> bool:
        return True

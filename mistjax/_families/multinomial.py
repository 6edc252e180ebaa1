"""Many classes: one linear predictor for each."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Derivatives, Family, Likelihood
from mistjax._jax.numerics import log
from mistjax._jax.pytree import static
from mistjax._jax.reductions import are_all, class_sum, highest, total


class Multinomial(Family):
    """Softmax regression: log Σₖ exp ηₖ − Σₖ yₖηₖ, with `coef` of shape (features, classes).

    y holds labels of any kind, or one column of proportions for each class. The intercepts
    sum to 0.

    Args:
        grouped: Penalize the norm of each feature's row of `coef`, so that a feature is
            selected for all classes together.
        n_classes: Needed only for labels that are traced, whose classes cannot be counted.
    """

    grouped: bool = static(default=False)
    n_classes: int | None = static(default=None)
    response_kind = "classes"
    curvature_bound = 0.5
    null_fit_is_mean = True
    predictor_unit = 1.0

    @property
    def selects_rows(self) -> bool:
        return self.grouped

    @staticmethod
    def mean(eta: Array) -> Array:
        return jax.nn.softmax(eta, axis=-1)

    def bind(self, y: Any, weights: Array) -> Likelihood:
        self._refuse_own_loss()
        return _Softmax(weights / total(weights), y)


class _Softmax(Likelihood):
    y: Array  # (rows, classes), each row summing to 1
    is_rowwise = True

    def __call__(self, eta: Array) -> Array:
        return -self.weights @ (self.y[:, :, None] * jax.nn.log_softmax(eta, axis=1)).sum(axis=1)

    def derivatives(self, eta: Array) -> Derivatives:
        # With the rows last, as the kernel has them, sums over the classes vectorize.
        eta, y, weights = eta.T, self.y.T[None], self.weights[None, None]
        eta = eta - highest(eta, axis=1)[:, None]
        log_sum, pull_back = jax.vjp(lambda eta: log(class_sum(jnp.exp(eta))), eta)
        (share,) = pull_back(jnp.ones_like(log_sum))
        return Derivatives(
            (weights[:, 0] * (log_sum - class_sum(y * eta))).T,
            (weights * (share - y)).T,
            (weights * share * (1 - share)).T,
            (jnp.sqrt(weights) * share).T,
        )

    def perfect_loss(self) -> Array:
        return -total(self.weights * class_sum(self.y * jnp.log(jnp.where(self.y > 0, self.y, 1))))

    def curvature(self, eta: Array) -> Array:
        share = jax.nn.softmax(eta, axis=1)
        return self.weights[:, None, None] * share * (1 - share)

    def coupling(self, eta: Array) -> Array:
        return jnp.sqrt(self.weights)[:, None, None] * jax.nn.softmax(eta, axis=1)

    def null_intercept(self, offset: Array) -> Array:
        share = self.weights @ self.y
        log_share = jnp.log(jnp.where(share > 0, share, 1))
        return log_share - log_share.mean() - self.weights @ offset

    def can_separate(self) -> Array:
        return are_all(self.y * (1 - self.y) == 0)

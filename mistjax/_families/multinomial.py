"""Many classes: one linear predictor for each."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Family, Likelihood, Response
from mistjax._jax.pytree import static


class Multinomial(Family):
    """Softmax regression: log Σₖ exp ηₖ − Σₖ yₖηₖ, with `coef` of shape (features, classes).

    y holds labels of any kind, or one column of proportions for each class. The intercepts
    sum to 0.

    Args:
        grouped: Penalize the norm of each feature's row of `coef`, so that a feature is
            selected for all classes together.
        n_classes: Needed only for labels that are traced, which must then be 0, 1, 2, ….
    """

    grouped: bool = static(default=False)
    n_classes: int | None = static(default=None)
    _response: ClassVar[Response] = "classes"
    _curvature_bound: ClassVar[float | None] = 0.5
    _null_fit_is_mean: ClassVar[bool] = True

    @staticmethod
    def mean(eta: Array) -> Array:
        return jax.nn.softmax(eta, axis=-1)

    def _bind(self, y: Any, weights: Array) -> Likelihood:
        return _Softmax(weights / weights.sum(), y)


class _Softmax(Likelihood):
    y: Array  # (rows, classes), each row summing to 1

    def __call__(self, eta: Array) -> Array:
        return -self.weights @ (self.y[:, :, None] * jax.nn.log_softmax(eta, axis=1)).sum(axis=1)

    def perfect_loss(self) -> Array:
        return -self.weights @ (self.y * jnp.log(jnp.where(self.y > 0, self.y, 1))).sum(axis=1)

    def null_intercept(self) -> Array:
        log_share = jnp.log(self.weights @ self.y)
        return log_share - log_share.mean()

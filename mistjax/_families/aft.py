"""The accelerated failure time model, by a smoothed Gehan rank loss."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mistjax._families.base import Likelihood
from mistjax._families.cox import SurvivalFamily
from mistjax._families.running_sums import running_sum
from mistjax._families.surv import Surv
from mistjax._jax.arrays import xp
from mistjax._jax.pytree import static
from mistjax._jax.reductions import total
from mistjax._traits import Trait


class AFT(SurvivalFamily):
    """Accelerated failure time: Σᵢ Σⱼ δᵢ ρ(eⱼ − eᵢ) / n², with e = log(time) − η.

    Gehan's ρ(u) = u₊ is smoothed to u₊ + (h/2) exp(−|u|/h), which is twice differentiable and
    within h/2 of it. A larger η means a longer life, and `predict` gives the time ratio exp η.

    Args:
        bandwidth: h > 0, on the scale of log time.
    """

    bandwidth: ArrayLike = 0.1
    parameter_ranges: ClassVar = {"bandwidth": (0, math.inf)}
    _kind = Trait.RANKS
    _risk_sign = -1

    @property
    def predictor_unit(self) -> Any:
        return self.bandwidth

    def check_response(self, y: Surv, require: Callable[..., None]) -> None:
        rule = "y's time must be positive for the AFT family, which takes its log"
        require(y.time > 0, rule, y.time)
        if y.start is not None or y.strata is not None:
            raise ValueError("y: the AFT family takes no start times or strata. Use family='cox'.")

    def encode(self, y: Surv, dtype: Any) -> tuple[Array, Array]:
        return xp.log(y.time).astype(dtype), y.event

    def bind(self, y: tuple[Array, Array], weights: Array) -> Likelihood:
        self._refuse_own_loss()
        log_time, event = y
        weights = weights / total(weights)
        return _Gehan(weights, log_time, jnp.where(event, weights, 0), jnp.asarray(self.bandwidth))


class _Gehan(Likelihood):
    """All n² pairs in O(n log n) time and O(n) memory: the kernel factors along sorted e."""

    log_time: Array
    event_weight: Array
    bandwidth: Array
    is_serial: bool = static(default=False)

    def serial(self) -> Self:
        return self._replace(is_serial=True)

    def _sorted(self, eta: Array) -> tuple[Array, Array, Array, Array]:
        """Each lane's order by residual, and its residuals, weights and event weights in it."""
        residual = self.log_time[:, None] - eta[:, 0]
        order = jnp.argsort(lax.stop_gradient(residual), axis=0)
        residual = jnp.take_along_axis(residual, order, axis=0)
        return order, residual, self.weights[order], self.event_weight[order]

    def __call__(self, eta: Array) -> Array:
        _, residual, weight, event = self._sorted(eta)

        # Each gap between neighbours lies inside every pair with an event below and a row above.
        below, above = jnp.cumsum(event, axis=0), lax.cumsum(weight, reverse=True)
        hinge = (jnp.diff(residual, axis=0) * below[:-1] * above[1:]).sum(axis=0)

        # The decay is held constant and `drift`, whose value is 1, carries the derivatives.
        scaled = (residual - lax.stop_gradient(residual[len(residual) // 2])) / self.bandwidth
        frozen = lax.stop_gradient(scaled)
        decay = jnp.exp(-jnp.diff(frozen, axis=0, prepend=frozen[:1]))
        drift = jnp.exp(scaled - frozen)
        both = jnp.stack([weight * drift, event * drift], axis=1)
        near = running_sum(both, decay[:, None], self.is_serial)
        kernel = (event * near[:, 0] + weight * near[:, 1]) / drift - event * weight
        return hinge + self.bandwidth / 2 * kernel.sum(axis=0)

    def curvature(self, eta: Array) -> Array:
        """The Hessian is the Laplacian of the pairs, so its diagonal sums ρ″ over a row's pairs."""
        order, residual, weight, event = self._sorted(eta)
        decay = jnp.exp(-jnp.diff(residual, axis=0, prepend=residual[:1]) / self.bandwidth)[:, None]

        def from_below(values: Array) -> Array:
            """Each row is left out of its own sum, where a subtraction would cancel."""
            shifted = jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])
            return running_sum(decay * shifted, decay, self.is_serial)

        both = jnp.stack([weight, event], axis=1)
        below, transposed = jax.vjp(from_below, both)
        near = below + transposed(both)[0]
        diagonal = (event * near[:, 0] + weight * near[:, 1]) / (2 * self.bandwidth)
        return jnp.put_along_axis(diagonal, order, diagonal, axis=0, inplace=False)[:, None]

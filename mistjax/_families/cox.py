"""Cox's partial likelihood, in O(n) for each evaluation."""

from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._families.base import Family, Likelihood, Response
from mistjax._families.surv import RiskSets, Surv
from mistjax._jax.numerics import decayed_cumsum, safe_divide, tiny
from mistjax._jax.pytree import static


class SurvivalFamily(Family):
    """A loss of a `Surv` that a shift of η leaves unchanged, so that it has no intercept."""

    _response: ClassVar[Response] = "survival"

    @staticmethod
    def mean(eta: Array) -> Array:
        return jnp.exp(eta)

    def _encode(self, y: Surv, dtype: Any) -> Any:
        """The part of `_bind` that does not depend on the weights."""
        raise NotImplementedError


class Cox(SurvivalFamily):
    """Proportional hazards: the negative log partial likelihood over the sum of the weights.

    Args:
        ties: "efron" or "breslow", as in R's `coxph`.
    """

    ties: Literal["efron", "breslow"] = static(default="efron")

    def __post_init__(self) -> None:
        if self.ties not in ("efron", "breslow"):
            raise ValueError(f"ties must be 'efron' or 'breslow', not {self.ties!r}.")

    def _encode(self, y: Surv, dtype: Any) -> RiskSets:
        return RiskSets.of(y)

    def _bind(self, y: RiskSets, weights: Array) -> "PartialLikelihood":
        total = weights.sum()
        weights = weights / total
        entry_weight = weights[y.row]
        event_weight = jnp.where(y.is_event, entry_weight, 0)
        share, removed = event_weight, None
        if self.ties == "efron":
            counted = (event_weight > 0).astype(jnp.int32)
            earlier = jnp.cumsum(counted) - counted
            n_tied = _over_ties(y, counted).astype(weights.dtype)
            removed = counted * safe_divide(earlier - earlier[y.tie_first], n_tied)
            mean_weight = safe_divide(_over_ties(y, event_weight), n_tied)
            share = jnp.where(n_tied > 0, counted * mean_weight, event_weight)
        if y.sign is not None:
            entry_weight = entry_weight * y.sign
        return PartialLikelihood(weights, y, entry_weight, event_weight, share, removed, total)


def _over_ties(sets: RiskSets, values: Array) -> Array:
    return jax.ops.segment_sum(values, sets.tie_first, len(values))[sets.tie_first]


class PartialLikelihood(Likelihood):
    """Σ share·log(risk) − Σ event_weight·η, over the entries of the risk sets."""

    sets: RiskSets
    entry_weight: Array
    event_weight: Array
    share: Array  # an event's own weight (Breslow), or the mean weight of its ties (Efron)
    removed: Array | None  # Efron: the fraction of the tied events that has left the risk set
    total_weight: Array

    def __call__(self, eta: Array) -> Array:
        eta = eta[self.sets.row, 0]
        log_risk = self.log_risk(eta) + jnp.log(self.total_weight)
        terms = self.share[:, None] * log_risk - self.event_weight[:, None] * eta
        return terms.sum(axis=0)

    def log_risk(self, eta: Array) -> Array:
        """log Σ weight·exp η over each event's risk set, for η of shape (entries, lanes)."""
        sets = self.sets
        # Each sum is scaled by the largest η so far, so that no spread of η over- or underflows.
        peak = self._running_peak(lax.stop_gradient(eta))
        decay = jnp.exp(jnp.concatenate([peak[:1], peak[:-1]]) - peak)
        if sets.stratum is not None:
            continues = jnp.concatenate([sets.stratum[:1], sets.stratum[:-1]]) == sets.stratum
            decay = jnp.where(continues[:, None], decay, 0)
        excess = eta - peak
        terms = self.entry_weight[:, None] * jnp.exp(jnp.where(excess < 40, excess, 0))
        running = decayed_cumsum(terms, decay)
        risk = running[sets.tie_last]
        if self.removed is not None:
            risk -= self.removed[:, None] * (risk - (running - terms)[sets.tie_first])
        is_read = sets.is_event[:, None] & (risk > tiny(risk))
        # An empty risk set under a weighted event means that the sum was lost to cancellation.
        lost = jnp.where(self.share[:, None] > 0, jnp.nan, 1).astype(risk.dtype)
        return jnp.log(jnp.where(is_read, risk, lost)) + peak

    def _running_peak(self, eta: Array) -> Array:
        """About the largest weighted η so far in the stratum, and constant over tied entries."""
        sets, lowest = self.sets, eta.min(axis=0)
        height = jnp.where(self.entry_weight[:, None] != 0, eta - lowest, 0)
        if sets.stratum is None:
            return lax.cummax(height)[sets.tie_last] + lowest
        # Lifting each stratum above the last restarts the maximum; integers keep that exact.
        step = jnp.maximum(height.max(axis=0) / _PEAK_LEVELS, 1)
        lift = sets.stratum[:, None] * (_PEAK_LEVELS + 1)
        level = lax.cummax((height / step).astype(jnp.int32) + lift) - lift
        return level[sets.tie_last] * step + lowest

    def perfect_loss(self) -> Array:
        tied = _over_ties(self.sets, self.event_weight) * self.total_weight
        if self.removed is not None:
            tied = tied * (1 - self.removed)
        return self.share @ jnp.log(jnp.where(tied > 0, tied, 1))


_PEAK_LEVELS = 1023

"""Cox's partial likelihood: O(n) for each evaluation, or O(n log n) with start times."""

from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._families.base import Family, Likelihood, ResponseKind
from mistjax._families.risk_sets import RiskSets
from mistjax._families.surv import Surv
from mistjax._jax.numerics import decayed_cumsum, safe_divide, segmented_cummax, tiny
from mistjax._jax.pytree import static


class SurvivalFamily(Family):
    """A loss of a `Surv` that a shift of η leaves unchanged, so that it has no intercept."""

    response_kind: ClassVar[ResponseKind] = "survival"

    @staticmethod
    def mean(eta: Array) -> Array:
        return jnp.exp(eta)


class Cox(SurvivalFamily):
    """Proportional hazards: the negative log partial likelihood over the sum of the weights.

    Args:
        ties: "efron" or "breslow", as in R's `coxph`.
    """

    ties: Literal["efron", "breslow"] = static(default="efron")
    predictor_unit: ClassVar[Any] = 1.0

    def __post_init__(self) -> None:
        if self.ties not in ("efron", "breslow"):
            raise ValueError(f"ties must be 'efron' or 'breslow', not {self.ties!r}.")

    def encode(self, y: Surv, dtype: Any) -> RiskSets:
        return RiskSets.of(y)

    def bind(self, y: RiskSets, weights: Array) -> "PartialLikelihood":
        total = weights.sum()
        weights = weights / total
        event_weight = jnp.where(y.is_event, weights[y.order], 0)
        share, removed = event_weight, None
        if self.ties == "efron":
            counted = (event_weight > 0).astype(weights.dtype)
            earlier = jnp.cumsum(counted > 0, dtype=jnp.int32) - (counted > 0)
            n_tied, tied = _over_ties(y, jnp.stack([counted, event_weight], axis=1)).T
            removed = counted * safe_divide(earlier - earlier[y.tie_first], n_tied)
            share = jnp.where(n_tied > 0, counted * safe_divide(tied, n_tied), event_weight)
        return PartialLikelihood(weights, y, event_weight, share, removed, total)


def _over_ties(sets: RiskSets, values: Array) -> Array:
    return jax.ops.segment_sum(values, sets.tie_first, len(values))[sets.tie_first]


class PartialLikelihood(Likelihood):
    """Σ share·log(risk) − Σ event_weight·η, over the rows in the order of the risk sets."""

    sets: RiskSets
    event_weight: Array
    share: Array  # an event's own weight (Breslow), or the mean weight of its ties (Efron)
    removed: Array | None  # Efron: the fraction of the tied events that has left the risk set
    total_weight: Array

    def __call__(self, eta: Array) -> Array:
        eta = eta[self.sets.order, 0]
        log_risk = self.log_risk(eta) + jnp.log(self.total_weight)
        return self.share @ log_risk - self.event_weight @ eta

    def log_risk(self, eta: Array) -> Array:
        """log Σ weight·exp η over each event's risk set, for η in order and of shape (rows, lanes)."""
        sets, weight = self.sets, self.weights[self.sets.order]
        if sets.entries is not None:
            eta, weight = eta[sets.entries], jnp.where(sets.entries >= 0, weight[sets.entries], 0)
        # Each sum is scaled by the largest η so far, so that no spread of η over- or underflows.
        peak = self._running_peak(lax.stop_gradient(eta), weight[:, None] > 0)
        decay = jnp.exp(jnp.concatenate([peak[:1], peak[:-1]]) - peak)
        if sets.continues is not None:
            decay = jnp.where(sets.continues[:, None], decay, 0)
        excess = eta - peak
        running = decayed_cumsum(
            weight[:, None] * jnp.exp(jnp.where(excess < 40, excess, 0)), decay
        )

        reads = sets.reads[: 1 if self.removed is None else 2]
        is_entry, sums, peaks = reads[..., None] >= 0, running[reads], peak[reads]
        top = (
            peaks[0, 0]
            if sets.time_of is None
            else jnp.where(is_entry[0], peaks[0], -jnp.inf).max(axis=0)
        )
        if reads.size > len(sets.order) or sets.time_of is not None:
            sums *= jnp.where(is_entry, jnp.exp(jnp.minimum(peaks - top, 0)), 0)
        risks = sums.sum(axis=1)
        if sets.time_of is not None:
            risks, top = risks[:, sets.time_of], top[sets.time_of]
        risk = risks[0]
        if (
            self.removed is not None
        ):  # Efron's is a mean of the risks with and without the tied events
            risk = (1 - self.removed[:, None]) * risk + self.removed[:, None] * risks[1]
        is_read = sets.is_event[:, None] & (risk > tiny(risk))
        return jnp.where(is_read, jnp.log(jnp.where(is_read, risk, 1)) + top, 0)

    def _running_peak(self, eta: Array, counts: Array) -> Array:
        eta = jnp.where(counts, eta, eta.min(axis=0))
        if self.sets.continues is None:
            return lax.cummax(eta)
        return segmented_cummax(eta, self.sets.continues[:, None])

    def curvature(self, eta: Array) -> Array:
        """Σ share·π(1 − π), over the events at which a row has the probability π."""
        squared = self._replace(weights=self.weights**2)
        if self.removed is not None:
            squared = squared._replace(removed=1 - (1 - self.removed) ** 2)
        eta = eta[:, 0]
        log_risk = self.log_risk(eta[self.sets.order])

        def moments(shift: Array) -> Array:
            first = self.log_risk((eta + shift)[self.sets.order])
            second = squared.log_risk((2 * eta + shift)[self.sets.order]) - 2 * log_risk
            return (self.share @ (first - jnp.exp(second))).sum()

        return jnp.maximum(jax.grad(moments)(jnp.zeros_like(eta)), 0)[:, None]

    def perfect_loss(self) -> Array:
        tied = _over_ties(self.sets, self.event_weight) * self.total_weight
        if self.removed is not None:
            tied = tied * (1 - self.removed)
        return self.share @ jnp.log(jnp.where(tied > 0, tied, 1))

    def is_separable(self) -> bool:
        return True

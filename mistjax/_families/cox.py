"""Cox's partial likelihood: O(n) for each evaluation, or O(n log n) with start times."""

from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mistjax._families import running_sums
from mistjax._families.base import Derivatives, Family, Likelihood
from mistjax._families.risk_sets import RiskSets
from mistjax._families.surv import Surv
from mistjax._jax.numerics import log, safe_divide, tiny
from mistjax._jax.pytree import static
from mistjax._jax.reductions import lowest, total
from mistjax._traits import Trait


class SurvivalFamily(Family):
    """A loss of a `Surv` that a shift of η leaves unchanged, so that it has no intercept."""

    response_kind = "survival"

    @staticmethod
    def mean(eta: Array) -> Array:
        return jnp.exp(eta)


class Cox(SurvivalFamily):
    """Proportional hazards: the negative log partial likelihood over the sum of the weights.

    Args:
        ties: "efron" or "breslow", as in R's `coxph`.
    """

    ties: Literal["efron", "breslow"] = static(default="efron")
    predictor_unit = 1.0
    _kind = Trait.RISK_SETS
    _ratio_name = "hazard ratio"
    _is_likelihood = True

    def __post_init__(self) -> None:
        if self.ties not in ("efron", "breslow"):
            raise ValueError(f"ties must be 'efron' or 'breslow', not {self.ties!r}.")

    def encode(self, y: Surv, dtype: Any) -> RiskSets:
        return RiskSets.of(y)

    def bind(self, y: RiskSets, weights: Array) -> "PartialLikelihood":
        self._refuse_own_loss()
        total_weight = total(weights)
        weights = weights / total_weight
        event_weight = jnp.where(y.is_event, take(weights, y.order), 0)
        share, removed = event_weight, None
        if self.ties == "efron":
            counted = event_weight > 0
            count = running_sums.running_count(counted)
            before = take(count - counted.astype(count.dtype), y.tie_first)
            n_tied = jnp.where(y.is_event, take(count, y.tie_last) - before, 0)
            each = safe_divide(counted.astype(weights.dtype), n_tied.astype(weights.dtype))
            removed = each * (count - 1 - before).astype(weights.dtype)
            share = jnp.where(n_tied > 0, each * over_ties(y, event_weight), event_weight)
        return PartialLikelihood(weights, y, event_weight, share, removed, total_weight)

    def _has_bounded_form(self, y: RiskSets, dtype: Any) -> bool:
        return y.continues is None and dtype == jnp.float64

    def _expected_events(self, y: Surv, weights: np.ndarray, offset: Any) -> np.ndarray:
        return weights * np.average(y.event, weights=weights)


def take(values: Array, rows: Array) -> Array:
    """`values[rows]`, without the kernels that would wrap and check the indices."""
    return jnp.asarray(values).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def over_ties(sets: RiskSets, values: Array) -> Array:
    return take(jax.ops.segment_sum(values, sets.tie_first, len(values)), sets.tie_first)


class PartialLikelihood(Likelihood):
    """Σ share·log(risk) − Σ event_weight·η, over the rows in the order of the risk sets."""

    sets: RiskSets
    event_weight: Array
    share: Array  # an event's own weight (Breslow), or the mean weight of its ties (Efron)
    removed: Array | None  # Efron: the fraction of the tied events that has left the risk set
    total_weight: Array
    is_serial: bool = static(default=False)

    def __call__(self, eta: Array) -> Array:
        eta = take(eta[:, 0], self.sets.order)
        log_risk = self.log_risk(eta) + jnp.log(self.total_weight)
        return self.share @ log_risk - self.event_weight @ eta

    def derivatives(self, eta: Array) -> Derivatives:
        eta = take(eta[:, 0], self.sets.order)
        log_risk, pull_back = jax.vjp(self.log_risk, eta)
        (expected,) = pull_back(jnp.broadcast_to(self.share[:, None], eta.shape))
        expected = take(expected, self.sets.place)[:, None]
        observed = take(self.event_weight, self.sets.place)[:, None, None]
        log_risk += jnp.log(self.total_weight)
        terms = self.share[:, None] * log_risk - self.event_weight[:, None] * eta
        return Derivatives(terms, expected - observed, expected, None)

    def curvature(self, eta: Array) -> Array:
        """Each row's expected events: Σ share·π, over the events at which its probability is π."""
        return self.derivatives(eta).curvature

    def serial(self) -> Self:
        return self._replace(is_serial=True)

    def bounded(self) -> "PartialLikelihood":
        return _Bounded(**vars(self))

    def log_risk(self, eta: Array) -> Array:
        """log Σ weight·exp η over each event's risk set, for η in order and of shape (rows, lanes)."""
        weight = take(self.weights, self.sets.order)
        read = self._risks_in_order if self.sets.entries is None else self._risks_of_spans
        risks, scale = read(eta, weight)
        risk = risks[0]
        if self.removed is not None:  # Efron's is a mean of the risks with and without the ties
            risk = (1 - self.removed[:, None]) * risk + self.removed[:, None] * risks[1]
        is_read = self.sets.is_event[:, None] & (risk > tiny(risk))
        return jnp.where(is_read, log(jnp.where(is_read, risk, 1)) + scale, 0)

    def _risks_in_order(self, eta: Array, weight: Array) -> tuple[Array, Array]:
        """Each row's risk with and, for Efron, without its ties, and the log of their unit."""
        sets = self.sets
        scale = take(self._running_peak(eta, weight), sets.tie_last)
        running, decay = self._running_risk(eta, weight, scale)
        if self.removed is None:
            return take(running, sets.tie_last)[None], scale
        carried = decay * jnp.concatenate([jnp.zeros_like(running[:1]), running[:-1]])
        reads = jnp.stack([sets.tie_last, sets.tie_first + len(eta)])
        return take(jnp.concatenate([running, carried]), reads), scale

    def _risks_of_spans(self, eta: Array, weight: Array) -> tuple[Array, Array]:
        """The same with start times, when a risk set is the sum of several running sums."""
        sets = self.sets
        assert sets.entries is not None
        assert sets.reads is not None
        eta, weight = eta[sets.entries], jnp.where(sets.entries >= 0, weight[sets.entries], 0)
        peak = self._running_peak(eta, weight)
        running, _ = self._running_risk(eta, weight, peak)
        reads = sets.reads[: 1 if self.removed is None else 2]
        is_entry, sums, peaks = reads[..., None] >= 0, running[reads], peak[reads]
        top = jnp.where(is_entry[0], peaks[0], -jnp.inf).max(axis=0)
        sums *= jnp.where(is_entry, jnp.exp(jnp.minimum(peaks - top, 0)), 0)
        return sums.sum(axis=1)[:, sets.time_of], top[sets.time_of]

    def _running_peak(self, eta: Array, weight: Array) -> Array:
        """The largest η so far. Sums are scaled by it, so that no spread over- or underflows."""
        counted = jnp.where(weight[:, None] > 0, lax.stop_gradient(eta), lowest(eta))
        return running_sums.running_max(counted, self.sets.continues, self.is_serial)

    def _running_risk(self, eta: Array, weight: Array, scale: Array) -> tuple[Array, Array]:
        """Σ weight·exp(η − scale) so far, and the factor that takes a sum to the next scale."""
        decay = jnp.exp(jnp.concatenate([scale[:1], scale[:-1]]) - scale)
        if self.sets.continues is not None:
            decay = jnp.where(self.sets.continues[:, None], decay, 0)
        excess = eta - scale
        terms = weight[:, None] * jnp.exp(jnp.where(excess < 40, excess, 0))
        return running_sums.running_sum(terms, decay, self.is_serial), decay

    def _squared(self) -> Self:
        """With the square of each row's weight in each risk set."""
        removed = None if self.removed is None else 1 - (1 - self.removed) ** 2
        return self._replace(weights=self.weights**2, removed=removed)

    def hessian_diagonal(self, eta: Array) -> Array:
        """Σ share·π(1 − π), over the events at which a row has the probability π."""
        squared, eta = self._squared(), eta[:, 0]
        log_risk = self.log_risk(eta[self.sets.order])

        def moments(shift: Array) -> Array:
            first = self.log_risk((eta + shift)[self.sets.order])
            second = squared.log_risk((2 * eta + shift)[self.sets.order]) - 2 * log_risk
            return (self.share @ (first - jnp.exp(second))).sum()

        return jnp.maximum(jax.grad(moments)(jnp.zeros_like(eta)), 0)[:, None]

    def perfect_loss(self) -> Array:
        tied = over_ties(self.sets, self.event_weight) * self.total_weight
        if self.removed is not None:
            tied = tied * (1 - self.removed)
        return total(self.share * jnp.log(jnp.where(tied > 0, tied, 1)))

    def can_separate(self) -> bool:
        return True


class _Bounded(PartialLikelihood):
    """Where exp η can neither overflow nor vanish, sums need no scale. It is twice as fast."""

    def __call__(self, eta: Array) -> Array:
        eta = take(eta[:, 0], self.sets.order)
        log_risk = self._log_sums(take(self.weights, self.sets.order)[:, None] * jnp.exp(eta))
        return self.share @ log_risk - self.event_weight @ eta

    def derivatives(self, eta: Array) -> Derivatives:
        eta, sets, weights = eta[:, 0], self.sets, self.weights[:, None]
        # Without the `where`, XLA would not vectorize exp.
        ratios = jnp.exp(jnp.where(weights > 0, eta, 0))
        hazards = take(weights, sets.order) * take(ratios, sets.order)
        log_risk, pull_back = jax.vjp(self._log_sums, hazards)
        (exposure,) = pull_back(jnp.broadcast_to(self.share[:, None], eta.shape))
        expected = (weights * ratios * take(exposure, sets.place))[:, None]
        observed = take(self.event_weight, sets.place)[:, None]
        terms = self.share[:, None] * log_risk - observed * eta  # in two orders, as they are summed
        return Derivatives(terms, expected - observed[:, None], expected, None)

    def _log_sums(self, hazards: Array) -> Array:
        """Over each event's risk set, with the weights as they were given."""
        sums, sets = running_sums.plain_running_sum(hazards), self.sets
        risk = take(sums, sets.tie_last)
        if self.removed is not None:
            without_ties = take(sums, jnp.maximum(sets.tie_first - 1, 0))
            removed = self.removed[:, None]
            risk = (1 - removed) * risk + (sets.tie_first > 0)[:, None] * removed * without_ties
        return log(self.total_weight * risk + (self.share[:, None] == 0))

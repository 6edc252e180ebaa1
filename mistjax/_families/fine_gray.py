"""Fine and Gray's model of competing risks: O(n) for each evaluation."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from mistjax._families.cox import Cox, PartialLikelihood, over_ties, take
from mistjax._families.risk_sets import RiskSets
from mistjax._families.running_sums import running_sum
from mistjax._families.surv import Surv
from mistjax._jax.arrays import xp
from mistjax._jax.numerics import log, safe_divide, tiny


class FineGray(Cox):
    """Proportional subdistribution hazards, for `Surv(time, event, cause=...)` (Fine and Gray, 1999).

    It is Cox's loss, but a row whose event at T had another cause stays in each later risk set, with
    the weight G(t−)/G(T−). G is the Kaplan–Meier curve of censoring in the row's stratum.

    Args:
        ties: "efron" or "breslow", as in R's `coxph` after `finegray`.
    """

    predictor_unit = 1.0
    _ratio_name = "subdistribution hazard ratio"
    _is_likelihood = True

    def check_response(self, y: Surv, require: Callable[..., None]) -> None:
        if y._competing is None:
            raise ValueError(
                "y: the Fine–Gray family needs mj.Surv(time, event, cause=...), where event has a "
                "code for each cause and 0 for a censoring."
            )
        if y.start is not None:
            raise ValueError(
                "y: the Fine–Gray family takes no start times. For the cause-specific hazard, use "
                "family='cox'."
            )

    def encode(self, y: Surv, dtype: Any) -> RiskSets:
        sets = RiskSets.of(y)
        return _CompetingSets(**vars(sets), is_competing=xp.rows(y._competing, sets.order))

    def bind(self, y: Any, weights: Array) -> PartialLikelihood:
        cox = super().bind(y, weights)
        return _Subdistribution(**vars(cox), log_uncensored=_log_uncensored(y, cox.weights))

    def _has_bounded_form(self, y: RiskSets, dtype: Any) -> bool:
        return False


class _CompetingSets(RiskSets):
    is_competing: Array  # in `order`

    @property
    def continues_backwards(self) -> Array | None:
        return None if self.continues is None else jnp.roll(self.continues, -1)[::-1]


def _log_uncensored(sets: _CompetingSets, weights: Array) -> Array:
    """log G just before each row's time. At one time, events of any cause precede censorings."""

    def sums_before(values: Array, continues: Array | None) -> Array:
        decay = jnp.ones_like(values) if continues is None else continues.astype(values.dtype)
        return running_sum(values, decay, is_serial=False) - values

    weight = take(weights, sets.order)
    censored = over_ties(sets, jnp.where(sets.is_event | sets.is_competing, 0, weight))
    # The rows run from the last time back, so those before a run of ties outlive it.
    drops = -jnp.log1p(safe_divide(censored, sums_before(weight, sets.continues)))
    drops = jnp.where(sets.tie_first == jnp.arange(len(drops), dtype="int32"), drops, 0)
    return sums_before(drops[::-1], sets.continues_backwards)[::-1]


class _Subdistribution(PartialLikelihood):
    """G(t−)/G(T−) factors, so the rows that stay are one more running sum, from the first time on."""

    sets: _CompetingSets
    log_uncensored: Any = None

    def log_risk(self, eta: Array) -> Array:
        sets, log_uncensored = self.sets, self.log_uncensored[:, None]
        backwards = self._replace(sets=sets._replace(continues=sets.continues_backwards))
        weight = jnp.where(sets.is_competing, take(self.weights, sets.order), 0)[::-1]
        lifted = (eta - log_uncensored)[::-1]
        peak = backwards._running_peak(lifted, weight)
        sums = backwards._running_risk(lifted, weight, peak)[0][::-1]
        is_read = sets.is_event[:, None] & (sums > tiny(sums))
        stayed = log(jnp.where(is_read, sums, 1)) + jnp.where(is_read, peak[::-1], 0)
        at_risk = super().log_risk(eta)
        return jnp.where(is_read, jnp.logaddexp(at_risk, stayed + log_uncensored), at_risk)

    def _squared(self) -> Self:
        return super()._squared()._replace(log_uncensored=2 * self.log_uncensored)

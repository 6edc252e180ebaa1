"""Harrell's concordance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mistjax._families.risk_sets import Timeline
from mistjax._inputs.checks import Checks, as_floats
from mistjax._inputs.matrix import working_dtype
from mistjax._inputs.read import read_sample_weight
from mistjax._inputs.survival import read_survival
from mistjax._jax import padding
from mistjax._jax.host import is_plain, namespace, to_numpy
from mistjax._jax.numerics import library_settings
from mistjax._jax.programs import compiled
from mistjax._jax.publishing import publish

_PAIRS_AT_ONCE = 2**20


@compiled
def count_concordant(timeline: Timeline, risks: Array, weights: Array) -> tuple[Array, Array]:
    """The weight of the concordant pairs for each row of `risks`, and that of all comparable ones."""

    def against_others(i: Array) -> tuple[Array, Array]:
        step = timeline.enters[i]
        outlives = timeline.is_event[i] & (timeline.enters < step)
        if timeline.leaves is not None:
            outlives &= timeline.leaves > step
        pairs = jnp.where(outlives, weights * weights[i], 0)
        return (1 + jnp.sign(risks[:, i, None] - risks)) @ pairs / 2, pairs.sum()

    batch = min(len(weights), max(1, _PAIRS_AT_ONCE // risks.size))
    agreeing, pairs = lax.map(against_others, jnp.arange(len(weights)), batch_size=batch)
    return agreeing.sum(axis=0), pairs.sum()


@library_settings()
def concordance(y: Any, risk: Any, *, sample_weight: Any = None) -> Array:
    """Harrell's C: the share of comparable pairs in which the row of higher risk fails first.

    Tied risks count a half. Only rows of one stratum that are at risk together are compared, as
    in R's `concordance`. It takes O(n²) time and O(n) memory.

    Args:
        y: A survival response.
        risk: (rows,), or (λ, rows) for a path: a Cox fit's `predict`, or minus an AFT fit's.
        sample_weight: One for each row; a pair counts by the product of its two.

    >>> float(mj.concordance(mj.Surv([1.0, 2.0, 3.0], [1, 1, 0]), [5.0, 4.0, 3.0]))
    1.0
    """
    checks = Checks()
    y = read_survival(checks, y)
    dtype = working_dtype(risk if hasattr(risk, "reshape") else as_floats("risk", risk, float))
    risk = as_floats("risk", risk, dtype)
    if risk.shape[-1:] != (len(y),):
        raise ValueError(
            f"risk must have {len(y)} entries on its last axis, not shape {risk.shape}."
        )
    checks.finite("risk", risk.T)
    weights = read_sample_weight(checks, sample_weight, len(y), dtype)
    timeline, risks = Timeline.of(y), risk.reshape(-1, len(y))
    if is_plain((y, risks, weights)):
        n = padding.padded_size(len(y), 64, 2)
        padded = (
            padding.repeat_last(timeline, n),
            padding.pad(risks, n, axis=1),
            padding.pad(weights, n),
        )
        agreeing, pairs = to_numpy(count_concordant(*padded))
    else:
        agreeing, pairs = count_concordant(timeline, risks, weights)
    checks.require(pairs > 0, "y has no comparable pair: no row outlives an event")
    return publish(
        namespace(pairs).where(checks.valid, agreeing / pairs, np.nan).reshape(risk.shape[:-1])
    )

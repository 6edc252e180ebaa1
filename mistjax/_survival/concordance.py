"""Harrell's concordance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mistjax._families.risk_sets import Timeline
from mistjax._inputs.checks import Checks, as_floats
from mistjax._inputs.matrix import working_dtype
from mistjax._inputs.read import read_sample_weight
from mistjax._inputs.row_order import warn_of_row_order
from mistjax._inputs.survival import read_survival
from mistjax._jax import padding
from mistjax._jax.arrays import xp
from mistjax._jax.batching import map_in_groups
from mistjax._jax.devices import on_inputs_device
from mistjax._jax.host import constant, is_plain
from mistjax._jax.loops import fori_loop
from mistjax._jax.numerics import library_settings
from mistjax._jax.programs import compiled
from mistjax._jax.publishing import publish

_RISKS_AT_ONCE = 2**16  # so that they stay in cache, and Ctrl-C need not wait


@compiled
def count_concordant(timeline: Timeline, risks: Array, weights: Array) -> tuple[Array, Array]:
    """For each row of `risks`, the weight of the concordant pairs, and of all comparable ones."""
    # Along the timeline each row's weight is added as it enters, and taken away as it leaves. So
    # the sum before an event is the weight of the rows that outlive it.
    steps, rows, changes = timeline.enters, jnp.arange(len(weights), dtype="int32"), weights
    if timeline.leaves is not None:
        steps = jnp.concatenate([steps, timeline.leaves])
        rows, changes = jnp.tile(rows, 2), jnp.concatenate([weights, -weights])
    steps, order = lax.sort_key_val(steps, jnp.arange(len(steps), dtype="int32"))
    rows, changes = rows[order], changes[order]
    ends = jnp.searchsorted(steps, timeline.enters).astype("int32")
    events = jnp.where(timeline.is_event, weights, 0)

    # Rounding may leave a trace of the rows that have left, so pairs are also counted exactly.
    has_pairs = ((_sums_before(jnp.sign(changes).astype("int32"))[ends] > 0) & (events > 0)).any()
    pairs = jnp.where(has_pairs, events @ _sums_before(changes)[ends], 0)

    def agreeing(risk: Array) -> Array:
        ranks = _ranks(risk)
        count = events @ _weight_below(ranks[rows], changes, ranks, ends)
        return jnp.where(jnp.isnan(risk).any(), jnp.nan, count)

    counts = map_in_groups(agreeing, (risks,), max(1, _RISKS_AT_ONCE // len(weights)))
    return counts, jnp.full_like(counts, pairs)


def _weight_below(ranks: Array, weights: Array, limits: Array, ends: Array) -> Array:
    """For each limit, the weight of the lower ranks before its end, and half that of equal ones.

    This is a wavelet matrix. Bit by bit from the highest, the ranks are split by that bit, in their
    order. Each limit follows the run of those that agree with it so far.
    """
    n_bits = (len(limits) - 1).bit_length()

    def split(turn: Array, state: Any) -> Any:
        ranks, weights, runs, below = state
        bit = jnp.int32(1) << (n_bits - 1 - turn).astype("int32")
        is_low, is_above = ranks & bit == 0, limits & bit != 0
        n_low = _sums_before(is_low.astype("int32"))
        low_weight = _sums_before(jnp.where(is_low, weights, 0))[runs]
        below += jnp.where(is_above, low_weight[1] - low_weight[0], 0)

        places = jnp.arange(len(ranks), dtype="int32")
        places = jnp.where(is_low, n_low[:-1], n_low[-1] + places - n_low[:-1])
        runs = jnp.where(is_above, n_low[-1] + runs - n_low[runs], n_low[runs])
        return _moved(ranks, places), _moved(weights, places), runs, below

    first = ranks, weights, jnp.stack([0 * ends, ends]), jnp.zeros(len(ends), weights.dtype)
    _, weights, runs, below = fori_loop(0, n_bits, split, first)
    equal = _sums_before(weights)[runs]
    return below + (equal[1] - equal[0]) / 2


def _ranks(values: Array) -> Array:
    """Equal values have equal ranks."""
    values, order = lax.sort_key_val(constant(values), jnp.arange(len(values), dtype="int32"))
    return _moved(_sums_before((values[1:] != values[:-1]).astype("int32")), order)


def _sums_before(values: Array) -> Array:
    return jnp.pad(lax.cumsum(values), (1, 0))


def _moved(values: Array, places: Array) -> Array:
    return jnp.zeros_like(values).at[places].set(values, unique_indices=True)


@on_inputs_device
@library_settings()
def concordance(y: Any, risk: Any, *, sample_weight: Any = None) -> Array:
    """Harrell's C: the share of comparable pairs in which the row of higher risk fails first.

    Tied risks count a half. Only rows of one stratum that are at risk together are compared, as
    in R's `concordance`. It takes O(n log n) time and O(n) memory.

    Args:
        y: A survival response.
        risk: (rows,), or (λ, rows) for a path: a Cox fit's `predict(kind="risk")`, or minus an AFT fit's "link".
        sample_weight: One for each row; a pair counts by the product of its two.

    >>> float(mj.concordance(mj.Surv([1.0, 2.0, 3.0], [1, 1, 0]), [5.0, 4.0, 3.0]))
    1.0
    """
    warn_of_row_order(y=y, risk=risk, sample_weight=sample_weight)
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
        timeline, weights = padding.repeat_last(timeline, n), padding.pad(weights, n)
        size = min(len(risks), max(1, _RISKS_AT_ONCE // n))
        agreeing, pairs = padding.in_blocks(
            lambda block: count_concordant(timeline, padding.pad(block, n, axis=1), weights),
            risks,
            size,
        )
    else:
        agreeing, pairs = count_concordant(timeline, risks, weights)
    checks.require(pairs[0] > 0, "y has no comparable pair: no row outlives an event")
    return publish(xp.where(checks.valid, agreeing / pairs, np.nan).reshape(risk.shape[:-1]))

"""Harrell's concordance."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mistjax._families.surv import RiskSets, Surv
from mistjax._inputs.checks import Checks, as_floats
from mistjax._inputs.matrix import working_dtype
from mistjax._inputs.read import read_sample_weight
from mistjax._inputs.survival import read_survival
from mistjax._jax.compiling import compiled
from mistjax._jax.host import namespace
from mistjax._jax.pytree import PyTree

_PAIRS_AT_ONCE = 2**20


class Timeline(PyTree):
    """Each row's places among the entries of the risk sets, which compare as exactly as times do."""

    enters: Array
    leaves: Array | None
    fails: Array  # where the row's tied events begin, or −1 if it is censored
    stratum: Array | None

    @classmethod
    def of(cls, y: Surv) -> "Timeline":
        sets, n = RiskSets.of(y), len(y)
        xp = namespace(sets.row)
        place = xp.argsort(
            sets.row if sets.sign is None else xp.where(sets.sign > 0, sets.row, sets.row + n)
        )
        enters = place[:n].astype("int32")
        return cls(
            enters,
            None if sets.sign is None else place[n:].astype("int32"),
            xp.where(sets.is_event, sets.tie_first, -1)[enters],
            None if sets.stratum is None else sets.stratum[enters],
        )


@compiled
def count_concordant(timeline: Timeline, risks: Array, weights: Array) -> tuple[Array, Array]:
    """The weight of the concordant pairs for each row of `risks`, and that of all comparable ones."""

    def against_others(i: Array) -> tuple[Array, Array]:
        outlives = timeline.enters < timeline.fails[i]
        if timeline.leaves is not None:
            outlives &= timeline.leaves > timeline.fails[i]
        if timeline.stratum is not None:
            outlives &= timeline.stratum == timeline.stratum[i]
        pairs = jnp.where(outlives, weights * weights[i], 0)
        return (1 + jnp.sign(risks[:, i, None] - risks)) @ pairs / 2, pairs.sum()

    batch = min(len(weights), max(1, _PAIRS_AT_ONCE // risks.size))
    agreeing, pairs = lax.map(against_others, jnp.arange(len(weights)), batch_size=batch)
    return agreeing.sum(axis=0), pairs.sum()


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
    agreeing, pairs = count_concordant(Timeline.of(y), risk.reshape(-1, len(y)), weights)
    checks.require(pairs > 0, "y has no comparable pair: no row outlives an event")
    return jnp.where(checks.valid, agreeing / pairs, jnp.nan).reshape(risk.shape[:-1])

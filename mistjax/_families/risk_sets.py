"""Which rows are at risk at each event, arranged so that no sum over them needs a subtraction."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from mistjax._families.running_sums import running_count
from mistjax._families.surv import Surv
from mistjax._jax.arrays import namespace
from mistjax._jax.pytree import PyTree

TIE_TOLERANCE = 1e-12  # of the largest time
# Beyond these, the keys of steps would pass 32 bits.
_MOST_ROWS, _MOST_ROWS_WITH_START = 2**30 - 1, 2**25 - 1


class Timeline(PyTree):
    """Times as integers that compare exactly: stratum by stratum, from the last time back.

    Each distinct time has two steps, the first for its censorings and the second for its events.
    A row is at risk at the steps from `enters` up to, but not at, `leaves`.
    """

    enters: Array
    leaves: Array | None  # None without start times and strata, when no row leaves

    @classmethod
    def of(cls, y: Surv) -> "Timeline":
        """For a checked response, whose events are booleans."""
        xp, n, has_start = namespace(*jax.tree.leaves(y)), len(y), y.start is not None
        if n > (most := _MOST_ROWS_WITH_START if has_start else _MOST_ROWS):
            raise ValueError(f"y has {n:,} rows, but risk sets are built for at most {most:,}.")
        has_rest = y._time_rest is not None and (not has_start or y._start_rest is not None)
        time, rest = y.time, y._time_rest
        strata = [key for key in (y.strata, y._strata_rest) if key is not None]
        if has_start:
            time = xp.concatenate([time, y.start])
            rest = xp.concatenate([rest, y._start_rest]) if has_rest else None
            strata = [xp.concatenate([key, key]) for key in strata]
        has_rest &= time.dtype.itemsize < 8  # else nothing was dropped
        *keys, order = _sort(xp, [*strata, -time] + ([-rest] if has_rest else []))

        time = -keys[len(strata)]
        gap = (_previous(time) - time).astype(float)
        if has_rest:
            gap += keys[-1] - _previous(keys[-1])
        is_new_stratum = xp.zeros(len(time), bool)
        for key in keys[: len(strata)]:
            is_new_stratum |= _previous(key) != key
        is_new = is_new_stratum | (gap > TIE_TOLERANCE * (time.max() if strata else time[0]))
        steps = 2 * running_count(is_new)
        by_row = _unsort(xp, steps, order)
        enters = by_row[:n] + y.event.astype("int32")
        if has_start:
            return cls(enters, by_row[n:])
        if not strata:
            return cls(enters, None)
        stratum = running_count(is_new_stratum)
        return cls(enters, _unsort(xp, steps[_runs(xp, stratum, n)[1]] + 2, order))

    @property
    def is_event(self) -> Array:
        return self.enters % 2 == 1


class RiskSets(PyTree):
    """Rows listed as entries, such that a few running sums over them add up to each risk set.

    Without start times, the entries are the rows in the timeline's order, and one sum covers a
    risk set. With them, a row's span of steps is cut in two, at the multiple of the highest power
    of 2 inside it. Each part then reaches one end of an aligned block, and the parts in one block
    form a segment. A risk set is one running sum from each size of block.
    """

    order: Array  # the rows, in the timeline's order; the next three follow it
    is_event: Array
    tie_first: Array  # the first row of this row's run of ties
    tie_last: Array
    place: Array  # each row's place in `order`
    # The next three are None without start times.
    reads: Array | None  # (2, sizes, times): entries to read, with and without tied events; or −1
    time_of: Array | None  # each row's place on the last axis of `reads`
    entries: Array | None  # each entry's place in `order`, or −1 if it is empty
    continues: Array | None  # whether an entry is in the segment of the one before

    @classmethod
    def of(cls, y: Surv) -> "RiskSets":
        timeline = Timeline.of(y)
        xp = namespace(timeline.enters)
        enters, order = _sort(xp, [timeline.enters])
        tie_first, tie_last = _runs(xp, enters, 2 * len(y) * (1 if y.start is None else 2))
        reads = time_of = entries = None
        if y.start is None or timeline.leaves is None:
            segments = None if timeline.leaves is None else timeline.leaves[order]
        else:
            # Only the times of events are ever read, so steps are counted anew on those alone.
            times = _event_steps(xp, enters)
            time_of = xp.searchsorted(times, enters).astype("int32")
            n_before = xp.searchsorted(times, timeline.leaves[order]).astype("int32")
            n_sizes, steps = (2 * len(times)).bit_length(), 2 * xp.arange(len(times), dtype="int32")
            span = 2 * time_of + enters % 2, 2 * n_before - 1
            entries, keys, segments = _cut_spans(xp, *span, n_sizes)
            sizes = xp.arange(n_sizes, dtype="int32")[:, None]
            steps, wanted = _in_block(xp.stack([steps + 1, steps])[:, None], sizes, n_sizes)
            time_of = xp.minimum(time_of, len(times) - 1)
            found = xp.searchsorted(keys, steps, side="right").astype("int32") - 1
            reads = xp.where(segments[found] == wanted, found, -1)
        place = _unsort(xp, xp.arange(len(y), dtype="int32"), order)
        continues = None if segments is None else _previous(segments) == segments
        by_row = order, enters % 2 == 1, tie_first, tie_last, place
        return cls(*by_row, reads, time_of, entries, continues)


def _sort(xp: Any, keys: list[Any]) -> list[Any]:
    """The keys in stable order, the first deciding first, and then that order."""
    if xp is np:
        order = np.lexsort(keys[::-1]).astype("int32")
        return [*(key[order] for key in keys), order]
    rows = xp.arange(len(keys[0]), dtype="int32")
    return list(lax.sort((*map(lax.stop_gradient, keys), rows), num_keys=len(keys)))


def _unsort(xp: Any, values: Any, order: Any) -> Any:
    if xp is np:
        result = np.empty_like(values)
        result[order] = values
        return result
    return xp.zeros_like(values).at[order].set(values, wrap_negative_indices=False)


def _runs(xp: Any, labels: Any, limit: int) -> tuple[Any, Any]:
    """Where each entry's run of equal labels begins and ends. They rise from 0, below `limit`."""
    if xp is np:
        counts = np.bincount(labels)
        ends = np.cumsum(counts)
        return (ends - counts)[labels].astype("int32"), (ends - 1)[labels].astype("int32")
    rows = xp.arange(len(labels), dtype="int32")[:, None] * np.array([[1, -1]], "int32")
    lowest = xp.full((limit, 2), len(labels), "int32")
    ends = lowest.at[labels].min(rows, wrap_negative_indices=False)[labels]
    return ends[:, 0], -ends[:, 1]


def _previous(values: Any) -> Any:
    """Each entry's predecessor. The first is its own."""
    return namespace(values).concatenate([values[:1], values[:-1]])


def _event_steps(xp: Any, enters: Array) -> Any:
    """The distinct steps of events, in order, padded with one that never comes."""
    never = np.iinfo(np.int32).max
    steps = xp.where(enters % 2 == 1, enters, never)
    if xp is not np:
        return xp.unique(steps, size=len(enters), fill_value=never)
    steps = np.unique(steps[steps < never])
    size = min(len(enters), 4 ** math.ceil(math.log2(max(len(steps), 64)) / 2))  # few shapes
    return np.pad(steps, (0, size - len(steps)), constant_values=never)


def _cut_spans(xp: Any, first: Array, last: Array, n_sizes: int) -> tuple[Array, Array, Array]:
    """Each entry's row, key and segment, in the order of the keys."""
    rows = xp.where(first <= last, xp.arange(len(first), dtype="int32"), -1)
    first, last = xp.where(rows < 0, 0, first), xp.where(rows < 0, 0, last)
    powers = xp.arange(1, n_sizes, dtype="int32")[:, None]
    size = ((first ^ last) >> powers > 0).sum(axis=0, dtype="int32")
    rows = xp.concatenate([rows, xp.where(first == last, -1, rows)])
    keys, segments = _in_block(xp.concatenate([first, last]), xp.concatenate([size, size]), n_sizes)
    order = xp.argsort(keys, stable=True)
    return rows[order], keys[order], segments[order]


def _in_block(step: Array, size: Array, n_sizes: int) -> tuple[Array, Array]:
    """A step's key and segment, among the blocks of 2**size steps.

    Odd blocks hold the later parts of spans, so their sums run backwards.
    """
    block = step >> size
    mirrored = step ^ (block % 2 * ((1 << size) - 1))
    return (size << n_sizes) + mirrored, (size << n_sizes) + block

"""Which rows are at risk at each event, arranged so that no sum over them needs a subtraction."""

import math
from typing import Any

import numpy as np
from jax import Array

from mistjax._families.surv import Surv
from mistjax._jax.host import namespace
from mistjax._jax.pytree import PyTree

TIE_TOLERANCE = 1e-12  # of the largest time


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
        xp, n, has_start = (
            namespace(y.time, y.event, y.start, y.strata),
            len(y),
            y.start is not None,
        )
        has_rest = y._time_rest is not None and (not has_start or y._start_rest is not None)
        time, rest = y.time, y._time_rest if has_rest else xp.zeros(n, "float32")
        strata = xp.zeros(n, "int32") if y.strata is None else y.strata
        if has_start:
            time = xp.concatenate([time, y.start])
            rest = xp.concatenate([rest, y._start_rest if has_rest else rest])
            strata = xp.concatenate([strata, strata])
        if time.dtype.itemsize == 8:
            rest = xp.zeros_like(rest)  # nothing was dropped
        order = xp.lexsort((-rest, -time, strata))
        time, rest, strata = time[order], rest[order], strata[order]

        gap = (time[:-1] - time[1:]).astype(float) + (rest[:-1] - rest[1:])
        is_new = (gap > TIE_TOLERANCE * time.max()) | (strata[:-1] != strata[1:])
        rank = xp.concatenate([xp.zeros(1, "int32"), xp.cumsum(is_new, dtype="int32")])
        place = xp.argsort(order)
        enters = 2 * rank[place[:n]] + y.event.astype("int32")
        if has_start:
            return cls(enters, 2 * rank[place[n:]])
        if y.strata is None:
            return cls(enters, None)
        last_of_stratum = xp.searchsorted(strata, strata, side="right") - 1
        return cls(enters, 2 * rank[last_of_stratum[place]] + 2)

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
    reads: Array  # (2, sizes, times): the entries to read, with and without the tied events; or −1
    time_of: Array | None  # each row's place on the last axis of `reads`; None for its own
    entries: Array | None  # each entry's place in `order`, or −1 if it is empty
    continues: Array | None  # whether an entry is in the segment of the one before

    @classmethod
    def of(cls, y: Surv) -> "RiskSets":
        timeline = Timeline.of(y)
        xp = namespace(timeline.enters)
        order = xp.argsort(timeline.enters, stable=True).astype("int32")
        enters, time_of, entries = timeline.enters[order], None, None
        if y.start is None or timeline.leaves is None:
            keys, steps = enters, xp.stack([enters | 1, enters & ~1])[:, None]
            segments = wanted = (
                xp.zeros_like(enters) if timeline.leaves is None else timeline.leaves[order]
            )
        else:
            # Only the times of events are ever read, so steps are counted anew on those alone.
            times = _event_steps(xp, enters)
            time_of, n_before = (
                xp.searchsorted(times, x).astype("int32") for x in (enters, timeline.leaves[order])
            )
            n_sizes, steps = (2 * len(times)).bit_length(), 2 * xp.arange(len(times), dtype="int32")
            entries, keys, segments = _cut_spans(
                xp, 2 * time_of + enters % 2, 2 * n_before - 1, n_sizes
            )
            sizes = xp.arange(n_sizes, dtype="int32")[:, None]
            steps, wanted = _in_block(xp.stack([steps + 1, steps])[:, None], sizes, n_sizes)
            time_of = xp.minimum(time_of, len(times) - 1)
        found = xp.searchsorted(keys, steps, side="right").astype("int32") - 1
        return cls(
            order,
            is_event=enters % 2 == 1,
            tie_first=xp.searchsorted(enters, enters, side="left").astype("int32"),
            reads=xp.where(segments[found] == wanted, found, -1),
            time_of=time_of,
            entries=entries,
            continues=None
            if timeline.leaves is None
            else xp.concatenate([segments[:1], segments[:-1]]) == segments,
        )


def _event_steps(xp: Any, enters: Array) -> Any:
    """The distinct steps of events, in order, padded with one that never comes."""
    never = np.iinfo(np.int32).max
    steps = xp.where(enters % 2 == 1, enters, never)
    if xp is not np:
        return xp.unique(steps, size=len(enters), fill_value=never)
    steps = np.unique(steps[steps < never])
    size = min(
        len(enters), 4 ** math.ceil(math.log2(max(len(steps), 64)) / 2)
    )  # so that few shapes arise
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

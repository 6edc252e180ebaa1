"""Which rows are at risk at each event, arranged so that no sum over them needs a subtraction."""

from typing import Any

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
    reads: Array  # (2, sizes, rows): the entries to read, with and without the tied events; or −1
    entries: Array | None  # each entry's place in `order`, or −1 if it is empty
    continues: Array | None  # whether an entry is in the segment of the one before

    @classmethod
    def of(cls, y: Surv) -> "RiskSets":
        timeline = Timeline.of(y)
        xp = namespace(timeline.enters)
        order = xp.argsort(timeline.enters, stable=True).astype("int32")
        enters = timeline.enters[order]
        tie_first = xp.searchsorted(enters, enters, side="left").astype("int32")
        steps = xp.stack([enters | 1, enters & ~1])[:, None]
        entries = None
        if timeline.leaves is None:
            keys, segments, wanted = enters, xp.zeros_like(enters), xp.zeros_like(steps)
        elif y.start is None:
            keys, segments, wanted = enters, timeline.leaves[order], timeline.leaves[order]
        else:
            n_sizes = (4 * len(y)).bit_length()
            entries, keys, segments = _cut_spans(xp, enters, timeline.leaves[order] - 1, n_sizes)
            steps, wanted = _in_block(steps, xp.arange(n_sizes, dtype="int32")[:, None], n_sizes)
        found = xp.searchsorted(keys, steps, side="right").astype("int32") - 1
        reads = xp.where(segments[found] == wanted, found, -1)
        continues = xp.concatenate([segments[:1], segments[:-1]]) == segments
        has_segments = timeline.leaves is not None
        return cls(
            order, enters % 2 == 1, tie_first, reads, entries, continues if has_segments else None
        )


def _cut_spans(xp: Any, first: Array, last: Array, n_sizes: int) -> tuple[Array, Array, Array]:
    """Each entry's row, key and segment, in the order of the keys."""
    powers = xp.arange(1, n_sizes, dtype="int32")[:, None]
    size = ((first ^ last) >> powers > 0).sum(axis=0, dtype="int32")
    rows = xp.arange(len(first), dtype="int32")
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

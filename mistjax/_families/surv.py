"""The survival response, and the order of its risk sets."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from mistjax._jax.host import namespace
from mistjax._jax.pytree import PyTree, static
from mistjax._labels import encode_labels


class Surv(PyTree):
    """A survival response: a pytree with one entry for each row, in any order.

    Args:
        time: When the event or the censoring happened.
        event: True or 1 for an event, False or 0 for a censoring. R's coding, 2 for an event
            and 1 for a censoring, is understood where both occur.
        start: When the row came under observation. It is at risk in (start, time].
        strata: Labels of any kind. Each stratum has its own baseline hazard. Text is stored
            as each label's rank.

    >>> y = mj.Surv([5.0, 8.0, 3.0], [1, 0, 1])
    >>> len(y), y[1:].time
    (3, array([8., 3.]))
    """

    time: Any
    event: Any
    start: Any = None
    strata: Any = None
    # What float32 drops from `time` and `start`, so that `jit` cannot merge distinct times.
    _time_rest: Any = dataclasses.field(default=None, init=False, repr=False)
    _start_rest: Any = dataclasses.field(default=None, init=False, repr=False)
    _strata_labels: tuple[Any, ...] | None = static(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        state = vars(self)
        for name in ("time", "event", "start", "strata"):
            if hasattr(state[name], "__len__") and not isinstance(state[name], jax.Array):
                state[name] = np.asarray(state[name])
        state.update(_time_rest=_beyond_float32(self.time), _start_rest=_beyond_float32(self.start))
        state.update(_strata_labels=None)
        if isinstance(self.strata, np.ndarray) and self.strata.dtype.kind in "OUST":
            labels, codes = encode_labels("strata", self.strata)  # text cannot pass through `jit`
            state.update(strata=codes, _strata_labels=labels)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `time`. With it, scikit-learn's splitters can take rows."""
        return np.shape(self.time)

    def __getitem__(self, rows: Any) -> "Surv":
        return jax.tree.map(lambda column: column[rows], self)


def _beyond_float32(times: Any) -> np.ndarray | None:
    if not isinstance(times, np.ndarray) or times.dtype.kind not in "fiu":
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        return (times.astype(np.float64) - times.astype(np.float32)).astype(np.float32)


class RiskSets(PyTree):
    """Rows entering and leaving the risk set, stratum by stratum, from the last time back.

    A running sum over the entries, read at the end of a run of tied events, covers exactly the
    rows at risk. There is one entry for each row, and one more where rows have a `start`.
    """

    row: Array
    sign: Array | None  # −1 where the row leaves
    is_event: Array
    tie_first: Array  # the first and last entry of this entry's run of ties
    tie_last: Array
    stratum: Array | None  # numbered in the order of the entries

    @classmethod
    def of(cls, y: Surv) -> "RiskSets":
        """For a checked response, whose events are booleans."""
        xp = namespace(*jax.tree.leaves(y))
        n, has_start = len(y), y.start is not None
        has_rest = y._time_rest is not None and (not has_start or y._start_rest is not None)
        # Among equal times: rows that leave, then censorings, then events.
        kind, time = xp.where(y.event, 2, 1), y.time
        rest = y._time_rest if has_rest else xp.zeros(n, "float32")
        strata = xp.zeros(n, "int32") if y.strata is None else y.strata
        if has_start:
            kind = xp.concatenate([kind, xp.zeros_like(kind)])
            time = xp.concatenate([time, y.start])
            rest = xp.concatenate([rest, y._start_rest if has_rest else rest])
            strata = xp.concatenate([strata, strata])
        keys = (kind, -rest, -time, strata)
        order = xp.lexsort(keys)

        def number_runs(*keys: Any) -> Any:
            changes = xp.stack([key[order][1:] != key[order][:-1] for key in keys]).any(axis=0)
            return xp.concatenate([xp.zeros(1, "int32"), xp.cumsum(changes, dtype="int32")])

        run = number_runs(*keys)
        return cls(
            row=(order % n).astype("int32"),
            sign=xp.where(order < n, 1, -1).astype("int8") if has_start else None,
            is_event=kind[order] == 2,
            tie_first=xp.searchsorted(run, run, side="left").astype("int32"),
            tie_last=xp.searchsorted(run, run, side="right").astype("int32") - 1,
            stratum=None if y.strata is None else number_runs(strata),
        )

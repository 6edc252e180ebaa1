"""The survival response."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np

from mistjax._jax.arrays import xp
from mistjax._jax.numerics import library_settings
from mistjax._jax.pytree import PyTree, static
from mistjax._labels import as_labels, encode_labels, in_native_order, unmasked, with_plain_booleans


class Surv(PyTree):
    """A survival response: a pytree with one entry for each row, in any order.

    Args:
        time: When the event or the censoring happened.
        event: True or 1 for an event, False or 0 for a censoring. R's coding, 2 for an event
            and 1 for a censoring, is understood where a 2 occurs, and stored as 1 and 0.
        start: When the row came under observation. It is at risk in (start, time].
        strata: Labels of any kind. Each stratum has its own baseline hazard. Any but numbers
            are stored as each label's rank.
        cause: With competing risks, the code of the event to model. `event` then holds a positive
            integer for each cause, and 0 for a censoring. To every family but "fine_gray", and to
            `concordance`, the other causes are censorings.

    >>> y = mj.Surv([5.0, 8.0, 3.0], [1, 0, 1])
    >>> len(y), y[1:].time
    (3, array([8., 3.]))
    """

    time: Any
    event: Any
    start: Any = None
    strata: Any = None
    # What 32 bits drop from these three, so that `jit` cannot merge distinct values.
    _time_rest: Any = dataclasses.field(default=None, init=False, repr=False)
    _start_rest: Any = dataclasses.field(default=None, init=False, repr=False)
    _strata_rest: Any = dataclasses.field(default=None, init=False, repr=False)
    _strata_labels: tuple[Any, ...] | None = static(default=None, init=False, repr=False)
    cause: int | None = static(default=None)
    # Once it has been checked, `event` is boolean, and this marks the events of other causes.
    _competing: Any = dataclasses.field(default=None, init=False, repr=False)

    @library_settings()
    def __post_init__(self) -> None:
        state = vars(self)
        # The indexes are pandas' own, so that their order can be checked.
        state.update(_indexes={}, _competing=None)
        if self.cause is not None:
            if not isinstance(self.cause, numbers.Real) or self.cause < 1 or self.cause % 1:
                raise ValueError(f"cause must be a positive integer, not {self.cause!r}.")
            state.update(cause=int(self.cause))
        for name in ("time", "event", "start", "strata"):
            if hasattr(type(state[name]), "iloc"):
                state["_indexes"][name] = state[name].index
            if getattr(state[name], "__jax_array__", None) is not None:
                state[name] = state[name].__jax_array__()
            if hasattr(state[name], "__len__") and not isinstance(state[name], jax.Array):
                read = as_labels if name == "strata" else np.asarray
                state[name] = with_plain_booleans(in_native_order(read(unmasked(state[name]))))
        state.update(_time_rest=_beyond_float32(self.time), _start_rest=_beyond_float32(self.start))
        state.update(_strata_labels=None)
        # Settled here, since a slice of rows without an event would read as all events.
        is_array = isinstance(self.event, np.ndarray | jax.Array)
        if is_array and self.event.dtype.kind in "iuf" and self.cause is None:
            is_two = self.event == 2
            is_shifted = is_two.any() & (is_two | (self.event == 1)).all()
            state.update(event=xp.where(is_shifted, self.event - 1, self.event))
        if isinstance(self.strata, np.ndarray) and self.strata.dtype.kind in "OUSTmM":
            labels, codes = encode_labels("strata", self.strata)  # text cannot pass through `jit`
            state.update(strata=codes, _strata_labels=labels)
        state.update(_strata_rest=_beyond_32_bits(self.strata))

    def __len__(self) -> int:
        return len(self.time)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `time`. With it, scikit-learn's splitters can take rows."""
        return np.shape(self.time)

    @library_settings()
    def __getitem__(self, rows: Any) -> "Surv":
        return jax.tree.map(lambda column: column[rows], self)


def _beyond_float32(times: Any) -> np.ndarray | None:
    if not isinstance(times, np.ndarray) or times.dtype.kind not in "fiu":
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        return (times.astype(np.float64) - times.astype(np.float32)).astype(np.float32)


def _beyond_32_bits(labels: Any) -> np.ndarray | None:
    """Bits that tell apart any two numbers which JAX would narrow to the same."""
    if not isinstance(labels, np.ndarray) or labels.dtype.kind not in "fiu" or labels.itemsize < 8:
        return None
    if labels.dtype.kind == "f":  # adding 0 turns −0 into 0
        return (labels.astype(np.float64) + 0).view(np.int64).astype(np.int32)
    return (labels >> 32).astype(np.int32)

"""Survival responses: a `Surv`, scikit-survival's records, or columns of time and event."""

from typing import Any

import numpy as np

from mistjax._families.risk_sets import TIE_TOLERANCE
from mistjax._families.surv import Surv
from mistjax._inputs.checks import Checks, as_array, as_numbers, one_per_row
from mistjax._inputs.tables import is_frame, read_frame
from mistjax._jax.host import namespace

_HOW = "Pass mj.Surv(time, event, start=..., strata=...)."
_EVENT_NAMES = {"event", "status", "death", "dead"}


def read_survival(checks: Checks, y: Any, n: int | None = None) -> Surv:
    """A checked `Surv` whose events are booleans."""
    y = y if isinstance(y, Surv) else _as_surv(y)
    n = np.shape(y.time)[0] if n is None else n
    names = {"time": "time", "event": "event", "start": "start", "strata": "strata"}
    names |= {"_time_rest": "time", "_start_rest": "start"}
    columns = {
        field: one_per_row(f"y's {name}", as_numbers(f"y's {name}", getattr(y, field)), n)
        for field, name in names.items()
        if getattr(y, field) is not None
    }
    for field in {"time", "start"} & set(columns):
        if isinstance(columns[field], np.ndarray):
            columns[field] = columns[field].astype(np.float64)  # unsigned times cannot be negated
    y = y._replace(**columns)
    checks.nonnegative("y's time", y.time)
    if y.strata is not None:
        checks.finite("y's strata", y.strata)
    if y.start is not None:
        checks.nonnegative("y's start", y.start)
        gap = y.time.astype(float) - y.start.astype(float)
        if y._time_rest is not None and y._start_rest is not None:
            gap = namespace(gap, y._time_rest).where(
                gap == 0, (y._time_rest - y._start_rest).astype(float), gap
            )
        checks.require(
            gap > TIE_TOLERANCE * y.time.max(),
            "y's start must be before its time (the order is Surv(time, event, start))",
            y.start,
        )
    event = y.event.astype("float32")
    has_two = (event == 2).any()
    is_coded = (event == 1) | namespace(event).where(has_two, event == 2, event == 0)
    checks.require(
        is_coded, "y's event must be coded 0/1, False/True or 1/2, and no mix of these", y.event
    )
    return y._replace(event=namespace(event).where(has_two, event == 2, event == 1))


def _as_surv(y: Any) -> Surv:
    names = None
    if isinstance(y, tuple) and len(y) == 2 and np.ndim(y[0]) == 1 and len(y[0]) != 2:
        columns = [as_array(column) for column in y]
    elif names := getattr(getattr(y, "dtype", None), "names", None):
        columns = [y[name] for name in names]
    else:
        y, names = read_frame("y", y) if is_frame(y) else (as_numbers("y", y), None)
        columns = list(y.T) if y.ndim == 2 else [y]
    if len(columns) != 2:
        raise ValueError(
            f"y must have two columns for a survival family, not {len(columns)}. {_HOW}"
        )

    is_marked = [column.dtype == bool for column in columns]
    if names and sum(is_marked) != 1:
        is_marked = [name.strip().lower() in _EVENT_NAMES for name in names]
    if sum(is_marked) == 1:
        return Surv(columns[is_marked.index(False)], columns[is_marked.index(True)])
    if isinstance(columns[0], np.ndarray) and np.isin(columns[0], (0, 1, 2)).all():
        raise ValueError(
            f"y is ambiguous: its first column should be time, but looks like events. {_HOW}"
        )
    return Surv(*columns)

"""Survival responses: a `Surv`, scikit-survival's records, or columns of time and event."""

import re
from typing import Any

import numpy as np

from mistjax._families.risk_sets import TIE_TOLERANCE
from mistjax._families.surv import Surv
from mistjax._inputs.checks import Checks, as_array, as_numbers, one_per_row
from mistjax._inputs.tables import is_frame, read_frame
from mistjax._inputs.text import words_of
from mistjax._jax.arrays import xp
from mistjax._status import warn_of_input

_HOW = "Pass mj.Surv(time, event, start=..., strata=...)."
_EVENT_NAMES = {"event", "status", "death", "dead"}
_CENSORED = re.compile(
    r"(is|right|os|pfs)?(cens|censor(ed|ing|ship)?|cnsr)(fl|flag|ind)?"
    r"|(is)?alive|living|survived|survivor|eventfree|noevent"
)
_NEGATIONS = {"no", "not", "non", "un", "free"}


def read_survival(checks: Checks, y: Any, n: int | None = None) -> Surv:
    """A checked `Surv` whose events are booleans."""
    y = y if isinstance(y, Surv) else _as_surv(y)
    n = np.shape(y.time)[0] if n is None else n
    names = {"time": "time", "event": "event", "start": "start", "strata": "strata"}
    names |= {"_time_rest": "time", "_start_rest": "start", "_strata_rest": "strata"}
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
            gap = xp.where(gap == 0, (y._time_rest - y._start_rest).astype(float), gap)
        rule = "y's start must be before its time (the order is Surv(time, event, start))"
        checks.require(gap > TIE_TOLERANCE * y.time.max(), rule, y.start)
    event = y.event.astype("float32")
    if y.cause is not None:
        rule = "With a cause, y's event must be 0 for a censoring, or a positive integer"
        checks.require(xp.isfinite(event) & (event >= 0) & (event.round() == event), rule, y.event)
        is_cause = event == y.cause
        return y._replace(event=is_cause, _competing=(event > 0) & ~is_cause, cause=None)
    has_two = (event == 2).any()
    is_coded = (event == 1) | xp.where(has_two, event == 2, event == 0)
    rule = "y's event must be coded 0/1, False/True or 1/2, and no mix of these"
    rule += " (for competing risks, pass mj.Surv(time, event, cause=...))"
    checks.require(is_coded, rule, y.event)
    return y._replace(event=xp.where(has_two, event == 2, event == 1))


def _as_surv(y: Any) -> Surv:
    names, is_records = None, False
    if isinstance(y, tuple) and len(y) == 2 and np.ndim(y[0]) == 1 and len(y[0]) != 2:
        columns = [as_array(column) for column in y]
        titles = [getattr(column, "name", "") for column in y]
    elif not is_frame(y) and (names := getattr(getattr(y, "dtype", None), "names", None)):
        columns, titles, is_records = [y[name] for name in names], list(names), True
    else:
        y, names = read_frame("y", y) if is_frame(y) else (as_numbers("y", y), None)
        columns = list(y.T) if y.ndim == 2 else [y]
        titles = list(names or ("", ""))
    if len(columns) != 2:
        raise ValueError(
            f"y must have two columns for a survival family, not {len(columns)}. {_HOW}"
        )

    is_marked = [column.dtype == bool for column in columns]
    if names and sum(is_marked) != 1:
        is_marked = [name.strip().lower() in _EVENT_NAMES for name in names]
    is_guessed = sum(is_marked) != 1 and isinstance(columns[0], np.ndarray)
    if is_guessed and np.isin(columns[0], (0, 1, 2)).all():
        raise ValueError(
            f"y is ambiguous: its first column should be time, but looks like events. {_HOW}"
        )
    event = is_marked.index(True) if sum(is_marked) == 1 else 1
    # scikit-survival's records define their first field as the event, and call it "cens" at times.
    is_defined = is_records and event == 0 and titles[0] in ("cens", "censor")
    if _names_censoring(titles[event]) and not is_defined:
        warn_of_input(
            f"y's column {titles[event]!r} is read as events (1 or True is an event), but its name "
            "says the opposite. Say which is meant: pass mj.Surv(time, column == 0) if it marks "
            "censored rows, or mj.Surv(time, column) if it marks events."
        )
    return Surv(columns[1 - event], columns[event])


def _names_censoring(name: Any) -> bool:
    words = words_of(name)
    says_censored = any(_CENSORED.fullmatch(word) for word in words)
    # "event_free" says it too, but "event_free_status" is an endpoint's usual indicator.
    says_event = len(words) == 2 and any(word in _EVENT_NAMES for word in words)
    is_negated = any(word in _NEGATIONS for word in words)
    return says_censored != is_negated and (says_censored or says_event)

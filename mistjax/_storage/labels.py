"""Levels, classes and strata as JSON. What JSON lacks is an object with a "type" and a "value"."""

import datetime
import decimal
import enum
import importlib
import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mistjax._storage.archive import Archive
from mistjax._storage.enums import describe_members, with_members

_MICROSECOND = datetime.timedelta(microseconds=1)


def describe_labels(key: str, subject: str, labels: tuple[Any, ...] | None) -> dict[str, Any]:
    """The entries that `rebuild_labels` reads under `key`."""
    entries = {key: None if labels is None else _describe_all(subject, labels)}
    members = describe_members(labels)
    return entries if members is None else entries | {f"{key}_enums": members}


def rebuild_labels(archive: Archive, section: Any, key: str) -> tuple[Any, ...] | None:
    labels = archive.entry(section, key, list, None)
    try:
        if labels is None:
            return None
        return with_members(tuple(map(_rebuild, labels)), section.get(f"{key}_enums"))
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError):
        raise archive.damaged(f"{key!r} has a label that cannot be read") from None


def _describe_all(subject: str, labels: Iterable[Any]) -> list[Any]:
    return [_describe(subject, label) for label in labels]


def _describe(subject: str, label: Any) -> Any:
    if isinstance(label, enum.Enum):
        return _describe(subject, label.value)
    if isinstance(label, np.generic) and label.dtype.kind in "biufUS":
        label = label.item()
    if label is None or type(label) in (str, int, bool):
        return label
    if type(label) is float and math.isfinite(label):
        return label
    kind, value = _as_typed(subject, label)
    return {"type": kind, "value": value}


def _as_typed(subject: str, label: Any) -> tuple[str, Any]:
    kind, pandas = type(label), sys.modules.get("pandas")
    if kind in (float, decimal.Decimal):
        return kind.__name__.lower(), str(label)
    if kind in (datetime.date, datetime.time, datetime.datetime):
        return kind.__name__, label.isoformat()
    if kind is datetime.timedelta:
        return "timedelta", label // _MICROSECOND
    if kind is bytes:
        return "bytes", label.hex()
    if isinstance(label, tuple):
        return "tuple", _describe_all(subject, label)
    if kind in (np.datetime64, np.timedelta64):
        count = int(label.astype("int64"))
        return f"numpy.{kind.__name__}", [count, *np.datetime_data(label.dtype)]
    if pandas is not None:
        if kind is pandas.Timestamp:
            return "pandas.Timestamp", label.isoformat()
        if kind is pandas.Timedelta:
            return "pandas.Timedelta", int(label.as_unit("ns").value)
        if kind is pandas.Period:
            return "pandas.Period", [label.ordinal, label.freqstr]
        if kind is pandas.Interval:
            parts = label.left, label.right, label.closed
            return "pandas.Interval", _describe_all(subject, parts)
    raise ValueError(
        f"result cannot be saved: among {subject} is {label!r}, a {kind.__name__}, which the format "
        "cannot hold. Convert such labels to text before fitting."
    )


def _rebuild(label: Any) -> Any:
    if isinstance(label, list | dict):
        return _READERS[label["type"]](label["value"])  # type: ignore[call-overload]
    return label


def _interval(parts: list[Any]) -> Any:
    left, right, closed = map(_rebuild, parts)
    pandas = _pandas()
    if isinstance(left, pandas.Timestamp) and left.tz is not None:
        right = right.tz_convert(left.tz)  # summer time may begin between the ends
    return pandas.Interval(left, right, closed)


def _pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError as error:
        raise ImportError("file has labels of pandas' types. Install pandas to load it.") from error


_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "decimal": decimal.Decimal,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "timedelta": lambda count: count * _MICROSECOND,
    "bytes": bytes.fromhex,
    "tuple": lambda parts: tuple(map(_rebuild, parts)),
    "numpy.datetime64": lambda parts: np.datetime64(parts[0], tuple(parts[1:])),
    "numpy.timedelta64": lambda parts: np.timedelta64(parts[0], tuple(parts[1:])),
    "pandas.Timestamp": lambda text: _pandas().Timestamp(text),
    "pandas.Timedelta": lambda count: _pandas().Timedelta(count, "ns"),
    "pandas.Period": lambda parts: _pandas().Period(ordinal=parts[0], freq=parts[1]),
    "pandas.Interval": _interval,
}

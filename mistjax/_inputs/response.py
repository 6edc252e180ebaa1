"""The response, as each family needs it."""

import enum
from typing import Any

import numpy as np

from mistjax._families.base import Family
from mistjax._inputs.checks import (
    Checks,
    as_array,
    as_floats,
    as_label_array,
    as_numbers,
    one_per_row,
)
from mistjax._inputs.columns import Columns, as_counts, as_labelled, warn_if_totals
from mistjax._inputs.tables import declared_order, is_frame
from mistjax._inputs.text import is_number
from mistjax._jax.arrays import xp
from mistjax._jax.host import constant, is_concrete
from mistjax._jax.reductions import are_all, is_any
from mistjax._labels import Classes, encode_labels
from mistjax._status import warn_of_input


def n_columns(y: Any) -> int:
    """1 for labels that are tuples, unless they are all numbers."""
    if isinstance(y, list | tuple) and y and isinstance(y[0], tuple):
        is_square = all(isinstance(row, tuple) and len(row) == len(y[0]) for row in y)
        is_numeric = is_square and all(all(map(is_number, row)) for row in y)
        return len(y[0]) if is_numeric or not is_concrete(y) else 1
    if isinstance(y, list | tuple):  # its first entry tells, and the others may be of any kind
        return len(y[0]) if y and np.ndim(y[0]) == 1 else 1
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    return shape[1] if len(shape) == 2 else 1


def read_numbers(checks: Checks, family: Family, y: Any, n: int) -> Any:
    """Not yet narrowed, so that it can be centred first."""
    y = one_per_row("y", as_numbers("y", y), n)
    checks.finite("y", y)
    name = type(family).__name__
    if family.response_kind == "nonnegative":
        checks.require(y >= 0, f"y must not be negative for the {name} family", y)
    if family.response_kind == "positive":
        checks.require(y > 0, f"y must be positive for the {name} family", y)
    return y


def read_any(checks: Checks, y: Any, n: int, dtype: Any) -> Any:
    """For a user's loss: numbers, with any number of columns."""
    y = as_floats("y", y, dtype)
    if y.ndim != 2 or y.shape[1] == 1 or len(y) != n:
        y = one_per_row("y", y, n)
    checks.finite("y", y)
    return y


def read_columns(checks: Checks, y: Any, n: int) -> tuple[Any, Classes]:
    """Several responses, not yet narrowed. A frame's column names label them."""
    y = as_labelled(y) if is_frame(y) else y
    y, classes = as_numbers("y", y), y.classes if isinstance(y, Columns) else Classes()
    if y.ndim != 2 or len(y) != n or y.shape[1] == 0:
        raise ValueError(
            f"y must have shape (rows, responses) with the {n} rows of X, not {y.shape}."
        )
    checks.finite("y", y)
    return y, classes


def read_counts(checks: Checks, y: Any, dtype: Any) -> tuple[Any, Classes, Any]:
    """Columns of successes and failures, as proportions and trials."""
    given = as_counts(y) if is_frame(y) else y
    y = as_floats("y", given, dtype)
    checks.nonnegative("y's successes and failures", y)
    if isinstance(y, np.ndarray) and not isinstance(given, Columns):
        warn_if_totals(y)
    trials = y.sum(axis=1)
    counted = given.classes.counted if isinstance(given, Columns) else None
    classes = Classes(np.zeros(2, dtype), counted=counted)
    return y[:, 0] / xp.where(trials > 0, trials, 1), classes, trials


def read_binary(checks: Checks, y: Any, n: int, dtype: Any) -> tuple[Any, Classes]:
    """Proportions as they are. Of two labels, the later in sorted order is 1."""
    given, y = y, one_per_row("y", as_label_array(y), n)
    if not isinstance(y, np.ndarray):
        low, high = y.min(), y.max()
        is_share, has_two = (low >= 0) & (high <= 1), (y == low) | (y == high)
        checks.require(xp.isfinite(y) & (is_share | has_two), "y must have two classes")
        has_labels = ~is_share | ((low == 0) & (high == 1) & are_all(has_two))
        labels = constant(xp.where(has_labels, xp.stack([low, high]), xp.zeros(2, y.dtype)))
        return xp.where(is_share, y.astype(dtype), (y == high).astype(dtype)), Classes(labels)
    labels, codes = encode_labels("y", y)
    is_share = all(map(_is_proportion, labels))
    if is_share and labels != (0, 1):
        is_held = y.dtype.kind in "biuf" and y.dtype.itemsize <= 8
        return y.astype(dtype), Classes(np.zeros(2, y.dtype.name if is_held else dtype))
    if len(labels) > 2:
        raise ValueError(
            f"y must have two classes, or proportions from 0 to 1, but has {len(labels)} distinct "
            f"values, such as {list(labels[:4])}. For more classes, use family='multinomial'."
        )
    warn_of_declared_order(given, labels)
    return codes.astype(dtype), Classes.of(labels, y.dtype)


def _is_proportion(label: Any) -> bool:
    return isinstance(label, int | float) and not isinstance(label, enum.Enum) and 0 <= label <= 1


def warn_of_declared_order(y: Any, labels: tuple[Any, ...]) -> None:
    """Classes are sorted, which the owner of an ordered categorical may not expect."""
    declared = [label for label in declared_order(y) if label in labels]
    if len(declared) == len(labels) and declared != list(labels):
        meaning = f", so the success is {labels[1]!r}" if len(labels) == 2 else ""
        warn_of_input(
            f"y is an ordered categorical, {declared}, but its order is not used. The classes are "
            f"sorted, as {list(labels)}{meaning}. To keep the order, pass its codes."
        )


def read_classes(
    checks: Checks, y: Any, n: int, n_classes: int | None, dtype: Any
) -> tuple[Any, Classes]:
    """One column for each class."""
    given = as_labelled(y) if is_frame(y) and y.shape[1] > 1 else y
    y = as_array(given) if n_columns(given) > 1 else as_label_array(given)
    if y.ndim == 2 and y.shape[1] > 1 and len(y) == n:
        y = as_floats("y", y, dtype)
        checks.nonnegative("y", y)
        total = y.sum(axis=1, keepdims=True)
        rule = "Each row of y must sum to 1 (pass counts as sample_weight)"
        checks.require(abs(total - 1) < 1e-3, rule, total)
        return y / total, given.classes if isinstance(given, Columns) else Classes()
    y = one_per_row("y", y, n)
    if isinstance(y, np.ndarray):
        labels, codes = encode_labels("y", y)
        if n_classes not in (None, len(labels)):
            raise ValueError(f"y has {len(labels)} classes, but n_classes is {n_classes}.")
        if len(labels) > max(20, n // 2):
            raise ValueError(f"y has {len(labels)} classes in {n} rows. It looks continuous.")
        warn_of_declared_order(given, labels)
        return np.eye(len(labels), dtype=dtype)[codes], Classes.of(labels, y.dtype)
    if n_classes is None:
        raise ValueError(
            "y is traced, so its classes cannot be counted. Pass family=mj.Multinomial(n_classes=k) "
            "or mj.Ordinal(n_classes=k); or a multinomial y with one column for each class."
        )
    numbers = xp.unique(constant(y), size=n_classes)
    one_hot = y[:, None] == numbers[None]
    checks.require(one_hot.sum(axis=1) == 1, "y must have n_classes distinct labels")
    return one_hot.astype(dtype), Classes(numbers)


def read_ranks(
    checks: Checks, y: Any, n: int, n_classes: int | None, dtype: Any
) -> tuple[Any, Classes]:
    """One column for each class, from the lowest up."""
    labels = one_per_row("y", as_label_array(y), n)
    columns, classes = read_classes(checks, labels, n, n_classes, dtype)
    if not isinstance(labels, np.ndarray):
        return columns, classes
    found = classes.labels or ()
    declared = [found.index(label) for label in declared_order(y) if label in found]
    if len(declared) == len(found):
        return columns[:, declared], Classes.of(tuple(found[k] for k in declared), labels.dtype)
    if any(isinstance(x, str | bytes) and not isinstance(x, enum.Enum) for x in found):
        warn_of_input(
            f"y is text, so its classes are taken in sorted order, {list(found)}. To give their "
            "order, pass an ordered categorical, or numbers."
        )
    return columns, classes


def absent_classes(classes: Classes, y: Any, weights: Any) -> list[Any]:
    """Those in no row of positive weight, for a y of two classes or with a column for each."""
    shares = weights @ (y if y.ndim == 2 else np.column_stack([1 - y, y]))
    return [(classes.labels or range(len(shares)))[k] for k in np.flatnonzero(shares == 0)]


def is_informative(family: Family, y: Any, weights: Any) -> tuple[Any, str]:
    """Whether the rows that count leave something to fit, and what to say if they do not."""
    counts = weights > 0
    match family.response_kind:
        case "binary":
            ok = is_any(counts & (y > 0)) & is_any(counts & (y < 1))
            return ok, "y has only one class among the rows of positive weight, and needs two"
        case "classes":
            ok = (counts[:, None] & (y > 0)).any(axis=0).all() & (y.shape[1] > 1)
            advice = "If a class has no weight, drop its rows"
            return ok, f"y needs at least two classes, and some weight in every class. {advice}"
        case "nonnegative":
            ok = is_any(counts & (y > 0))
            return ok, "y is 0 in every row of positive weight, so no rate can be fitted"
        case "survival":
            events = "events" if y._competing is None else "events of the given cause"
            return is_any(counts & y.event), f"y has no {events} among the rows of positive weight"
    return counts.any(), "sample_weight is 0 in every row"

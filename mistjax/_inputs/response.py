"""The response, as each family needs it."""

from typing import Any

import numpy as np

from mistjax._families.base import Family
from mistjax._inputs.checks import Checks, as_array, as_floats, as_numbers, one_per_row
from mistjax._inputs.tables import is_frame, read_frame
from mistjax._inputs.text import words_of
from mistjax._jax.host import constant, namespace
from mistjax._jax.reductions import are_all, is_any
from mistjax._labels import Classes, encode_labels

_SUCCESSES = {"success", "successes"}
_TRIALS = {"trials", "total", "attempts", "n", "num", "size"}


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
    y, names = read_frame("y", y) if is_frame(y) else (as_numbers("y", y), None)
    if y.ndim != 2 or len(y) != n or y.shape[1] == 0:
        raise ValueError(
            f"y must have shape (rows, responses) with the {n} rows of X, not {y.shape}."
        )
    checks.finite("y", y)
    return y, Classes(others=names)


def read_counts(checks: Checks, y: Any, dtype: Any) -> tuple[Any, Classes, Any]:
    """Columns of successes and failures, as proportions and trials."""
    y = as_floats("y", _counts_by_name(y) if is_frame(y) else y, dtype)
    checks.nonnegative("y's successes and failures", y)
    trials = y.sum(axis=1)
    return y[:, 0] / namespace(y).where(trials > 0, trials, 1), Classes(np.zeros(2, dtype)), trials


def _counts_by_name(frame: Any) -> np.ndarray:
    """Successes come first, unless the names say otherwise."""
    counts, names = read_frame("y", frame)
    first, second = (set(words_of(name)) for name in names)
    for name, words in zip(names, (first, second), strict=True):
        if words and words <= _TRIALS:
            raise ValueError(
                f"y must hold successes and failures, but its column {name!r} seems to hold the "
                "trials. Subtract the successes from it, or rename it."
            )
    is_reversed = second & _SUCCESSES and not first & _SUCCESSES
    return counts[:, ::-1] if is_reversed else counts


def read_binary(checks: Checks, y: Any, n: int, dtype: Any) -> tuple[Any, Classes]:
    """Proportions as they are. Of two labels, the later in sorted order is 1."""
    y = one_per_row("y", as_array(y), n)
    if not isinstance(y, np.ndarray):
        xp, low, high = namespace(y), y.min(), y.max()
        is_share, has_two = (low >= 0) & (high <= 1), (y == low) | (y == high)
        checks.require(xp.isfinite(y) & (is_share | has_two), "y must have two classes")
        has_labels = ~is_share | ((low == 0) & (high == 1) & are_all(has_two))
        labels = constant(xp.where(has_labels, xp.stack([low, high]), xp.zeros(2, y.dtype)))
        return xp.where(is_share, y.astype(dtype), (y == high).astype(dtype)), Classes(labels)
    labels, codes = encode_labels("y", y)
    is_share = all(isinstance(label, int | float) and 0 <= label <= 1 for label in labels)
    if is_share and labels != (0, 1):
        return y.astype(dtype), Classes(np.zeros(2, y.dtype if y.dtype.kind in "biuf" else dtype))
    if len(labels) > 2:
        raise ValueError(
            f"y must have two classes, or proportions from 0 to 1, but has {len(labels)} distinct "
            f"values, such as {list(labels[:4])}. For more classes, use family='multinomial'."
        )
    return codes.astype(dtype), Classes.of(labels, y.dtype)


def read_classes(
    checks: Checks, y: Any, n: int, n_classes: int | None, dtype: Any
) -> tuple[Any, Classes]:
    """One column for each class."""
    names = None
    if is_frame(y) and y.shape[1] > 1:
        y, names = read_frame("y", y)
    y = as_array(y)
    if y.ndim == 2 and y.shape[1] > 1 and len(y) == n:
        y = as_floats("y", y, dtype)
        checks.nonnegative("y", y)
        total = y.sum(axis=1, keepdims=True)
        checks.require(
            abs(total - 1) < 1e-3,
            "Each row of y must sum to 1 (pass counts as sample_weight)",
            total,
        )
        return y / total, Classes(others=names)
    y = one_per_row("y", y, n)
    if isinstance(y, np.ndarray):
        labels, codes = encode_labels("y", y)
        if n_classes not in (None, len(labels)):
            raise ValueError(f"y has {len(labels)} classes, but n_classes is {n_classes}.")
        if len(labels) > max(20, n // 2):
            raise ValueError(f"y has {len(labels)} classes in {n} rows. It looks continuous.")
        return np.eye(len(labels), dtype=dtype)[codes], Classes.of(labels, y.dtype)
    if n_classes is None:
        raise ValueError(
            "y is traced, so its classes cannot be counted. Pass family=mj.Multinomial(n_classes=k), "
            "or y with one column for each class."
        )
    numbers = namespace(y).unique(constant(y), size=n_classes)
    one_hot = y[:, None] == numbers[None]
    checks.require(one_hot.sum(axis=1) == 1, "y must have n_classes distinct labels")
    return one_hot.astype(dtype), Classes(numbers)


def is_informative(family: Family, y: Any, weights: Any) -> tuple[Any, str]:
    """Whether the rows that count leave something to fit, and what to say if they do not."""
    counts = weights > 0
    match family.response_kind:
        case "binary":
            ok = is_any(counts & (y > 0)) & is_any(counts & (y < 1))
            return ok, "y has only one class among the rows of positive weight, and needs two"
        case "classes":
            ok = (counts[:, None] & (y > 0)).any(axis=0).all() & (y.shape[1] > 1)
            return ok, "y needs at least two classes, each in some row of positive weight"
        case "nonnegative":
            ok = is_any(counts & (y > 0))
            return ok, "y is 0 in every row of positive weight, so no rate can be fitted"
        case "survival":
            return is_any(counts & y.event), "y has no events among the rows of positive weight"
    return counts.any(), "sample_weight is 0 in every row"

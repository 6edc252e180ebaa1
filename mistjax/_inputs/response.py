"""The response, as each family needs it."""

from typing import Any

import numpy as np

from mistjax._families.base import Family
from mistjax._inputs.checks import Checks, as_array, as_floats, as_numbers, one_per_row
from mistjax._inputs.tables import is_frame, read_frame
from mistjax._jax.host import namespace
from mistjax._labels import encode_labels

Classes = tuple[Any, ...] | None


def read_numbers(checks: Checks, family: Family, y: Any, n: int) -> Any:
    """Not yet narrowed, so that it can be centred first."""
    y = one_per_row("y", as_numbers("y", y), n)
    checks.finite("y", y)
    name = type(family).__name__
    if family._response == "nonnegative":
        checks.require(y >= 0, f"y must not be negative for the {name} family", y)
    if family._response == "positive":
        checks.require(y > 0, f"y must be positive for the {name} family", y)
    return y


def read_any(checks: Checks, y: Any, n: int, dtype: Any) -> Any:
    """For a user's loss: numbers, with any number of columns."""
    y = as_floats("y", y, dtype)
    if y.ndim != 2 or y.shape[1] == 1 or len(y) != n:
        y = one_per_row("y", y, n)
    checks.finite("y", y)
    return y


def read_binary(checks: Checks, y: Any, n: int, dtype: Any) -> tuple[Any, Classes]:
    """Proportions as they are. Of two labels, the later in sorted order is 1."""
    y = as_array(y)
    if y.shape == (n, 2):
        raise ValueError(
            "y must be one column. For counts, pass proportions, with the trials as sample_weight."
        )
    y = one_per_row("y", y, n)
    if not isinstance(y, np.ndarray):
        xp, y = namespace(y), y.astype(dtype)
        low, high = y.min(), y.max()
        is_share = (low >= 0) & (high <= 1)
        checks.require(
            xp.isfinite(y) & (is_share | (y == low) | (y == high)), "y must have two classes"
        )
        return xp.where(is_share, y, (y == high).astype(dtype)), None
    labels, codes = encode_labels("y", y)
    is_share = all(isinstance(label, int | float) and 0 <= label <= 1 for label in labels)
    if is_share and labels != (0, 1):
        return y.astype(dtype), None
    if len(labels) > 2:
        raise ValueError(
            f"y must have two classes, or proportions from 0 to 1, but has {len(labels)} distinct "
            f"values, such as {list(labels[:4])}. For more classes, use family='multinomial'."
        )
    return codes.astype(dtype), labels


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
        return y / total, names
    y = one_per_row("y", y, n)
    if isinstance(y, np.ndarray):
        labels, codes = encode_labels("y", y)
        if n_classes not in (None, len(labels)):
            raise ValueError(f"y has {len(labels)} classes, but n_classes is {n_classes}.")
        if len(labels) > max(20, n // 2):
            raise ValueError(f"y has {len(labels)} classes in {n} rows. It looks continuous.")
        return np.eye(len(labels), dtype=dtype)[codes], labels
    if n_classes is None:
        raise ValueError(
            "y is traced, so its classes cannot be counted. Pass family=mj.Multinomial(n_classes=k) "
            "with labels 0 to k - 1, or y with one column for each class."
        )
    one_hot = y[:, None] == np.arange(n_classes, dtype=y.dtype)[None]
    checks.require(one_hot.any(axis=1), "y must be a label from 0 to n_classes - 1")
    return one_hot.astype(dtype), None


def is_informative(family: Family, y: Any, weights: Any) -> tuple[Any, str]:
    """Whether the rows that count leave something to fit, and what to say if they do not."""
    counts = weights > 0
    match family._response:
        case "binary":
            ok = (counts & (y > 0)).any() & (counts & (y < 1)).any()
            return ok, "y has only one class among the rows of positive weight, and needs two"
        case "classes":
            ok = (counts[:, None] & (y > 0)).any(axis=0).all() & (y.shape[1] > 1)
            return ok, "y needs at least two classes, each in some row of positive weight"
        case "nonnegative":
            ok = (counts & (y > 0)).any()
            return ok, "y is 0 in every row of positive weight, so no rate can be fitted"
        case "survival":
            return (counts & y.event).any(), "y has no events among the rows of positive weight"
    return counts.any(), "sample_weight is 0 in every row"

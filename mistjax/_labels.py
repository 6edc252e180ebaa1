"""Labels of any kind, for classes, strata, groups and folds."""

from typing import Any

import numpy as np


def encode_labels(name: str, labels: np.ndarray) -> tuple[tuple[Any, ...], np.ndarray]:
    """The distinct labels in sorted order, and each entry's place among them."""
    if labels.dtype.kind in "fOUT":
        missing = (
            np.isnan(labels) if labels.dtype.kind == "f" else [is_missing(x) for x in labels.flat]
        )
        if np.any(missing):
            raise ValueError(
                f"{name} has a missing label (NaN or empty) at position {np.argmax(missing)}. "
                "Drop that row or fill it in."
            )
    try:
        distinct, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError(f"{name} mixes labels of different types. Convert them to one.") from None
    seen: dict[str, str] = {}
    for label in distinct.tolist():
        if isinstance(label, str) and seen.setdefault(label.strip(), label) != label:
            raise ValueError(
                f"{name} has the labels {seen[label.strip()]!r} and {label!r}, which differ only "
                "by spaces. Strip them."
            )
    return tuple(distinct.tolist()), codes.astype(np.int32)


def is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA has no truth value
        return True

"""Labels of any kind, for classes, strata, groups and folds."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mistjax._jax.host import is_concrete, namespace
from mistjax._jax.pytree import PyTree, static


class Encoding(NamedTuple):
    """How a frame's columns became features."""

    columns: tuple[str, ...]
    levels: tuple[tuple[Any, ...] | None, ...]  # of each column; None for a numeric one

    @classmethod
    def of_numbers(cls, columns: tuple[str, ...]) -> "Encoding":
        return cls(columns, (None,) * len(columns))

    @property
    def feature_names(self) -> tuple[str, ...]:
        names = []
        for column, levels in zip(self.columns, self.levels, strict=True):
            if levels is None:
                names.append(column)
            else:
                names += [f"{column}={level}" for level in indicated_levels(levels)]
        return tuple(names)

    @property
    def owners(self) -> np.ndarray:
        """The column that each feature comes from."""
        widths = [1 if levels is None else len(indicated_levels(levels)) for levels in self.levels]
        return np.repeat(np.arange(len(widths)), widths)


def indicated_levels(levels: tuple[Any, ...]) -> tuple[Any, ...]:
    """Those with a feature. A penalty would favour a reference level, unless there is one other."""
    return levels[1:] if len(levels) == 2 else levels


class Classes(PyTree):
    """A response's labels. Numbers are a leaf, so that a traced fit has them too."""

    numbers: Any = None  # (…, classes); all equal for proportions, which have no labels
    others: tuple[Any, ...] | None = static(default=None)  # labels that JAX cannot hold

    @classmethod
    def of(cls, labels: tuple[Any, ...], dtype: np.dtype) -> "Classes":
        if dtype.kind in "biuf":
            numbers = np.array(labels, dtype)
            with np.errstate(over="ignore", invalid="ignore"):
                if (numbers.astype(f"{dtype.kind}{min(dtype.itemsize, 4)}") == numbers).all():
                    return cls(numbers)
        return cls(others=labels)

    @property
    def labels(self) -> tuple[Any, ...] | None:
        if self.numbers is None:
            return self.others
        if not is_concrete(self.numbers):
            return tuple(self.numbers.reshape(-1, self.numbers.shape[-1])[0])
        labels = tuple(np.asarray(self.numbers).reshape(-1, self.numbers.shape[-1])[0].tolist())
        return None if labels[0] == labels[-1] else labels

    def at(self, index: Any) -> Any:
        """The label of each index, of shape (…, rows)."""
        if self.numbers is None:
            return index if self.others is None else namespace(index).asarray(self.others)[index]
        xp = namespace(index, self.numbers)
        labels = xp.take_along_axis(self.numbers, index, axis=-1)
        has_labels = self.numbers[..., :1] != self.numbers[..., -1:]
        return xp.where(has_labels, labels, index.astype(labels.dtype))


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
    require_no_spaced_twins(name, distinct.tolist())
    return tuple(distinct.tolist()), codes.astype(np.int32)


def require_no_spaced_twins(name: str, labels: Iterable[Any]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str) and seen.setdefault(label.strip(), label) != label:
            raise ValueError(
                f"{name} has the labels {seen[label.strip()]!r} and {label!r}, which differ only "
                "by spaces. Strip them."
            )


def is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA has no truth value
        return True

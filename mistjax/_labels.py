"""Labels of any kind, for classes, strata, groups and folds."""

import enum
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from mistjax._jax.arrays import namespace
from mistjax._jax.host import is_concrete
from mistjax._jax.pytree import PyTree, static
from mistjax._lookalikes import check_spelling

MISSING = "(missing)"  # the level of a missing value


class Encoding(NamedTuple):
    """How a frame's columns became features."""

    columns: tuple[str, ...]
    levels: tuple[tuple[Any, ...] | None, ...]  # of each column; None for a numeric one
    marked: tuple[int, ...] = ()  # the numeric columns that have an indicator of missing values

    @classmethod
    def of_numbers(cls, columns: tuple[str, ...]) -> "Encoding":
        return cls(columns, (None,) * len(columns))

    @property
    def feature_names(self) -> tuple[str, ...]:
        names, marked = [], set(self.marked)
        for i, (column, levels) in enumerate(zip(self.columns, self.levels, strict=True)):
            if levels is None:
                names += [column, f"{column}={MISSING}"] if i in marked else [column]
            else:
                names += [f"{column}={level}" for level in indicated_levels(levels)]
        return tuple(names)

    @property
    def owners(self) -> np.ndarray:
        """The column that each feature comes from."""
        widths = [1 if levels is None else len(indicated_levels(levels)) for levels in self.levels]
        places = np.arange(len(widths))
        return np.repeat(places, widths + np.isin(places, self.marked))

    @property
    def has_factors(self) -> bool:
        return any(self.levels)


def name_features(names: tuple[str, ...] | None, size: int) -> tuple[str, ...]:
    return names or tuple(f"x{j}" for j in range(size))


def indicated_levels(levels: tuple[Any, ...]) -> tuple[Any, ...]:
    """Those with a feature. A penalty would favour a reference level, unless there is one other."""
    return levels[1:] if len(levels) == 2 else levels


class Classes(PyTree):
    """A response's labels. Numbers are a leaf, so that a traced fit has them too."""

    numbers: Any = None  # (…, classes); all equal for proportions, which have no labels
    others: tuple[Any, ...] | None = static(default=None)  # labels that JAX cannot hold
    counted: tuple[str, ...] | None = static(default=None)  # the columns of successes and failures
    is_swapped: bool = static(default=False)  # the labels' byte order was not this machine's
    # An enum can equal its value, and `jit` must not take a fit of one for a fit of the other.
    _types: tuple[str, ...] = static(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        kinds = {type(label).__qualname__ for label in self.others or ()}
        vars(self).update(_types=tuple(sorted(kinds)))

    @classmethod
    def of(cls, labels: tuple[Any, ...], dtype: np.dtype) -> "Classes":
        if dtype.kind in "biuf" and dtype.itemsize <= 8:
            numbers = np.array(labels, dtype.newbyteorder("="))
            with np.errstate(over="ignore", invalid="ignore"):
                if (numbers.astype(f"{dtype.kind}{min(dtype.itemsize, 4)}") == numbers).all():
                    return cls(numbers, is_swapped=not dtype.isnative)
        return cls(others=labels, is_swapped=not dtype.isnative)

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """Those of the first fit."""
        if self.numbers is None:
            return self.others
        if not is_concrete(self.numbers):
            return tuple(self.numbers.reshape(-1, self.numbers.shape[-1])[0])
        labels = tuple(np.asarray(self.numbers).reshape(-1, self.numbers.shape[-1])[0].tolist())
        return None if labels[0] == labels[-1] else labels

    def common_labels(self) -> tuple[Any, ...] | None:
        """Those of every fit; None if they are traced."""
        if not is_concrete(self.numbers):
            return None
        labels = self.labels
        if labels and self.numbers is not None and (np.asarray(self.numbers) != labels).any():
            raise ValueError("The fits of this batch have different classes. Index it first.")
        return labels

    def at(self, index: Any) -> Any:
        """The label of each index, of shape (…, rows)."""
        xp = namespace(index, self.numbers)
        if self.numbers is not None:
            labels = xp.take_along_axis(self.numbers, index, axis=-1)
            has_labels = self.numbers[..., :1] != self.numbers[..., -1:]
            labels = xp.where(has_labels, labels, index.astype(labels.dtype))
        elif self.others is None:
            return index
        elif xp is np:
            labels = _as_they_were(self.others)[index]
        elif all(isinstance(label, int | float) for label in self.others):
            labels = xp.asarray(self.others)[index]
        else:
            raise ValueError(
                "kind='class' cannot give these labels under a transformation, since they are not "
                "numbers. Predict the response, and look the labels up in fit.classes."
            )
        is_swapped = self.is_swapped and xp is np
        return labels.astype(labels.dtype.newbyteorder()) if is_swapped else labels


def as_labels(values: Any) -> np.ndarray:
    """An array of the very labels. NumPy alone would make text of enums, and of a NaN among text."""
    values = unmasked(values)
    if _has_time_zone(values):
        return as_objects((values.to_series() if len(values.shape) == 2 else values).to_list())
    if not isinstance(values, list | tuple):
        array = np.asarray(values)
        return array.astype(object) if array.dtype.kind == "T" else array  # NumPy's StringDType
    kinds = set(map(type, values))
    if kinds == {tuple} and set(map(len, values)) == {1}:  # a column, as a database returns it
        return as_labels([row[0] for row in values])
    if kinds == {int}:
        return _as_they_were(values)
    is_plain = all(kind in (bool, int, float) or issubclass(kind, np.number) for kind in kinds)
    is_known = all(kind in (str, bytes, list) or hasattr(kind, "__array__") for kind in kinds)
    return np.asarray(values) if is_plain or (is_known and len(kinds) == 1) else as_objects(values)


def _has_time_zone(values: Any) -> bool:
    """Whether it is one column of polars' times with a zone, which NumPy would drop."""
    is_frame = hasattr(type(values), "columns")
    dtypes = list(getattr(values, "dtypes", ())) if is_frame else [getattr(values, "dtype", None)]
    return len(dtypes) == 1 and getattr(dtypes[0], "time_zone", None) is not None


def as_objects(labels: Collection[Any]) -> np.ndarray:
    """With one entry for each label, tuples too."""
    return np.fromiter(labels, object, len(labels))


def unmasked(values: Any) -> Any:
    """With NaN or None for the masked entries, which NumPy would read as the values beneath."""
    first = values[0] if isinstance(values, list | tuple) and values else None
    if isinstance(first, np.ma.MaskedArray) and first.ndim:  # a list of its rows
        values = np.ma.array(values)
    if not isinstance(values, np.ma.MaskedArray) or values.dtype.names:
        return values
    blank: Any = np.nan if values.dtype.kind in "biufc" else None
    return np.where(values.mask, blank, values.data) if values.mask.any() else values.data


def in_native_order(array: np.ndarray) -> np.ndarray:
    """JAX takes no other byte order."""
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def with_plain_booleans(array: np.ndarray) -> np.ndarray:
    """NumPy takes any byte but 0 for True, except where it sorts. XLA expects the byte 1."""
    return array.view(np.uint8) != 0 if array.dtype == bool else array


def _as_they_were(labels: Sequence[Any]) -> np.ndarray:
    """In a dtype of NumPy's own where one holds them exactly."""
    kind = type(labels[0])
    is_plain = kind in (bool, int, float, str, bytes) or issubclass(kind, np.generic)
    if not is_plain or any(type(label) is not kind for label in labels):
        return as_objects(labels)
    array = np.array(labels)
    if kind is int and array.dtype.kind == "f":  # NumPy's answer to integers on both sides of 2⁶³
        return np.array(labels, np.uint64) if min(labels) >= 0 else as_objects(labels)
    return as_objects(labels) if kind in (str, bytes) and array.tolist() != list(labels) else array


def listed(labels: np.ndarray) -> list[Any]:
    """As Python's values, but for times, of which `tolist` can make integers."""
    return list(labels) if labels.dtype.kind in "mM" else labels.tolist()


def encode_labels(name: str, labels: np.ndarray) -> tuple[tuple[Any, ...], np.ndarray]:
    """The distinct labels in sorted order, and each entry's place among them."""
    labels = with_plain_booleans(in_native_order(labels))
    if labels.dtype.kind in "fmMOUT":
        is_numeric = labels.dtype.kind in "fmM"
        missing = np.isnan(labels) if is_numeric else [is_missing(x) for x in labels.flat]
        if np.any(missing):
            raise ValueError(
                f"{name} has a missing label (NaN, masked or empty) at position "
                f"{np.argmax(missing)}. Drop that row or fill it in."
            )
    try:
        distinct, codes = np.unique(labels, return_inverse=True)
        # Sorting need not bring equal labels together if some do not compare, as sets do not.
        is_sorted = labels.dtype != object or all(distinct[:-1] < distinct[1:])
    except TypeError:
        is_sorted = False
    if not is_sorted:
        distinct, codes = _unique_without_order(name, labels)
    check_spelling(name, distinct.tolist())
    return tuple(listed(distinct)), codes.astype(np.int32)


def _unique_without_order(name: str, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An enum's members are in the order of their definition, and others in that of their text."""
    kind, *others = set(map(type, labels.flat))
    if others:
        raise ValueError(f"{name} mixes labels of different types. Convert them to one.")
    if kind.__hash__ is None:
        raise ValueError(f"{name} has a {kind.__name__} as a label. Convert such labels to text.")
    members = kind.__members__.values() if issubclass(kind, enum.Enum) else ()
    rank = {member: i for i, member in enumerate(dict.fromkeys(members))}
    distinct = sorted(dict.fromkeys(labels.flat), key=lambda x: (rank.get(x, len(rank)), str(x)))
    place = {label: i for i, label in enumerate(distinct)}
    return as_objects(distinct), np.array([place[x] for x in labels.flat]).reshape(labels.shape)


def is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    if value is np.ma.masked:
        return True
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA has no truth value
        return True

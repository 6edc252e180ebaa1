"""Data frames, through narwhals, which is imported only when one arrives."""

import copy
import dataclasses
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from mistjax._inputs import factors
from mistjax._inputs.text import NUMBERS_AS_TEXT, is_number, spoiling_cell
from mistjax._labels import Encoding, indicated_levels, is_missing

# Factors make a sparse matrix where a dense one would be this large, and this empty.
_MOST_DENSE_ENTRIES = 2**24
_SPARSE_SHARE = 0.1
_CATEGORY_REMEDY = (
    "If it holds categories, give it a categorical dtype, with pandas' astype('category') or "
    "polars' cast(pl.Categorical), or encode it yourself, as with pandas.get_dummies."
)
_NO_FACTOR_REMEDY = {
    "X": "The model has no factor of that name. Convert it to numbers, as they were in the fit.",
    "y": "Convert it to numbers.",
}


@dataclasses.dataclass(frozen=True)
class Features:
    """A matrix with what its columns mean. It can stand wherever X does."""

    values: Any
    names: tuple[str, ...] | None = None
    encoding: Encoding | None = None
    # For a factor's place among the columns, the rows of a level that the fit never saw. There
    # its features are all 0.
    unseen: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    gaps: Any = None  # for each stored entry, whether it was missing and has been filled


class _Block(NamedTuple):
    """The entries of the features that one column becomes."""

    rows: np.ndarray
    places: np.ndarray
    values: np.ndarray
    width: int
    unseen: np.ndarray | None = None


def is_frame(table: Any) -> bool:
    return hasattr(type(table), "columns")


def encode_frame(X: Any, takes_missing: bool = False) -> Features:
    """A frame that is about to be fitted, whose categorical columns become factors."""
    frame = _open("X", X)
    levels = tuple(
        _find_levels(frame.get_column(key), takes_missing)
        if _is_categorical(dtype) and len(frame)
        else None
        for key, dtype in frame.schema.items()
    )
    if not any(levels):
        return Features(_values("X", frame), _names(frame))
    encoding = Encoding(_names(frame), levels)
    factors.require_distinct_names(encoding)
    return _with_factors(frame, encoding, "error", takes_missing)


def match_frame(
    X: Any, names: Sequence[str] | None, encoding: Encoding | None, unseen: str, takes_missing: bool
) -> Features:
    """A frame for a model that has these features. Without names, its columns count by position."""
    frame = _open("X", X)
    if names is not None:
        frame = _select(frame, names if encoding is None else encoding.columns)
    if encoding is None or not encoding.has_factors:
        return Features(_values("X", frame), _names(frame))
    return _with_factors(frame, encoding._replace(marked=()), unseen, takes_missing)


def read_frame(name: str, table: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """The values and the column names of a frame of numbers."""
    frame = _open(name, table)
    values = _values(name, frame)
    return (values if isinstance(values, np.ndarray) else values.toarray()), _names(frame)


def make_frame(columns: dict[str, Any], backend: Any) -> Any:
    import narwhals as nw

    if any(getattr(values, "ndim", 1) > 1 for values in columns.values()):
        raise ValueError("to_frame needs one result, not a batch. Take a member with jax.tree.map.")
    # A frame may keep the arrays that it is given, and is the user's to change.
    copies = {name: copy.copy(values) for name, values in columns.items()}
    return nw.from_dict(copies, backend=backend).to_native()


def free_names(names: Sequence[str], taken: Collection[str]) -> list[str]:
    """The user's names in a table of coefficients. One that is `taken` gets the prefix "coef_"."""
    used, wanted, free = set(taken), set(names), []
    for own in names:
        name = own
        while name in used or (name != own and name in wanted):
            name = f"coef_{name}"
        used.add(name)
        free.append(name)
    return free


def column_labels(table: Any) -> tuple[Any, ...]:
    """The names as the user gave them, which in pandas need not be text."""
    return tuple(_open("y", table).columns)


def declared_order(y: Any) -> list[Any]:
    """The categories of an ordered categorical or of polars' Enum, or else none."""
    dtype = next(iter(getattr(y, "dtypes", ())), None) if is_frame(y) else getattr(y, "dtype", None)
    is_ordered = getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum"
    return list(getattr(dtype, "categories", ())) if is_ordered else []


def _open(name: str, table: Any) -> Any:
    import narwhals as nw

    try:
        frame = nw.from_native(table)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"{name} has columns of the same name. {error}") from None
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Pass {name}.collect().")
    if len(set(names := _names(frame))) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise ValueError(f"{name} has columns of the same name, {twice!r}, once it is made text.")
    return frame


def _names(frame: Any) -> tuple[str, ...]:
    return tuple(map(str, frame.columns))


def _select(frame: Any, expected: Sequence[str]) -> Any:
    if _names(frame) == tuple(expected):
        return frame
    place = {column: i for i, column in enumerate(_names(frame))}
    if absent := [column for column in expected if column not in place]:
        raise ValueError(
            f"X lacks {len(absent)} of the columns in the fit: {absent[:5]}. "
            "If they are dummies of absent categories, add them as zeros."
        )
    return frame[:, [place[column] for column in expected]]


def _is_numeric(dtype: Any) -> bool:
    import narwhals as nw

    return dtype.is_numeric() or dtype == nw.Boolean


def _is_categorical(dtype: Any) -> bool:
    import narwhals as nw

    return isinstance(dtype, nw.Categorical | nw.Enum)


def _is_sparse(column: Any) -> bool:
    return hasattr(getattr(column.to_native(), "dtype", None), "fill_value")


def _cells(column: Any, takes_missing: bool) -> list[Any]:
    return factors.with_missing_level(column.to_list()) if takes_missing else column.to_list()


def _find_levels(column: Any, takes_missing: bool) -> factors.Levels:
    native = column.to_native()
    # The categories of polars' Categorical are shared among columns, and have no order.
    dtype = native.dtype if hasattr(native, "iloc") else column.dtype
    declared = getattr(dtype, "categories", None)
    return factors.find_levels(str(column.name), _cells(column, takes_missing), declared)


def _with_factors(frame: Any, encoding: Encoding, unseen: str, takes_missing: bool) -> Features:
    if not len(frame):
        return Features(np.zeros(frame.shape), encoding.feature_names, encoding)
    blocks = [
        _numeric_block("X", column)
        if levels is None
        else _factor_block(column, levels, unseen, takes_missing)
        for column, levels in zip(frame.iter_columns(), encoding.levels, strict=True)
    ]
    rows = {i: block.unseen for i, block in enumerate(blocks) if block.unseen is not None}
    return Features(_as_matrix(frame, blocks), encoding.feature_names, encoding, rows)


def _values(name: str, frame: Any) -> Any:
    if 0 in frame.shape:
        return np.zeros(frame.shape)
    if all(map(_is_numeric, frame.schema.values())):
        values = frame.to_numpy()
        if values.dtype != object:  # as it is with nullable or mixed columns
            return values
    return _as_matrix(frame, [_numeric_block(name, column) for column in frame.iter_columns()])


def _as_matrix(frame: Any, blocks: list[_Block]) -> Any:
    """An array, or a SciPy matrix if there are sparse columns or factors of many levels."""
    columns, n = frame.iter_columns(), len(frame)
    is_narrow = all(block.values.dtype == np.float32 for block in blocks)
    size = n * sum(block.width for block in blocks)
    is_mostly_empty = sum(len(block.rows) for block in blocks) < _SPARSE_SHARE * size
    is_sparse = any(map(_is_sparse, columns)) or (size > _MOST_DENSE_ENTRIES and is_mostly_empty)
    return _join(blocks, n, np.float32 if is_narrow else np.float64, is_sparse)


def _join(blocks: list[_Block], n: int, dtype: Any, is_sparse: bool) -> Any:
    *firsts, p = np.cumsum([0, *(block.width for block in blocks)])
    places = (first + block.places for first, block in zip(firsts, blocks, strict=True))
    if not is_sparse:
        matrix = np.zeros((n, p), dtype)
        for block, own in zip(blocks, places, strict=True):
            matrix[block.rows, own] = block.values
        return matrix
    import scipy.sparse

    values = np.concatenate([block.values for block in blocks], dtype=dtype)
    rows = np.concatenate([block.rows for block in blocks])
    sparse = scipy.sparse.csr_array((values, (rows, np.concatenate(list(places)))), shape=(n, p))
    sparse.eliminate_zeros()
    return sparse


def _factor_block(column: Any, levels: factors.Levels, unseen: str, takes_missing: bool) -> _Block:
    width = len(indicated_levels(levels))
    codes = factors.level_codes(str(column.name), _cells(column, takes_missing), levels, unseen)
    places, is_unseen = codes - (len(levels) - width), codes == factors.UNSEEN
    rows = np.flatnonzero(places >= 0)
    unseen_rows = is_unseen if is_unseen.any() else None
    return _Block(rows, places[rows], np.ones(len(rows), bool), width, unseen_rows)


def _numeric_block(name: str, column: Any) -> _Block:
    if _is_sparse(column):
        rows, values = _sparse_entries(name, column)
    else:
        rows, values = np.arange(len(column)), _numbers(name, column)
    return _Block(rows, np.broadcast_to(0, rows.shape), values, 1)


def _sparse_entries(name: str, column: Any) -> tuple[np.ndarray, np.ndarray]:
    array = column.to_native().array
    if array.sp_values.dtype.kind not in "biuf":
        raise ValueError(f"{name}: column {column.name!r} is {array.dtype}, not numeric.")
    is_full = array.npoints == len(array)
    if is_missing(array.fill_value) and not is_full:
        raise ValueError(
            f"{name}: the sparse column {column.name!r} is filled with NaN, so the entries that it "
            f"does not store are missing values. If they are zeros, pass {name}.fillna(0)."
        )
    if is_full or array.fill_value != 0:
        return np.arange(len(array)), np.asarray(array)
    return array.sp_index.to_int_index().indices, array.sp_values


def _numbers(name: str, column: Any) -> np.ndarray:
    import narwhals as nw

    dtype, subject = column.dtype, f"{name}: column {column.name!r}"
    if _is_numeric(dtype):
        return column.cast(nw.Float32 if dtype == nw.Float32 else nw.Float64).to_numpy()
    if dtype.is_temporal():
        raise ValueError(f"{subject} is {dtype}, not numeric. Convert dates and times to numbers.")
    if _is_categorical(dtype):
        raise ValueError(f"{subject} is categorical. {_NO_FACTOR_REMEDY[name]}")
    cells = column.to_list()
    if any(isinstance(cell, complex) for cell in cells):
        raise ValueError(f"{subject} must be real, not complex.")
    if all(is_number(cell) or (is_missing(cell) and not isinstance(cell, str)) for cell in cells):
        return np.array([np.nan if is_missing(cell) else cell for cell in cells], np.float64)
    if (row := spoiling_cell(cells)) is not None:
        raise ValueError(
            f"{subject} looks like numbers, but has the text {cells[row]!r} at row {row}. "
            f"{NUMBERS_AS_TEXT}"
        )
    remedy = _CATEGORY_REMEDY if name == "X" else _NO_FACTOR_REMEDY[name]
    raise ValueError(f"{subject} is {dtype}, not numeric. {remedy}")

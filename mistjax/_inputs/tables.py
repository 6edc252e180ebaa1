"""Data frames, through narwhals, which is imported only when one arrives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mistjax._inputs.checks import TEXT_REMEDY


def is_frame(table: Any) -> bool:
    return hasattr(type(table), "columns")


def read_frame(
    name: str, table: Any, expected: Sequence[str] | None = None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The values and the column names. Given `expected` names, those columns in that order."""
    import narwhals as nw

    try:
        frame = nw.from_native(table, eager_only=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"{name} has columns of the same name. {error}") from None
    names = tuple(map(str, frame.columns))
    if expected is not None and names != tuple(expected):
        place = {column: i for i, column in enumerate(names)}
        if absent := [column for column in expected if column not in place]:
            raise ValueError(
                f"{name} lacks {len(absent)} of the columns in the fit: {absent[:5]}. "
                "If they are dummies of absent categories, add them as zeros."
            )
        frame, names = frame[:, [place[column] for column in expected]], tuple(expected)
    schema = frame.schema
    if unfit := [
        key for key, dtype in schema.items() if not (dtype.is_numeric() or dtype == nw.Boolean)
    ]:
        dtype = schema[unfit[0]]
        remedy = "Convert dates and times to numbers." if dtype.is_temporal() else TEXT_REMEDY
        others = f" (nor are {unfit[1:10]})" if unfit[1:] else ""
        raise ValueError(f"{name}: column {unfit[0]!r} is {dtype}, not numeric{others}. {remedy}")
    values = frame.to_numpy()
    if values.dtype == object:  # nullable or mixed columns
        values = np.column_stack(
            [column.cast(nw.Float64).to_numpy() for column in frame.iter_columns()]
        )
    return values, names


def by_name(name: str, values: Any, names: Sequence[Any] | None) -> Any:
    """Put a pandas Series that is indexed by text in the order of `names`."""
    if (
        names is None
        or not hasattr(values, "iloc")
        or not all(isinstance(key, str) for key in values.index)
    ):
        return values
    if absent := [key for key in names if key not in values.index]:
        raise ValueError(f"{name} is matched by its index, which lacks {absent[:5]}.")
    return values.loc[list(names)]


def make_frame(columns: dict[str, Any], backend: Any) -> Any:
    import narwhals as nw

    return nw.from_dict(columns, backend=backend).to_native()

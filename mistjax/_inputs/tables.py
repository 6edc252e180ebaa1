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
            raise ValueError(f"{name} lacks {len(absent)} of the columns in the fit: {absent[:5]}.")
        frame, names = frame[:, [place[column] for column in expected]], tuple(expected)
    for column, dtype in frame.schema.items():
        if dtype.is_temporal():
            raise ValueError(
                f"{name}: column {column!r} holds dates or times. Convert it to numbers."
            )
        if not (dtype.is_numeric() or dtype == nw.Boolean):
            raise ValueError(f"{name}: column {column!r} is {dtype}, not numeric. {TEXT_REMEDY}")
    values = frame.to_numpy()
    if values.dtype == object:  # nullable or mixed columns
        values = np.column_stack(
            [column.cast(nw.Float64).to_numpy() for column in frame.iter_columns()]
        )
    return values, names


def make_frame(columns: dict[str, Any], backend: Any) -> Any:
    import narwhals as nw

    return nw.from_dict(columns, backend=backend).to_native()

"""Rows are matched by position, which a pandas user may not expect."""

from collections.abc import Iterator
from typing import Any

from mistjax._families.surv import Surv
from mistjax._status import warn_of_input


def warn_of_row_order(**arguments: Any) -> None:
    """Compare each index with the first."""
    indexes = [pair for name, value in arguments.items() for pair in _indexes(name, value)]
    for name, others in indexes[1:]:
        first, rows = indexes[0]
        if len(rows) == len(others) and not rows.equals(others) and rows.isin(others).all():
            warn_of_input(
                f"{first} and {name} have the same index labels in different orders, and rows are "
                f"matched by position. To match them by label, take {name}.loc[{first}.index]; if "
                f"the order is right, {name}.to_numpy()."
            )
            return


def _indexes(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Surv):
        yield from vars(value).get("_indexes", {}).items()
    elif isinstance(value, tuple) and len(value) == 2:  # time and event
        for i, column in enumerate(value):
            yield from _indexes(f"{name}[{i}]", column)
    elif hasattr(type(value), "iloc"):
        yield name, value.index

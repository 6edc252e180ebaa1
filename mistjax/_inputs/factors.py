"""Categorical columns: their levels, and matching these by name."""

import enum
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mistjax._labels import MISSING, Encoding, indicated_levels, is_missing
from mistjax._lookalikes import check_spelling
from mistjax._status import warn_of_input

Levels = tuple[Any, ...]
UNSEEN = -1  # the code of a level that was in no row of the fit


def with_missing_level(cells: Sequence[Any]) -> list[Any]:
    return [MISSING if is_missing(cell) else cell for cell in cells]


def find_levels(column: str, cells: Sequence[Any], declared: Sequence[Any] | None) -> Levels:
    """The levels that occur, in the declared order or else sorted.

    Nothing can be learnt about a level without rows, so it must stay unknown to `predict`.
    """
    present = set(_distinct(column, cells))
    last = [MISSING] * (MISSING in present)
    present.discard(MISSING)
    ordered = sorted(present) if declared is None else [x for x in declared if x in present]
    ordered += last
    levels = tuple(map(as_level, ordered))
    if clashes := _repeated(map(str, levels)):
        raise ValueError(
            f"X: column {column!r} has several levels that are written {clashes[0]!r}. Merge or "
            "rename them."
        )
    check_spelling(f"X: column {column!r}", levels, "levels")
    if len(levels) > max(20, len(cells) // 2):
        warn_of_input(
            f"X: column {column!r} has {len(levels)} levels in {len(cells)} rows, and each becomes "
            "a feature. If it is an identifier, drop it; if it holds numbers, convert it."
        )
    return levels


def level_codes(column: str, cells: Sequence[Any], levels: Levels, unseen: str) -> np.ndarray:
    """Each cell's place among the levels."""
    distinct = _distinct(column, cells)
    code_of = dict(zip(distinct, _places(map(as_level, distinct), levels), strict=True))
    # pandas turns some enums into their values, and leaves the same ones alone elsewhere.
    members = [cell for cell in distinct if code_of[cell] is None and isinstance(cell, enum.Enum)]
    code_of |= zip(members, _places([as_level(x.value) for x in members], levels), strict=True)
    unknown = [cell for cell in distinct if code_of[cell] is None]
    new = [cell for cell in unknown if cell is not MISSING]
    if new and unseen == "error":
        others = f", like {list(map(as_level, new[1:6]))}," if new[1:] else ""
        raise ValueError(
            f"X: column {column!r} has the level {as_level(new[0])!r} at row "
            f"{cells.index(new[0])}, which{others} was in no row of the fit. "
            f"The fit's levels are {_listed(levels)}. To give it their mean effect, predict "
            "with unseen='average'."
        )
    if len(new) > 1 and len(unknown) == len(distinct):
        warn_of_input(
            f"X: column {column!r} has none of the fit's levels, so it adds the same to every row. "
            f"It has {_listed(tuple(map(as_level, new)))}, and the fit {_listed(levels)}."
        )
    code_of |= dict.fromkeys(unknown, UNSEEN)
    return np.fromiter(map(code_of.__getitem__, cells), np.int32, len(cells))


def require_distinct_names(encoding: Encoding) -> None:
    names = encoding.feature_names
    factors = [x for x, levels in zip(encoding.columns, encoding.levels, strict=True) if levels]
    if shared := set(factors) & set(names):
        raise ValueError(
            f"X: {min(shared)!r} would name both a column and another column's level. Rename one."
        )
    if clashes := _repeated(names):
        owners = zip(names, encoding.owners, strict=True)
        columns = [encoding.columns[owner] for name, owner in owners if name == clashes[0]]
        raise ValueError(
            f"X: the columns {columns} would each give a feature named {clashes[0]!r}. "
            "Rename a column or a level."
        )


def require_indicators(X: np.ndarray, encoding: Encoding) -> None:
    """An array of a factor's own codes, such as 1 and 2, can have just the width of its features."""
    for j, owner in enumerate(encoding.owners):
        if encoding.levels[owner] is not None and ((X[:, j] < 0) | (X[:, j] > 1)).any():
            raise ValueError(
                f"X is an array, so its column {j} is read as the indicator "
                f"{encoding.feature_names[j]!r}, but it is not from 0 to 1. Pass a frame."
            )


def carry_over(name: str, old: Encoding, new: Encoding) -> tuple[np.ndarray, ...]:
    """How to carry coefficients β over, where place −1 stands for 0.

    The new ones are β[own] − β[reference], and the intercept gains the sum of β[absorbed].
    """
    if differing := sorted(set(old.columns) ^ set(new.columns)):
        raise ValueError(
            f"{name} was fitted on other columns than those of X: only one has {differing[:5]}."
        )
    old_levels = dict(zip(old.columns, old.levels, strict=True))
    first = dict(zip(old.columns, np.unique(old.owners, return_index=True)[1], strict=True))
    own, reference, absorbed = [], [], [-1]
    was_marked = {old.columns[i] for i in old.marked}
    for i, (column, levels) in enumerate(zip(new.columns, new.levels, strict=True)):
        known = old_levels[column]
        if (levels is None) != (known is None):
            raise ValueError(f"Column {column!r} is categorical in only one of X and {name}.")
        if levels is None or known is None:
            indicator = [first[column] + 1 if column in was_marked else -1] * (i in new.marked)
            own += [first[column], *indicator]
            reference += [-1] * (1 + len(indicator))
            continue
        places, skipped = [], len(known) - len(indicated_levels(known))
        for level, code in zip(levels, _places(levels, known), strict=True):
            if code is None:
                raise ValueError(
                    f"X: column {column!r} has the level {level!r}, which {name} was not fitted "
                    f"on. Its levels are {_listed(known)}."
                )
            places.append(first[column] + code - skipped if code >= skipped else -1)
        base = places.pop(0) if len(levels) == 2 else -1
        own += places
        reference += [base] * len(places)
        absorbed.append(base)
    return np.array(own), np.array(reference), np.array(absorbed)


def _repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _distinct(column: str, cells: Sequence[Any]) -> list[Any]:
    distinct = list(dict.fromkeys(cells))
    if any(map(is_missing, distinct)):
        row = next(i for i, cell in enumerate(cells) if is_missing(cell))
        raise ValueError(
            f"X has a missing value (NaN or empty) at row {row}, column {column!r}. Drop the row, "
            "or fit with missing='mean', which gives missing values a level of their own."
        )
    return distinct


def as_level(cell: Any) -> Any:
    """Intervals, dates and the like go by their text, so that a level can be stored as JSON."""
    cell = cell.item() if isinstance(cell, np.number | np.bool_ | np.str_) else cell
    return cell if type(cell) in (str, int, float, bool) else str(cell)


def _places(wanted: Any, levels: Levels) -> list[int | None]:
    """By value, or else by text, since one reader of a file makes 2 of what another leaves "2"."""
    place = {str(level): i for i, level in enumerate(levels)}
    place |= {level: i for i, level in enumerate(levels)}
    return [place.get(level, place.get(str(level))) for level in wanted]


def _listed(levels: Levels) -> str:
    return f"{list(levels[:10])}" + (f" and {len(levels) - 10} more" if levels[10:] else "")

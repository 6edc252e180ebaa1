"""Text: in cells where numbers belong, and in the names of columns."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mistjax._labels import is_missing

# Also as spreadsheets write them: "1,5", "1 200", "$3", "12%" or "<0.1".
_LOOKS_NUMERIC = re.compile(r"[\s$€£<>+−-]*[.,]?\d[\d\s.,']*[%$€£]?\s*")
NUMBERS_AS_TEXT = (
    "Mend such cells (decimal commas, units, stray spaces, words for missing values) and convert "
    "the column to numbers."
)


def words_of(name: Any) -> list[str]:
    """In lower case, from snake_case, camelCase or words with spaces."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))]


def is_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Number | np.bool_)


def spoiling_cell(cells: Sequence[Any]) -> int | None:
    """The place of the cell that made text of a column of numbers; None if most are not numbers."""
    present = [i for i, cell in enumerate(cells) if not is_missing(cell)]
    unparsed = [i for i in present if not _parses(cells[i])]
    words = [i for i in unparsed if not _LOOKS_NUMERIC.fullmatch(str(cells[i]))]
    if 2 * len(words) >= len(present):
        return None
    text = [i for i, cell in enumerate(cells) if isinstance(cell, str)]
    blank_or_spaced = [i for i in text if not cells[i] or cells[i] != cells[i].strip()]
    return next(iter(words or unparsed or blank_or_spaced or text), None)


def _parses(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True

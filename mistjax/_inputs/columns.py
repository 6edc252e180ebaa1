"""A response of several columns, and what their names say."""

import dataclasses
import re
from typing import Any

import numpy as np

from mistjax._inputs.tables import column_labels, is_frame, read_frame
from mistjax._inputs.text import words_of
from mistjax._labels import Classes
from mistjax._status import warn_of_input

_SUCCESSES = {"success", "successes", "true", "yes", "positive", "positives", "pos"}
_FAILURES = {"failure", "failures", "false", "negative", "negatives", "neg"}
_NEGATIONS = {"no", "not", "non"}
# These usually count the rows without the event, but may be the very events to model.
_MAY_BE_FAILURES = {
    "control", "controls", "absent", "absence", "absences", "fail", "fails", "failed", "misses",
    "losses", "incorrect", "zeros", "not", "non",
}  # fmt: skip
_LETTERS = {"y": 1, "t": 1, "n": 0, "f": 0}
# After a letter or a digit, as in "y-1", a dash is no sign.
_NUMBER = re.compile(r"((?:(?<![^\W_])[+-])?\d+(?:\.\d+)?)")
_TRIALS = {"trials", "total", "attempts", "n", "num", "size"}
_MAY_BE_TRIALS = _TRIALS | {"totals", "all", "sum", "tested", "population", "exposed", "risk"}
# A total is a ceiling, which successes come near and never pass. Failures are none, so successes
# that come within a fifth of them in five rows would pass them in some.
_NEAR, _LEAST_ROWS = 0.8, 5
_HOW = "To say which is which, name the columns 'successes' and 'failures'."


@dataclasses.dataclass(frozen=True)
class Columns:
    """Values in the model's order, which for a binomial is successes first. It can stand for y."""

    values: Any
    classes: Classes

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)


def as_labelled(frame: Any) -> Columns:
    """A column for each class or response."""
    return Columns(read_frame("y", frame)[0], Classes(others=column_labels(frame)))


def as_counts(frame: Any) -> Columns:
    """Successes come first, unless the names say otherwise."""
    counts, names = read_frame("y", frame)
    # pandas numbers the columns of a frame that was given no names.
    is_unnamed = type(frame.columns).__name__ == "RangeIndex"
    success = None if is_unnamed else _place_of_successes(names)
    if success is not None:
        return _counts_with(counts, names, success)
    for name in names:
        if (words := set(words_of(name))) and words <= _TRIALS:
            raise ValueError(
                f"y must hold successes and failures, but its column {name!r} seems to hold the "
                "trials. Subtract the successes from it, or rename it."
            )
    are_dummies = np.isin(counts, (0, 1)).all() and (counts.sum(axis=1) == 1).all()
    if is_unnamed or are_dummies or _may_start_with_failures(names):
        warn_of_input(
            f"y's first column, {names[0]!r}, is read as the successes, and {names[1]!r} as the "
            f"failures. If the reverse is meant, every sign is flipped. {_HOW}"
        )
    warn_if_totals(counts, names[1])
    return _counts_with(counts, names, 0)


def warn_if_totals(counts: np.ndarray, name: str = "") -> None:
    first, second = counts.T
    if not (first <= second).all() or np.ptp(first + second) == 0:
        return
    is_constant = len(second) >= _LEAST_ROWS and np.ptp(second) == 0
    is_ceiling = ((first > 0) & (first >= _NEAR * second)).sum() >= _LEAST_ROWS
    if is_constant or is_ceiling or _MAY_BE_TRIALS & set(words_of(name)):
        warn_of_input(
            "y's second column is read as the failures, but looks like a total: it is never below "
            f"the successes. If it holds the trials, subtract the successes from it. {_HOW}"
        )


def as_fitted(y: Any, kind: str, classes: Classes) -> Any:
    """y for a fit of this `response_kind` and these classes. A frame's columns are matched by name."""
    if not is_frame(y) or len(y.columns) < 2 or kind not in ("binary", "classes", "columns"):
        return y
    values, names = read_frame("y", y)
    labels = classes.common_labels()
    if kind == "binary":
        return _counts_as_fitted(y, values, names, classes.counted, labels)
    known = [str(label) for label in labels or ()]
    if labels is not None and set(known) <= set(names):
        return Columns(values[:, [names.index(name) for name in known]], Classes(others=labels))
    if labels is not None and (places := _places_of_dummies(names, known)):
        return Columns(values[:, places], Classes(others=labels))
    if classes.others is not None:
        absent = [name for name in known if name not in names]
        raise ValueError(f"y lacks the columns {absent[:5]}, which the fit has.")
    return y


def _counts_as_fitted(
    frame: Any, counts: np.ndarray, names: tuple[str, ...], counted: Any, labels: Any
) -> Any:
    known = counted or [str(label) for label in reversed(labels or ())]
    if known and set(known) <= set(names):
        order = [names.index(name) for name in known]
        return Columns(counts[:, order], Classes(counted=tuple(known)))
    if len(names) == 2 and known and (places := _places_of_dummies(names, known)):
        return _counts_with(counts, names, places[0])
    if counted and (len(names) != 2 or _place_of_successes(names) is None):
        raise ValueError(f"y must have the columns {list(counted)}, as in the fit. {_HOW}")
    return frame


def _counts_with(counts: np.ndarray, names: tuple[str, ...], success: int) -> Columns:
    order = slice(None, None, -1 if success else 1)
    return Columns(counts[:, order], Classes(counted=names[order]))


def _places_of_dummies(names: tuple[str, ...], labels: Any) -> list[int] | None:
    """Where each label is, if the names are the labels after one prefix, as in "y_a" and "y_b"."""
    for prefix in (names[0].removesuffix(label) for label in labels):
        if sorted(wanted := [prefix + label for label in labels]) == sorted(names):
            return [names.index(name) for name in wanted]
    return None


def _place_of_successes(names: tuple[str, ...]) -> int | None:
    """By what tells the two names apart."""
    if (place := _place_by_number(names)) is not None:
        return place
    parts = [name.rpartition("_") for name in names]
    ends = [end.strip().lower() for _, _, end in parts]
    if parts[0][0] == parts[1][0] and sorted(ends) in (["n", "y"], ["f", "t"]):
        return _LETTERS[ends[1]]
    first, second = (set(words_of(name)) for name in names)
    votes = _vote(first - second), _vote(second - first)
    if (first < second or second < first) and first ^ second <= _NEGATIONS:  # "cured", "not_cured"
        return int(second < first)
    own_words = zip(votes, (first - second, second - first), strict=True)
    may_be_trials = [not vote and words & _MAY_BE_TRIALS for vote, words in own_words]
    # Failures that come first, beside a name that says nothing, may be the very events to model.
    if votes[0] == votes[1] or votes == (-1, 0) or any(may_be_trials):
        return None
    return int(votes[1] > votes[0])


def _place_by_number(names: tuple[str, ...]) -> int | None:
    """If one number is all that differs, as in "y0" and "y1". Of two labels, the larger is 1."""
    first, second = (_NUMBER.split(name.strip()) for name in names)
    if first[::2] != second[::2]:
        return None
    pairs = zip(map(float, first[1::2]), map(float, second[1::2]), strict=True)
    differing = [pair for pair in pairs if pair[0] != pair[1]]
    if len(differing) != 1:
        return None
    is_label = first[::2] == ["", ""] or sorted(differing[0]) in ([0, 1], [-1, 1])  # not "count_2"
    return int(np.argmax(differing[0])) if is_label else None


def _may_start_with_failures(names: tuple[str, ...]) -> bool:
    first, second = (set(words_of(name)) for name in names)
    negated = {prefix + word for word in second for prefix in ("non", "un")}
    numbers = [[float(number) for number in _NUMBER.findall(name)] for name in names]
    is_named_so = _vote(first) < 0 or (first - second) & (_MAY_BE_FAILURES | negated)
    return bool(is_named_so) or numbers == [[0], [1]]


def _vote(words: set[str]) -> int:
    return bool(words & _SUCCESSES) - bool(words & _FAILURES or words == {"no"})

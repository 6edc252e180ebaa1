"""Labels that are probably one, but are written in two ways."""

import itertools
import unicodedata
from collections.abc import Iterable
from typing import Any

from mistjax._status import warn_of_input

# Punctuation that belongs to a label, as in "A-", "C#" and "5%".
_MEANINGFUL = "-#%‰′″"


def check_spelling(subject: str, labels: Iterable[Any], noun: str = "labels") -> None:
    texts = [label for label in labels if isinstance(label, str)]
    if twins := _first_twins(texts, map(str.strip, texts)):
        raise ValueError(
            f"{subject} has the labels {twins[0]!r} and {twins[1]!r}, which differ only by spaces. "
            "Strip them."
        )
    if twins := _first_twins(texts, map(_plain_form, texts)):
        warn_of_input(
            f"{subject} has the {noun} {twins[0]!a} and {twins[1]!a}, which differ only by case or "
            "Unicode form, by white space, or by punctuation at their ends. They are fitted apart; "
            "merge them if they are one."
        )


def _first_twins(labels: list[str], forms: Iterable[str]) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for label, form in zip(labels, forms, strict=True):
        if seen.setdefault(form, label) != label:
            return seen[form], label
    return None


def _plain_form(label: str) -> str:
    if not (label[:1].isalnum() and label[-1:].isalnum()):
        label = _without_stray_marks(label)
    form = " ".join(unicodedata.normalize("NFKC", label).split())
    return form.casefold() if len(form) > 2 else form  # genotypes such as "Aa" differ by case


def _without_stray_marks(label: str) -> str:
    is_mark = (unicodedata.category(x)[0] in "PZ" and x not in _MEANINGFUL for x in label)
    marks = "".join(itertools.compress(label, is_mark))
    word = label.strip(marks)
    if word[:1].isdigit():  # ".5" is not "5", nor "(0, 1]" "[0, 1)"
        return label if label[0] in ".,([" else word
    if len(bare := word.strip(marks + "-")) > 3 and bare[-2:].islower():  # a word, and no grade
        return bare
    return word or label

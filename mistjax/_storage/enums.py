"""Labels that are members of an enum. A file holds their values, and beside them their names."""

import enum
from collections.abc import Iterator
from typing import Any

from mistjax._status import warn_of_input


def describe_members(label: Any) -> Any:
    """Shaped like a label or a tuple of them, with None wherever there is no member."""
    if isinstance(label, enum.Enum):
        kind = type(label)
        return {"module": kind.__module__, "class": kind.__qualname__, "name": label.name}
    if not isinstance(label, tuple):
        return None
    parts = [describe_members(part) for part in label]
    return parts if any(parts) else None


def with_members(labels: tuple[Any, ...], described: Any) -> tuple[Any, ...]:
    """Loading imports nothing, so a label stays a value if its enum is not defined."""
    if described is None:
        return labels
    # Of two classes of one name, as when a notebook's cell is run again, the later counts.
    kinds = {(kind.__module__, kind.__qualname__): kind for kind in _subclasses(enum.Enum)}
    absent: set[str] = set()

    def restored(label: Any, entry: Any) -> Any:
        if entry is None:
            return label
        if isinstance(entry, list):
            return tuple(restored(*pair) for pair in zip(label, entry, strict=True))
        kind = kinds.get((entry["module"], entry["class"]))
        if kind is not None and issubclass(kind, enum.Flag):  # a union of flags is no named member
            return kind(label)
        members = getattr(kind, "__members__", {})
        if entry["name"] not in members:
            absent.add(f"{entry['module']}.{entry['class']}.{entry['name']}")
        return members.get(entry["name"], label)

    labels = restored(labels, described)
    if absent:
        warn_of_input(
            f"The model's label {min(absent)} is not defined here, so its value stands for it. To "
            "get the enum's members, import it before loading."
        )
    return labels


def _subclasses(kind: Any) -> Iterator[type]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)

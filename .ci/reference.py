"""Write docs/reference.md from the docstrings, or with --check fail if it is out of date."""

import importlib
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
MODULES = ("mistjax", "mistjax.simulate", "mistjax.sklearn", "mistjax.optax", "mistjax.plot")
HEADER = "# API reference\n\nBuilt from the docstrings by `python .ci/reference.py`. Names not listed here are private."


def as_markdown(docstring: str) -> str:
    text = re.sub(r"\n {8}", " ", docstring)
    text = re.sub(r"^ {4}([*\w]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Attributes|Raises):$", r"\1:\n", text, flags=re.MULTILINE)
    return re.sub(r"^(>>> .*)", r"```pycon\n\1\n```", text, flags=re.MULTILINE | re.DOTALL)


def signature(item: Any) -> str:
    if isinstance(item, property) or hasattr(item, "_summary") or hasattr(item, "__members__"):
        return ""
    if inspect.isclass(item) and issubclass(item, Warning):
        return ""
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(item).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def members(cls: type) -> Iterator[tuple[str, Any]]:
    for name, member in inspect.getmembers(cls):
        function = member.fget if isinstance(member, property) else member
        is_ours = inspect.isfunction(function) and function.__module__.startswith("mistjax")
        if is_ours and function.__doc__ and not name.startswith("_"):
            yield name, member


def class_entries(cls: type, public: list[str]) -> Iterator[str]:
    """What a class inherits from a public base is described once, under that base."""
    base = next((base for base in cls.__mro__[1:] if base.__name__ in public), None)
    if base is not None:
        yield f"A subclass of [`{base.__name__}`](#{base.__name__.lower()})."
    for name, member in members(cls):
        if member is not getattr(base, name, None):
            yield f"**`.{name}{signature(member)}`**: {as_markdown(inspect.getdoc(member))}"


def sections() -> Iterator[str]:
    yield HEADER
    for module in map(importlib.import_module, MODULES):
        yield f"## `{module.__name__}`\n\n{inspect.getdoc(module)}"
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            item = getattr(module, name)
            if inspect.ismodule(item):
                continue
            call = signature(item) and f"`{name}{signature(item)}`\n\n"
            yield f"### {name}\n\n{call}{as_markdown(inspect.getdoc(item))}"
            if inspect.isclass(item):
                yield from class_entries(item, module.__all__)


if __name__ == "__main__":
    text = "\n\n".join(sections()) + "\n"
    if "--check" not in sys.argv:
        PAGE.write_text(text)
    elif PAGE.read_text() != text:
        sys.exit("docs/reference.md is out of date. Run: python .ci/reference.py")

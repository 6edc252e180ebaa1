"""A fact about a family's or a penalty's function is not inherited with another function."""

from collections.abc import Iterable, Mapping


def forget_shortcuts(
    cls: type, base: type, parents: Iterable[type], true_of: Mapping[str, Iterable[str]]
) -> None:
    """Give `cls` the defaults of `base` for what it inherits about the functions that it replaces.

    `true_of` has each function's shortcuts, and `parents` the ancestors that have such functions.
    """
    for parent in parents:
        for function, shortcuts in true_of.items():
            if getattr(cls, function) is getattr(parent, function):
                continue
            for name in shortcuts:
                owner = next(kind for kind in cls.__mro__ if name in vars(kind))
                if issubclass(parent, owner):
                    setattr(cls, name, vars(base)[name])

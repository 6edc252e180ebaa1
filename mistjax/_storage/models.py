"""A fit's family and penalty, by their names and parameters."""

import dataclasses
from typing import Any

import jax
import numpy as np

from mistjax import _families
from mistjax._families.base import CustomFamily, Family
from mistjax._penalties import functions
from mistjax._penalties.functions import Penalty
from mistjax._penalties.slope import SLOPE
from mistjax._results.settings import Settings
from mistjax._storage.batches import Batch

Described = tuple[dict[str, Any], dict[str, np.ndarray]]  # JSON, and arrays by name

_FAMILY_NAMES = {kind: name for name, kind in _families.BY_NAME.items()}
_PENALTY_NAMES = {kind: name for name, kind in functions.BY_NAME.items()} | {SLOPE: "slope"}
_OPTIONS: dict[str, dict[str, tuple[type | None, ...]]] = {
    "cox": {"ties": (str,)},
    "fine_gray": {"ties": (str,)},
    "ordinal": {"n_classes": (int, None)},
    "multinomial": {"grouped": (bool,), "n_classes": (int, None)},
}


def describe_family(family: Family) -> Described:
    if family._is_function:
        return {"name": "function"}, {}
    name = _FAMILY_NAMES.get(type(family))
    description: dict[str, Any] = {"name": name}
    if name is None:
        description = {"name": "class", "class": type(family).__name__}
    for option in _OPTIONS.get(description["name"], ()):
        value = getattr(family, option)
        description[option] = value.item() if isinstance(value, np.generic) else value
    parameters = _parameters(family)
    arrays = {f"family/{key}": value for key, value in parameters.items()}
    return description | {"parameters": list(parameters)}, arrays


def rebuild_family(batch: Batch, given: Any) -> Family:
    archive = batch.archive
    section = archive.entry(archive.description, "family", dict)
    name = archive.entry(section, "name", str)
    if name == "function":  # a fit never keeps the function, and predicts without it
        return CustomFamily(None, False)  # type: ignore[arg-type]
    if name == "class":
        family = _users_family(archive.entry(section, "class", str), given)
        saved, found = archive.names(section, "parameters"), tuple(_parameters(family))
        if saved != found:
            raise ValueError(f"family has the parameters {found}, but the saved one had {saved}.")
        return _with_parameters(batch, "family", family, "biuf", more_axes=True)

    archive.require(name in _families.BY_NAME, f"the family {name!r} is unknown")
    if given is not None:
        raise ValueError(f"family is only for a user's own. The file has its own, {name!r}.")
    kind, types = _families.BY_NAME[name], _OPTIONS.get(name, {})
    options = {option: archive.entry(section, option, *types[option]) for option in types}
    fields = dataclasses.fields(kind)
    try:
        family = kind(**{field.name: 0.0 for field in fields if field.init} | options)
    except ValueError as error:
        raise archive.damaged(str(error).rstrip(".")) from None
    if family._has_thresholds:
        return family._replace(thresholds=batch.array("family/thresholds", "f", (None,)))
    return _with_parameters(batch, "family", family, "f")


def describe_penalty(settings: Settings) -> Described:
    if settings.penalty is None:
        return {"name": "class", "class": settings.penalty_name}, {}
    parameters = _parameters(settings.penalty)
    arrays = {f"penalty/{key}": value for key, value in parameters.items()}
    return {"name": _PENALTY_NAMES[type(settings.penalty)], "parameters": list(parameters)}, arrays


def rebuild_penalty(batch: Batch) -> tuple[Penalty | None, str]:
    """The penalty, or None for a user's own; and the name that summaries give it."""
    archive = batch.archive
    section = archive.entry(archive.description, "penalty", dict)
    name = archive.entry(section, "name", str)
    if name == "class":
        return None, archive.entry(section, "class", str)
    if name == "slope" and archive.has("penalty/weights"):
        return SLOPE(None, batch.array("penalty/weights", "f", (None,))), SLOPE.__name__
    if name == "slope":
        return SLOPE(batch.array("penalty/q", "f")), SLOPE.__name__
    archive.require(name in functions.BY_NAME, f"the penalty {name!r} is unknown")
    kind = functions.BY_NAME[name]
    return _with_parameters(batch, "penalty", kind(), "f"), kind.__name__


def _users_family(name: str, given: Any) -> Family:
    if isinstance(given, type) and issubclass(given, Family):
        given = given()
    if not isinstance(given, Family) or type(given).__name__ != name:
        found = "" if given is None else f", not a {type(given).__name__}"
        raise ValueError(
            f"The model has a user's own family, whose code is not saved. Pass a {name} as family={found}."
        )
    return given


def _parameters(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _with_parameters(
    batch: Batch, folder: str, tree: Any, kinds: str, more_axes: bool = False
) -> Any:
    leaves = [batch.array(f"{folder}/{key}", kinds, (), more_axes) for key in _parameters(tree)]
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)

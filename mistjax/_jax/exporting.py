"""Letting `jax.export` serialize the structure of the library's results."""

import json
from typing import Any

import jax

_NAMED_TUPLES: dict[str, Any] = {}


def register_node(cls: type) -> None:
    """For a pytree node whose static fields are numbers, text, or tuples of them."""
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"mistjax.{cls.__qualname__}",
        serialize_auxdata=lambda fields: json.dumps(_to_json(fields)).encode(),
        deserialize_auxdata=lambda content: _from_json(json.loads(content)),
    )


def register_static(cls: type) -> None:
    """For a named tuple that such a field may hold."""
    _NAMED_TUPLES[cls.__name__] = cls


def _to_json(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    return {"type": type(value).__name__, "items": [_to_json(item) for item in value]}


def _from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    items = [_from_json(item) for item in value["items"]]
    return _NAMED_TUPLES[value["type"]](*items) if value["type"] in _NAMED_TUPLES else tuple(items)

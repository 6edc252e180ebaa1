"""Frozen dataclasses that are pytrees."""

import dataclasses
import operator
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure, so that changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


def _getter(names: list[str]) -> Callable[[Any], tuple[Any, ...]]:
    """Of a node's fields. A plain fit flattens dozens of nodes, so this avoids a Python loop."""
    if len(names) > 1:
        return operator.attrgetter(*names)
    return lambda node: (getattr(node, names[0]),) if names else ()


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class PyTree:
    """Every subclass is a frozen dataclass and a registered pytree."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, repr=not hasattr(cls, "_repr_html_"))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]
        readers = [x.metadata.get("read_by", x.name) for x in fields if x.name in leaves]
        get_leaves, get_fixed = _getter(readers), _getter(fixed)

        def flatten(node: PyTree) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
            return get_leaves(node), get_fixed(node)

        def flatten_with_keys(node: PyTree) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> PyTree:
            # JAX rebuilds trees around placeholders, which a constructor must not see.
            node = object.__new__(cls)
            # A program that an earlier release exported lacks the last fields, which keep their defaults.
            vars(node).update(zip(leaves, children, strict=False))
            vars(node).update(zip(fixed, structure, strict=False))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _replace(self, **changes: Any) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on every leaf. A vector of conditions runs along the last axis."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)

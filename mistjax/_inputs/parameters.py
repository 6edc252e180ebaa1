"""The parameters of `minimize`: a pytree, laid out as one vector of real numbers."""

import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mistjax._inputs.checks import as_array, as_floats, unwrapped
from mistjax._inputs.matrix import working_dtype
from mistjax._jax.arrays import Values, xp
from mistjax._jax.closure import reads_last_argument
from mistjax._jax.host import is_concrete


class Layout:
    """A complex leaf lies as its real parts and then its imaginary ones. Other leaves pass through."""

    def __init__(self, init: Any, loss: Callable[[Any], Any]) -> None:
        found, structure = jax.tree.flatten_with_path(jax.tree.map(unwrapped, init))
        self._structure: Any = structure
        self._leaves = [leaf for _, leaf in found]
        is_state = _is_module_state(init)
        others = [i for i in range(len(found)) if not is_state[i]]
        floats = [i for i in others if _is_of(jnp.inexact, self._leaves[i])]
        integers = [i for i in others if _may_be_start(*found[i], is_alone=not floats)]
        self._places = sorted(floats + [i for i in integers if self._is_read_as_float(i, loss)])
        if not self._places:
            raise ValueError("init has no parameters: no floating-point array or number.")
        arrays = [as_array(self._leaves[i]) for i in self._places]
        self.names = [jax.tree_util.keystr(found[i][0]) for i in self._places]
        self.shapes = [array.shape for array in arrays]
        self.is_complex = [array.dtype.kind == "c" for array in arrays]
        reals = (xp.real(x) if x.dtype.kind == "c" else x for x in arrays)
        self.dtype = max(map(working_dtype, reals), key=lambda dtype: dtype.itemsize)
        self.start = self.vector("init", jax.tree.unflatten(structure, self._leaves))

    def vector(self, name: str, params: Any) -> Values:
        """Of a tree that must be like `init`."""
        leaves, structure = jax.tree.flatten(params)
        if self._structure != structure:
            raise ValueError(f"{name} must have init's tree, {self._structure}, not {structure}.")
        parts = []
        for i, at, shape, is_complex in self._parameters():
            leaf = as_array(leaves[i])
            if leaf.shape != shape:
                raise ValueError(f"{name} must have init{at}'s shape {shape}, not {leaf.shape}.")
            parts += [xp.real(leaf), xp.imag(leaf)] if is_complex else [leaf]
        return xp.concatenate([as_floats(name, part, self.dtype).ravel() for part in parts])

    def tree(self, vector: Values, passed: Callable[[Any], Any] = lambda leaf: leaf) -> Any:
        """Leading axes of `vector` lead every parameter. Other leaves go through `passed`."""
        sizes = [
            math.prod(shape) * (1 + is_complex) for *_, shape, is_complex in self._parameters()
        ]
        parts = xp.split(vector, np.cumsum(sizes)[:-1].tolist(), axis=-1)
        found = {}
        for part, (i, _, shape, is_complex) in zip(parts, self._parameters(), strict=True):
            if is_complex:
                real, imaginary = xp.split(part, 2, axis=-1)
                part = real + 1j * imaginary
            found[i] = part.reshape(vector.shape[:-1] + shape)
        leaves = (found[i] if i in found else passed(x) for i, x in enumerate(self._leaves))
        return self._structure.unflatten(leaves)

    def by_leaf(self, name: str, prefix: Any, read: Callable[[Any], Any]) -> list[Any]:
        """An option's value for each parameter leaf, or None where `prefix` has None."""
        if self._structure.num_nodes == 1:  # a list is then an array, not a tree
            given = [prefix]
        else:
            given = self._broadcast(name, prefix)
        values: list[Any] = [None if given[i] is None else read(given[i]) for i in self._places]
        for value, at, shape in zip(values, self.names, self.shapes, strict=True):
            sizes = zip(np.shape(value)[::-1], shape[::-1], strict=False)
            if np.ndim(value) > len(shape) or any(own not in (1, size) for own, size in sizes):
                raise ValueError(
                    f"{name}{at} has the shape {np.shape(value)}, which does not fit init's {shape}."
                )
        return values

    def spread(self, values: list[Any]) -> Values:
        """A value for each leaf, as one for each place in the vector."""
        pairs = zip(values, self.shapes, self.is_complex, strict=True)
        parts = [xp.broadcast_to(x, (1 + is_complex, *shape)) for x, shape, is_complex in pairs]
        return xp.concatenate([part.ravel() for part in parts])

    def _parameters(self) -> Any:
        return zip(self._places, self.names, self.shapes, self.is_complex, strict=True)

    def _broadcast(self, name: str, prefix: Any) -> list[Any]:
        nodes, structure = jax.tree.flatten(prefix, is_leaf=lambda node: node is None)
        try:
            subtrees = structure.flatten_up_to(  # type: ignore[attr-defined]
                self._structure.unflatten(self._leaves)
            )
        except ValueError as error:
            raise ValueError(
                f"{name} must be a pytree that matches init, or a prefix of one. {error}"
            ) from None
        pairs = zip(nodes, subtrees, strict=True)
        return [node for node, subtree in pairs for _ in jax.tree.leaves(subtree)]

    def _is_read_as_float(self, place: int, loss: Callable[[Any], Any]) -> bool:
        """Whether the loss computes with this leaf, and needs no integer there."""

        def of_leaf(leaf: jax.Array) -> Any:
            leaves = [leaf if i == place else x for i, x in enumerate(self._leaves)]
            return loss(self._structure.unflatten(leaves))

        try:
            jaxpr = jax.make_jaxpr(of_leaf)(np.zeros(np.shape(self._leaves[place]))).jaxpr
        except Exception:  # any fault of the loss's own is raised when it is traced in earnest
            return False
        return reads_last_argument(jaxpr)


def _is_module_state(init: Any) -> list[bool]:
    """For each leaf, whether Flax NNX marks it as no parameter, as it does a batch norm's means."""
    nnx: Any = sys.modules.get("flax.nnx")
    variable = () if nnx is None else nnx.Variable
    nodes = jax.tree.leaves(init, is_leaf=lambda node: isinstance(node, variable))
    flags = [isinstance(node, variable) and not isinstance(node, nnx.Param) for node in nodes]
    return [flag for node, flag in zip(nodes, flags, strict=True) for _ in jax.tree.leaves(node)]


def _is_of(kind: Any, leaf: Any) -> bool:
    is_number = isinstance(leaf, int | float | complex | np.generic | np.ndarray | jax.Array)
    if is_number:
        return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), kind)
    return hasattr(leaf, "__array__") and np.issubdtype(np.asarray(leaf).dtype, kind)


def _may_be_start(path: Any, leaf: Any, is_alone: bool) -> bool:
    """Integers that are likelier a start written without its point than an index or a size."""
    if not _is_of(jnp.integer, leaf):
        return False
    is_field = any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)
    is_number = isinstance(leaf, int) or getattr(leaf, "weak_type", False)
    return is_alone or (is_number and not is_field) or (is_concrete(leaf) and not np.any(leaf))

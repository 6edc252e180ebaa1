"""A user's function as a pytree."""

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mistjax._jax.host import default_float, is_concrete
from mistjax._jax.numerics import library_settings
from mistjax._jax.pytree import PyTree, static

# function → signature → (the values that it referred to, its constants, its program)
_TRACES: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


class _Program:
    """A traced function. Two are equal when the same source gave the same operations."""

    def __init__(self, function: Callable[..., Any], jaxpr: Any) -> None:
        self.jaxpr, text = jaxpr, str(jaxpr)
        # The text leaves out what custom derivatives and nested jits close over.
        is_opaque = any(mark in text for mark in ("custom_", "callback", "[...]")) or _has_consts(
            jaxpr
        )
        self.key = (object() if is_opaque else getattr(function, "__code__", None), text)

    def __hash__(self) -> int:
        return hash(self.key[1])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


def _has_consts(jaxpr: Any) -> bool:
    from jax.extend.core import subjaxprs

    return any(inner.constvars or _has_consts(inner) for inner in subjaxprs(jaxpr))


class Closure(PyTree):
    """A function with one array output, whose closed-over arrays and tracers are leaves.

    As leaves they can be differentiated and batched, and new values do not recompile.
    """

    captured: list[Any]
    program: _Program = static()

    @classmethod
    @library_settings()
    def trace(cls, function: Callable[..., Any], *examples: Any, args: Any = ()) -> "Closure":
        """Trace `function(*examples, *args)` as a function of the examples alone."""
        leaves, structure = jax.tree.flatten(tuple(args))
        is_array = [
            isinstance(leaf, jax.Array | np.ndarray | np.generic | float) for leaf in leaves
        ]
        arrays = [leaf for leaf, flag in zip(leaves, is_array, strict=True) if flag]
        fixed = tuple(None if flag else leaf for leaf, flag in zip(leaves, is_array, strict=True))
        shapes, tree = jax.tree.flatten(jax.tree.map(jax.typeof, (arrays, examples)))
        signature = (structure, fixed, tree, tuple(shapes), default_float())

        known: dict[Any, Any] = {}
        with contextlib.suppress(TypeError):  # not every callable or argument can be a key
            hash(signature)
            known = _TRACES.setdefault(function, {})
        if known and signature in known:
            referents, consts, program = known[signature]
            if list(map(id, referents)) == list(map(id, _referents(function))):
                return cls([*consts, *arrays], program)

        def flat(arrays: list[Any], *examples: Any) -> Any:
            traced = iter(arrays)
            merged = [next(traced) if flag else x for x, flag in zip(leaves, is_array, strict=True)]
            return function(*examples, *jax.tree.unflatten(structure, merged))

        closed = jax.make_jaxpr(flat)(arrays, *examples)
        # Traced again with its constants as arguments, so that the program holds no tracer.
        evaluate = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
        opened = jax.make_jaxpr(evaluate)(closed.consts, *jax.tree.leaves((arrays, examples)))
        program, consts = _Program(function, opened.jaxpr), [*opened.consts, *closed.consts]
        if is_concrete(consts):
            with contextlib.suppress(TypeError):
                known[signature] = (_referents(function), consts, program)
        return cls([*consts, *arrays], program)

    @property
    def output_shapes(self) -> list[tuple[int, ...]]:
        return [variable.aval.shape for variable in self.program.jaxpr.outvars]

    def __call__(self, *args: Any) -> jax.Array:
        jaxpr = self.program.jaxpr
        split = len(jaxpr.constvars)
        inputs = self.captured[split:] + jax.tree.leaves(args)
        return jax.core.eval_jaxpr(jaxpr, self.captured[:split], *inputs)[0]


def _referents(function: Any) -> list[Any]:
    """The variables that a function names. Rebinding one, as notebooks do, calls for a new trace."""
    if not hasattr(function, "__code__"):
        return []
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return cells + [function.__globals__.get(name) for name in function.__code__.co_names]

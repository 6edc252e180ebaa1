"""A user's function as a pytree."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mistjax._jax.numerics import library_settings
from mistjax._jax.pytree import PyTree, static


class _Program:
    """A traced function. Two are equal when the same source gave the same operations."""

    def __init__(self, function: Callable[..., Any], jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        # The printed form leaves out what nested jits and custom derivatives close over,
        # so there the function's identity must stand in.
        text = str(jaxpr)
        opaque = "custom_" in text or "[...]" in text or "callback" in text or _has_consts(jaxpr)
        self.key = (function if opaque else getattr(function, "__code__", None), text)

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
        is_array = [isinstance(leaf, jax.Array | np.ndarray | np.generic | float) for leaf in leaves]
        arrays = [leaf for leaf, flag in zip(leaves, is_array, strict=True) if flag]

        def flat(arrays: list[Any], *examples: Any) -> Any:
            traced = iter(arrays)
            merged = [next(traced) if flag else x for x, flag in zip(leaves, is_array, strict=True)]
            return function(*examples, *structure.unflatten(merged))

        closed = jax.make_jaxpr(flat)(arrays, *examples)
        return cls([*closed.consts, *arrays], _Program(function, closed.jaxpr))

    @property
    def output_shapes(self) -> list[tuple[int, ...]]:
        return [variable.aval.shape for variable in self.program.jaxpr.outvars]

    def __call__(self, *args: Any) -> jax.Array:
        jaxpr, split = self.program.jaxpr, len(self.program.jaxpr.constvars)
        inputs = self.captured[split:] + jax.tree.leaves(args)
        return jax.core.eval_jaxpr(jaxpr, self.captured[:split], *inputs)[0]

"""Choosing between two functions as a program is lowered, so that only one is ever traced.

`lax.platform_dependent` would trace both. This reads parts of the lowering context that JAX does
not promise to keep, and where they are missing it takes the function that runs anywhere.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mistjax._jax.members import Batch
from mistjax._jax.numerics import library_settings


def choose_when_lowered(
    on_one_cpu: Callable[..., Any], anywhere: Callable[..., Any], shapes: Any, arguments: Any
) -> Any:
    """`anywhere(arguments)`, or on a single CPU `on_one_cpu(arguments, batches)`.

    Both return a tree like `shapes`, and have no derivatives. `on_one_cpu` maps over the `batches`
    itself, none of which is empty.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)]
    if any(mesh.size > 1 or mesh.manual_axes for mesh in meshes):
        return anywhere(arguments)
    results, result_structure = jax.tree.flatten(shapes)
    choice = _Choice(on_one_cpu, anywhere, structure, tuple(results))
    return jax.tree.unflatten(result_structure, _primitive().bind(*leaves, choice=choice))


def require_support() -> None:
    """Raise if this JAX lacks what `choose_when_lowered` needs."""
    _primitive()


@dataclasses.dataclass(frozen=True, eq=False)
class _Choice:
    on_one_cpu: Callable[..., Any]
    anywhere: Callable[..., Any]
    structure: Any
    shapes: Sequence[jax.ShapeDtypeStruct]  # of one member's results
    batches: tuple[Batch, ...] = ()

    def __repr__(self) -> str:
        return f"{self.anywhere.__name__}{[batch.size for batch in self.batches]}"

    @library_settings()
    def run(self, is_one_cpu: bool, *leaves: Any) -> list[Any]:
        arguments = self.structure.unflatten(leaves)
        sizes = tuple(batch.size for batch in self.batches)
        if 0 in sizes:
            return [jnp.zeros(sizes + like.shape, like.dtype) for like in self.shapes]
        if is_one_cpu:
            return jax.tree.leaves(self.on_one_cpu(arguments, self.batches))

        def function(*leaves: Any) -> list[Any]:
            results = jax.tree.leaves(self.anywhere(self.structure.unflatten(leaves)))
            return list(map(jnp.asarray, results, [like.dtype for like in self.shapes]))

        for batch in reversed(self.batches):
            axes = tuple(0 if flag else None for flag in jax.tree.leaves(batch.is_mapped))
            function = jax.vmap(function, axes)
        return function(*leaves)


@functools.cache
def _primitive() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import batching, mlir

    primitive = Primitive("mistjax_solve")
    primitive.multiple_results = True

    def abstractly(*_: Any, choice: _Choice) -> list[Any]:
        sizes = tuple(batch.size for batch in choice.batches)
        return [jax.core.ShapedArray(sizes + like.shape, like.dtype) for like in choice.shapes]

    def eagerly(*leaves: Any, choice: _Choice) -> list[Any]:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(primitive.bind, choice=choice))(*leaves)

    def batched(leaves: Any, axes: Any, *, choice: _Choice) -> tuple[Any, list[int]]:
        pairs = list(zip(leaves, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        batch = Batch(size, choice.structure.unflatten(axis is not None for axis in axes))
        leaves = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        choice = dataclasses.replace(choice, batches=(batch, *choice.batches))
        return primitive.bind(*leaves, choice=choice), [0] * len(choice.shapes)

    def lowered(context: Any, *operands: Any, choice: _Choice) -> Any:
        function = functools.partial(choice.run, _is_one_cpu(context))
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)

    primitive.def_abstract_eval(abstractly)
    primitive.def_impl(eagerly)
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, lowered)
    return primitive


def _is_one_cpu(context: Any) -> bool:
    try:
        module = context.module_context
        is_exported = module.lowering_parameters.for_export
        is_one = tuple(module.platforms) == ("cpu",) and module.axis_context.num_devices == 1
        return is_one and not is_exported
    except AttributeError:
        return False

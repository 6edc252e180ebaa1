"""`jax.jit`, as the library's entry points need it."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AxisType, PartitionSpec

from mistjax._jax.numerics import library_settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile under `library_settings`, leaving the sharding of what is inside to the compiler."""

    @functools.wraps(function)
    @library_settings()
    def traced(*args: Any) -> Result:
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
        explicit = [mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types]
        if not explicit:
            return function(*args)  # type: ignore[call-arg]
        with jax.sharding.use_abstract_mesh(explicit[0]):
            return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)

    return jax.jit(traced)

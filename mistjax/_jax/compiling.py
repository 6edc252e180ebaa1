"""`jax.jit`, as the library's entry points need it."""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AxisType, PartitionSpec

from mistjax._jax.host import is_outermost
from mistjax._jax.numerics import library_settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# XLA's CPU defaults suit a few large kernels, and a solver is hundreds of small ones.
_CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_LONG = 2**14  # entries along one axis
# Unless an array is long, waking a thread costs more than it saves.
_FOR_SHORT_ARRAYS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion"
}
# The older emitters compile a third faster and in far less memory, but their scatters are slow.
_FOR_SHORT_INDICES = {"xla_cpu_use_fusion_emitters": False}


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

    nested = jax.jit(traced)

    @functools.cache
    def outermost(has_long_array: bool, has_long_index: bool) -> Callable[..., Result]:
        options = _CPU_OPTIONS | ({} if has_long_array else _FOR_SHORT_ARRAYS)
        options |= {} if has_long_index else _FOR_SHORT_INDICES
        return jax.jit(traced, compiler_options=_usable(options))

    @functools.wraps(function)
    def call(*args: Any) -> Result:
        if not is_outermost():  # only the outermost `jit` may have options
            return nested(*args)
        long = [x for x in jax.tree.leaves(args) if max((0, *getattr(x, "shape", ()))) >= _LONG]
        return outermost(bool(long), any(x.dtype.kind == "i" for x in long))(*args)

    return call  # type: ignore[return-value]


def _usable(options: dict[str, Any]) -> dict[str, Any]:
    """On a CPU, the options that this version of XLA knows and that XLA_FLAGS does not set."""
    if jax.default_backend() != "cpu":
        return {}
    options = _without(options, os.environ.get("XLA_FLAGS", ""))
    refusal = _refusal(tuple(options.items()))
    if not refusal:
        return options
    fewer = _without(options, refusal)
    return {} if fewer == options else _usable(fewer)


def _without(options: dict[str, Any], named_in: str) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in named_in}


@functools.cache
def _refusal(options: tuple[tuple[str, Any], ...]) -> str:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        return str(error)
    return ""

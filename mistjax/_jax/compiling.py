"""`jax.jit`, as the library's entry points need it."""

import functools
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
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,cpu-parallel-task-assigner",
}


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
    def outermost() -> Callable[..., Result]:
        return jax.jit(traced, compiler_options=_cpu_options())

    @functools.wraps(function)
    def call(*args: Any) -> Result:
        # Only the outermost `jit` may have options.
        return outermost()(*args) if is_outermost() else nested(*args)

    return call  # type: ignore[return-value]


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Those of `_CPU_OPTIONS` that this version of XLA knows."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    names = filter(is_known, _CPU_OPTIONS) if jax.default_backend() == "cpu" else ()
    return {name: _CPU_OPTIONS[name] for name in names}

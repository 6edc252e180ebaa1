"""What JAX does not promise to keep: compiler options, and executables as bytes.

Everything here has a fallback, so a JAX that lacks it is slower and no more.
"""

import functools
import os
import pickle
from typing import Any

import jax
import numpy as np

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
_FOR_FEW_INDICES = {"xla_cpu_use_fusion_emitters": False}
_SETTINGS = (
    "jax_enable_x64",
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
)


def compiler_options(arguments: list[Any]) -> dict[str, Any]:
    """The options for a program of these arrays."""
    long = [x for x in arguments if max((0, *np.shape(x))) >= _LONG]
    options = _CPU_OPTIONS | ({} if long else _FOR_SHORT_ARRAYS)
    n_indices = sum(x.size for x in long if x.dtype.kind == "i")
    is_indexed = 10 * n_indices > sum(x.size for x in long)  # as a sparse X is
    return usable(options | ({} if is_indexed else _FOR_FEW_INDICES))


def usable(options: dict[str, Any]) -> dict[str, Any]:
    """On a CPU, the options that this version of XLA knows and that XLA_FLAGS does not set."""
    if jax.default_backend() != "cpu":
        return {}
    options = _without(options, os.environ.get("XLA_FLAGS", ""))
    refusal = _refusal(tuple(options.items()))
    if not refusal:
        return options
    fewer = _without(options, refusal)
    return {} if fewer == options else usable(fewer)


def _without(options: dict[str, Any], named_in: str) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in named_in}


@functools.cache
def _refusal(options: tuple[tuple[str, Any], ...]) -> str:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        return str(error)
    return ""


def settings() -> str:
    """Everything outside a program that decides which machine code JAX makes of it."""
    import jaxlib

    client, values = jax.devices()[0].client, jax.config.values
    versions = (jax.__version__, jaxlib.__version__, getattr(client, "platform_version", ""))
    flags = (os.environ.get("XLA_FLAGS", ""), [values.get(name) for name in _SETTINGS])
    return repr((versions, flags, jax.devices()[0].device_kind, jax.device_count()))


def fresh_suffix() -> str:
    """For a function's name, to keep JAX's own persistent cache from supplying its executable.

    One that has been loaded once serializes without its kernels, and fails only when it runs.
    """
    return f"_{os.urandom(8).hex()}" if jax.config.values.get("jax_compilation_cache_dir") else ""


def to_bytes(executable: jax.stages.Compiled, extra: Any) -> bytes | None:
    """None if this JAX cannot serialize the executable."""
    try:
        from jax.experimental import serialize_executable

        return pickle.dumps((serialize_executable.serialize(executable), extra))
    except Exception:
        return None


def from_bytes(content: bytes) -> tuple[jax.stages.Compiled, Any] | None:
    """The inverse of `to_bytes`, or None. It runs code, so the bytes must be trusted."""
    try:
        from jax.experimental import serialize_executable

        (code, inputs, outputs), extra = pickle.loads(content)
        devices = jax.local_devices()[:1]
        load = serialize_executable.deserialize_and_load
        return load(code, inputs, outputs, execution_devices=devices), extra
    except Exception:
        return None


@functools.cache
def load_lapack() -> None:
    """JAX binds LAPACK when it first lowers a call to it, which a loaded executable skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))

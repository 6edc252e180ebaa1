"""What JAX does not promise to keep: compiler options, a quick way to make arrays, and
executables as bytes.

Everything here has a fallback, so a JAX that lacks it is slower and no more.
"""

import contextlib
import functools
import os
import pickle
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray

from mistjax._jax.devices import default_device, is_committed
from mistjax._jax.host import is_outermost

_SETTINGS = (
    "jax_enable_x64",
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
)


# Compiler options. Leave xla_cpu_prefer_vector_width alone: at 512, JAX 0.10.2 gets some losses wrong.
QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}  # for many small kernels: half the time
ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    if options:
        with contextlib.suppress(Exception):
            return lowered.compile(options)
    return lowered.compile()


def to_device(arrays: list[np.ndarray]) -> list[jax.Array]:
    """`jax.device_put`, whose checks cost more than copying a small array does."""
    device, commits = default_device(), is_committed()
    if is_outermost() and jax.sharding.get_abstract_mesh().empty:
        with contextlib.suppress(Exception):
            put, place = _direct_put(device)
            return [put(_type_of(x.shape, x.dtype), place, [x], [device], commits) for x in arrays]
    return jax.device_put(arrays, device if commits and is_outermost() else None)


@functools.lru_cache(256)
def _type_of(shape: tuple[int, ...], dtype: np.dtype) -> ShapedArray:
    return ShapedArray(shape, dtype)


@functools.cache
def _direct_put(device: jax.Device) -> tuple[Any, Any]:
    from jaxlib import xla_client

    return xla_client.batched_device_put, jax.device_put(np.False_, device).sharding


def settings() -> str:
    """Everything outside a program that decides which machine code JAX makes of it."""
    import jaxlib

    device, values = default_device(), jax.config.values
    client = device.client
    versions = (jax.__version__, jaxlib.__version__, getattr(client, "platform_version", ""))
    flags = (os.environ.get("XLA_FLAGS", ""), [values.get(name) for name in _SETTINGS])
    return repr((versions, flags, device.device_kind, device.id, client.device_count()))


def fresh_suffix() -> str:
    """For a function's name, to keep JAX's own persistent cache from supplying its executable.

    One that has been loaded once serializes without its kernels, and fails only when it runs.
    """
    return f"_{os.urandom(8).hex()}" if jax.config.values.get("jax_compilation_cache_dir") else ""


def has_started() -> bool:
    """Whether JAX is known to have started its back end. Asking in any promised way would start it."""
    try:
        from jax.extend.backend import get_backend

        return get_backend.cache_info().misses > 0  # type: ignore[attr-defined, unused-ignore]
    except Exception:
        return False


def to_bytes(executable: jax.stages.Compiled) -> bytes | None:
    """None if this JAX cannot serialize the executable."""
    try:
        from jax.experimental import serialize_executable

        return pickle.dumps(serialize_executable.serialize(executable))
    except Exception:
        return None


def from_bytes(content: bytes) -> jax.stages.Compiled | None:
    """The inverse of `to_bytes`, or None. It runs code, so the bytes must be trusted."""
    try:
        from jax.experimental import serialize_executable

        if b"lapack_" in content:
            load_lapack()
        code, inputs, outputs = pickle.loads(content)
        device, load = default_device(), serialize_executable.deserialize_and_load
        return load(code, inputs, outputs, device.client, execution_devices=[device])
    except Exception:
        return None


@functools.cache
def load_lapack() -> None:
    """JAX binds LAPACK when it first lowers a call to it, which a loaded executable skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))

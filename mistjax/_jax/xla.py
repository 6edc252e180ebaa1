"""What JAX does not promise to keep: executables as bytes.

Everything here has a fallback, so a JAX that lacks it is slower and no more.
"""

import functools
import os
import pickle

import jax
import numpy as np

_SETTINGS = (
    "jax_enable_x64",
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
)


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
            _load_lapack()
        code, inputs, outputs = pickle.loads(content)
        devices = jax.local_devices()[:1]
        load = serialize_executable.deserialize_and_load
        return load(code, inputs, outputs, execution_devices=devices)
    except Exception:
        return None


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK when it first lowers a call to it, which a loaded executable skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))

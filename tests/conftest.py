"""Every test runs in float64 unless it says otherwise, under JAX's strictest promotion rules."""

import gc
import os
import tempfile
from importlib.metadata import version

# Compiling takes most of the tests' time, and their problems are too small to need fast code.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it does not know
    os.environ["XLA_FLAGS"] += (
        " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)  # for `shard_map`, and for arrays on another device
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_configure(config):
    # One cache for all workers, and for this run alone.
    if "MISTJAX_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["MISTJAX_TEST_CACHE"] = folder.name
    os.environ["MISTJAX_CACHE_DIR"] = os.path.join(os.environ["MISTJAX_TEST_CACHE"], "mistjax")
    jax.config.update(
        "jax_compilation_cache_dir", os.path.join(os.environ["MISTJAX_TEST_CACHE"], "jax")
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def pytest_collection_finish():
    # Tracing makes millions of objects, and the collector would take a twentieth of the time.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Each executable holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def portable(monkeypatch):
    monkeypatch.setenv("MISTJAX_KERNEL", "0")


@pytest.fixture(params=["kernel", "portable"])
def either_solver(request, monkeypatch):
    if request.param == "portable":
        monkeypatch.setenv("MISTJAX_KERNEL", "0")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield

"""The process around a fit: BLAS's threads, devices, forks, links and the system's limits."""

import os
import shutil
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from helpers import close, data

import mistjax as mj
from mistjax._running import blas, limits, threads


def blas_threads():
    found = [x for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"]
    return {x["num_threads"] for x in found if x.get("threading_layer") != "disabled"}


@pytest.fixture
def two_blas_threads():
    with blas.one_thread():  # which loads every library that it limits
        pass
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield


def test_overlapping_calls_restore_blas_when_the_last_ends(two_blas_threads):
    first, second = blas.one_thread(with_lapack=False), blas.one_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert blas_threads() == {1}
    second.__exit__(None, None, None)
    assert blas_threads() == {2}


def test_a_count_that_someone_else_sets_meanwhile_stands(two_blas_threads):
    with blas.one_thread():
        threadpoolctl.threadpool_limits(3, "blas")
    assert blas_threads() == {3}


def test_calls_from_many_threads_leave_blas_as_it_was(two_blas_threads):
    X, y = data(n=300, p=100)
    calls = [lambda: mj.fit_path(X, y), lambda: mj.cross_validate(X, y, [1.0], folds=3)] * 4
    workers = [threading.Thread(target=call) for call in calls]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, workers))
    assert blas_threads() == {2}


def test_a_jitted_fit_never_sets_blas(two_blas_threads):
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    libraries = [library for library in found if library.num_threads == 2]  # some have no threads
    X, y = data(n=500, p=500)
    coef, seen = jax.jit(lambda X, y: mj.fit_path(X, y).coef)(X, y), set()
    while not (seen and coef.is_ready()):
        seen |= {library.num_threads for library in libraries}
    assert seen == {2}


def on_second_device(tree):
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    assert {device for x in arrays for device in x.devices()} == {jax.devices()[1]}
    return arrays


@pytest.mark.parametrize("way", ["arrays", "default device", "jit"])
def test_a_fit_that_is_placed_on_a_cpu_uses_the_kernel(way, monkeypatch):
    def call(X, y):
        return mj.cross_validate(X, y, [1.0, 0.1, 0.0001], folds=3)

    (X, y), device = data(), jax.devices()[1]
    expected = call(X, y).mean
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("mistjax._running.portable.solve", None)
    if way == "default device":
        with jax.default_device(device):
            cv = call(X, y)
    else:
        cv = (jax.jit(call) if way == "jit" else call)(*jax.device_put((X, y), device))
    assert on_second_device(cv)
    close(cv.mean, expected)


def test_host_arrays_go_to_a_default_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.delattr("mistjax._running.on_kernel.solve_plainly")
    assert mj.fit(*data(), 0.1).converged


def test_results_stay_on_the_device_of_the_inputs(either_solver):
    X, y = jax.device_put(data(), jax.devices()[1])
    path = mj.fit_path(X, y, [0.5, 0.1])
    results = [
        path,
        path[1],
        path.at(0.2),
        path.predict(np.asarray(X)),
        mj.assess(path, X, y),
        mj.concordance(mj.Surv(y**2, y > 0), y),
    ]
    assert all(x.committed for x in on_second_device(results))


@pytest.mark.slow
def test_a_minimum_stays_on_the_device_of_its_start():
    start = jax.device_put(np.zeros(2), jax.devices()[1])
    assert on_second_device(mj.minimize(lambda w: jnp.sum((w - 3) ** 2), start, 1.0).params + 1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.slow
def test_a_forked_process_fits_or_says_why_it_cannot():
    script = """if True:
        import os, signal, jax, mistjax as mj

        def in_child():
            if not os.fork():
                signal.alarm(60)
                try:
                    print(mj.fit(*mj.simulate.linear()[:2], 0.5).converged, flush=True)
                except RuntimeError as error:
                    print("spawn" in str(error) and "refused", flush=True)
                os._exit(0)
            os.wait()

        in_child()
        jax.numpy.ones(3).sum()
        in_child()
        mj.fit(*mj.simulate.linear()[:2], 0.5)
        jax.clear_caches()
        in_child()
    """
    output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], text=True)
    assert output.split() == ["True", "refused", "refused"]


@pytest.mark.slow
def test_links_and_permissions_change_no_code(tmp_path):
    shutil.copytree(mj.__path__[0], tmp_path / "mistjax")
    script = """if True:
        import os, pathlib, mistjax as mj
        from mistjax._jax import source
        for i, file in enumerate(pathlib.Path("mistjax").rglob("*.py")):
            os.link(file, str(i)), os.utime(file), file.chmod(0o444)
        assert os.path.samefile(mj.__path__[0], "mistjax") and mj.kernel_info() and source.digest()
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


GB = 2**30
USES = {"memory.stat": f"anon {GB}\nshmem 0\nfile {9 * GB}\ntotal_rss {GB}\ntotal_shmem 0"}
SYSTEMS = {
    "Slurm, version 2": (
        "0::/slurm/job 1/step",
        ["/ {}/all rw - cgroup2 none rw"],
        {
            "all/slurm/job 1/step": {"memory.max": "max", "cpu.max": "max 100000", **USES},
            "all/slurm/job 1": {"memory.max": 4 * GB, "cpu.max": "900000 100000", **USES},
            "all/slurm": {"memory.max": 8 * GB, "cpu.max": "350000 100000", **USES},
            "all/other": {"memory.max": 2 * GB, "cpu.max": "100000 100000", **USES},
        },
    ),
    "a container, version 1": (
        "4:memory:/docker/a/b\n2:cpu,cpuacct:/docker/a\n3:cpuset:/\n0::/",
        [
            "/docker/a {}/mem\\040ory rw shared:1 - cgroup none rw,memory",
            "/docker/a {}/cpu rw - cgroup none rw,cpu,cpuacct",
            "/ {}/set rw - cgroup none rw,cpuset",
        ],
        {
            "mem ory/b": {"memory.limit_in_bytes": 4 * GB, **USES},
            "mem ory": {"memory.limit_in_bytes": 2**63 - 4096, **USES},
            "cpu": {"cpu.cfs_quota_us": "150000\n", "cpu.cfs_period_us": "50000\n"},
            "set": {"cpu.cfs_quota_us": 1, "cpu.cfs_period_us": 1},
        },
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_limits_of_the_process_and_its_ancestors(system, tmp_path, monkeypatch):
    own, mounts, folders = SYSTEMS[system]
    mountinfo = "\n".join(f"1 0 0:1 {mount.format(tmp_path)}" for mount in mounts)
    folders = folders | {
        "proc": {"meminfo": "MemAvailable: 64000000 kB"},
        "proc/self": {"cgroup": own, "mountinfo": mountinfo, "status": "VmSize: 1048576 kB"},
    }
    for folder, files in folders.items():
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (tmp_path / folder / name).write_text(str(content))
    monkeypatch.setattr(limits, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(limits, "_cpu_quota", limits._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert (limits.free_memory(), threads.n_threads_here()) == (3 * GB, 3)

    (tmp_path / "proc/self/limits").write_text(f"Max address space  {2 * GB}  unlimited  bytes")
    assert limits.free_memory() == GB


def test_a_system_that_tells_nothing_has_no_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_PROC", tmp_path)
    assert limits.free_memory() == limits._cpu_quota.__wrapped__() == np.inf

"""Bad input neither crashes the kernel nor hangs it, and it frees what it takes."""

import contextlib
import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import fuzz
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.sparse
import threadpoolctl
from helpers import close, data, slow_but
from jax.experimental.sparse import BCOO

import mistjax as mj
from mistjax._jax import programs
from mistjax._kernel import library, loop, sessions
from mistjax._running.progress import Progress


@pytest.fixture(autouse=True)
def _nothing_is_left_open():
    yield
    jax.effects_barrier()
    assert library.in_use().functions.mistjax_n_open() == 0


@pytest.mark.parametrize("groups", [None, np.arange(8) // 2], ids=["single", "groups"])
def test_any_traced_argument_may_be_nan_infinite_or_huge(groups):
    X, y = data("poisson")
    sound = {
        "X": X,
        "y": y,
        "lams": np.array([0.3, 0.1]),
        "sample_weight": np.ones(60),
        "offset": np.zeros(60),
        "ridge": np.full(8, 0.1),
        "init": np.zeros(8),
        "tol": np.array(1e-8),
        "max_iter": np.array(300.0),
        "a": np.array(3.0),
    }

    @jax.jit
    def solve(a, **arguments):
        return mj.fit_path(**arguments, family="poisson", penalty=mj.MCP(a), groups=groups)

    for name, value in sound.items():
        for bad in (np.nan, np.inf, -np.inf, 1e300, -1e300, 1e-300):
            spoilt = value.copy()
            spoilt.flat[0] = bad
            path = jax.device_get(solve(**sound | {name: spoilt}))
            is_invalid = path.status == mj.Status.INVALID_INPUT
            assert is_invalid.all() or not np.isnan(bad), name
            assert np.isnan(path.coef[is_invalid]).all()
            assert np.isfinite(path.coef[path.converged]).all(), (name, bad)
    assert solve(**sound).converged.all()


def test_sparse_indices_out_of_range():
    X, y = data()
    whole = BCOO.fromdense(X)

    @jax.jit
    def solve(indices):
        return mj.fit(BCOO((whole.data, indices), shape=X.shape, unique_indices=True), y, 0.1)

    for axis in (0, 1):
        assert solve(whole.indices.at[5, axis].set(-(2**31))).status == mj.Status.INVALID_INPUT
        # As in JAX, an index beyond the shape marks an entry that is only padding.
        beyond = solve(whole.indices.at[5, axis].set(2**31 - 1))
        close(beyond.coef, mj.fit(np.where(np.arange(480).reshape(60, 8) == 5, 0, X), y, 0.1).coef)


def test_empty_shapes():
    X, y = data()
    for rows, columns in ((0, 8), (60, 0)):
        with pytest.raises(ValueError, match="X has no"):
            jax.jit(mj.fit)(X[:rows, :columns], y[:rows], 0.1)
    no_entries = BCOO((jnp.zeros(0), jnp.zeros((0, 2), "int32")), shape=X.shape)
    close(jax.jit(mj.fit)(no_entries, y, 0.1).intercept, y.mean())
    assert jax.vmap(lambda y: mj.fit(X, y, 0.1).coef)(np.zeros((0, 60))).shape == (0, 8)


def every_option():
    X, y = data()
    options = {"groups": np.arange(8) // 2, "within": 0.5, "lower": 0.0, "offset": np.zeros(60)}
    options |= {"init": np.zeros(8), "max_features": 8, "penalty": "scad"}
    mj.fit_path(X, y > 0, n_lams=3, lam_min_ratio=0.5, family="binomial", **options)
    mj.fit_path(scipy.sparse.csr_array(X), y, [0.5, 0.1])


@pytest.mark.parametrize(
    "spoil",
    [lambda name, x: {name: np.asarray(x)[None]}, lambda name, x: {name + "s_": x}],
    ids=["an axis more", "misspelt"],
)
def test_any_array_that_breaks_the_schema_is_refused(spoil, monkeypatch):
    call, seen, spoilt = sessions.HostSession.call, set(), None

    def spoiling(session, what, arrays=(), settings=(), results=()):
        arrays = {name: x for name, x in dict(arrays).items() if x is not None}
        found = {name: np.empty(x.shape, x.dtype) for name, x in dict(results).items()}
        arrays |= found
        seen.update((what, name) for name in arrays)
        if spoilt and spoilt[0] == what and spoilt[1] in arrays:
            arrays |= spoil(spoilt[1], arrays.pop(spoilt[1]))
        call(session, what, arrays, dict(settings))
        return found

    monkeypatch.setattr(sessions.HostSession, "call", spoiling)
    every_option()
    assert len(seen) > 40
    for spoilt in sorted(seen):
        with pytest.raises(RuntimeError, match=f"{spoilt[1]}(s_ is unknown| has)"):
            every_option()


@pytest.mark.parametrize("record", ["_Request", "_Evaluation", "_Facts"])
def test_a_step_whose_arrays_have_other_names_is_refused(record, monkeypatch):
    kind = getattr(loop, record)
    monkeypatch.setattr(kind, "_fields", kind._fields[::-1])
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    monkeypatch.setenv("MISTJAX_CACHE_DIR", "")
    with pytest.raises((RuntimeError, ValueError), match="have other names"):
        mj.fit(*data(), 0.1)


@pytest.mark.parametrize("size", ["n_rows", "n_features", "n_classes", "n_lams", "n_padded"])
@pytest.mark.parametrize("change", [-1, 1])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_size_that_does_not_match_the_arrays_is_refused(size, change, transform, monkeypatch):
    names = sessions._names

    def miscounted(arrays, settings):
        return names(arrays, {key: x + change * (key == size) for key, x in settings.items()})

    monkeypatch.setattr(sessions, "_names", miscounted)
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    with pytest.raises((RuntimeError, ValueError), match=r"must have|no class|too few rows"):
        jax.block_until_ready(transform(lambda X, y: mj.fit_path(X, y, [0.5, 0.1]))(*data()))
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # which a failed program reports again
        jax.effects_barrier()


@pytest.mark.parametrize("first", slow_but([0], range(0, 300, 30)))
def test_seeded_problems_of_every_kind(first):
    statuses = [status for seed in range(first, first + 30) for status in fuzz.check(seed)]
    assert statuses.count("CONVERGED") > len(statuses) / 2


def test_every_feature_may_be_held_without_an_intercept():
    path = mj.fit_path(*data(), n_lams=3, fit_intercept=False, penalty_weights=np.inf)
    assert path.converged.all()
    assert not path.coef.any()


@pytest.mark.skipif(
    sys.platform != "linux" or "LD_PRELOAD" in os.environ,
    reason="it limits the address space, of which a sanitizer needs all",
)
@pytest.mark.slow
def test_a_failed_allocation_is_a_memory_error():
    script = """
import resource, numpy as np, mistjax as mj
from mistjax._kernel import library
X = np.random.default_rng(0).integers(0, 3, (4000, 4000), "int8")
y = np.arange(4000.0)
mj.fit(X, y, 1e4)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 50_000_000, resource.RLIM_INFINITY))
try:
    mj.fit_path(X, y, lam_min_ratio=1e-3)
except MemoryError as error:
    print(error, library.in_use().functions.mistjax_n_open(), mj.fit(X, y, 1e4).converged)
"""
    environment = os.environ | {"MALLOC_ARENA_MAX": "1"}  # or each thread has memory set aside
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.strip().endswith("lam_min_ratio. 0 True")


def test_an_interruption_between_turns(monkeypatch):
    def interrupt(self, count):
        raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        mj.fit_path(*data(), n_lams=5000)


def test_closing_a_fit_in_mid_step_stops_it(monkeypatch):
    X, y = oracle.make_data("gaussian", n=1500, p=1500)
    mj.fit(X, y, 10.0)
    monkeypatch.setattr("mistjax._running.on_kernel._TURN_MS", 10**6)
    fit = sessions.HostSession.run

    def fit_and_close(session, *arguments):
        threading.Thread(target=lambda: (time.sleep(0.05), session.call("close"))).start()
        return fit(session, *arguments)

    monkeypatch.setattr(sessions.HostSession, "run", fit_and_close)
    with pytest.raises(RuntimeError, match="has been closed"):
        mj.fit_path(X, y, lam_min_ratio=1e-6, n_lams=999)


def test_calls_from_several_threads():
    problems = [data("binomial", seed=seed) for seed in range(4)]

    def solve(X, y):
        return mj.fit_path(X, y, family="binomial", n_lams=30).coef

    jitted = jax.jit(solve)
    jobs = [(function, *problem) for function in (solve, jitted) for problem in problems]
    alone = [function(X, y) for function, X, y in jobs]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda job: np.asarray(job[0](*job[1:])), jobs * 5))
    close(together, alone * 5, 0)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("n", "p"), [(9000, 150), (300, 4000)], ids=["tall", "wide"])
def test_results_do_not_depend_on_the_number_of_threads(family, n, p, monkeypatch):
    X, y = oracle.make_data(family, n, p)
    paths = []
    for n_threads in (1, 3):
        monkeypatch.setattr("mistjax._running.threads.n_threads_here", lambda n=n_threads: n)
        with threadpoolctl.threadpool_limits(n_threads), warnings.catch_warnings(action="error"):
            before = threadpoolctl.threadpool_info()
            paths.append(mj.fit_path(X, y, family=family, n_lams=20).coef)
            assert threadpoolctl.threadpool_info() == before
    close(*paths, 0)

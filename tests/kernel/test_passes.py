"""Passes over X: estimated in 8 bits, read in slabs, and shared by folds."""

import collections
import tracemalloc

import numpy as np
import oracle
import pytest
from helpers import close, named, response

import mistjax as mj
from mistjax._kernel import library, sessions
from mistjax._running import memory

pytestmark = pytest.mark.filterwarnings("ignore:The chosen lam")


@pytest.fixture(autouse=True)
def _nothing_is_left_open():
    yield
    assert library.in_use().functions.mistjax_n_open() == 0


@pytest.fixture
def slabs(monkeypatch):
    """Makes any X large, and lists the slabs left before each read."""
    monkeypatch.setattr(memory, "n_slabs", lambda regression: 7)
    reads, read = [], sessions.HostSession.read

    def listening(session, n_slabs):
        for n_left in range(n_slabs, 0, -1):
            read(session, 1)
            reads.append(n_left)

    monkeypatch.setattr(sessions.HostSession, "read", listening)
    return reads


def wide(family, kind):
    """Large enough for a sketch. Each column has near copies, which lie close to entering."""
    X, y = oracle.make_data(family, n=101, p=20)
    random = np.random.default_rng(1)
    X = np.tile(X, 130) + random.normal(size=(101, 2600)) * np.repeat(
        np.geomspace(1e-3, 5, 130), 20
    )
    if kind == "outliers":
        X[random.integers(0, 101, 300), random.integers(0, 2600, 300)] *= 1000
    if kind == "hidden":  # a row without weight leaves these columns no digit in 8 bits
        X[0, ::3] = 1e4
    if kind in ("int8", "uint8"):
        X = (np.clip(40 * X, -127, 127) + 128 * (kind == "uint8")).astype(kind)
    return np.asfortranarray(X + 1e4 * (kind == "shifted") if X.dtype == float else X), y


WEIGHTS = np.random.default_rng(2).exponential(size=101) ** 3 * (np.arange(101) % 7 > 0)


@pytest.mark.parametrize(
    ("family", "kind", "options"),
    [
        ("gaussian", "plain", {}),
        ("gaussian", "outliers", {"ridge": 0.5}),
        ("gaussian", "hidden", {"sample_weight": WEIGHTS}),
        ("gaussian", "hidden", {"sample_weight": WEIGHTS, "groups": np.arange(2600) // 2}),
        ("gaussian", "shifted", {"standardize": False}),
        ("gaussian", "int8", {"lower": 0.0}),
        ("gaussian", "uint8", {"groups": np.arange(2600) // 4}),
        ("binomial", "int8", {"sample_weight": WEIGHTS}),
        pytest.param("multinomial", "plain", {}, marks=pytest.mark.slow),
    ],
)
def test_estimates_miss_no_feature(family, kind, options):
    X, y = wide(family, kind)
    path = mj.fit_path(
        X, response(y), family=named(family), n_lams=24, lam_min_ratio=0.2, **options
    )
    assert np.asarray(path.converged).all()
    for index in (2, 13, 23):
        assert oracle.kkt(path[index], X.astype(float), y, family, **options) < 1.1e-6


def test_estimates_without_an_intercept():
    X, y = wide("gaussian", "uint8")
    path = mj.fit_path(X, y + 3, fit_intercept=False, standardize=False, n_lams=24)
    forces = abs((y + 3 - np.asarray(path.coef) @ X.T) @ X) / len(y)
    close(forces.max(axis=1) / np.asarray(path.lam), np.ones(24), 1e-3)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_path_in_slabs(slabs, family, order):
    X, y = wide(family, "int8")
    path = mj.fit_path(np.asarray(X, order=order), y, family=family, n_lams=40, max_features=30)
    solved = np.flatnonzero(np.asarray(path.converged))
    assert 8 < len(solved) < 40
    assert 3 <= slabs.count(1) < len(solved)  # a pass serves several λ
    for index in (solved[3], solved[-1], 39):  # the last repeats a fit, and reports its residual
        close(oracle.kkt(path[index], X.astype(float), y, family), path.kkt[index], 1e-8)
    assert np.asarray(path.kkt)[solved].max() < 1e-6


def test_folds_read_each_slab_together(slabs):
    X, y = wide("gaussian", "int8")
    lams, folds = np.geomspace(1, 0.2, 12), np.arange(101) % 5
    mj.fit_path(X, y, lams)
    n_alone = len(slabs)
    cv = mj.cross_validate(X, y, lams, folds=folds)
    of_folds = np.array(slabs[2 * n_alone :])
    assert collections.Counter(of_folds[:70]) == dict.fromkeys(range(1, 8), 10)
    n_from_disk = 1 + np.count_nonzero(np.diff(of_folds))
    assert n_from_disk < len(of_folds) / 3
    own = mj.fit_path(X[folds != 2].astype(float), y[folds != 2], lams)
    errors = np.asarray(own.predict(X[folds == 2])) - y[folds == 2]
    close(cv.fold_scores[2], (errors**2).mean(axis=1), 1e-3)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_one_fold_that_fails_in_a_pass_ends_them_all(slabs, monkeypatch, error):
    X, y = wide("gaussian", "int8")
    calls, step = iter(range(10**6)), mj._running.threads._Lockstep.step

    def fail_once(lockstep):
        if next(calls) == 40:
            raise error
        step(lockstep)

    monkeypatch.setattr("mistjax._running.threads._Lockstep.step", fail_once)
    with pytest.raises(error):
        mj.cross_validate(X, y, n_lams=10)


def test_what_cannot_fit_is_refused(monkeypatch):
    X, y = wide("gaussian", "int8")
    monkeypatch.setattr(memory, "_WORTH_ASKING", 0)
    monkeypatch.setattr("mistjax._running.limits.free_memory", lambda: 1.8e6)
    with pytest.raises(MemoryError, match="Lower n_lams"):
        mj.fit_path(X, y)
    with pytest.raises(MemoryError, match="Lower max_features"):
        mj.fit_path(X, y, n_lams=10, l1_ratio=0.01)
    assert mj.fit_path(X, y, n_lams=10, max_features=20).converged[1]


def test_a_path_holds_one_dense_copy():
    X = np.random.default_rng(0).integers(0, 3, (40, 20_000), np.int8)
    y = X[:, 0] + X[:, 1] / 2
    mj.fit_path(X[:, :50], y)
    tracemalloc.start()
    path = mj.fit_path(X, y, lower=-1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert path.coef.nbytes < peak < 1.5 * path.coef.nbytes

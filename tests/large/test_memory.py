"""Python allocates nothing near the size of X. `tracemalloc` sees all of NumPy's arrays."""

import tracemalloc

import numpy as np
import pytest

import mistjax as mj
from mistjax.sklearn import MISTRegressor, MISTRegressorCV

pytestmark = pytest.mark.filterwarnings("ignore:The chosen lam")
LAMS = [0.8, 0.5]
CALLS = {
    "fit": lambda X, y, path: mj.fit(X, y, 0.5),
    "cross_validate": lambda X, y, path: mj.cross_validate(X, y, LAMS, folds=2, keep=True),
    "predict": lambda X, y, path: path.predict(X),
    "dense predict": lambda X, y, path: path._replace(coef=np.ones(path.coef.shape)).predict(X),
    "assess": lambda X, y, path: mj.assess(path, X, y),
    "residuals": lambda X, y, path: mj.residuals(path, X, y),
    "sis": lambda X, y, path: mj.sis(X, y, max_features=8),
    "refit": lambda X, y, path: mj.refit(path, X, y),
    "adaptive_lasso": lambda X, y, path: mj.adaptive_lasso(X, y, 0.5, pilot=path[1]),
    "stability": lambda X, y, path: mj.stability_selection(X, y, LAMS, n_subsamples=2),
    "estimator": lambda X, y, path: MISTRegressor(0.5).fit(X, y).score(X, y),
    "estimator with folds": lambda X, y, path: MISTRegressorCV(lams=LAMS, cv=2).fit(X, y),
}


@pytest.fixture(
    scope="module",
    params=[("int8", "F"), pytest.param(("float64", "C"), marks=pytest.mark.slow)],
    ids="-".join,
)
def problem(request, tmp_path_factory):
    (dtype, order), random = request.param, np.random.default_rng(0)
    X = random.integers(0, 3, (4000, 2000), np.int8).astype(dtype, order=order)
    y = X[:, :4].sum(axis=1) + random.normal(size=len(X))
    np.save(file := tmp_path_factory.mktemp("large") / "X.npy", X)
    X = np.load(file, mmap_mode="r")
    return X, y, mj.fit_path(X, y, LAMS)


@pytest.mark.skipif(not mj.kernel_info(), reason="the portable solver copies X")
@pytest.mark.parametrize("name", CALLS)
def test_less_than_half_a_byte_for_each_entry(problem, name, monkeypatch):
    monkeypatch.setattr("mistjax._designs.blocks._ENTRIES", 2**15)  # so that X can be small too
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    CALLS[name](*problem)  # compiling allocates too
    tracemalloc.start()
    try:
        CALLS[name](*problem)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < problem[0].size / 2

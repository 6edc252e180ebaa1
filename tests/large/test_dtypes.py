"""Every dtype and layout of X, in memory or mapped, gives the answer of float64."""

import functools
import itertools

import numpy as np
import pytest
from helpers import close

import mistjax as mj
from mistjax.sklearn import MISTRegressorCV

DTYPES = ["bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64"]
QUICK = {("bool", "C", False), ("int8", "F", True), ("uint32", "C", True)}
CASES = [
    pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow)
    for case in itertools.product(DTYPES, "CF", (False, True))
]


@functools.cache
def data(dtype):
    """Integers span their whole range, so that any arithmetic in their own dtype would overflow."""
    random = np.random.default_rng(0)
    if dtype.startswith("float"):
        X = random.normal(size=(90, 40)).astype(dtype)
    elif dtype == "bool":
        X = random.random((90, 40)) < 0.4
    else:
        X = random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (90, 40), dtype, True)
    signal = X[:, [3, 17, 39]].astype(float) @ [1, -1, 1]
    return X, 2 * signal / signal.std() + random.normal(size=90)


def answers(X, y):
    path, spread = mj.fit_path(X, y, n_lams=8, lam_min_ratio=0.05), X.astype(float).std(axis=0)
    cv = mj.cross_validate(X, y, path.lam, folds=3, keep=True)
    screening = mj.sis(X, y, max_features=6)
    return {
        "fit": np.asarray(mj.fit(X, y, 0.2).coef) * spread,
        "path": np.asarray(path.coef) * spread,
        "scores": cv.fold_scores,
        "held out": cv.held_out,
        "predict": path.predict(X),
        "assess": mj.assess(path, X, y).mse,
        "gains": screening.marginal_gain,
        "screened": screening.fit.predict(X),
        "estimator": MISTRegressorCV(lams=path.lam, cv=3).fit(X, y).predict(X),
    }


@functools.cache
def answers_in_float64(dtype):
    X, y = data(dtype)
    return answers(X.astype(float), y)


@pytest.mark.parametrize(("dtype", "order", "is_mapped"), CASES)
def test_the_answer_is_that_of_float64(dtype, order, is_mapped, tmp_path):
    X, y = data(dtype)
    X = np.asarray(X, order=order)
    if is_mapped:
        np.save(tmp_path / "X.npy", X)
        X = np.load(tmp_path / "X.npy", mmap_mode="r")
    expected = answers_in_float64(dtype)
    for name, actual in answers(X, y).items():
        tol = 2e-3 if dtype == "float32" else 1e-8
        np.testing.assert_allclose(actual, expected[name], tol, tol, err_msg=name)


@pytest.mark.usefixtures("float32")
def test_an_estimator_computes_integers_in_float64_without_x64():
    X, y = data("int32")
    model = MISTRegressorCV(n_lams=8, lam_min_ratio=0.05, cv=3)
    expected = model.fit(X.astype(float), y).predict(X.astype(float))
    close(model.fit(X, y).predict(X), expected, 1e-10)

"""The kernel reads X in any dtype and layout, and gives the float64 answer."""

import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import close

import mistjax as mj


def layouts(X):
    padded = np.zeros(X.size * X.itemsize + 1, np.uint8)
    unaligned = padded[1:].view(X.dtype).reshape(X.shape)
    unaligned[:] = X
    return {
        "by row": X,
        "by column": np.asfortranarray(X),
        "reversed": X[::-1, ::-1].copy()[::-1, ::-1],
        "strided": np.repeat(X, 2, axis=1)[:, ::2],
        "unaligned": unaligned,
        "other byte order": X.astype(X.dtype.newbyteorder()),
    }


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f8"])
@pytest.mark.parametrize(("n", "p"), [(531, 13), (37, 1101)], ids=["tall", "wide"])
def test_every_dtype_and_layout(dtype, n, p):
    X, y = oracle.make_data("gaussian", n, p)
    X = (X.mean(axis=0) < X) if dtype == "?" else np.round(2 * X + 50).astype(dtype)
    options = {"n_lams": 6, "lam_min_ratio": 0.1, "tol": 1e-11}
    expected = mj.fit_path(X.astype(float), y, **options)
    assert oracle.kkt(expected[-1], X.astype(float), y) < 1e-10
    for view in layouts(X).values():
        close(mj.fit_path(view, y, **options).predict(X), expected.predict(X), 1e-8)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["i1", "f8"])
def test_a_working_set_too_large_to_copy(order, dtype):
    random = np.random.default_rng(0)
    X = random.integers(-2, 3, (20_003, 520), "i1")
    y = random.poisson(np.exp(X[:, :5] @ np.full(5, 0.1)))
    fit = mj.fit(X.astype(dtype, order), y, 0.0, family="poisson")
    residuals = np.exp(X @ np.asarray(fit.coef) + float(fit.intercept)) - y
    assert abs(residuals @ X).max() / len(y) < 1e-7


def test_a_broadcast_column_is_constant():
    X, y = oracle.make_data("gaussian")
    repeated = np.broadcast_to(X[:, :1], (60, 3))
    close(mj.fit(repeated, y, 0.1).predict(repeated), mj.fit(X[:, :1], y, 0.1).predict(X[:, :1]))
    assert not mj.fit(np.broadcast_to(X[:1], X.shape), y, 0.1).coef.any()


def test_a_full_sparse_column_far_from_zero_keeps_its_digits():
    X, y = oracle.make_data("binomial")
    X[:, 1:] *= abs(X[:, 1:]) > 1
    far = scipy.sparse.csc_array(X + 1e9 * np.eye(8)[0])
    close(*(mj.fit(M, y, 0.02, family="binomial").coef for M in (far, X)), 1e-5)

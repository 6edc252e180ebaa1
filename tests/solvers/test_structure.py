"""Sparse designs, groups and bounds."""

import jax
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import PENALTIES, AnyPenalty, close, data, response
from jax.experimental.sparse import BCOO

import mistjax as mj


def sparse_data(family, n, p, density):
    X, y = oracle.make_data(family, n, p)
    X[:, 3:] *= np.random.default_rng(1).random((n, p - 3)) < density
    return X, y


def test_a_sparse_working_set_gives_the_dense_answer():
    X, y = sparse_data("binomial", 120, 400, 0.25)  # enough entries for several runs
    weights = np.random.default_rng(0).integers(0, 3, 120).astype(float)
    options = {"family": "binomial", "sample_weight": weights, "ridge": 0.1}
    path = mj.fit_path(scipy.sparse.csc_array(X), y, n_lams=6, lam_min_ratio=0.1, **options)
    assert path.n_nonzero[-1] > 20
    assert max(oracle.kkt(fit, X, y, **options) for fit in path) < 1.1e-6
    close(path.predict(scipy.sparse.csr_matrix(X)), path.predict(X), 1e-12)


def test_every_sparse_format_with_empty_and_constant_columns_and_duplicate_entries():
    X, y = sparse_data("gaussian", 60, 8, 0.3)
    X[:, 4], X[:, 5] = 0, 0.1
    expected = mj.fit(X, y, 0.01, tol=1e-10)
    rows, cols = np.nonzero(X)
    twice = scipy.sparse.coo_array(
        (np.tile(X[rows, cols] / 2, 2), (np.tile(rows, 2), np.tile(cols, 2))), X.shape
    )
    for matrix in (twice, scipy.sparse.csr_matrix(X), scipy.sparse.lil_array(X)):
        fit = mj.fit(matrix, y, 0.01, tol=1e-10)
        close(fit.coef, expected.coef, 1e-8)
        assert fit.coef[4] == fit.coef[5] == 0
    twice.data[3] = np.nan
    with pytest.raises(ValueError, match="row 0, column"):
        mj.fit(twice, y, 0.01)


@pytest.mark.slow
def test_bcoo_under_jit_and_grad():
    X, y = sparse_data("gaussian", 60, 8, 0.3)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        matrix = BCOO.fromdense(X, nse=int(np.count_nonzero(X)) + 5)
    size = jax.jit(
        jax.value_and_grad(lambda lam, X: (mj.fit(X, y, lam, tol=1e-11).coef ** 2).sum())
    )
    close(size(0.1, matrix), size(0.1, X))


@pytest.mark.parametrize(
    ("family", "shape", "extra"),
    [
        ("gaussian", (30, 70), {}),
        ("binomial", (60, 8), {"standardize": False, "lower": 0.0}),
        ("multinomial", (60, 8), {"penalty_weights": np.array([0.5, np.inf, 2, 1])}),
    ],
)
def test_scattered_groups_with_every_penalty(family, shape, extra):
    X, y = oracle.make_data(family, *shape)
    groups = (
        np.array([*"abcadbbd"]) if shape[1] == 8 else np.random.default_rng(0).integers(0, 25, 70)
    )
    for index, penalty in enumerate(PENALTIES):
        options = {"groups": groups, "ridge": 0.1, **extra}
        fit = mj.fit(
            X,
            y,
            0.3 if family == "gaussian" else 0.06,
            family=family,
            penalty=AnyPenalty(index),
            **options,
        )
        assert oracle.kkt(fit, X, y, family, penalty, **options) < 1.1e-6
        assert 0 < np.count_nonzero(fit.coef) < fit.coef.size


def test_groups_converge_across_wild_units_without_standardizing():
    X, y = oracle.make_data("binomial")
    X, options = (
        X * 10.0 ** np.array([-4, 4, 0, 3, -2, 0, 6, 1]),
        {"standardize": False, "lower": 0.0},
    )
    options |= {"groups": np.array([*"abcadbbd"]), "ridge": 0.1}
    fit = mj.fit(X, y, 0.06, family="binomial", penalty=AnyPenalty(0), **options)
    assert oracle.kkt(fit, X, y, "binomial", **options) < 1.1e-6


def test_bounds_are_met_exactly_with_every_penalty():
    X, y = oracle.make_data("cox")
    bounds = {"lower": np.linspace(-0.2, 0, 8), "upper": 0.15}
    for index, penalty in enumerate(PENALTIES):
        fit = mj.fit(X, response(y), 0.02, family="cox", penalty=AnyPenalty(index), **bounds)
        assert oracle.kkt(fit, X, y, "cox", penalty, **bounds) < 1.1e-6
        assert (fit.coef.max(), fit.coef[1]) == (0.15, bounds["lower"][1])


def test_bounds_that_cannot_be_solved_exactly_are_refused():
    X, y = data()
    with pytest.raises(ValueError, match="With groups, upper must be 0 or infinite"):
        mj.fit(X, y, 0.1, groups=np.arange(8) // 2, upper=1.0)
    with pytest.raises(ValueError, match="lower must be at most 0"):
        mj.fit(X, y, 0.1, lower=0.1)

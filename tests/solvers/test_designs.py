"""The layouts of X, judged by NumPy and SciPy."""

import jax
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import close

import mistjax as mj
from mistjax._inputs.matrix import read_features
from mistjax._jax.numerics import library_settings


@jax.jit
@library_settings()
def products(X, features, coef, rows):
    whole = X.matvec(coef), X.rmatvec(rows), X.squared().rmatvec(rows)
    part, gram = X.take(features), X.gram(rows[:, 0, 0], coef[:, 0, 0])
    return gram, *whole, part.matvec(coef[features]), part.rmatvec(rows)


@pytest.mark.parametrize("seed", range(6))
def test_sparse_products_are_numpys_with_empty_and_full_lines(seed):
    random = np.random.default_rng(seed)
    density = random.beta(1, 3, (300, 1)) * random.beta(1, 2, 400) * (random.random(400) < 0.9)
    dense = random.normal(size=density.shape) * (random.random(density.shape) < density)
    dense[seed], dense[:, seed], dense[-1 - seed] = 1, 2, 0
    X = read_features(scipy.sparse.csr_array(dense)).values
    features = np.append(random.permutation(400)[:63], 400).astype("int32")
    coef, rows = random.normal(size=(401, 2, 3)), random.normal(size=(300, 2, 3))

    whole = np.pad(dense, ((0, 0), (0, 1)))
    part, centered = whole[:, features], whole - coef[:, 0, 0]
    pairs = (
        (centered.T * rows[:, 0, 0], centered),
        (whole, coef),
        (whole.T, rows),
        (whole.T**2, rows),
        (part, coef[features]),
        (part.T, rows),
    )
    for found, pair in zip(products(X, features, coef, rows), pairs, strict=True):
        close(found, np.tensordot(*pair, 1), 1e-11)


def test_every_layout_of_a_dense_x_gives_one_stationary_path():
    X, y = oracle.make_data("binomial", n=300, p=600)
    X[:, 7] = 0.1
    path = mj.fit_path(X, y, family="binomial", n_lams=5, lam_min_ratio=0.3, tol=1e-10)
    assert max(oracle.kkt(fit, X, y, "binomial") for fit in path) < 2e-10
    assert not path.coef[:, 7].any()
    for view in (X, np.asfortranarray(X), X[::-1].copy()[::-1], np.repeat(X, 2, axis=1)[:, ::2]):
        close(
            mj.fit_path(view, y, path.lam, family="binomial", tol=1e-10).coef,
            path.coef,
            1e-8,
        )


def test_a_small_sparse_x_gives_the_dense_answer():
    X, y = oracle.make_data("binomial")
    X[np.abs(X) < 1] = 0
    options = {"family": "binomial", "folds": 3, "n_lams": 9, "tol": 1e-12}
    dense = mj.cross_validate(X, y, **options)
    sparse = mj.cross_validate(scipy.sparse.csc_array(X), y, **options)
    close(sparse.mean, dense.mean, 1e-10)
    assert max(oracle.kkt(fit, X, y, "binomial") for fit in sparse.path) < 1.1e-6


def test_many_classes_on_few_rows_are_stationary_and_accurate_by_default():
    X, y = oracle.make_data("multinomial", n=50, p=300)
    path = mj.fit_path(X, y, family="multinomial", n_lams=8)
    assert max(oracle.kkt(fit, X, y, "multinomial") for fit in path) < 1.1e-6
    exact = mj.fit_path(X, y, family="multinomial", n_lams=8, tol=1e-12)
    assert max(oracle.kkt(fit, X, y, "multinomial") for fit in exact) < 1e-11
    errors = np.abs(path.coef - exact.coef).max(axis=(1, 2))
    assert (errors <= 1e-3 * np.abs(exact.coef).max(axis=(1, 2)) + 1e-12).all()


def test_a_very_sparse_wide_x_is_stationary():
    X, y = oracle.make_data("binomial", n=120, p=1500)
    is_kept = np.random.default_rng(0).random(X.shape) < 0.02
    is_kept[np.arange(1500) % 120, np.arange(1500)] = True  # so that no column is constant
    X *= is_kept
    path = mj.fit_path(scipy.sparse.csr_array(X), y, family="binomial", n_lams=6, lam_min_ratio=0.2)
    assert path.n_nonzero[-1] > 20
    assert max(oracle.kkt(fit, X, y, "binomial") for fit in path) < 1.1e-6


def test_a_deep_path_on_a_large_gram_matrix_is_stationary():
    X, y = oracle.make_data("gaussian", n=1700, p=1400)
    path = mj.fit_path(X, y, n_lams=4, lam_min_ratio=0.01, tol=1e-6)
    assert max(oracle.kkt(fit, X, y) for fit in path) < 1.1e-6

"""Methods that suit one kind of problem, each against an answer that does without it."""

import jax
import numpy as np
import oracle
import pytest
import scipy.sparse
from scipy.special import expit

import mistjax as mj
from mistjax._jax.numerics import log
from mistjax._jax.programs import compiled


def wide(n=60, p=1500):
    random = np.random.default_rng(0)
    X = random.normal(size=(n, p))
    return X, X[:, :5].sum(axis=1) + random.normal(size=n)


def cox_gradient(X, time, eta):
    """With no ties and no censoring."""
    y = mj.Surv(time, np.ones(len(time)))
    return X.T @ oracle.cox_gradient(eta, y, np.full(len(time), 1 / len(time)), efron=False)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_wide_ridge_has_its_closed_form_in_a_step_or_two(fit_intercept):
    X, y = wide(p=400)
    random = np.random.default_rng(1)
    weights, ridge = random.integers(0, 3, len(y)), random.uniform(0.5, 2, X.shape[1])
    ridge[:2] = 0
    options = {"sample_weight": weights, "fit_intercept": fit_intercept, "standardize": False}
    lams = np.geomspace(100, 1e-4, 7)
    path = mj.fit_path(X + 1, y, lams, ridge=ridge, penalty_weights=0, **options)
    assert path.converged.all()
    assert path.n_iter.max() <= 3

    Z = np.column_stack([X + 1, np.full(len(y), fit_intercept)])[:, : 400 + fit_intercept]
    weighted = Z.T * weights / weights.sum()
    for lam, coef in zip(lams, path.coef, strict=True):
        matrix = weighted @ Z + np.diag(2 * lam * np.append(ridge, 0)[: Z.shape[1]])
        np.testing.assert_allclose(coef, np.linalg.solve(matrix, weighted @ y)[:400], atol=1e-6)


def test_wide_logistic_ridge_is_stationary():
    X, y = wide()
    path = mj.fit_path(X, y > 0, family="binomial", l1_ratio=0, standardize=False, n_lams=12)
    assert path.converged.all()
    coef, lams = np.asarray(path.coef), np.asarray(path.lam)[:, None]
    errors = expit(coef @ X.T + np.asarray(path.intercept)[:, None]) - (y > 0)
    assert abs(errors @ X / len(y) + lams * coef).max() < 1e-6


def test_wide_cox_ridge_is_stationary():
    X, y = wide()
    time = np.exp(-y)
    response = mj.Surv(time, np.ones(60, bool))
    path = mj.fit_path(X, response, family="cox", l1_ratio=0, standardize=False, n_lams=8)
    assert path.converged.all()
    for lam, coef in zip(np.asarray(path.lam), np.asarray(path.coef), strict=True):
        assert abs(cox_gradient(X, time, X @ coef) + lam * coef).max() < 1e-6


@pytest.mark.parametrize("upper", [np.inf, 0.4])
def test_mcp_takes_few_steps_to_the_one_minimum_of_a_convex_objective(upper):
    random = np.random.default_rng(0)
    X = random.normal(size=(400, 30)) + 0.5 * random.normal(size=(400, 1))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = X @ random.normal(0, 0.3, 30) + random.normal(size=400)
    gram, pull, a = X.T @ X / 400, X.T @ y / 400, 3.0
    assert np.linalg.eigvalsh(gram)[0] > 1 / a
    path = mj.fit_path(X, y, penalty=mj.MCP(a), upper=upper, lam_min_ratio=0.02, n_lams=30)
    assert path.n_iter.mean() < 3

    coef = np.zeros(30)
    for lam, found in zip(np.asarray(path.lam), path.coef, strict=True):
        for j in np.tile(np.arange(30), 100):
            z = pull[j] - gram[j] @ coef + coef[j]
            firm = np.sign(z) * min(abs(z), max(abs(z) - lam, 0) / (1 - 1 / a))
            coef[j] = min(firm, upper)
        np.testing.assert_allclose(found, coef, atol=2e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.int8])
def test_correlated_groups_beyond_the_rows_are_stationary(dtype):
    random = np.random.default_rng(0)
    shared = 6 * random.normal(size=(80, 80)).repeat(5, axis=1)
    X = np.round(3 * random.normal(size=(80, 400)) + shared + 20).astype(dtype)
    y = X[:, ::10] @ random.normal(0, 0.3, 40) + random.normal(size=80)
    options = {"groups": np.arange(400) // 5, "penalty_weights": 1, "standardize": False}
    path = mj.fit_path(X, y, lam_min_ratio=1e-3, n_lams=20, **options)
    assert path.converged.all()
    coef, lam = np.asarray(path.coef[-1]), float(path.lam[-1])
    gradient = (X.T @ (X @ coef + float(path.intercept[-1]) - y) / 80).reshape(80, 5)
    norms = np.linalg.norm(coef.reshape(80, 5), axis=1, keepdims=True)
    is_in = norms[:, 0] > 0
    assert 5 * is_in.sum() > 128  # too many for a stored Hessian
    direction = coef.reshape(80, 5)[is_in] / norms[is_in]
    np.testing.assert_allclose(gradient[is_in], -lam * direction, atol=2e-3 * lam)
    assert np.linalg.norm(gradient[~is_in], axis=1).max() < 1.002 * lam


def test_sweeps_do_not_stall_with_many_more_features_than_rows():
    X, y = wide(100, 2500)
    path = mj.fit_path(X, y, l1_ratio=0, lower=-10.0, n_lams=15)  # bounds call for sweeps
    assert path.converged.all()
    Z, lam = (X - X.mean(axis=0)) / X.std(axis=0), float(path.lam[-1])
    exact = Z.T @ np.linalg.solve(Z @ Z.T + len(y) * lam * np.eye(len(y)), y - y.mean())
    np.testing.assert_allclose(path.coef[-1] * X.std(axis=0), exact, atol=1e-3 * abs(exact).max())


@pytest.mark.parametrize("height", [0, 199.5, 1000])
def test_cox_goes_on_when_eta_leaves_the_bounds_of_its_quick_form(height):
    """With the middle height, it does so on the way down the path."""
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 4))
    time = random.exponential(np.exp(-X[:, 0]))
    offset = np.where(time < np.median(time), height, -height)
    y = mj.Surv(time, np.ones(60, bool))
    path = mj.fit_path(X, y, family="cox", offset=offset, standardize=False, n_lams=8)
    assert path.converged.all()
    for lam, coef in zip(np.asarray(path.lam), np.asarray(path.coef), strict=True):
        gradient = cox_gradient(X, time, X @ coef + offset)
        excess = np.where(coef != 0, abs(gradient + lam * np.sign(coef)), abs(gradient) - lam)
        assert excess.max() < 1e-6


def test_long_indicator_columns_beside_others():
    random = np.random.default_rng(0)
    levels = np.eye(12)[random.integers(0, 12, 3000)] * random.uniform(0.5, 3, 12)
    X = np.column_stack([levels[:, 1:], random.poisson(0.3, (3000, 4))])
    y = random.poisson(np.exp(X @ random.normal(0, 0.2, 15)))
    path = mj.fit_path(scipy.sparse.csr_array(X), y, family="poisson", standardize=False, n_lams=9)
    for i in (3, 8):
        coef, lam = np.asarray(path.coef[i]), float(path.lam[i])
        gradient = X.T @ oracle.row_gradient("poisson", X @ coef + float(path.intercept[i]), y)
        excess = np.where(coef != 0, abs(gradient + lam * np.sign(coef)), abs(gradient) - lam)
        assert excess.max() < 1e-5


def test_log_is_accurate_from_the_least_number_to_the_greatest():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 999), 1 + np.linspace(-0.3, 0.5, 999)])
    x = np.append(x, [1, 1 - 1e-16, np.inf, np.nan])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    assert jax.grad(log)(4.0) == 0.25


def test_an_option_that_the_compiler_lacks_is_dropped(monkeypatch):
    monkeypatch.setattr("mistjax._jax.disk.is_enabled", lambda: False)
    assert compiled(lambda x: 2 * x, xla_no_such_option=1)(np.float64(3)) == 6

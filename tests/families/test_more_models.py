"""l1_ratio, ridge, counts, several responses, sparse groups, quantiles, and points between λ."""

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from helpers import close, data
from scipy.optimize import linprog
from sklearn.linear_model import ElasticNet, MultiTaskElasticNet, Ridge

import mistjax as mj

X, Y = data()
RAW = {"standardize": False, "tol": 1e-11}


@pytest.mark.parametrize("p", [8, 100])
def test_lam_and_l1_ratio_are_scikit_learns(p):
    X, y = data(p=p)
    for l1_ratio, peer in (
        (0.3, ElasticNet(0.2, l1_ratio=0.3, tol=1e-14, max_iter=10**5)),
        (0, Ridge(0.2 * 60)),
    ):
        fit = mj.fit(X, y, 0.2, l1_ratio=l1_ratio, **RAW)
        close([*fit.coef, fit.intercept], [*peer.fit(X, y).coef_, peer.intercept_])


@pytest.mark.parametrize("y_unit", [1, 1e6])
def test_the_ridge_grid_runs_from_nearly_null_to_nearly_unpenalized(y_unit):
    path = mj.fit_path(X, Y * y_unit, l1_ratio=0)
    explained = np.asarray(path.deviance_explained) / sm.OLS(Y, sm.add_constant(X)).fit().rsquared
    assert explained[0] < 0.02
    assert 0.3 < explained[40] < 0.99
    assert explained[-1] > 0.9999


def test_ridge_that_reaches_no_feature_is_not_silent():
    with pytest.warns(UserWarning, match="nothing is penalized.*l1_ratio=0"):
        mj.fit(X, Y, 0.1, penalty_weights=0, ridge=1.0)
    with pytest.raises(ValueError, match="either l1_ratio or ridge"):
        mj.fit(X, Y, 0.1, l1_ratio=0.5, ridge=1.0)


def test_successes_and_failures():
    counts = np.random.default_rng(0).binomial(4, 1 / (1 + np.exp(np.outer(X[:, 0], [-1, 1]))))
    expected = sm.GLM(
        counts[counts.any(axis=1)], sm.add_constant(X[counts.any(axis=1)]), sm.families.Binomial()
    ).fit()
    fit = mj.fit(X, counts, 0.0, family="binomial")
    close([fit.intercept, *fit.coef, fit.deviance], [*expected.params, expected.deviance])


@pytest.mark.parametrize("p", [8, 100])
def test_several_responses_are_multi_task(p):
    X, y = data(p=p)
    Y = np.column_stack([y, X[:, 4] - y, np.sin(y)])
    path = mj.fit_path(
        X, Y, family="multigaussian", l1_ratio=0.8, n_lams=5, lam_min_ratio=0.05, **RAW
    )
    assert path.n_nonzero[0] == 0 < path.n_nonzero[1]
    for fit in path[1:]:
        peer = MultiTaskElasticNet(float(fit.lam), l1_ratio=0.8, tol=1e-14, max_iter=10**5).fit(
            X, Y
        )
        close(fit.coef, peer.coef_.T)
        close(fit.predict(X), peer.predict(X))
        close(fit.deviance, ((Y - peer.predict(X)) ** 2).sum())


@pytest.mark.parametrize("p", [8, 160])
@pytest.mark.parametrize("within", [0.4, 1.0])
def test_the_sparse_group_lasso_is_stationary_and_starts_at_lam_max(within, p):
    X, y = data(p=p)
    Z, groups = (X - X.mean(axis=0)) / X.std(axis=0), np.arange(p) // 4
    options = {"groups": groups, "within": within, "tol": 1e-10}
    assert mj.fit_path(Z, y, n_lams=2, lam_min_ratio=0.9999, **options).support.any(
        axis=1
    ).tolist() == [False, True]
    for fit in mj.fit_path(Z, y, [0.4, 0.1], **options):
        lam, coef = float(fit.lam), np.asarray(fit.coef)
        # A solution is a fixed point of the proximal gradient step.
        moved = coef - Z.T @ (Z @ coef + y.mean() - y) / 60
        moved = (np.sign(moved) * np.maximum(abs(moved) - within * lam, 0)).reshape(-1, 4)
        norms = np.linalg.norm(moved, axis=1, keepdims=True)
        close(
            coef,
            (moved * np.maximum(1 - 2 * (1 - within) * lam / (norms + 1e-300), 0)).ravel(),
            1e-8,
        )
    assert (np.asarray(fit.support).reshape(-1, 4).sum(axis=1) % 4).any()


def test_quantile_fits_approach_the_linear_program():
    q, lam, eye = 0.8, 0.03, scipy.sparse.eye(60)
    costs = np.concatenate(
        [np.full(16, lam), [0, 0], np.full(60, q / 60), np.full(60, (1 - q) / 60)]
    )
    ones = np.ones((60, 1))
    best = linprog(costs, A_eq=scipy.sparse.hstack([X, -X, ones, -ones, eye, -eye]), b_eq=Y)
    excess = []
    for bandwidth in (0.1, 0.01, 0.0001):
        fit = mj.fit(X, Y, lam, family=mj.Quantile(q, bandwidth), standardize=False)
        residual = Y - np.asarray(fit.predict(X))
        excess.append(
            (residual * (q - (residual < 0))).mean() + lam * abs(fit.coef).sum() - best.fun
        )
    assert 0 <= excess[2] < excess[1] < excess[0]
    close(fit.coef, best.x[:8] - best.x[8:16], 2e-3)


def test_the_default_bandwidth_follows_the_units_of_y():
    small, large = (mj.fit(X, Y * unit, 0.03, family="quantile") for unit in (1, 1e5))
    close(large.coef / 1e5, small.coef, 1e-5)


def test_a_path_at_any_lam():
    path = mj.fit_path(X, Y, [0.2, 0.9, 0.21], tol=1e-11)
    between = path.at(0.204)  # no feature enters in between, so the path is straight there
    close(between.predict(X), mj.fit(X, Y, 0.204).predict(X))
    assert between.status == mj.Status.INTERPOLATED
    assert "interpolated" in repr(between)
    assert path.at([0.9, 0.2]).converged.all()
    close(path.at([0.9, 0.2]).coef, path.coef[np.array([1, 0])], 0)
    with pytest.raises(ValueError, match=r"range, 0\.2 to 0\.9"):
        path.at(1.0)


def test_a_summary_ranks_by_standardized_size_and_a_frame_has_the_intercept():
    fit = mj.fit(X * np.append(1e6, np.ones(7)), Y, 0.05)
    assert repr(fit).split("\n")[3].split()[0] == "x0"
    close(fit.to_frame().set_index("feature").loc["(intercept)", "coef"], fit.intercept, 0)

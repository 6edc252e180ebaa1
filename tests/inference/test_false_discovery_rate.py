"""`false_discovery_rate`, against its formula in NumPy."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from helpers import close, data
from scipy.stats import norm

import mistjax as mj


def test_least_squares_with_weights_on_the_penalty():
    X, y = data()
    weights = np.array([0, 1, 2, 1, np.inf, 1, 0.5, 1])
    path = mj.fit_path(X, y, n_lams=20, lam_min_ratio=0.01, penalty_weights=weights, l1_ratio=0.8)
    result, size = mj.false_discovery_rate(path, X, y), np.asarray(path.n_nonzero)
    sigma = np.sqrt(((y - np.asarray(path.predict(X))) ** 2).sum(axis=1) / (60 - size - 1))
    expected = 2 * norm.sf(0.8 * np.outer(np.sqrt(60) * path.lam / sigma, weights[1:])).sum(axis=1)
    close(result.n_false, np.minimum(expected, size - 1))
    close(result, np.minimum(expected, size - 1) / np.maximum(size - 1, 1))
    close(mj.false_discovery_rate(path, scipy.sparse.csr_array(X), y), result.rate)
    close(mj.false_discovery_rate(path[12], X, y), [result[12]])

    passes = np.flatnonzero(result <= 0.2)
    assert 0 < passes[-1] < 19
    assert result.select(0.2).lam == path.lam[passes[-1]]
    close(result.to_frame()["rate"], result.rate)
    assert "n_false" in repr(result)


def test_logistic_in_the_units_of_x():
    X, y = data("binomial")
    path = mj.fit_path(X, y, n_lams=20, lam_min_ratio=0.01, family="binomial", standardize=False)
    mean = np.asarray(path.predict(X))
    sd = np.sqrt((mean * (1 - mean)) @ (X - X.mean(axis=0)) ** 2) / 60
    expected = 2 * norm.sf(np.asarray(path.lam)[:, None] / sd).sum(axis=1)
    close(mj.false_discovery_rate(path, X, y).n_false, np.minimum(expected, path.n_nonzero))


def test_a_sign_constraint_halves_the_chances_and_infer_refuses_it():
    X, y = data()
    fit = mj.fit(X, y, 0.3, lower=0.0)
    sigma = np.sqrt(((y - fit.predict(X)) ** 2).sum() / (59 - int(fit.n_nonzero)))
    close(mj.false_discovery_rate(fit, X, y).n_false, [8 * norm.sf(0.3 * np.sqrt(60) / sigma)])
    with pytest.raises(ValueError, match="bounds"):
        mj.infer(fit, X, y)


def test_refusals():
    X, y = data()
    with pytest.raises(ValueError, match="selects no features"):
        mj.false_discovery_rate(mj.fit(X, y, 0.1, l1_ratio=0), X, y)
    with pytest.raises(ValueError, match="groups"):
        mj.false_discovery_rate(mj.fit(X, y, 0.1, groups=np.arange(8) // 2), X, y)
    with pytest.raises(ValueError, match="No lam has a rate"):
        mj.false_discovery_rate(mj.fit(X, y, 1e-3), X, y).select(0.1)


@pytest.mark.parametrize(("family", "penalty"), [("gaussian", "mcp"), ("binomial", "lasso")])
def test_a_relaxed_fit_has_the_rate_of_the_path_that_selected_it(family, penalty):
    X, y = data(family, p=30)
    options = {"family": family, "penalty": penalty, "n_lams": 12, "lam_min_ratio": 0.08}
    expected = mj.false_discovery_rate(mj.fit_path(X, y, **options), X, y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.ConvergenceWarning)  # refits separate the classes
        cv = mj.cross_validate(X, y, relax=[0.0], folds=3, **options)
    rates = mj.false_discovery_rate(cv, X, y)
    close(rates, expected.rate, 1e-2)
    close(rates.path.coef, cv.path.coef, 0)
    close(mj.false_discovery_rate(cv.path[4], X, y), [expected[4]], 1e-2)
    with pytest.raises(ValueError, match="refit"):
        mj.false_discovery_rate(mj.refit(expected.path[2], X, y), X, y)

"""Problems on which a bolder step, or a rougher curvature, would stall."""

import fuzz
import numpy as np
import oracle
import pytest
import scipy.sparse
from scipy.special import ndtr

import mistjax as mj


@pytest.mark.parametrize("seed", [2, 4, 6])
def test_scad_on_a_loss_with_linear_tails(seed):
    random = np.random.default_rng(seed)
    X = random.poisson(np.exp(random.normal(size=60)), (280, 60)).astype(float)
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    y = Z[:, :5] @ random.normal(0, 0.5, 5) + random.standard_t(4, 280)
    path = mj.fit_path(X, y, family="quantile", penalty="scad", n_lams=30, lam_min_ratio=0.01)
    assert path.converged.all()

    coef, lams = np.asarray(path.coef), np.asarray(path.lam)[:, None]
    residuals = y - coef @ X.T - np.asarray(path.intercept)[:, None]
    gradient = (ndtr(-residuals / float(path[0].family.bandwidth)) - 0.5) @ Z / len(y)
    slopes = oracle.SLOPES["scad"](abs(coef) * X.std(axis=0), lams)
    excess = np.where(coef != 0, abs(gradient + slopes * np.sign(coef)), abs(gradient) - slopes)
    assert excess.max() < 2e-6 * lams[0, 0]


def test_bounded_scad_groups_that_almost_run_away():
    random = np.random.default_rng(11)
    X = (random.random((30, 180)) < 0.15).astype(float)
    X[random.integers(30, size=180), np.arange(180)] = 1
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    y = random.poisson(np.exp(Z[:, :3] @ [0.75, -0.5, 0.35]))
    options = {"family": "poisson", "penalty": "scad", "groups": np.arange(180) // 3, "lower": 0.0}
    path = mj.fit_path(scipy.sparse.csr_array(X), y, n_lams=25, **options)
    assert path.converged.all()
    assert max(oracle.kkt(path[i], X, y, **options) for i in range(25)) < 2e-6


@pytest.mark.parametrize("kind", ["counts", "start times", "groups", "elastic net"])
def test_a_cox_path_that_ends_near_separation(kind):
    random = np.random.default_rng(11)
    X = random.normal(size=(100, 150))
    time, weights = random.exponential(np.exp(-X[:, :5].sum(axis=1))), random.integers(0, 5, 100)
    start = time * random.uniform(0, 0.1, 100) if kind == "start times" else None
    y = mj.Surv(time, random.random(100) < 0.7, start)
    options = {"groups": {"groups": np.arange(150) // 3}, "elastic net": {"ridge": 0.01}}.get(
        kind, {}
    )
    options |= {"family": "cox", "penalty": "lasso", "sample_weight": weights}
    path = mj.fit_path(X, y, **options)
    assert path.converged.all()
    judge, coef, lam = fuzz.Judge(X, y, options), np.asarray(path.coef[-1]), float(path.lam[-1])
    assert judge.residual(coef, X @ coef, lam) * judge.scale < 2e-3 * lam

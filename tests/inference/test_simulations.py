"""Small forms of the simulations in notebooks/inference.ipynb, all on one compiled shape."""

import numpy as np
import pytest

import mistjax as mj

N, P = 125, 127
NOISE = {"gaussian": 1.0, "binomial": 0.4, "cox": 0.8}  # about the sd of a row's gradient


def draw(seed, family, p=P, rho=0.5):
    random, truth = np.random.default_rng([seed, 1]), np.zeros(P)
    X = mj.simulate.linear(seed, n=N, p=P, rho=rho)[0] * (np.arange(P) < p)
    truth[[0, 4, 8]] = 1, -1, 1
    eta = X @ truth
    if family == "gaussian":
        return X, eta + random.standard_normal(N), truth
    if family == "binomial":
        return X, random.logistic(size=N) < eta, truth
    time, censoring = random.exponential(np.exp(-eta)), random.exponential(3, N)
    return X, mj.Surv(np.minimum(time, censoring), time <= censoring), truth


@pytest.mark.parametrize("p", [12, P])
@pytest.mark.parametrize("family", NOISE)
@pytest.mark.slow
def test_coverage(family, p):
    covers = []
    for seed in range(60 if p < P else 30):
        X, y, truth = draw(seed, family, p)
        fit = mj.fit(X, y, NOISE[family] * np.sqrt(np.log(p) / N), family=family)
        result = mj.infer(fit, X, y, features=np.arange(p))
        covers.append((result.lower <= truth[:p]) & (truth[:p] <= result.upper))
    assert 0.93 <= np.mean(covers) <= 0.98
    assert np.array(covers)[:, truth[:p] != 0].mean() >= 0.85


@pytest.mark.parametrize("lam", [0.03, 0.1])
@pytest.mark.slow
def test_many_modest_confounders_leave_a_null_treatment_its_level(lam):
    scores = []
    for seed in range(200):
        random = np.random.default_rng(seed)
        controls = random.standard_normal((400, 60))
        shared = controls[:, :12].sum(axis=1)
        X = np.column_stack([random.logistic(size=400) < 0.3 * shared, controls])
        y = random.logistic(size=400) < 0.2 * shared
        fit = mj.fit(X, y, lam, family="binomial", penalty_weights=np.arange(61) > 0)
        result = mj.infer(fit, X, y, features=[0])
        scores.append(float(result.estimate[0] / result.se[0]))
    assert abs(np.mean(scores)) < 0.4
    assert np.mean(np.abs(scores) > 1.96) <= 0.095  # three simulation errors above 5%


@pytest.mark.parametrize(
    ("family", "penalty"), [*((family, "lasso") for family in NOISE), ("binomial", "mcp")]
)
@pytest.mark.filterwarnings("ignore::mistjax.ConvergenceWarning")
def test_the_share_of_noise_is_within_the_rate(family, penalty):
    shares, found = [], []
    for seed in range(20):
        X, y, truth = draw(seed, family, rho=0.0)
        path = mj.fit_path(X, y, family=family, penalty=penalty, n_lams=16, lam_min_ratio=0.15)
        rates = mj.false_discovery_rate(path, X, y)
        chosen = np.array([rates.select(rate).support for rate in (0.1, 0.2)])
        shares.append((chosen & (truth == 0)).sum(axis=1) / np.maximum(chosen.sum(axis=1), 1))
        found.append(chosen[:, truth != 0].mean())
    error = np.std(shares, axis=0) / np.sqrt(len(shares))
    assert (np.mean(shares, axis=0) <= np.array([0.1, 0.2]) + 2 * error).all()
    assert np.mean(found) > 0.5


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_leave_one_out_is_within_three_percent_around_the_best_lam(family):
    X, y, _ = draw(0, family)
    result = mj.leave_one_out(X, y, family=family, n_lams=30, lam_min_ratio=0.05)
    around = slice(int(result.index_min) - 2, int(result.index_min) + 3)
    exact = mj.cross_validate(X, y, result.lams[around], family=family, folds=np.arange(N))
    assert np.abs(result.mean[around] / exact.mean - 1).mean() < 0.03


@pytest.mark.filterwarnings("ignore::mistjax.ConvergenceWarning")
def test_noise_that_a_concave_penalty_lets_in_is_not_taken_for_skill():
    X, y, truth = draw(0, "binomial")
    result = mj.leave_one_out(X, y, family="binomial", penalty="mcp", n_lams=16, lam_min_ratio=0.15)
    unguarded = result.path[int(np.asarray(result.fold_scores).mean(axis=0).argmin())]
    assert (unguarded.support & (truth == 0)).sum() > 3
    assert (result.best.support & (truth == 0)).sum() <= 1

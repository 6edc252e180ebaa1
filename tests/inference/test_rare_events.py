"""Rare levels, rare events and tables of counts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, data
from scipy import optimize, special, stats

import mistjax as mj


def with_factor(X, sizes):
    site = pd.Categorical(np.repeat(np.arange(len(sizes)), sizes))
    return pd.DataFrame(X).add_prefix("x").assign(site=site)


def test_a_table_of_counts_is_as_many_observations_as_its_trials():
    counts = np.array([[20, 80], [40, 60], [7, 43]])
    table = with_factor(np.zeros((3, 0)), [1, 1, 1])
    result = mj.infer(mj.fit(table, counts, 0.0, family="binomial"), table, counts)
    close(result.se, np.sqrt((1 / counts[0]).sum() + (1 / counts[1:]).sum(axis=1)))

    rows = with_factor(np.zeros((250, 0)), counts.sum(axis=1))
    y = np.repeat([1, 0] * 3, counts.ravel())
    grouped = mj.infer(mj.fit(table, counts, 0.02, family="binomial"), table, counts)
    close(grouped.upper, mj.infer(mj.fit(rows, y, 0.02, family="binomial"), rows, y).upper, 1e-3)
    with pytest.raises(ValueError, match="too few rows"):
        mj.infer(mj.fit(table, counts, 0.0, family="binomial"), table, counts, sandwich=True)


@pytest.mark.filterwarnings("ignore:y's second column")  # in six rows it equals the first
def test_a_rare_column_gets_the_likelihood_ratio_test_and_interval():
    x = (np.arange(60) < 6)[:, None].astype(float)
    y, trials = np.where(x[:, 0], 0.5, 0.1), np.where(x[:, 0], 2, 1000)
    counts = np.column_stack([y, 1 - y]) * trials[:, None] * np.where(x, 2, 1)
    result = mj.infer(mj.fit(x, counts, 1.0, family="binomial"), x, counts)

    # The rest of the rows fix the intercept, so the column has 12 successes in 24 trials to itself.
    def ratio(coef):
        chance = special.expit(special.logit(0.1) + coef)
        deviance = 2 * (stats.binom.logpmf(12, 24, 0.5) - stats.binom.logpmf(12, 24, chance))
        return deviance / (1 + 1 / (6 * 2.4))

    best, limit = -special.logit(0.1), stats.chi2.ppf(0.95, 1)
    close(result.estimate, best, 5e-3)
    close(result.lower, optimize.brentq(lambda b: ratio(b) - limit, 0, best), 5e-3)
    close(np.log(result.p_value), stats.chi2.logsf(ratio(0), 1), 5e-3)


@pytest.mark.parametrize("lam", [0.0, 0.1])
@pytest.mark.filterwarnings("ignore::mistjax.ConvergenceWarning")
def test_a_level_with_too_few_events_is_named_and_gets_no_test(lam):
    X, y = data("cox")
    y = mj.Surv(y.time, np.ones(60, bool))
    frame = with_factor(X[:, :2], [30, 1, 29])
    with pytest.warns(UserWarning, match=r"too few events.*: site=1\. "):
        result = mj.infer(mj.fit(frame, y, lam, family="cox"), frame, y)
    assert np.isinf(result.se).tolist() == [False, False, True, False]
    assert result.factors["site"].df == 1


def test_a_rare_reference_level_widens_every_comparison():
    X, y = data()
    frame = with_factor(X[:, :2], [2, 20, 20, 18])
    result = mj.infer(mj.fit(frame, y, 0.3), frame, y, node_lam=0.5, features="site")
    coded = sm.add_constant(pd.get_dummies(frame, drop_first=True, dtype=float))
    np.testing.assert_allclose(result.se, sm.OLS(y, coded).fit().bse[3:], rtol=0.15)


def test_a_factor_that_is_nested_in_another_gets_no_test():
    X, y = data()
    frame = with_factor(X[:, :1], [10] * 6).assign(region=pd.Categorical(np.arange(60) // 20))
    with pytest.warns(UserWarning, match="collinear.*: region=1, region=2"):
        result = mj.infer(mj.fit(frame, y, 0.1), frame, y, node_lam=0.3, features=["x0", "region"])
    assert np.isinf(result.se).tolist() == [False, True, True]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These get no test")
def test_the_family_wise_error_of_cox_with_small_levels():
    random, rejects = np.random.default_rng(0), []
    frame = with_factor(random.normal(size=(125, 2)), [30, 25] + [1] * 10 + [2] * 10 + [5] * 8)
    for _ in range(60):
        death, censoring = random.exponential(1, 125), random.exponential(1.5, 125)
        y = mj.Surv(np.minimum(death, censoring), death < censoring)
        result = mj.infer(mj.fit(frame, y, 0.15, family="cox"), frame, y)
        rejects.append(result.p_adjusted.min() < 0.05)
    assert np.mean(rejects) <= 0.1
    assert np.isfinite(result.se).sum() == 11


@pytest.mark.filterwarnings("ignore::mistjax.ConvergenceWarning")
def test_a_level_without_events_leaves_the_other_levels_their_table():
    X, y = data("binomial")
    frame, y = with_factor(X[:, :2], [15, 18, 15, 12]), y * (np.arange(60) < 48)
    with pytest.warns(UserWarning, match="run away: site=3"):
        result = mj.infer(mj.fit(frame, y, 0.0, family="binomial"), frame, y)
    coded = sm.add_constant(pd.get_dummies(frame, drop_first=True, dtype=float)).iloc[:48, :-1]
    close(result.se, [*sm.Logit(y[:48], coded).fit(disp=0).bse[1:], np.inf], 1e-3)

"""Sandwich errors, against statsmodels and against Bell and McCaffrey's formulas in full matrices."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, data
from scipy import stats

import mistjax as mj

WEIGHTS = 1.0 + np.arange(60) % 3


def test_rows_get_hc2_errors():
    X, y = data()
    fit = mj.fit(X, y, 0.1, sample_weight=WEIGHTS)
    result = mj.infer(fit, X, y, sample_weight=WEIGHTS, sandwich=True, intercept=True)
    expected = sm.WLS(y, sm.add_constant(X), WEIGHTS).fit(cov_type="HC2")
    close(result.estimate, expected.params)
    close(result.se, expected.bse)


def test_a_column_that_is_constant_within_clusters_gets_cr2_and_its_degrees_of_freedom():
    y, labels = data()[1], np.repeat(np.arange(5), [6, 9, 12, 13, 20])
    x = np.array([0.0, 1, 3, -1, 0.5])[labels, None]
    Z = sm.add_constant(x)
    weights, rest = np.linalg.pinv(Z)[1], np.eye(60) - Z @ np.linalg.pinv(Z)
    G = []
    for rows in labels == np.arange(5)[:, None]:
        values, vectors = np.linalg.eigh(rest[np.ix_(rows, rows)])
        G.append(weights[rows] @ (vectors / np.sqrt(values)) @ vectors.T @ rest[rows])
    se, values = np.linalg.norm(G @ y), np.linalg.eigvalsh(np.inner(G, G))
    result = mj.infer(mj.fit(x, y, 0.0), x, y, clusters=labels)
    close(result.se, se)
    close(
        result.p_value, 2 * stats.t.sf(abs(weights @ y) / se, values.sum() ** 2 / (values @ values))
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_scale_of_the_weights_changes_nothing(family):
    X, y = data(family)

    def table(weights):
        fit = mj.fit(X, y, 0.05, family=family, sample_weight=weights, tol=1e-10)
        return mj.infer(fit, X, y, sample_weight=weights, sandwich=True, node_lam=0.2)

    for scale in (1e-3, 1e3):
        close(table(scale * WEIGHTS).upper, table(WEIGHTS).upper, 1e-4)


@pytest.mark.parametrize("node_lam", [0.0, 0.2])
@pytest.mark.parametrize("labels", [np.arange(60), np.arange(60) // 6])
def test_a_column_within_one_cluster_or_row_gets_no_test(labels, node_lam):
    X, y = data()
    X = np.column_stack([X[:, :7], labels == 0])
    with pytest.warns(UserWarning, match=r"one cluster or row.*: x7\.$"):
        result = mj.infer(mj.fit(X, y, 0.3), X, y, clusters=labels, node_lam=node_lam)
    assert np.flatnonzero(np.isinf(result.se)).tolist() == [7]


def test_five_clusters_reject_a_twentieth_of_nulls():
    random, labels, rejects = np.random.default_rng(0), np.arange(60) // 12, []
    for _ in range(40):
        X = random.normal(size=(60, 8)) + random.normal(size=(5, 8))[labels] * (np.arange(8) < 2)
        y = random.normal(size=60) + 0.5 * random.normal(size=5)[labels]
        rejects.append(mj.infer(mj.fit(X, y, 0.1), X, y, clusters=labels).p_value < 0.05)
    assert 0.02 < np.mean(rejects) < 0.08


def test_the_joint_statistic_is_that_of_hc2():
    X, y = data()
    frame = pd.DataFrame({"a": X[:, 0], "site": pd.Categorical(np.arange(60) % 4)})
    coded = sm.add_constant(pd.get_dummies(frame, drop_first=True, dtype=float))
    expected = sm.OLS(y, coded).fit(cov_type="HC2").wald_test(np.eye(5)[2:], scalar=True)
    test = mj.infer(mj.fit(frame, y, 0.1), frame, y, sandwich=True).factors["site"]
    close(test.statistic, expected.statistic)
    assert test.p_value > expected.pvalue


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "scale", "se"),
    [(mj.Quantile(0.9, bandwidth=0.01), 1, 0.099), (mj.Huber(), 100, 0.072)],
)
def test_a_loss_with_a_narrow_bend_has_its_asymptotic_error(family, scale, se):
    random, truth, errors, ses = np.random.default_rng(0), 0.5 * (np.arange(10) < 2), [], []
    for _ in range(10):
        X = random.normal(size=(300, 10))
        y = scale * (X @ truth + random.normal(size=300))
        result = mj.infer(mj.fit(X, y, 0.02, family=family), X, y)
        errors.append(result.estimate / scale - truth)
        ses.append(result.se / scale)
    assert np.abs(errors).max() < 4.5 * se
    assert 0.8 * se < np.median(ses) < 1.3 * se

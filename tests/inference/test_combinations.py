"""Contrasts, joint tests of groups and the two readings of a weight, against statsmodels."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, data

import mistjax as mj

X, Y = data()
N, ONES, RANDOM = len(X), sm.add_constant(X), np.random.default_rng(0)
COUNTS = RANDOM.integers(1, 5, N)


@pytest.mark.parametrize("errors", ["nonrobust", "HC2"])
def test_least_squares_has_the_peers_contrast_and_f_test(errors):
    fit = mj.fit(X, Y, 0.2, groups=[7, 7, 7, 2, 2, 5, 0, 0])
    result = mj.infer(fit, X, Y, intercept=True, sandwich=errors == "HC2")
    peer = sm.OLS(Y, ONES).fit(cov_type=errors)
    found = pickle.loads(pickle.dumps(result)).contrast({"(intercept)": 1, "x1": 2, 4: -1})
    expected, joint = peer.t_test([1, 0, 2, 0, 0, -1, 0, 0, 0]), peer.f_test(np.eye(9)[4:6])
    close(found[:2], [expected.effect[0], expected.sd[0, 0]])
    assert list(result.groups) == [7, 2, 5, 0]
    close(result.groups[2][:2], [2 * joint.fvalue, 2])
    close(result.groups[5].p_value, result.p_value[6])
    if errors == "nonrobust":
        close(found[2:], [*expected.conf_int()[0], expected.pvalue])
        close(result.groups[2].p_value, joint.pvalue)


def test_logistic_groups_go_by_their_labels_and_levels_by_their_names():
    site = pd.Categorical(np.array(["a", "b", "c"])[np.arange(N) % 3])
    frame, y = pd.DataFrame(X[:, :3], columns=["u", "v", "w"]).assign(site=site), COUNTS > 2
    groups = {"v": "spline", "w": "spline"}
    mj.save(mj.fit(frame, y, 0.0, family="binomial", groups=groups), file := io.BytesIO())
    result = mj.infer(mj.load(file), frame, y)
    peer = sm.Logit(y, sm.add_constant(pd.get_dummies(frame, drop_first=True, dtype=float))).fit(
        disp=0
    )
    assert list(result.groups) == ["u", "spline", "site"]
    assert result.groups["site"] == result.factors["site"]
    close(result.groups["spline"].p_value, peer.wald_test("v = 0, w = 0", scalar=True).pvalue, 1e-5)
    close(
        result.contrast({"site=b": 1, "site=c": -1}).p_value,
        peer.t_test("site_b = site_c").pvalue,
        1e-5,
    )
    close(result.contrast({"site=b": 1, "site=a": -1}).estimate, peer.params["site_b"], 1e-5)
    again = mj.infer(
        mj.fit(frame, y, 0.0, family="binomial"), frame, y, groups=groups, features="v"
    )
    assert list(again.groups) == ["spline"]
    close(again.groups["spline"], result.groups["spline"], 1e-5)
    with pytest.raises(ValueError, match="'u' is not among the reported"):
        again.contrast({"u": 1})
    with pytest.raises(ValueError, match="must map features to numbers"):
        again.contrast(pd.DataFrame({"u": [1]}))


def test_one_term_is_its_own_row_and_an_untested_one_has_no_interval():
    X, y, _ = mj.simulate.linear(seed=0, n=60, p=90)
    X = np.column_stack([np.ones(60), X])
    with pytest.warns(UserWarning, match="no test"):
        result = mj.infer(mj.fit(X, y > 0, 0.1, family="binomial"), X, y > 0)
    row = result.to_frame().iloc[3]
    expected = -2 * row["estimate"], 2 * row["se"], -2 * row["upper"], -2 * row["lower"]
    close(result.contrast(pd.Series({"x3": -2})), [*expected, row["p_value"]])
    assert result.contrast({"x0": 1, "x3": 1})[1:] == (np.inf, -np.inf, np.inf, 1)


@pytest.mark.parametrize("scale", [1e-3, 50])
@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
def test_precision_weights_are_those_of_glm(family, scale):
    random = np.random.default_rng(1)
    weights, y = scale * COUNTS, random.gamma(3, np.exp(X[:, 0] / 3))
    kinds = sm.families
    kind = {"gaussian": kinds.Gaussian(), "gamma": kinds.Gamma(kinds.links.Log())}
    peer = sm.GLM(y, ONES, kind.get(family, kinds.Poisson()), var_weights=weights)
    peer = peer.fit(scale="X2", tol=1e-13)
    fit = mj.fit(X, y, 0.0, family=family, sample_weight=weights)
    options = {"sample_weight": weights, "dispersion": "estimate"}
    result = mj.infer(fit, X, y, weighting="precision", **options)
    close(result.se, peer.bse[1:], 1e-5)
    close(result.dispersion / peer.scale, 1, 1e-5)
    if scale > 1:
        with pytest.warns(UserWarning, match="read as repeats"):
            unsaid = mj.infer(fit, X, y, **options)
        close(unsaid.se, mj.infer(fit, X, y, weighting="frequency", **options).se)


@pytest.mark.parametrize("errors", [{}, {"sandwich": True}, {"clusters": np.arange(N) // 4}])
def test_frequency_weights_are_repeated_rows(errors):
    rows, options = np.repeat(np.arange(N), COUNTS), {"groups": np.arange(8) // 3}
    fit = mj.fit(X, Y, 0.1, sample_weight=COUNTS)
    result = mj.infer(fit, X, Y, sample_weight=COUNTS, weighting="frequency", **errors, **options)
    errors = {name: x[rows] if name == "clusters" else x for name, x in errors.items()}
    expected = mj.infer(mj.fit(X[rows], Y[rows], 0.1), X[rows], Y[rows], **errors, **options)
    close(result.lower, expected.lower)
    close(result.groups[2], expected.groups[2])


def test_overdispersed_rates_are_warned_of_as_counts_are():
    random = np.random.default_rng(1)
    exposure = random.uniform(100, 900, N)
    rates = random.poisson(exposure * 0.05 * random.gamma(10, 0.1, N)) / exposure
    fit = mj.fit(X, rates, 0.0, family="poisson", sample_weight=exposure)
    with pytest.warns(UserWarning, match="overdispersed"):
        mj.infer(fit, X, rates, sample_weight=exposure)


def test_a_false_discovery_rate_of_precisions_ignores_their_scale():
    def rates(weights, **options):
        path = mj.fit_path(X, Y, [0.3, 0.1], sample_weight=weights)
        return mj.false_discovery_rate(path, X, Y, sample_weight=weights, **options).rate

    close(rates(40 * COUNTS, weighting="precision"), rates(COUNTS / COUNTS.mean()))
    with pytest.warns(UserWarning, match="read as repeats"):
        rates(40 * COUNTS)


def test_any_large_lam_gives_nearly_one_answer():
    random = np.random.default_rng(1)
    X, y, _ = mj.simulate.linear(seed=0, n=150, p=60)
    y = y + 6 * random.normal(size=150) > 0
    low, high = (mj.infer(mj.fit(X, y, lam, family="binomial"), X, y) for lam in (0.1, 0.2))
    assert (abs(low.estimate - high.estimate) < 0.25 * low.se).all()

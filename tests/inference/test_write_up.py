"""Ratios, the intercept, reference levels, joint tests and dispersion, against statsmodels and coxph."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, data, r_answers

import mistjax as mj

SITE = pd.Categorical.from_codes(np.arange(60) % 4, list("abcd"))
SEX = pd.Categorical.from_codes(np.arange(60) // 7 % 2, ["f", "m"])
REFERENCE = {"site": "b", "sex": "m"}


def frames(family):
    X, y = data(family)
    frame = pd.DataFrame({"age": 50 + 10 * X[:, 0], "site": SITE, "sex": SEX})
    coded = [np.ones(60), frame["age"], SITE == "a", SITE == "c", SITE == "d", SEX == "f"]
    return frame, np.column_stack(coded).astype(float), y


@pytest.mark.parametrize(
    ("family", "lam"), [("gaussian", 0.0), ("gaussian", 0.1), ("binomial", 0.0)]
)
def test_the_intercept_chosen_references_and_joint_tests(family, lam):
    frame, coded, y = frames(family)
    fit = mj.fit(frame, y, lam, family=family, tol=1e-10)
    result = mj.infer(fit, frame, y, intercept=True, reference=REFERENCE)
    expected = sm.OLS(y, coded).fit() if family == "gaussian" else sm.Logit(y, coded).fit(disp=0)
    assert result.feature_names == ("(intercept)", "age", "site=a", "site=c", "site=d", "sex=f")
    close(result.estimate, expected.params)
    close(result.se, expected.bse)
    close(result.p_value, expected.pvalues)
    close(coded @ np.asarray(result.coef), fit.predict(frame, kind="link"))
    close(result.p_adjusted[1:], mj.infer(fit, frame, y, reference=REFERENCE).p_adjusted)
    joint = expected.wald_test(np.eye(6)[2:5], use_f=False, scalar=True)
    p_value = expected.wald_test(np.eye(6)[2:5], scalar=True).pvalue
    close(result.factors["site"], (joint.statistic, 3, p_value))
    close(result.factors["sex"].p_value, expected.pvalues[5])
    if family == "binomial":
        ratios = result.to_frame(exponentiate=True)
        close(ratios[["lower", "upper"]], np.exp(expected.conf_int()), 1e-5)
        close(ratios["se"], expected.bse)


def test_hazard_ratios_and_the_joint_test_of_coxph():
    r, file = r_answers(), Path(__file__).parents[1] / "data" / "cox_tables.json"
    expected = json.loads(file.read_text())["factor"]
    frame, y = pd.DataFrame({"x": r["X"][:, 0], "site": SITE}), mj.Surv(r["time"], r["event"])
    result = mj.infer(mj.fit(frame, y, 0.0, family="cox"), frame, y, reference={"site": "b"})
    close(result.to_frame(exponentiate=True)[["estimate", "lower", "upper"]], expected["ratios"])
    close(result.factors["site"], (expected["statistic"], 3, expected["p_value"]))


def test_no_reference_changes_a_penalized_comparison_or_joint_test():
    frame, _, y = frames("binomial")
    fit = mj.fit(frame, y, 0.05, family="binomial")
    first, second = mj.infer(fit, frame, y), mj.infer(fit, frame, y, reference=REFERENCE)
    close(first.lower[np.array([1, 4])], -second.upper[np.array([1, 4])], 1e-3)
    close(first.factors["site"], second.factors["site"], 1e-3)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_overdispersion_is_reported_and_can_be_estimated(family):
    random, X = np.random.default_rng(0), data()[0]
    peer = {"poisson": sm.families.Poisson(), "binomial": sm.families.Binomial()}[family]

    def draw(eta):
        if family == "poisson":
            return random.poisson(5 * np.exp(eta))
        successes = random.binomial(30, 1 / (1 + np.exp(-eta)))
        return np.column_stack([successes, 30 - successes])

    y = draw(0.3 * X[:, 0])
    mj.infer(mj.fit(X, y, 0.0, family=family), X, y)
    y = draw(0.3 * X[:, 0] + 0.7 * random.normal(size=60))
    fit = mj.fit(X, y, 0.0, family=family)
    with pytest.warns(UserWarning, match="overdispersed"):
        mj.infer(fit, X, y)
    result = mj.infer(fit, X, y, dispersion="estimate")
    expected = sm.GLM(y, sm.add_constant(X), peer).fit(tol=1e-13)
    dispersion = expected.pearson_chi2 / expected.df_resid
    close(result.dispersion, dispersion)
    close(result.se, np.sqrt(dispersion) * expected.bse[1:])


def test_refusals():
    frame, _, y = frames("gaussian")
    fit, bare = mj.fit(frame, y, 0.1), mj.fit(frame, y, 0.1, fit_intercept=False)
    for model, options, reason in [
        (fit, {"reference": "b"}, "must map"),
        (fit, {"reference": {"sitee": "b"}}, "Did you mean 'site'"),
        (fit, {"reference": {"age": 1}}, "no categorical column"),
        (fit, {"reference": {"site": "z"}}, "no level 'z'"),
        (bare, {"reference": REFERENCE}, "with an intercept"),
        (bare, {"intercept": True}, "with an intercept"),
        (fit, {"dispersion": 2.0}, "None or 'estimate'"),
        (fit, {"dispersion": "estimate", "sandwich": True}, "any dispersion"),
    ]:
        with pytest.raises(ValueError, match=reason):
            mj.infer(model, frame, y, **options)
    with pytest.raises(ValueError, match="log or logit link"):
        mj.infer(fit, frame, y).to_frame(exponentiate=True)

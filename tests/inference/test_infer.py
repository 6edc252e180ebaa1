"""`infer`, against statsmodels, coxph and scikit-learn."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from helpers import close, data, r_answers
from sklearn.linear_model import Lasso
from statsmodels.stats.multitest import multipletests

import mistjax as mj
from mistjax._inference import events, nodewise, sandwich

WEIGHTS, OFFSET = 1.0 + np.arange(60) % 3, np.linspace(-0.3, 0.3, 60)


@pytest.fixture
def uncorrected(monkeypatch):
    """The peers' sandwiches have no small-sample correction, which test_sandwich.py checks."""
    monkeypatch.setattr(
        sandwich.Sandwich, "_correction", lambda self, white: (np.ones(1), 60.0, True)
    )
    monkeypatch.setattr(events, "LEAST_FOR_SANDWICH", 0)


def wald(X, y, family="gaussian", given=None, **options):
    fit = mj.fit(X, y, 0.0, family=family, tol=1e-10, **given or {})
    return mj.infer(fit, X, y, **given or {}, **options)


def assert_table(result, expected, level=0.95):
    close(result.estimate, expected.params[1:])
    close(result.se, expected.bse[1:])
    close(result.p_value, expected.pvalues[1:])
    close(np.stack([result.lower, result.upper], axis=1), expected.conf_int(1 - level)[1:])


@pytest.mark.parametrize(("lam", "penalty"), [(0.0, "lasso"), (0.3, "lasso"), (0.3, "mcp")])
def test_least_squares_with_many_rows_gives_the_t_table_from_any_fit(lam, penalty):
    X, y = data()
    result = mj.infer(mj.fit(X, y, lam, penalty=penalty), X, y, 0.9)
    assert_table(result, sm.OLS(y, sm.add_constant(X)).fit(), 0.9)


@pytest.mark.parametrize(
    ("family", "peer"),
    [("binomial", sm.families.Binomial()), ("gamma", sm.families.Gamma(sm.families.links.Log()))],
)
@pytest.mark.usefixtures("uncorrected")
def test_glm_tables(family, peer):
    X, y = data(family)
    model = sm.GLM(y, sm.add_constant(X), peer, offset=OFFSET, freq_weights=WEIGHTS)
    result = wald(X, y, family, {"sample_weight": WEIGHTS, "offset": OFFSET}, weighting="frequency")
    assert_table(result, model.fit(tol=1e-13))
    robust = sm.GLM(y, sm.add_constant(X), peer).fit(tol=1e-13, cov_type="HC0")
    close(wald(X, y, family, sandwich=True).se, robust.bse[1:])


@pytest.mark.parametrize(("ties", "case"), [("efron", "offset"), ("breslow", "strata_start")])
@pytest.mark.usefixtures("uncorrected")
@pytest.mark.slow
def test_cox_tables(ties, case):
    r, file = r_answers(), Path(__file__).parents[1] / "data" / "cox_tables.json"
    expected = json.loads(file.read_text())[ties][case]
    y, given = mj.Surv(r["time"], r["event"]), {"sample_weight": r["weights"]}
    if case == "offset":
        given["offset"], robust = r["offset"], {"sandwich": True}
    else:
        y = mj.Surv(r["time"], r["event"], r["start"], r["strata"])
        robust = {"clusters": np.arange(60) // 2}
    result = wald(r["X"], y, mj.Cox(ties), given)
    close(result.estimate, expected["coef"])
    close(result.se, expected["se"])
    close(wald(r["X"], y, mj.Cox(ties), given, **robust).se, expected["robust_se"])


def test_a_loss_that_is_no_likelihood_gets_sandwich_errors():
    X, y = data()

    def tripled(eta, y):
        return 3 * (y - eta) ** 2

    fit = mj.fit(X, y, 0.0, family=tripled, tol=1e-10)
    expected = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC2")
    close(mj.infer(fit, X, y, family=tripled).se, expected.bse[1:])
    with pytest.raises(ValueError, match="no likelihood"):
        mj.infer(fit, X, y, family=tripled, sandwich=False)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("holm", "holm"), ("bonferroni", "bonferroni"), ("bh", "fdr_bh"), ("by", "fdr_by")],
)
def test_corrections(ours, theirs):
    result = wald(*data(), correction=ours)
    close(result.p_adjusted, multipletests(np.asarray(result.p_value), method=theirs)[1], 1e-12)


@pytest.mark.parametrize("lam", [0.05, 0.3])
def test_nodewise_regressions_are_scaled_lassos_in_any_blocks(lam, monkeypatch):
    monkeypatch.setattr(nodewise, "_MOST_ENTRIES", 2000)
    monkeypatch.setattr(nodewise, "_FIRST_SIZE", 4)
    monkeypatch.setattr(nodewise, "_TOLERANCE", 1e-4)
    X = mj.simulate.linear(n=120, p=70, rho=0.7)[0]
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    columns, none = nodewise.Columns(Z.T, Z.T / 120), np.zeros(0, int)
    for j, residual in enumerate(
        nodewise.lasso_residuals(columns, np.arange(20), lam, none)[0].plain
    ):
        others = np.delete(Z, j, axis=1)
        peer = Lasso(lam * residual.std(), tol=1e-10, max_iter=10_000).fit(others, Z[:, j])
        close(residual, Z[:, j] - peer.predict(others), 2e-3)


def test_features_units_and_sparse_input_change_nothing_else():
    X, y = data()
    whole = mj.infer(mj.fit(X, y, 0.2), X, y, node_lam=0.2)
    frame = pd.DataFrame(1e3 * X + 1e6, columns=list("abcdefgh"))
    some = mj.infer(mj.fit(frame, y, 0.2), frame, y, node_lam=0.2, features=["f", "b"])
    assert some.to_frame()["feature"].tolist() == ["f", "b"]
    close(1e3 * some.estimate, np.asarray(whole.estimate)[[5, 1]], 5e-3)
    close(1e3 * some.se, np.asarray(whole.se)[[5, 1]], 5e-3)
    assert "p_adjusted" in repr(some)
    unpenalized = mj.fit(X, y, 0.0)
    close(mj.infer(unpenalized, scipy.sparse.csr_array(X), y).se, wald(X, y).se)


@pytest.mark.parametrize("node_lam", [0.0, 0.2])
def test_constant_and_duplicate_columns_have_no_finite_interval(node_lam):
    X, y = data()
    wider = np.column_stack([X, X[:, 0], np.full(60, 0.1)])
    with pytest.warns(UserWarning, match="constant or collinear.*: x0, x8, x9"):
        result = mj.infer(mj.fit(wider, y, 0.1), wider, y, node_lam=node_lam)
    assert np.flatnonzero(np.isinf(result.se)).tolist() == [0, 8, 9]
    close(np.asarray(result.p_value)[[0, 8, 9]], 1)
    if node_lam == 0:
        close(result.se[1:8], sm.OLS(y, sm.add_constant(X)).fit().bse[2:])


def test_a_runaway_leaves_the_others_their_table():
    X, y = data("binomial")
    is_rare = np.isin(np.arange(60), np.flatnonzero(y == 0)[:3])
    wider = np.column_stack([X, is_rare])
    with pytest.warns(mj.ConvergenceWarning, match="partly saturated"):
        fit = mj.fit(wider, y, 0.0, family="binomial")
    with pytest.warns(UserWarning, match="run away: x8"):
        result = mj.infer(fit, wider, y)
    assert np.isinf(result.se[8])
    close(
        result.se[:8], sm.Logit(y[~is_rare], sm.add_constant(X[~is_rare])).fit(disp=0).bse[1:], 1e-3
    )


def test_refusals():
    X, y = data()
    fit = mj.fit(X, y, 0.1)
    for call, reason in [
        (lambda: mj.infer(mj.fit_path(X, y, n_lams=3), X, y), "one fit"),
        (lambda: mj.infer(fit, X[:50], y[:50]), "total weight"),
        (lambda: mj.infer(fit, X[:, :5], y), "5 features"),
        (lambda: mj.infer(fit, X, y, 95), "level"),
        (lambda: mj.infer(fit, X, y, features=[8]), "below 8"),
        (lambda: mj.infer(fit, X, y, features=["age"]), "no column"),
        (lambda: mj.infer(fit._replace(status=np.int64(mj.Status.SATURATED)), X, y), "saturated"),
        (lambda: mj.infer(fit._replace(family=mj.AFT()), X, y), "pairs of rows"),
        (lambda: mj.infer(fit._replace(family=mj.Multinomial()), X, y), "each class"),
        (lambda: mj.infer(mj.fit(X[:7], y[:7], 0.1, l1_ratio=0), X[:7], y[:7]), "sparse fit"),
        (lambda: jax.jit(lambda y: mj.infer(fit, X, y))(y), "outside jit"),
    ]:
        with pytest.raises(ValueError, match=reason):
            call()
    with pytest.warns(UserWarning, match="same sample_weight and offset"):
        mj.infer(fit, X, y, offset=5 * OFFSET)


@pytest.mark.parametrize("family", ["gaussian", "cox"])
def test_the_levels_of_a_factor_are_compared_with_its_first(family):
    X, y = data(family)
    stage = pd.Categorical.from_codes(np.arange(60) % 3, ["low", "mid", "high"])
    frame = pd.DataFrame({"a": X[:, 0], "stage": stage, "b": X[:, 1]})
    coded = np.column_stack([X[:, 0], stage == "mid", stage == "high", X[:, 1]])
    fit, expected = mj.fit(frame, y, 0.0, family=family), wald(coded, y, family)
    result = mj.infer(fit, frame, y)
    assert result.feature_names == ("a", "stage=mid", "stage=high", "b")
    assert "compared with stage=low" in str(result)
    for field in ("estimate", "se", "coef"):
        close(getattr(result, field), getattr(expected, field))
    close(mj.infer(fit, frame, y, features="stage").se, expected.se[1:3])

    cv = mj.cross_validate(frame, y, [0.05, 0.02], family=family, folds=3)
    assert np.isfinite(mj.infer(cv, frame, y).se).all()
    close(mj.refit(cv, frame, y).coef, mj.refit(cv.best, frame, y).coef)

"""Ordinary steps of an analysis that would go wrong without a word."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import close, data
from sklearn.model_selection import TimeSeriesSplit

import mistjax as mj
from mistjax.sklearn import MISTClassifier, MISTRegressor

X, Y = data()
N, RANDOM = len(X), np.random.default_rng(0)
TIMES = mj.Surv(np.exp(-Y / 3), RANDOM.random(N) < 0.8)
YEARS = np.column_stack([2010 + 4 * X[:, 0], X[:, 1:]])
FORMS = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])


@pytest.mark.parametrize("name", ["offset", "sample_weight"])
def test_a_fit_remembers_what_it_had(name):
    random = np.random.default_rng(1)
    given = {name: random.uniform(0.5, 1.5, N)}
    mj.save(mj.fit(X, TIMES, 0.05, family="cox", **given), file := io.BytesIO())
    fit, neutral = mj.load(file), {name: np.full(N, name != "offset", float)}
    for function in (mj.refit, mj.baseline_hazard, mj.assess, mj.residuals, mj.log_likelihood):
        with pytest.warns(UserWarning, match=f"Pass {name}="):
            function(fit, X, TIMES)
        function(fit, X, TIMES, **given)
        function(fit, X, TIMES, **neutral)


def test_what_does_not_matter_is_not_missed():
    random = np.random.default_rng(1)
    fit = mj.fit(X, Y, 0.1, offset=np.zeros(N), sample_weight=np.full(N, 2))
    close(mj.refit(fit, X, Y).coef, mj.refit(fit, X, Y, sample_weight=np.full(N, 2)).coef)
    weighted = mj.fit(X, Y, 0.1, sample_weight=random.uniform(1, 2, N))
    close(mj.assess(weighted, X[:9], Y[:9]).mse, np.mean((Y[:9] - weighted.predict(X[:9])) ** 2))
    counts = random.integers(1, 9, (N, 2))
    assert mj.refit(mj.fit(X, counts, 0.01, family="binomial"), X, counts).converged


def test_risk_compares_with_the_mean_row(float32):
    random = np.random.default_rng(1)
    weights = random.uniform(0.5, 2, N)
    path = mj.fit_path(YEARS, TIMES, [0.02, 0.01], family="cox", sample_weight=weights)
    centred = YEARS - np.average(YEARS, axis=0, weights=weights)
    expected = np.exp(np.asarray(path.coef, float) @ centred.T)
    close(path.predict(YEARS, kind="risk"), expected, 1e-4)
    close(jax.jit(lambda path: path.predict(YEARS, kind="risk"))(path), expected, 1e-3)
    for sign in (1, -1):
        with pytest.warns(UserWarning, match="overflow or vanish in float32.*kind='risk'"):
            assert np.isin(path.predict(sign * YEARS), (0, np.inf)).all()
    with pytest.raises(ValueError, match="needs a Cox or Fine–Gray fit"):
        mj.fit(X, Y, 0.1).predict(X, kind="risk")


def test_held_out_risks_do_not_depend_on_the_origin_of_a_column():
    options = {"family": "cox", "folds": 3, "keep": True, "tol": 1e-10}
    near, far = (mj.cross_validate(x, TIMES, [0.02], **options) for x in (X, YEARS))
    close(far.held_out, near.held_out)


@FORMS
def test_a_column_that_is_constant_within_strata_is_named_and_held(form):
    y = mj.Surv(TIMES.time, TIMES.event, strata=np.arange(N) // 6)
    wider = np.column_stack([X, y.strata % 3, np.ones(N), np.arange(N) == N - 1])
    weights = np.append(np.ones(8), [0, 0, 1])
    with pytest.warns(UserWarning, match="strata.*: 'x8'. Drop"):
        fit = mj.fit(form(wider), y, 0.05, family="cox", penalty_weights=weights)
    assert fit.coef[8] == 0


@FORMS
def test_a_column_of_ones_without_an_intercept_is_named(form):
    wider = np.column_stack([np.ones(N), X, np.zeros(N)])
    with pytest.warns(UserWarning, match="constant.*: 'x0'. Use"):
        mj.fit(form(wider), Y, 0.0, fit_intercept=False)
    fit = mj.fit(form(wider), Y, 0.0, fit_intercept=False, penalty_weights=np.arange(10) > 0)
    close(fit.coef, np.linalg.lstsq(wider, Y)[0], 1e-4)


def test_every_series_in_another_order_is_named():
    frame, shuffled = pd.DataFrame(X), pd.Series(np.arange(N) % 3 + 1.0)[::-1]
    fit = mj.fit(frame, Y, 0.1)
    calls = {
        "X and sample_weight": lambda: mj.fit(frame, Y, 0.1, sample_weight=shuffled),
        "y and offset": lambda: mj.fit(X, pd.Series(Y), 0.1, offset=shuffled),
        "X and time": lambda: mj.fit(frame, mj.Surv(shuffled, TIMES.event), 0.1, family="cox"),
        r"X and y\[0\]": lambda: mj.fit(frame, (shuffled, TIMES.event), 0.1, family="cox"),
        "X and folds": lambda: mj.cross_validate(frame, Y, [0.1], folds=shuffled),
        "X and clusters": lambda: mj.infer(fit, frame, Y, clusters=shuffled + np.arange(N)),
        "X and offset": lambda: fit.predict(frame, offset=shuffled),
        "X and y": lambda: MISTRegressor().fit(frame, shuffled),
        "time and risk": lambda: mj.concordance(mj.Surv(frame[0] + 9, TIMES.event), shuffled),
    }
    for pair, call in calls.items():
        with pytest.warns(UserWarning, match=f"{pair} have the same index labels"):
            call()


def test_labels_that_look_alike_are_named():
    labels = np.array(["East clinic", "North clinic", "east clinic"] * 20)
    spaced = pd.Categorical(np.where(labels == "east clinic", "East  clinic", labels))
    for call in (
        lambda: mj.fit(pd.DataFrame({"site": spaced}), Y, 0.1),
        lambda: mj.fit(X, labels, 0.1, family="multinomial"),
        lambda: mj.Surv(TIMES.time, TIMES.event, strata=labels),
        lambda: mj.cross_validate(X, Y, [0.1], folds=2, fold_groups=labels),
    ):
        with pytest.warns(UserWarning, match="'East +clinic' and '.ast +clinic'"):
            call()


def test_folds_that_mislead_say_so():
    with pytest.warns(UserWarning, match="label -1"):
        mj.cross_validate(X, Y, [0.1], folds=np.arange(N) % 2 - 1)
    late = np.where(np.arange(N) > 56, "late", np.where(Y > 0, "a", "b"))
    with pytest.raises(ValueError, match=r"lack the class 'late'.*Merge"):
        mj.cross_validate(X, late, [0.1], family="multinomial", folds=TimeSeriesSplit(2))
    cv = mj.cross_validate(X, Y, [0.1], folds=[(np.arange(40), np.arange(40, N))])
    assert "one split" in repr(cv)
    for name in ("lam_1se", "best_1se"):
        with pytest.warns(UserWarning, match="lam_1se is just lam_min"):
            getattr(cv, name)


def test_a_recoded_factor_is_not_averaged_in_silence():
    fit = mj.fit(pd.DataFrame({"sex": pd.Categorical(np.where(Y > 0, "f", "m"))}), Y, 0.1)
    close(fit.predict(pd.DataFrame({"sex": ["x", "x"]}), unseen="average"), np.mean(Y))
    with pytest.warns(UserWarning, match="'sex' has none of the fit's levels"):
        fit.predict(pd.DataFrame({"sex": [0, 1]}), unseen="average")


def test_the_classifier_takes_numpys_new_strings():
    labels = np.where(Y > 0, "high", "low")
    new = labels.astype(np.dtypes.StringDType())
    assert MISTClassifier().fit(X, new).score(X, new) == MISTClassifier().fit(X, labels).score(
        X, labels
    )

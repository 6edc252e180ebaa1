"""Responses whose columns have names."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import close, data

import mistjax as mj
from mistjax.sklearn import MISTClassifier, MISTRegressor

X, SURV = data("cox")
RISK = X[:, 0]
IS_EVENT = np.asarray(SURV.event, bool)
SUCCESSES, FAILURES = np.random.default_rng(0).poisson([1 + 2 * (RISK > 0), np.ones(60)])
SUCCESSES[3] = FAILURES[3] = 0


@pytest.mark.parametrize(
    "name", ["censored", "CNSR", "is_censored", "rightCensored", "Cens", "alive", "event_free"]
)
def test_a_column_named_for_censoring_is_not_silently_read_as_events(name):
    frame = pd.DataFrame({"time": SURV.time, name: ~IS_EVENT})
    records = frame.to_records(index=False)
    for y in (
        frame,
        frame.astype(float),
        pl.from_pandas(frame),
        records,
        (frame.time, frame[name]),
    ):
        with pytest.warns(UserWarning, match=f"{name!r} is read as events"):
            mj.concordance(y, RISK)


@pytest.mark.parametrize("name", ["event", "uncensored", "not_censored", "census_death"])
def test_other_names_are_events(name):
    frame = pd.DataFrame({"time_to_censoring": SURV.time, name: IS_EVENT})
    close(mj.concordance(frame, RISK), mj.concordance(SURV, RISK), 0)


def test_scikit_survivals_records_define_their_event():
    records = np.rec.fromarrays([IS_EVENT, SURV.time], names=["cens", "time"])
    close(mj.concordance(records, RISK), mj.concordance(SURV, RISK), 0)


@pytest.mark.parametrize(
    "y",
    [
        np.column_stack([SUCCESSES, FAILURES]),
        pd.DataFrame({"dead": SUCCESSES, "alive": FAILURES}, dtype="Int64"),
        pl.DataFrame({"n_failures": FAILURES, "n_successes": SUCCESSES}),
    ],
)
def test_successes_and_failures(y):
    has_trials = SUCCESSES + FAILURES > 0
    counts = np.column_stack([SUCCESSES, FAILURES])[has_trials]
    expected = sm.GLM(counts, sm.add_constant(X[has_trials]), sm.families.Binomial()).fit()
    result = mj.fit(X, y, 0.0, family="binomial")
    close([result.intercept, *result.coef], expected.params)
    close(result.deviance, expected.deviance)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (pd.DataFrame({"cured": SUCCESSES, "n_trials": SUCCESSES + FAILURES}), "'n_trials'"),
        (pd.DataFrame({"yes": SUCCESSES, "no": np.append(FAILURES[1:], -1)}), "negative.*row 59"),
    ],
)
def test_other_counts_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        mj.fit(X, y, 0.1, family="binomial")


def test_a_response_spoilt_by_one_cell_names_it():
    y = pd.Series(RISK).astype(str).mask(np.arange(60) == 41, "n.d.")
    with pytest.raises(ValueError, match=r"'n\.d\.' at row 41\. Mend"):
        mj.fit(X, y, 0.1)


IS_HIGH = RISK + X[::-1, 1] > 0
SLOPES = sm.Logit(IS_HIGH, sm.add_constant(X)).fit(disp=0).params[1:]


def slopes(y):
    return mj.fit(X, y, 0.0, family="binomial").coef


@pytest.mark.parametrize(
    "labels",
    [(False, True), (0, 1), (0.0, 1.0), (-1, 1), ("no", "yes"), ("N", "Y"), ("not_cured", "cured")],
)
def test_dummies_give_the_fit_of_their_labels(labels):
    y = pd.Series(np.array(labels)[IS_HIGH * 1], name="outcome")
    for frame in (
        pd.get_dummies(y),
        pd.get_dummies(y, prefix="total_y").iloc[:, ::-1],
        pd.crosstab(y.index, y),
        pl.Series("y", y.tolist()).to_dummies(),
    ):
        close(slopes(frame), SLOPES)


@pytest.mark.parametrize(
    "pattern", ["y{}", "n{}", "y-{}", "y.{}", "y[{}]", "{}_count", "x2 = {}.0"]
)
def test_a_0_and_a_1_are_read_wherever_they_stand(pattern):
    counts = pd.DataFrame({pattern.format(0): FAILURES, pattern.format(1): SUCCESSES})
    for y in (counts, counts.iloc[:, ::-1]):
        close(slopes(y), slopes(np.column_stack([SUCCESSES, FAILURES])))


@pytest.mark.parametrize(
    "names", [["controls", "cases"], ["nonevents", "events"], ["0 (alive)", "1 (dead)"]]
)
def test_counts_whose_names_seem_reversed_warn(names):
    counts = pd.DataFrame(np.column_stack([SUCCESSES, FAILURES]), columns=names)
    with pytest.warns(UserWarning, match="first column.*read as the successes"):
        slopes(counts)
    slopes(counts.set_axis(names[::-1], axis=1))


@pytest.mark.parametrize("names", [None, ["benign", "malignant"], ["failures", "others"]])
def test_names_that_do_not_say_which_is_the_success_warn(names):
    with pytest.warns(UserWarning, match="first column.*read as the successes"):
        close(slopes(pd.DataFrame(np.column_stack([IS_HIGH, ~IS_HIGH]), columns=names)), SLOPES)


def test_a_second_column_that_looks_like_a_total_warns():
    random, chance = np.random.default_rng(0), 1 / (1 + np.exp(-RISK))
    varied = random.integers(5, 30, 60)
    for trials, share, name in (
        (varied, chance, "b"),
        (50, chance / 9, "b"),
        (varied, chance / 9, "at_risk"),
    ):
        counts = pd.DataFrame({"a": random.binomial(trials, share), name: trials})
        for y in (counts, counts.to_numpy()) if name == "b" else (counts,):
            with pytest.warns(UserWarning, match="looks like a total"):
                slopes(y)
        slopes(counts.set_axis(["successes", "failures"], axis=1))
    rare = random.binomial(varied, chance / 9)
    slopes(np.column_stack([rare, varied - rare]))


def test_later_functions_match_columns_by_the_names_of_the_fit():
    counts = pd.DataFrame({"dead": SUCCESSES, "alive": FAILURES})
    several = pd.DataFrame({"u": RISK, "v": X[:, 1] + X[::-1, 2]})
    dummies = pd.get_dummies(np.digitize(RISK + 3 * X[::-1, 1], [-1, 1]))
    for family, y in (("binomial", counts), ("multigaussian", several), ("multinomial", dummies)):
        mj.save(fit := mj.fit(X, y, 0.05, family=family), file := io.BytesIO())
        loaded, turned = mj.load(file), y.iloc[:, ::-1]
        close(mj.assess(loaded, X, turned).deviance, mj.assess(fit, X, y.to_numpy()).deviance)
        close(mj.refit(loaded, X, turned).coef, mj.refit(fit, X, y.to_numpy()).coef)
        assert mj.refit(loaded, X, turned).classes == fit.classes
        with pytest.raises(ValueError, match="columns"):
            mj.assess(fit, X, y.add_suffix("2"))
        if family != "multinomial":
            model = MISTRegressor(family=family).fit(X, y)
            close(model.score(X, turned), model.score(X, y.to_numpy()))
    pilot = mj.fit(X, several, 0.05, family="multigaussian")
    with pytest.warns(mj.ConvergenceWarning):
        start = mj.fit(X, several[["v", "u"]], 0.01, family="multigaussian", init=pilot, max_iter=0)
    close(start.predict(X), pilot.predict(X)[:, ::-1])


def test_a_fit_of_labels_reads_their_dummies():
    y = pd.Series(np.where(IS_HIGH, "malignant", "benign"))
    fit = mj.fit(X, y, 0.05, family="binomial")
    for dummies in (pd.get_dummies(y), pd.get_dummies(y, prefix="y")):
        close(mj.assess(fit, X, dummies).deviance, mj.assess(fit, X, y).deviance)


def test_an_order_that_is_not_used_warns():
    words = np.where(IS_HIGH, "high", "low")
    ordered = pd.Series(pd.Categorical(words, ["low", "mid", "high"], ordered=True))
    for y in (ordered, ordered.to_frame(), pl.Series(words).cast(pl.Enum(["low", "high"]))):
        with pytest.warns(UserWarning, match="order is not used.*success is 'low'"):
            close(slopes(y), -SLOPES)
    with pytest.warns(UserWarning, match="order is not used"):
        MISTClassifier().fit(X, ordered)
    slopes(ordered.cat.as_unordered())
    slopes(pl.Series(words).cast(pl.Categorical))
    slopes(pd.Categorical(words, ["high", "low"], ordered=True))

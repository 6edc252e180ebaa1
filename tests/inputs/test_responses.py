"""Responses whose columns have names."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import close, data

import mistjax as mj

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

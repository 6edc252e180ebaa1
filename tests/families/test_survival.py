"""Cox and AFT, beyond what R checks."""

from types import SimpleNamespace

import jax
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import close, data, response
from scipy.optimize import linprog
from sksurv.metrics import concordance_index_censored

import mistjax as mj


def test_aft_approaches_the_exact_gehan_linear_program():
    X, y = oracle.make_data("aft", n=40, p=4)
    y.time = y.time * np.random.default_rng(0).uniform(0.9, 1.1, 40)
    i, j = np.nonzero(np.outer(y.event, np.ones(40)))
    differences, gaps = X[j] - X[i], np.log(y.time[j] / y.time[i])
    costs = np.append(np.full(8, 0.03), np.full(len(i), 1 / 40**2))
    exact = linprog(
        costs, scipy.sparse.hstack([-differences, differences, -scipy.sparse.eye(len(i))]), -gaps
    )

    excess = []
    for bandwidth in (0.1, 0.01, 0.001):
        coef = np.asarray(
            mj.fit(X, response(y), 0.03, family=mj.AFT(bandwidth), standardize=False).coef
        )
        excess.append(
            np.maximum(gaps - differences @ coef, 0).sum() / 40**2
            + 0.03 * np.abs(coef).sum()
            - exact.fun
        )
    assert 0 <= excess[2] < excess[1] < excess[0]
    assert excess[2] < 2e-6
    close(coef, exact.x[:4] - exact.x[4:8], 5e-3)


@pytest.mark.parametrize("family", ["aft", "cox"])
def test_twenty_thousand_rows(family):
    random = np.random.default_rng(0)
    X, truth = random.normal(size=(20_000, 3)), np.array([0.5, 0.0, -1.0])
    time, censoring = (
        np.exp(X @ truth) * random.exponential(size=20_000),
        random.exponential(4, 20_000),
    )
    fit = mj.fit(X, mj.Surv(np.minimum(time, censoring), time < censoring), 0.001, family=family)
    close(fit.coef, truth if family == "aft" else -truth, 0.03)


def test_ties_in_any_row_order_and_every_form_of_response():
    X, y = oracle.make_data("cox")
    expected = mj.fit(X, response(y), 0.05, family="cox", tol=1e-10).coef
    order = np.random.default_rng(0).permutation(60)
    close(mj.fit(X[order], response(y)[order], 0.05, family="cox", tol=1e-10).coef, expected, 1e-8)
    for form in (
        mj.Surv(list(y.time), y.event + 1),
        mj.Surv(y.time.astype(np.uint16), y.event == 1),
        np.column_stack([y.time, y.event]),
        (y.time, y.event),
        np.rec.fromarrays([y.event == 1, y.time], names="died,days"),
    ):
        close(mj.fit(X, form, 0.05, family="cox", tol=1e-10).coef, expected, 1e-12)


def test_times_that_differ_only_beyond_float32_are_not_tied(float32):
    X, y = oracle.make_data("cox")
    late = mj.Surv(1e10 + y.time, y.event)

    def fit(y):
        return mj.fit(X, y, 0.05, family="cox").coef

    close(fit(late), fit(response(y)), 1e-6)
    close(jax.jit(fit)(late), fit(response(y)), 1e-4)


@pytest.mark.parametrize("stratified", [False, True])
def test_linear_predictors_hundreds_apart(float32, stratified):
    X, y = oracle.make_data("cox")
    X = X.astype(np.float32)
    y.strata = np.arange(60) % 3 if stratified else None
    offset = -300.0 * np.searchsorted([2, 6, 15], y.time) + 500
    fit = mj.fit(X, response(y), 0.02, family="cox", offset=offset)
    assert oracle.kkt(fit, X.astype(float), y, "cox", offset=offset) < 3e-4


def test_a_likelihood_that_is_monotone_as_a_whole_saturates():
    X, y = data("cox")
    with pytest.warns(mj.ConvergenceWarning, match="saturated: it is near perfect"):
        fit = mj.fit(X, mj.Surv(np.argsort(np.argsort(X[:, 0])) + 1, y.event), 0.0, family="cox")
    assert np.isfinite(fit.coef).all()
    assert fit.status == mj.Status.SATURATED


def test_a_slice_keeps_the_coding_of_its_events():
    y = mj.Surv([1.0, 2.0, 3.0, 4.0], [1, 1, 1, 2])
    with pytest.raises(ValueError, match="no comparable pair"):
        mj.concordance(y[:3], [3.0, 2.0, 1.0])


def test_curves_do_not_change_when_a_column_is_shifted():
    X, y = data("cox")
    curves = []
    for shifted in (X, X + np.eye(8)[0] * 1e7):
        baseline = mj.baseline_hazard(mj.fit(shifted, y, 0.05, family="cox", tol=1e-10), shifted, y)
        curves.append(baseline.survival(shifted[:4], [0, 3, 10, 1e9]).survival)
    close(*curves)
    assert (curves[0][:, 0] == 1).all()
    assert (np.diff(curves[0]) < 0).all()


def test_the_baseline_of_the_null_model_is_the_nelson_aalen_estimate():
    X, y = data("cox")
    fit = mj.fit(X, y, 9.0, family="cox")._replace(family=mj.Cox("breslow"))
    baseline = mj.baseline_hazard(fit, X, y)
    steps = [y.event[y.time == t].sum() / (y.time >= t).sum() for t in baseline.times]
    close(baseline.cumulative_hazard, np.cumsum(steps))


def test_concordance_with_ties_matches_scikit_survival():
    X, y = data("cox")
    risks = X.T[:3].round()
    close(
        mj.concordance(y, risks),
        [concordance_index_censored(y.event == 1, y.time, risk)[0] for risk in risks],
    )


@pytest.mark.parametrize(
    ("changes", "family", "message"),
    [
        ({"event": np.zeros(60)}, "cox", "no events"),
        ({"time": np.arange(60.0) - 1}, "cox", "time must not be negative.*row 0"),
        ({"start": np.ones(60)}, "cox", "start must be before"),
        ({"time": np.arange(60.0)}, "aft", "positive for the AFT"),
        ({"event": np.arange(60) % 3}, "cox", "coded 0/1"),
        ({"event": np.ones(59)}, "cox", "event must have one entry"),
        ({"strata": np.ones(60)}, "aft", "no start times or strata"),
        ({}, "gaussian", "'cox', 'fine_gray' or 'aft'"),
    ],
)
def test_bad_responses(changes, family, message):
    X, y = oracle.make_data("cox")
    with pytest.raises(ValueError, match=message):
        mj.fit(X, response(SimpleNamespace(**vars(y) | changes)), 0.1, family=family)


def test_swapped_columns_are_ambiguous():
    X, y = data("cox")
    with pytest.raises(ValueError, match="ambiguous"):
        mj.fit(X, np.column_stack([y.event, y.time]), 0.1, family="cox")

"""Competing risks, against R's finegray with coxph and against sums over all pairs of rows."""

import io
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import close, slow_but

import mistjax as mj

R = json.loads((Path(__file__).parents[1] / "data" / "fine_gray.json").read_text())
X, EVENT, SITE = (np.array(R[name]) for name in ("X", "event", "site"))
TIME = np.array(R["cases"]["efron"]["time"])
Y = mj.Surv(TIME, EVENT, cause=1)
BRESLOW = mj.FineGray("breslow")


def loss_by_pairs(eta, time, event, weights):
    def uncensored_before(t):
        drops = [
            weights[time > s].sum() / weights[(time > s) | ((time == s) & (event == 0))].sum()
            for s in np.unique(time[(event == 0) & (time < t)])
        ]
        return np.prod(drops)

    G, total = np.array([uncensored_before(t) for t in time]), 0
    for i in np.flatnonzero(event == 1):
        stays = np.where(time >= time[i], 1, (event > 1) * G[i] / G)
        total += weights[i] * (np.log((weights * stays) @ np.exp(eta)) - eta[i])
    return total / weights.sum()


@pytest.mark.parametrize("name", slow_but(["efron"], R["cases"]))
def test_without_a_penalty_it_is_finegray_with_coxph(name):
    case = R["cases"][name]
    strata = SITE if case["has_strata"] else None
    y = mj.Surv(case["time"], EVENT, strata=strata, cause=case["cause"])
    fit = mj.fit(X, y, 0.0, family=mj.FineGray(case["ties"]))
    close(fit.coef, case["coef"])
    close(mj.log_likelihood(fit, X, y), case["log_likelihood"])
    close(mj.infer(fit, X, y).se, case["se"])
    strata = None if strata is None else strata[:2]
    curves = mj.baseline_hazard(fit, X, y).cumulative_incidence(X[:2], R["at"], strata=strata)
    close(curves.incidence, case["incidence"])
    close(curves.to_frame()["incidence"], np.ravel(case["incidence"]))


@pytest.mark.parametrize("solver", slow_but(["1"], ["1", "0"]))
def test_a_weighted_path_is_stationary(solver, monkeypatch):
    monkeypatch.setenv("MISTJAX_KERNEL", solver)
    weights = np.random.default_rng(0).uniform(0.2, 3, len(X))
    options = {"family": BRESLOW, "sample_weight": weights, "standardize": False}
    path = mj.fit_path(X, Y, n_lams=4, lam_min_ratio=0.1, tol=1e-9, **options)
    assert path.n_nonzero[0] == 0 < path.n_nonzero[1]
    for fit in jax.device_get(path):
        steps = [[fit.coef + sign * step for sign in (1, -1)] for step in 1e-5 * np.eye(3)]
        losses = np.array([[loss_by_pairs(X @ b, TIME, EVENT, weights) for b in x] for x in steps])
        gradient = (losses[:, 0] - losses[:, 1]) / 2e-5
        close(np.clip(-gradient + fit.coef, -fit.lam, fit.lam), -gradient)


def test_the_same_response_is_cause_specific_for_cox():
    y = mj.Surv(TIME, EVENT, cause=2)
    fit = mj.fit(X, y, 0.02, family="cox")
    close(fit.coef, mj.fit(X, mj.Surv(TIME, EVENT == 2), 0.02, family="cox").coef)
    with pytest.raises(ValueError, match="only if no other cause competes"):
        mj.baseline_hazard(fit, X, y).cumulative_incidence(X)
    # Without censoring, 1 and 2 are causes and not R's coding.
    assert set(mj.Surv(TIME, 1 + (EVENT == 2), cause=1)[:40].event) == {1, 2}


def test_a_fold_is_fitted_on_its_own_rows_and_the_result_is_saved():
    folds, lams = np.arange(len(X)) % 3, [0.03, 0.02]
    cv = mj.cross_validate(X, Y, lams, family="fine_gray", folds=folds, keep=True, tol=1e-9)
    own = mj.fit_path(X[folds > 0], Y[folds > 0], lams, family="fine_gray", tol=1e-9)
    close(np.exp(cv.held_out[:, folds == 0]), own.predict(X[folds == 0], kind="risk"))
    baseline, file = cv.baseline_hazard(X, Y), io.BytesIO()
    mj.save(baseline, file)
    incidence = mj.load(file).cumulative_incidence(X).incidence
    close(incidence, 1 - baseline.survival(X).survival, 1e-12)


def test_a_file_of_version_3_has_survfits_incidence():
    baseline = mj.load(Path(__file__).parents[1] / "data/saved_v3/fine_gray.mistjax")
    close(baseline.cumulative_incidence(X[:2], R["at"]).incidence, R["cases"]["efron"]["incidence"])


def test_what_it_cannot_read_is_refused():
    for y, message in (
        (mj.Surv(TIME, EVENT), "competing risks"),
        (mj.Surv(TIME, 1 + (EVENT == 2)), "cause="),
        (mj.Surv(TIME, EVENT, TIME / 2, cause=1), "no start times"),
        (mj.Surv(TIME, EVENT, cause=7), "no events of the given cause"),
        (mj.Surv(TIME, EVENT / 2, cause=1), "positive integer"),
    ):
        with pytest.raises(ValueError, match=message):
            mj.fit(X, y, 0.1, family="fine_gray")
    with pytest.raises(ValueError, match="cause must be a positive integer"):
        mj.Surv(TIME, EVENT, cause=0)


@pytest.mark.slow
def test_in_float32_under_jit_with_a_huge_spread_of_risks(float32):
    far = np.column_stack([X, np.where(EVENT > 1, -60, 2000 * (TIME.min() == TIME))])
    options = {"family": "fine_gray", "offset": far[:, 3] / 20}
    fit = jax.jit(lambda X, y: mj.fit(X, y, 0.02, **options))(X.astype("float32"), Y)
    assert fit.converged
    close(fit.coef, mj.fit(X, Y, 0.02, **options).coef, 2e-3)

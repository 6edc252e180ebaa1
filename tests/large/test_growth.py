"""Work that must not cost the product of two sizes. `benchmarks growth` has its time."""

import io
import tracemalloc

import jax
import numpy as np
import pytest
from helpers import close
from sklearn.model_selection import LeaveOneGroupOut

import mistjax as mj


def peak_of(call):
    call()  # compiling allocates too
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def concordance_by_pairs(y, risk, weights):
    """Row j outlives the event of row i if it is at risk then, and has no event at that time."""
    i, j = np.indices((len(y), len(y)))
    is_later = (y.time[j] > y.time[i]) | ((y.time[j] == y.time[i]) & ~y.event[j])
    start = np.zeros(len(y)) if y.start is None else y.start
    strata = np.zeros(len(y)) if y.strata is None else y.strata
    pairs = y.event[i] & is_later & (start[j] < y.time[i]) & (strata[i] == strata[j])
    return (
        np.average(1 + np.sign(risk[i] - risk[j]), weights=pairs * np.outer(weights, weights)) / 2
    )


@pytest.mark.parametrize(("has_start", "has_strata"), [(0, 0), (0, 1), (1, 1)])
def test_concordance_counts_what_all_pairs_do(has_start, has_strata, monkeypatch):
    monkeypatch.setattr("mistjax._survival.concordance._RISKS_AT_ONCE", 300)  # two λ at a time
    random, n = np.random.default_rng(0), 128
    time, weights = random.integers(1, 20, n).astype(float), random.integers(0, 4, n) / 3
    start = np.floor(time * random.random(n)) if has_start else None
    y = mj.Surv(
        time, random.random(n) < 0.6, start, random.integers(0, 9, n) if has_strata else None
    )
    risks = np.stack([random.normal(size=n), random.integers(-2, 3, n) * -1.0, np.zeros(n)])
    risks[1, ::2] += 0  # which makes 0 of −0, and the two must tie
    expected = [concordance_by_pairs(y, risk, weights) for risk in risks]
    for function in (mj.concordance, jax.jit(mj.concordance)):
        close(function(y, risks, sample_weight=weights), expected, 1e-12)


def test_rows_that_never_meet_have_no_concordance():
    weights, time = np.random.default_rng(0).random(40), np.arange(1.0, 41)
    y = mj.Surv(time, time % 5 == 0, np.ceil(time / 5) * 5 - 5)  # each event ends its five rows
    with pytest.raises(ValueError, match="no comparable pair"):
        mj.concordance(y, time, sample_weight=weights)


def test_a_baseline_hazard_keeps_the_events_of_each_stratum_alone():
    random, n = np.random.default_rng(0), 4000
    X, strata = random.normal(size=(n, 2)), np.arange(n) // 4
    y = mj.Surv(random.exponential(np.exp(-X[:, 0])), random.random(n) < 0.7, strata=strata)
    fit = mj.fit(X, y, 0.01, family="cox")

    def saved_and_loaded():
        mj.save(mj.baseline_hazard(fit, X, y), file := io.BytesIO())
        baseline = mj.load(file)
        medians = baseline.median_survival(X, strata=strata)
        return baseline.survival(X, [0.7], strata=strata).survival[:, 0], medians

    assert peak_of(saved_and_loaded) < 1000 * n  # strata × times would be 5,600 bytes a row
    time, risk = y.time.reshape(-1, 4), np.exp(X @ np.asarray(fit.coef)).reshape(-1, 4)
    is_later = time[:, None] >= time[:, :, None]
    steps = y.event.reshape(-1, 4) / (is_later * risk[:, None]).sum(axis=2)
    survival, medians = saved_and_loaded()
    close(survival, np.exp(-risk * (steps * (time <= 0.7)).sum(axis=1, keepdims=True)).ravel())
    hazard = (is_later * steps[:, :, None]).sum(axis=1)
    first = np.where(risk[:, :, None] * hazard[:, None] >= np.log(2), time[:, None], np.inf).min(2)
    close(medians, np.where(np.isinf(first), np.nan, first).ravel(), 0)


@pytest.mark.parametrize("way", ["labels", "splitter"])
def test_many_unequal_folds_take_the_memory_of_a_few(way, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    random, n = np.random.default_rng(0), 10_000
    X = random.normal(size=(n, 2))
    y, site = X[:, 0] + random.normal(size=n), np.maximum(np.arange(n) % 200 - 100, 0)
    given = (
        {"folds": site} if way == "labels" else {"folds": LeaveOneGroupOut(), "fold_groups": site}
    )
    monkeypatch.setattr("mistjax._selection.scores._LAMS_AT_ONCE_IF_LONG", 1)
    found = []
    peak = peak_of(lambda: found.append(mj.cross_validate(X, y, [0.0], keep=True, **given)))
    assert peak < 100 * 4 * n  # half a float for each fold and row
    Z = np.column_stack([X, np.ones(n)])
    for k in (0, 7):
        coef = np.linalg.lstsq(Z[site != k], y[site != k])[0]
        close(np.asarray(found[0].held_out)[0, site == k], Z[site == k] @ coef)


def test_traced_folds_go_in_groups(monkeypatch):
    random = np.random.default_rng(0)
    X, y, folds = random.normal(size=(30, 2)), random.normal(size=30), np.arange(30) ** 2 % 13
    monkeypatch.setattr("mistjax._running.fitting._ROWS_AT_ONCE", 60)

    def call(X, y):
        cv = mj.cross_validate(X, y, [0.1], folds=folds, keep=True)
        return cv.fold_scores, cv.held_out

    for traced, plain in zip(jax.jit(call)(X, y), call(X, y), strict=True):
        close(traced, plain)

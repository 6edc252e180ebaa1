"""Proportional odds, against statsmodels and a likelihood in NumPy."""

import io
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close, r_answers
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import mistjax as mj
from mistjax.sklearn import MISTClassifier

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(120, 4)) + np.array([0, 3, 0, 0])
CODES = np.digitize(X @ [1, -0.7, 0, 0] + RANDOM.logistic(size=120), [-3, -2, -0.5])
NAMES = ["none", "mild", "severe", "fatal"]
GRADES = pd.Series(pd.Categorical.from_codes(CODES, [*NAMES, "unused"], ordered=True))
LAMS = np.array([0.1, 0.03, 0.0])


def probabilities(eta, thresholds):
    return np.diff(expit(thresholds - eta[:, None]), axis=1, prepend=0, append=1)


def mean_loss(parameters, weights):
    found = probabilities(X @ parameters[:4], parameters[4:])[np.arange(len(X)), CODES]
    return -np.average(np.log(found), weights=weights)


def path_of(y=GRADES, **options):
    return jax.device_get(mj.fit_path(X, y, LAMS, family="ordinal", tol=1e-10, **options))


def test_without_a_penalty_it_is_the_ordered_model():
    fit, model = path_of()[2], OrderedModel(CODES, X, distr="logit")
    peer = model.fit(method="newton", disp=False)
    assert fit.converged
    assert (fit.classes, fit.intercept) == (tuple(NAMES), 0)
    close(fit.coef, peer.params[:4], 1e-5)
    close(fit.thresholds, model.transform_threshold_params(peer.params)[1:-1], 1e-5)
    close(fit.predict(X), peer.predict(X), 1e-5)
    close(mj.log_likelihood(fit, X, GRADES), peer.llf)
    close(fit.deviance, -2 * peer.llf)
    assert list(fit.predict(X, kind="class")) == [NAMES[k] for k in peer.predict(X).argmax(axis=1)]
    assert list(fit.to_frame()["feature"][4:]) == ["(none|mild)", "(mild|severe)", "(severe|fatal)"]
    assert "(mild|severe)" in repr(fit)


def test_a_weighted_path_is_stationary_in_coefficients_and_thresholds():
    weights = np.random.default_rng(1).uniform(0.2, 3, len(X))
    path = path_of(sample_weight=weights)
    spread = np.sqrt(np.cov(X.T, aweights=weights, ddof=0).diagonal())
    for fit in path:
        at = np.append(fit.coef, fit.thresholds)
        rises = [mean_loss(at + x, weights) - mean_loss(at - x, weights) for x in 1e-5 * np.eye(7)]
        force, limit = -np.array(rises) / 2e-5, np.append(fit.lam * spread, np.zeros(3))
        close(np.clip(force + at, -limit, limit), force)
    close(path.at(0.065).thresholds, path.thresholds[:2].mean(axis=0))
    close(path.to_frame()["mild|severe"], path.thresholds[:, 1])
    close(path.criterion("aic"), path.deviance + 2 * path.n_nonzero)


def test_folds_are_scored_by_their_own_thresholds_and_the_result_is_saved():
    folds = np.arange(len(X)) % 2
    cv = mj.cross_validate(X, GRADES, LAMS, family="ordinal", folds=folds, tol=1e-10)
    for fit, score in zip(path_of(sample_weight=folds), cv.fold_scores[0], strict=True):
        close(score, 2 * mean_loss(np.append(fit.coef, fit.thresholds), 1 - folds))
        close(mj.assess(fit, X, GRADES, sample_weight=1 - folds).deviance, score)
    mj.save(cv, file := io.BytesIO())
    loaded = mj.load(file)
    assert loaded.best.classes == tuple(NAMES)
    close(loaded.path.predict(X), cv.path.predict(X), 0)


def test_a_file_of_version_3_fills_gaps_and_predicts_as_the_ordered_model():
    fit, given = mj.load(Path(__file__).parents[1] / "data/saved_v3/ordinal.mistjax"), r_answers()
    X, y = pd.DataFrame(given["X"], columns=list("abcdefgh")), given["y"]["gaussian"]
    gaps = X.assign(a=X["a"].mask(X["h"] > 0.5), b=X["b"].mask(X["h"] > 1))
    filled = np.column_stack([gaps.fillna(gaps.mean()), gaps[["a", "b"]].isna()])
    model = OrderedModel(np.digitize(y, np.quantile(y, [0.3, 0.6])), filled, distr="logit")
    close(fit.predict(gaps), model.fit(method="newton", disp=False).predict(filled), 1e-4)


def test_text_has_no_order_and_what_does_not_cover_it_says_so():
    with pytest.warns(UserWarning, match=r"sorted order, \['fatal', 'mild'"):
        path = path_of(GRADES.astype(str))
    for call in (mj.infer, mj.false_discovery_rate):
        with pytest.raises(ValueError, match=r"does not cover .* ordinal thresholds"):
            call(path[1], X, GRADES)
    for call, options in [(mj.one_step, {}), (mj.fit, {"rescale": True})]:
        with pytest.raises(ValueError, match=r"does not cover .*ordinal thresholds"):
            call(X, GRADES, 0.1, family="ordinal", penalty="mcp", **options)
    with pytest.raises(ValueError, match="one entry for each"):
        path_of(np.eye(4)[CODES])


@pytest.mark.slow
def test_the_classifier_keeps_the_order_and_sorts_its_columns():
    model = MISTClassifier(0.03, family="ordinal", tol=1e-10).fit(X, GRADES)
    fit = path_of()[1]
    assert list(model.classes_) == sorted(NAMES)
    close(model.predict_proba(X), fit.predict(X)[:, np.argsort(NAMES)])
    assert list(model.predict(X)) == list(fit.predict(X, kind="class"))


@pytest.mark.slow
def test_two_classes_are_logistic_and_a_refit_is_unpenalized():
    two, logistic = (
        path_of(CODES > 1),
        mj.fit_path(X, CODES > 1, LAMS, family="binomial", tol=1e-10),
    )
    close(two.coef, logistic.coef)
    close(two.thresholds[:, 0], -logistic.intercept)
    path = path_of()
    peer = OrderedModel(CODES, X[:, path.support[0]], distr="logit").fit(
        method="newton", disp=False
    )
    close(mj.refit(path, X, GRADES).deviance[0], -2 * peer.llf)


@pytest.mark.slow
def test_the_default_grid_and_a_calendar_year_in_float32_under_jit(float32):
    years = (X + np.array([2010, 0, 0, 0])).astype("float32")
    family = mj.Ordinal(n_classes=4)
    path = jax.jit(lambda X, y: mj.fit_path(X, y, family=family, n_lams=8))(years, CODES)
    assert path.converged.all()
    assert path.n_nonzero[0] == 0 < path.n_nonzero[1]
    close(jax.jit(mj.Fit.predict)(path, years)[-1], path_of()[2].predict(X), 2e-3)


@pytest.mark.slow
def test_a_level_that_is_always_fatal_runs_away():
    marked = np.column_stack([X, (CODES == 3) & (np.arange(len(X)) < 30)])
    with pytest.warns(mj.ConvergenceWarning, match="'x4' have no finite optimum"):
        fit = mj.fit(marked, CODES, 0.0, family="ordinal")
    others = marked[:, 4] == 0
    close(fit.coef[:4], mj.fit(X[others], CODES[others], 0.0, family="ordinal").coef, 1e-4)


@pytest.mark.slow
def test_a_strong_signal_converges_and_separation_saturates():
    random = np.random.default_rng(2)
    X, noise = random.normal(size=(300, 3)), random.logistic(size=300)
    y = np.digitize(X[:, 0] + 0.02 * noise, [-1, 0, 1])
    fit = mj.fit(X, y, 0.0, family="ordinal", max_iter=10_000)
    peer = OrderedModel(y, X, distr="logit")
    assert fit.converged
    assert fit.coef[0] > 30
    close(peer.score(np.r_[fit.coef, fit.thresholds[0], np.log(np.diff(fit.thresholds))]), 0, 1e-3)
    with pytest.warns(mj.ConvergenceWarning, match="saturated"):
        fit = mj.fit(X, np.digitize(X[:, 0], [-1, 0, 1]), 0.0, family="ordinal")
    assert fit.status == mj.Status.SATURATED


def test_a_class_without_weight_is_refused():
    with pytest.raises(ValueError, match="If a class has no weight, drop its rows"):
        mj.fit(X, CODES, 0.1, family="ordinal", sample_weight=CODES != 1)


@pytest.mark.slow
def test_with_a_penalty_matrix():
    close(path_of(penalty_matrix=np.diag(X.std(axis=0))).thresholds, path_of().thresholds)

"""`mistjax.sklearn`. `check_estimator` is in test_estimator_checks.py."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close, count_compilations, data
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mistjax as mj
from mistjax.sklearn import (
    MISTClassifier,
    MISTRegressor,
    MISTRegressorCV,
    MISTSurvival,
    MISTSurvivalCV,
)


def test_float64_is_computed_in_float64_without_the_global_setting(float32):
    X, y = data()
    model = MISTRegressor(0.1, standardize=False, tol=1e-12).fit(X, y)
    close(model.predict(X), Lasso(0.1, tol=1e-14).fit(X, y).predict(X), 1e-10)
    assert not jax.config.jax_enable_x64
    close(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X), 0)
    with count_compilations() as events:
        clone(model).set_params(lam=0.2).fit(X, y)
    assert not events


def test_pipelines_searches_and_feature_selection():
    X, y = data()
    lams = [3.0, 0.1, 1.0]
    search = GridSearchCV(
        make_pipeline(StandardScaler(), MISTRegressor()), {"mistregressor__lam": lams}, cv=3
    )
    assert search.fit(X, y).best_params_ == {"mistregressor__lam": 0.1}
    selected = SelectFromModel(MISTRegressor(0.3), threshold=1e-12).fit(X, y).get_support()
    assert selected.tolist() == mj.fit(X, y, 0.3).support.tolist()
    grid = np.geomspace(2, 0.01, 12)
    close(
        MISTRegressorCV(lams=grid, cv=5, rule="1se").fit(X, y).coef_,
        mj.cross_validate(X, y, grid, folds=5, tol=1e-11).best_1se.coef,
    )


def test_a_classifier_predicts_the_users_labels():
    X, y = data("multinomial")
    frame, labels = pd.DataFrame(X, columns=[*"abcdefgh"]), np.array(["x", "y", "z"])[y]
    model, expected = (
        MISTClassifier(0.05).fit(frame, labels),
        mj.fit(X, labels, 0.05, family="multinomial", tol=1e-12),
    )
    assert (model.predict(frame) == expected.predict(X, kind="class")).all()
    close(model.predict_proba(frame), expected.predict(X))
    assert model.coef_.shape == (3, 8)
    assert model.result_.feature_names == tuple(frame)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[frame.columns[::-1]])
    with pytest.raises(ValueError, match="column 'b'"):
        model.fit(frame.assign(b="text"), labels)


def test_survival_estimators():
    X, y = data("cox")
    grid = np.geomspace(0.5, 0.01, 12)
    model = MISTSurvivalCV(lams=grid, cv=5).fit(X, y)
    fit = mj.cross_validate(X, y, grid, family="cox", folds=5, tol=1e-11).best
    close(model.score(X, y), mj.concordance(y, fit.predict(X)))
    curves = pickle.loads(pickle.dumps(model)).predict_survival(X[:2], [5.0])
    close(curves.survival, mj.baseline_hazard(fit, X, y).survival(X[:2], [5.0]).survival)
    search = GridSearchCV(MISTSurvival(), {"lam": [5.0, 0.05]}, cv=2).fit(X, y)
    assert search.best_params_ == {"lam": 0.05}

"""`mistjax.sklearn`. `check_estimator` is in test_estimator_checks.py."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close, count_compilations, data
from sklearn import config_context
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import ElasticNetCV, Lasso, LassoCV, LinearRegression, MultiTaskLasso
from sklearn.metrics import make_scorer, mean_absolute_error, r2_score
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    ShuffleSplit,
    StratifiedKFold,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight

import mistjax as mj
from mistjax.sklearn import (
    MISTClassifier,
    MISTClassifierCV,
    MISTRegressor,
    MISTRegressorCV,
    MISTSurvival,
    MISTSurvivalCV,
)

GRID = np.geomspace(1, 0.01, 12)
PATIENTS = np.arange(60) % 7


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
    assert (model.result_.predict(frame, kind="class") == model.predict(frame)).all()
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


def test_the_result_predicts_as_the_estimator_does(float32):
    X, y = data()
    X[:, 0] = 1.7e9 + 1000 * X[:, 0]
    model = MISTRegressor(0.05).fit(X, y)
    close(model.result_.predict(X), X @ model.coef_ + model.intercept_, 1e-8)


def test_cv_none_and_a_list_of_l1_ratio_are_as_in_scikit_learn():
    X, y = data()
    shared = {"cv": None, "l1_ratio": [0.2, 0.9]}
    model = MISTRegressorCV(lams=GRID, standardize=False, **shared).fit(X, y)
    expected = ElasticNetCV(alphas=GRID, tol=1e-12, **shared).fit(X, y)
    close([model.lam_, model.l1_ratio_], [expected.alpha_, expected.l1_ratio_])
    close(model.coef_, expected.coef_, 1e-8)


def test_lams_that_select_nothing_can_be_cross_validated():
    X, y = data()
    close(MISTRegressorCV(lams=[100.0], cv=3).fit(X, y).predict(X), np.full(60, y.mean()))


def test_a_splitter_sees_y_and_the_groups():
    X, y = data()
    for cv, y_given, groups in (
        (StratifiedKFold(3), np.digitize(y, np.quantile(y, [0.2, 0.7])), None),
        (GroupKFold(3), y, PATIENTS),
    ):
        model = MISTRegressorCV(lams=GRID, cv=cv, standardize=False, tol=1e-10)
        expected = LassoCV(alphas=GRID, cv=list(cv.split(X, y_given, groups)), tol=1e-12)
        close(
            model.fit(X, y_given, groups=groups).cv_result_.fold_scores,
            expected.fit(X, y_given).mse_path_.T,
        )
    with pytest.raises(ValueError, match=r"fit\(X, y, groups=\.\.\.\)"):
        model.fit(X, y)
    folds = model.set_params(cv=3).fit(X, y, groups=PATIENTS).cv_result_.folds
    assert len(set(zip(PATIENTS, folds, strict=True))) == 7


@pytest.mark.parametrize(("cv", "are_kept_whole"), [(GroupKFold(3), True), (KFold(3), False)])
def test_groups_are_routed_to_a_splitter_that_asks_for_them(cv, are_kept_whole):
    X, y = data()
    model = make_pipeline(StandardScaler(), MISTRegressorCV(lams=GRID, cv=cv))
    with config_context(enable_metadata_routing=True):
        outer = cross_validate(
            model,
            X,
            y,
            cv=GroupKFold(2),
            params={"groups": PATIENTS},
            return_estimator=True,
            return_indices=True,
        )
    patients, folds = (
        PATIENTS[outer["indices"]["train"][0]],
        outer["estimator"][0][-1].cv_result_.folds,
    )
    assert (len(set(zip(patients, folds, strict=True))) == len(set(patients))) == are_kept_whole


def worst_error(estimator, X, y):
    return -np.abs(estimator.predict(X) - y).max()


@pytest.mark.parametrize(
    ("family", "scoring"),
    [
        ("gaussian", None),
        ("gaussian", make_scorer(mean_absolute_error, greater_is_better=False)),
        ("gaussian", worst_error),
        ("binomial", "roc_auc"),
        ("binomial", "neg_log_loss"),
        ("cox", None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*the score is still improving")
def test_scorers_score_as_in_a_grid_search(family, scoring):
    X, y = data(family)
    one, twin = {
        "gaussian": (MISTRegressor, MISTRegressorCV),
        "binomial": (MISTClassifier, MISTClassifierCV),
        "cox": (MISTSurvival, MISTSurvivalCV),
    }[family]
    y = np.where(y, "yes", "no") if family == "binomial" else y
    lams, shared = (
        [0.1, 0.02],
        {"cv": ShuffleSplit(2, test_size=20, random_state=0), "scoring": scoring},
    )
    model = twin(lams=lams, l1_ratio=[0.5, 1.0], tol=1e-10, **shared).fit(X, y)
    search = GridSearchCV(one(), {"l1_ratio": [0.5, 1.0], "lam": lams}, **shared).fit(X, y)
    close(model.cv_result_.searched_mean.ravel(), search.cv_results_["mean_test_score"])
    close(model.coef_, search.best_estimator_.coef_)


def test_a_scorer_heeds_weights_offsets_and_relax():
    X, y = data()
    random = np.random.default_rng(0)
    rows = {"sample_weight": random.uniform(1, 3, 60), "offset": random.normal(size=60)}
    model = MISTRegressorCV(lams=GRID, cv=3, relax=[0.0, 0.5], scoring="neg_mean_squared_error")
    expected = clone(model).set_params(scoring="mse").fit(X, y, **rows)
    assert model.fit(X, y, **rows).cv_result_.chosen == expected.cv_result_.chosen
    close(model.cv_result_.fold_scores, -expected.cv_result_.fold_scores)


def test_a_function_of_eta_is_still_a_score():
    X, y = data()
    model = MISTRegressorCV(lams=GRID, cv=3, scoring=lambda eta, y, w: w @ (y - eta) ** 2 / w.sum())
    close(model.fit(X, y).cv_result_.mean, mj.cross_validate(X, y, GRID, folds=3).mean)


@pytest.mark.parametrize(
    ("scoring", "message"), [("roc_auk", "Did you mean 'roc_auc'"), (r2_score, "make_scorer")]
)
def test_a_wrong_scoring_gets_a_remedy(scoring, message):
    with pytest.raises(ValueError, match=message):
        MISTRegressorCV(scoring=scoring).fit(*data())


@pytest.mark.parametrize("class_weight", ["balanced", {"yes": 4}])
def test_class_weight_multiplies_the_sample_weights(class_weight):
    X, y = data("binomial")
    X, y, repeats = X[:40], np.where(y[:40], "yes", "no"), 1 + np.arange(40) % 2
    model = MISTClassifier(0.05, class_weight=class_weight).fit(X, y, repeats)
    X, y = X.repeat(repeats, axis=0), y.repeat(repeats)
    close(model.coef_, MISTClassifier(0.05).fit(X, y, compute_sample_weight(class_weight, y)).coef_)


def test_an_offset_reaches_the_score():
    X, y = data()
    offset = 3 * np.random.default_rng(0).normal(size=60)
    expected = cross_val_score(Lasso(0.05, tol=1e-12), X, y, cv=3, scoring="neg_mean_squared_error")
    with config_context(enable_metadata_routing=True):
        model = MISTRegressor(0.05, standardize=False).set_fit_request(offset=True)
        scores = cross_val_score(model, X, y + offset, cv=3, params={"offset": offset})
    close(scores, 1 + expected / (y + offset).reshape(3, 20).var(axis=1))
    with pytest.warns(UserWarning, match="scored without one"):
        model.fit(X, y, offset=offset).score(X, y)


def test_relax_blends_the_lasso_with_least_squares():
    X, y = data()
    lasso = Lasso(0.3, tol=1e-12).fit(X, y)
    chosen = X[:, lasso.coef_ != 0]
    expected = 0.25 * lasso.predict(X) + 0.75 * LinearRegression().fit(chosen, y).predict(chosen)
    close(MISTRegressor(0.3, standardize=False, relax=0.25).fit(X, y).predict(X), expected)


def test_several_responses():
    X, y = data()
    y = pd.DataFrame({"a": y, "b": y[::-1] + X[:, 5]})
    model = MISTRegressor(0.3, family="multigaussian", standardize=False).fit(X, y)
    expected = MultiTaskLasso(0.3, tol=1e-12).fit(X, y)
    close(model.coef_, expected.coef_)
    close(model.intercept_, expected.intercept_)
    close(model.score(X, y), expected.score(X, y))
    with pytest.raises(ValueError, match="family='multigaussian'"):
        MISTRegressor().fit(X, y)


def test_a_frame_with_factors():
    X, y = data()
    frame = pd.DataFrame(
        {"x": X[:, 0], "g": pd.Categorical.from_codes(np.digitize(X[:, 1], [-1, 0]), [*"abc"])}
    )
    dummies = pd.get_dummies(frame).to_numpy(float)
    model = MISTRegressorCV(lams=GRID, cv=3, scoring="r2", penalty_weights={"g": 2}).fit(frame, y)
    expected = clone(model).set_params(penalty_weights=[1, 2, 2, 2]).fit(dummies, y)
    close(model.predict(frame.astype({"g": str})), expected.predict(dummies))
    close(model.result_.predict(frame), expected.predict(dummies))
    assert (model.n_features_in_, model.result_.feature_names) == (2, ("x", "g=a", "g=b", "g=c"))
    with pytest.raises(ValueError, match="level 'd'"):
        model.predict(frame.assign(g="d"))


@pytest.mark.slow
def test_a_search_in_processes():
    X, y = data()
    search = GridSearchCV(MISTRegressor(standardize=False), {"lam": GRID[::4]}, cv=3, n_jobs=2)
    expected = GridSearchCV(Lasso(tol=1e-12), {"alpha": GRID[::4]}, cv=3)
    close(*(one.fit(X, y).cv_results_["mean_test_score"] for one in (search, expected)))


@pytest.mark.slow
def test_the_defaults_do_not_warn_on_the_breast_cancer_data():
    X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    assert MISTClassifierCV().fit(X, y).score(X, y) > 0.97

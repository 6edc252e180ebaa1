"""`unseen="average"` is the mean linear predictor over the training rows' levels."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close

import mistjax as mj
from mistjax.sklearn import MISTClassifier, MISTRegressor, MISTSurvival

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "age": RANDOM.normal(size=90),
        "site": pd.Categorical(RANDOM.choice(list("abc"), 90, p=[0.6, 0.3, 0.1])),
        "sex": pd.Categorical(RANDOM.choice(list("fm"), 90, p=[0.25, 0.75])),
    }
)
Y = (X.age + 2 * (X.site == "b") - (X.sex == "m") + RANDOM.normal(size=90)).to_numpy()
WEIGHTS = RANDOM.integers(0, 4, 90)
SURV = mj.Surv(np.exp(-Y), np.ones(90))
NEW = pd.DataFrame({"age": [0.5, 1, 2, 3], "site": list("zbya"), "sex": list("fxxm")})


def averaged(predict, weights=None, axis=0):
    """Each new row's prediction, with every training row's level in place of its unseen ones."""
    unseen = (["site"], ["sex"], ["site", "sex"], [])
    frames = (X.assign(**NEW.iloc[i].drop(columns).to_dict()) for i, columns in enumerate(unseen))
    return np.stack([np.average(predict(frame), axis, weights) for frame in frames], axis)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y, {}),
        (Y, {"fit_intercept": False}),
        (np.digitize(Y, [-1, 1]), {"family": "multinomial"}),
        (SURV, {"family": "cox"}),
    ],
)
def test_paths_and_saved_paths(y, options, is_sparse):
    frame = X.astype({"age": pd.SparseDtype(float, 0)}) if is_sparse else X
    path = mj.fit_path(frame, y, [0.1, 0.02], sample_weight=WEIGHTS, **options)
    expected = averaged(lambda rows: path.predict(rows, kind="link"), WEIGHTS, axis=1)
    mj.save(path, file := io.BytesIO())
    for result in (path, mj.load(file)):
        close(result.predict(NEW, kind="link", unseen="average"), expected)


@pytest.mark.filterwarnings("ignore:The chosen lam.*is the smallest")
def test_a_traced_fit_a_refit_and_a_cross_validation():
    cv = mj.cross_validate(X, Y, [0.1, 0.02], folds=2, fit_intercept=False)
    for result in (cv, mj.refit(cv, X, Y)):
        close(result.predict(NEW, unseen="average"), averaged(result.predict))
    close(jax.jit(lambda cv: cv.predict(NEW, unseen="average"))(cv), averaged(cv.predict))


def test_estimators_and_survival_curves():
    regressor, classifier = MISTRegressor().fit(X, Y), MISTClassifier().fit(X, Y > 0)
    close(regressor.score(NEW, averaged(regressor.predict), unseen="average"), 1)
    eta = averaged(classifier.decision_function)
    close(classifier.predict_proba(NEW, unseen="average")[:, 1], 1 / (1 + np.exp(-eta)))
    assert classifier.score(NEW, eta > 0, unseen="average") == 1
    cox = MISTSurvival().fit(X, SURV)
    hazard = np.exp(averaged(cox.predict))[:, None] * cox.baseline_hazard_.cumulative_hazard
    close(cox.predict_survival(NEW, unseen="average").survival, np.exp(-hazard))
    medians = cox.baseline_hazard_.times[(hazard >= np.log(2)).argmax(axis=1)]
    close(cox.baseline_hazard_.median_survival(NEW, unseen="average"), medians)


def test_what_still_raises():
    fit = mj.fit(X, Y, 0.1)
    with pytest.raises(ValueError, match=r"level 'z'.*unseen='average'"):
        fit.predict(NEW)
    with pytest.raises(ValueError, match="missing value"):
        fit.predict(NEW.assign(site=["a", None, "b", "z"]), unseen="average")
    with pytest.raises(ValueError, match="Unknown unseen 'mean'"):
        fit.predict(X, unseen="mean")

"""scikit-survival's scorers, through a pipeline, against its own Cox model."""

import numpy as np
import pytest
from helpers import close, data
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import metrics
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import mistjax as mj
from mistjax.sklearn import MISTSurvival

X, NUMBERS = data()
RANDOM = np.random.default_rng(0)
Y = Surv.from_arrays(RANDOM.random(len(X)) < 0.8, RANDOM.exponential(np.exp(-NUMBERS / 4)))
TIMES = np.quantile(Y["time"], [0.2, 0.4, 0.6])


def pipelines():
    models = MISTSurvival(0.0, family=mj.Cox("breslow")), CoxPHSurvivalAnalysis()
    return [make_pipeline(StandardScaler(), model) for model in models]


@pytest.mark.parametrize(
    "scorer", [metrics.as_integrated_brier_score_scorer, metrics.as_cumulative_dynamic_auc_scorer]
)
def test_its_scores_are_those_of_its_own_model(scorer):
    close(*(scorer(model, TIMES).fit(X, Y).score(X, Y) for model in pipelines()), 1e-5)


@pytest.mark.parametrize(
    "name", ["predict_survival_function", "predict_cumulative_hazard_function"]
)
def test_its_curves_are_those_of_its_own_model(name):
    ours, theirs = (getattr(model.fit(X, Y), name) for model in pipelines())
    close(ours(X[:3], return_array=True), theirs(X[:3], return_array=True), 1e-4)
    close(ours(X[:3])[2](TIMES), theirs(X[:3])[2](TIMES), 1e-4)
    assert ours(X[:1])[0](0.0) == ("survival" in name)

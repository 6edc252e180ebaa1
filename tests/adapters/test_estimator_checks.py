"""scikit-learn's own checks."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import check_estimator

import mistjax as mj
from mistjax import sklearn as estimators

SHORT = {"lams": [0.1, 0.01], "cv": 2}


def as_survival(y):
    """The checks know only plain targets, so these become the times of events."""
    return (
        y
        if y is None
        else mj.Surv(
            np.unique(np.asarray(y), return_inverse=True)[1] + 1.0, np.ones(len(np.asarray(y)))
        )
    )


class PlainTarget:
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_survival(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_survival(y), sample_weight)


class Survival(PlainTarget, estimators.MISTSurvival):
    pass


class SurvivalCV(PlainTarget, estimators.MISTSurvivalCV):
    pass


@pytest.mark.filterwarnings(
    "ignore::mistjax.ConvergenceWarning",
    "ignore::sklearn.exceptions.SkipTestWarning",
    "ignore:Can't check dok",
)
@pytest.mark.parametrize(
    "estimator",
    [
        estimators.MISTRegressor(),
        pytest.param(estimators.MISTClassifier(), marks=pytest.mark.slow),
        pytest.param(Survival(family=mj.Cox("breslow")), marks=pytest.mark.slow),
        pytest.param(estimators.MISTRegressorCV(**SHORT), marks=pytest.mark.slow),
        pytest.param(estimators.MISTClassifierCV(**SHORT), marks=pytest.mark.slow),
        pytest.param(SurvivalCV(family=mj.Cox("breslow"), **SHORT), marks=pytest.mark.slow),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 40
    assert not {
        result["check_name"]: result["exception"]
        for result in results
        if result["status"] == "failed"
    }

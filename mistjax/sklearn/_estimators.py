"""A regressor, a classifier and a survival estimator, each with a cross-validated twin."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from mistjax._families.aft import AFT
from mistjax._families.cox import Cox
from mistjax._inputs.checks import Checks
from mistjax._inputs.options import response_kind
from mistjax._inputs.survival import read_survival
from mistjax._labels import encode_labels
from mistjax._survival.concordance import concordance
from mistjax._survival.curves import SurvivalCurves, baseline_hazard
from mistjax.sklearn._base import AtOneLam, CrossValidated, Estimator


class _Regression(RegressorMixin, Estimator):
    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The mean response."""
        return self._predict(X, offset, "response")

    def _read_target(self, y: Any) -> tuple[Any, Any]:
        family = self.family or "gaussian"
        if response_kind(family) in ("classes", "survival"):
            raise ValueError(f"family {family!r} needs MISTClassifier or MISTSurvival.")
        y = check_array(
            column_or_1d(y, warn=True), ensure_2d=False, dtype=np.float64, input_name="y"
        )
        return y, family

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family in (
            "poisson",
            "gamma",
            "tweedie",
            "negative_binomial",
        )
        return tags


class _Classification(ClassifierMixin, Estimator):
    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """The linear predictor: (rows,) for two classes, else (rows, classes)."""
        eta = self._predict(X, offset, "link")
        return eta[:, 1] - eta[:, 0] if eta.shape[1:] == (2,) else eta

    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """(rows, classes), in the order of `classes_`."""
        mean = self._predict(X, offset, "response")
        return np.column_stack([1 - mean, mean]) if mean.ndim == 1 else mean

    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The log of `predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X, offset))

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The most probable label."""
        index = self._predict(X, offset, "class")
        return self.classes_[index]

    def _read_target(self, y: Any) -> tuple[Any, Any]:
        y = column_or_1d(y, warn=True)
        if y.dtype.kind == "f":
            check_array(y, ensure_2d=False, input_name="y")
        _, codes = encode_labels("y", y)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        family = self.family or ("multinomial" if len(self.classes_) > 2 else "binomial")
        if response_kind(family) not in ("binary", "classes"):
            raise ValueError(f"family must be binomial, probit or multinomial, not {family!r}.")
        return codes, family

    def _finish(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> None:
        self.coef_ = np.array(self.result_.coef.T, ndmin=2)
        self.intercept_ = np.array(self.result_.intercept, ndmin=1)


class _Survival(Estimator):
    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """A risk score, higher for an earlier event: Cox's linear predictor, or minus AFT's."""
        eta = self._predict(X, offset, "link")
        return -eta if isinstance(self.result_.family, AFT) else eta

    def predict_survival(
        self, X: Any, times: Any = None, *, strata: Any = None, offset: Any = None
    ) -> SurvivalCurves:
        """A Cox model's survival curves, as `BaselineHazard.survival` gives them."""
        X = self._read_matrix(X, reset=False)
        if self.baseline_hazard_ is None:
            raise ValueError("Survival curves need family='cox'.")
        with self._precision():
            return self.baseline_hazard_.survival(X, times, strata=strata, offset=offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance."""
        risk = self.predict(X)
        with self._precision():
            return float(concordance(y, risk, sample_weight=sample_weight))

    def _read_target(self, y: Any) -> tuple[Any, Any]:
        family = self.family or "cox"
        if response_kind(family) != "survival":
            raise ValueError(f"family must be cox or aft, not {family!r}.")
        return read_survival(Checks(), y), family

    def _finish(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> None:
        super()._finish(X, y, sample_weight, offset)
        self.baseline_hazard_ = None
        if isinstance(self.result_.family, Cox):
            self.baseline_hazard_ = baseline_hazard(
                self.result_, X, y, sample_weight=sample_weight, offset=offset
            )


class MISTRegressor(_Regression, AtOneLam):
    """Penalized regression at one λ; least squares unless `family` says otherwise.

    The parameters are `lam` and the keywords of `mj.fit`. Fitting sets `coef_`, `intercept_`,
    `n_iter_` and `result_`, which is the `Fit` in NumPy arrays.
    """


class MISTClassifier(_Classification, AtOneLam):
    """Penalized logistic or multinomial regression at one λ, by the number of classes.

    It is like `MISTRegressor`, but sets `classes_`, and `coef_` is (1 or classes, features).
    """


class MISTSurvival(_Survival, AtOneLam):
    """A penalized Cox or AFT model at one λ, for any survival y that `mj.fit` takes.

    It is like `MISTRegressor`, and for Cox also sets `baseline_hazard_`.
    """


class MISTRegressorCV(_Regression, CrossValidated):
    """`MISTRegressor`, with λ chosen by `mj.cross_validate`.

    `cv`, `scoring` and `random_state` are that function's `folds`, `score` and `seed`; `lams`,
    `n_lams`, `lam_min_ratio`, `max_features` and `search` keep their names. `rule` is "min" or
    "1se". Fitting also sets `lam_` and `cv_result_`.
    """


class MISTClassifierCV(_Classification, CrossValidated):
    """`MISTClassifier`, with λ chosen as in `MISTRegressorCV`."""


class MISTSurvivalCV(_Survival, CrossValidated):
    """`MISTSurvival`, with λ chosen as in `MISTRegressorCV`."""

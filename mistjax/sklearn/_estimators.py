"""A regressor, a classifier and a survival estimator, each with a cross-validated twin."""

import dataclasses
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, check_array
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, column_or_1d

from mistjax._families.multigaussian import MultiGaussian
from mistjax._inputs.checks import Checks
from mistjax._inputs.columns import as_fitted
from mistjax._inputs.options import read_family, response_kind
from mistjax._inputs.read import read_sample_weight
from mistjax._inputs.response import n_columns, read_counts, warn_of_declared_order
from mistjax._inputs.survival import read_survival
from mistjax._inputs.tables import Features, declared_order
from mistjax._labels import as_labels, encode_labels, listed, unmasked
from mistjax._results.curves import BaselineHazard, SurvivalCurves
from mistjax._results.fit import Fit, Unseen
from mistjax._survival.concordance import concordance
from mistjax._survival.hazard import baseline_hazard
from mistjax.sklearn._base import AtOneLam, Estimator
from mistjax.sklearn._cross_validated import CrossValidated
from mistjax.sklearn._steps import as_functions


class _Regression(RegressorMixin, Estimator):
    def predict(self, X: Any, offset: Any = None, *, unseen: Unseen = "error") -> np.ndarray:
        """The mean response."""
        return self._predict(X, offset, "response", unseen)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        unseen: Unseen = "error",
    ) -> float:
        """R². Successes and failures count as proportions, weighted by their trials."""
        self._warn_if_offset_is_lost(offset)
        mean = self.predict(X, offset, unseen=unseen)
        kind = self.result_.family.response_kind
        y = as_fitted(unmasked(y), kind, self.result_._classes)
        if kind == "binary" and n_columns(y) == 2:
            y, _, trials = read_counts(Checks(), y, np.float64)
            sample_weight = trials * read_sample_weight(Checks(), sample_weight, len(y), np.float64)
        return float(r2_score(np.asarray(y), mean, sample_weight=sample_weight))

    def _read_target(self, y: Any) -> tuple[Any, Any]:
        family = self.family or "gaussian"
        kind = response_kind(family)
        if kind in ("classes", "survival"):
            raise ValueError(f"family {family!r} needs MISTClassifier or MISTSurvival.")
        if kind == "columns" or (kind == "binary" and n_columns(y) == 2):
            return y, family
        if n_columns(y) > 1:
            raise ValueError(
                f"y should be a 1d array, but has {n_columns(y)} columns. For several responses, "
                "use family='multigaussian'."
            )
        y = column_or_1d(y, warn=True)
        return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"), family

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        positive = "poisson", "gamma", "tweedie", "negative_binomial"
        tags.target_tags.positive_only = self.family in positive
        if self.family in ("multigaussian", MultiGaussian, MultiGaussian()):
            tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


def _read_labels(y: Any) -> np.ndarray:
    return column_or_1d(as_labels(y) if n_columns(y) == 1 else y, warn=True)


def _is_native_to_sklearn(classes: np.ndarray) -> bool:
    """Whether its checks and metrics are for such labels, as they are not for enums and dates."""
    if classes.dtype == object:
        return all(type(label) in (str, int, float, bool) for label in classes)
    return classes.dtype.kind not in "mMS"


def _by_class(class_weight: dict[Any, Any], labels: tuple[Any, ...]) -> np.ndarray:
    """As in scikit-learn, a key that is no class is an error if some class then has no weight."""
    absent = [label for label in labels if label not in class_weight]
    if absent and len(labels) - len(absent) < len(class_weight):
        raise ValueError(f"The classes, {absent}, are not in class_weight")
    return np.array([class_weight.get(label, 1.0) for label in labels], float)


@dataclasses.dataclass(kw_only=True, repr=False, eq=False)
class _Classification(ClassifierMixin, Estimator):
    class_weight: Any = None

    def decision_function(
        self, X: Any, offset: Any = None, *, unseen: Unseen = "error"
    ) -> np.ndarray:
        """The linear predictor: (rows,) for two classes, else (rows, classes).

        An ordinal model gives each class's log-probability, or of two classes their difference.
        """
        eta = self._predict(X, offset, "link", unseen)
        eta = self._in_order(self.result_.family._judged(eta))
        return eta[:, 1] - eta[:, 0] if eta.shape[1:] == (2,) else eta

    def predict_proba(self, X: Any, offset: Any = None, *, unseen: Unseen = "error") -> np.ndarray:
        """(rows, classes), in the order of `classes_`."""
        mean = self._predict(X, offset, "response", unseen)
        return np.column_stack([1 - mean, mean]) if mean.ndim == 1 else self._in_order(mean)

    def _in_order(self, by_class: np.ndarray) -> np.ndarray:
        """scikit-learn's metrics need sorted classes, whatever order an ordinal model has."""
        if self.result_.thresholds is None:
            return by_class
        own = self.result_.classes or ()
        return by_class[:, [own.index(label) for label in listed(self.classes_)]]

    def predict_log_proba(
        self, X: Any, offset: Any = None, *, unseen: Unseen = "error"
    ) -> np.ndarray:
        """The log of `predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X, offset, unseen=unseen))

    def predict(self, X: Any, offset: Any = None, *, unseen: Unseen = "error") -> np.ndarray:
        """The most probable label."""
        eta = self.decision_function(X, offset, unseen=unseen)
        return self.classes_[eta.argmax(axis=1) if eta.ndim == 2 else (eta > 0).astype(int)]

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        unseen: Unseen = "error",
    ) -> float:
        """The accuracy."""
        self._warn_if_offset_is_lost(offset)
        predicted, y = self.predict(X, offset, unseen=unseen), _read_labels(y)
        encode_labels("y", y)  # for its errors
        if _is_native_to_sklearn(self.classes_):
            return float(accuracy_score(y, predicted, sample_weight=sample_weight))
        check_consistent_length(y, predicted, sample_weight)
        return float(np.average(y == predicted, weights=sample_weight))

    def _read_target(self, y: Any) -> tuple[Any, Any]:
        given, y = y, _read_labels(y)
        if y.dtype.kind == "f":
            check_array(y, ensure_2d=False, input_name="y")
        labels, codes = encode_labels("y", y)
        classes = y[np.unique(codes, return_index=True)[1]]
        if _is_native_to_sklearn(classes):
            check_classification_targets(y)
        self.classes_ = classes
        family = self.family or ("multinomial" if len(self.classes_) > 2 else "binomial")
        if response_kind(family) not in ("binary", "classes"):
            raise ValueError(
                f"family must be binomial, probit, multinomial or ordinal, not {family!r}."
            )
        if read_family(Checks(), family, np.float64)._has_thresholds:  # type: ignore[union-attr]
            return (given if declared_order(given) else y), family
        warn_of_declared_order(given, labels)
        return y, family

    def _read_weights(self, y: Any, sample_weight: Any) -> Any:
        if self.class_weight is None:
            return sample_weight
        weights = read_sample_weight(Checks(), sample_weight, len(y), np.float64)
        labels, codes = encode_labels("y", _read_labels(y))
        if isinstance(self.class_weight, dict):
            by_class = _by_class(self.class_weight, labels)
            Checks().nonnegative("class_weight", by_class, "class")
        elif isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            by_class = totals.mean() / np.where(totals > 0, totals, 1)
        else:
            raise ValueError(
                f"class_weight must be None, 'balanced' or a dict, not {self.class_weight!r}."
            )
        return weights * by_class[codes]

    def _adopt(self, result: Fit, X: Features, y: Any, sample_weight: Any, offset: Any) -> None:
        super()._adopt(result, X, y, sample_weight, offset)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)


class _Survival(Estimator):
    def predict(self, X: Any, offset: Any = None, *, unseen: Unseen = "error") -> np.ndarray:
        """A risk score, higher for an earlier event: Cox's linear predictor, or minus AFT's."""
        eta = self._predict(X, offset, "link", unseen)
        return self.result_.family._risk_sign * eta

    def predict_survival(
        self,
        X: Any,
        times: Any = None,
        *,
        strata: Any = None,
        offset: Any = None,
        unseen: Unseen = "error",
    ) -> SurvivalCurves:
        """A Cox model's survival curves, as `BaselineHazard.survival` gives them."""
        X, offset = self._read_as_fitted(X, unseen), self._offset(offset)
        with self._precision():
            return self._baseline().survival(X, times, strata=strata, offset=offset)

    def predict_survival_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        strata: Any = None,
        offset: Any = None,
        unseen: Unseen = "error",
    ) -> np.ndarray:
        """As in scikit-survival: a step function for each row, or their values at `unique_times_`."""
        values = np.exp(-self._hazards(X, strata, offset, unseen))
        return values if return_array else as_functions(self.unique_times_, values, 1.0)

    def predict_cumulative_hazard_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        strata: Any = None,
        offset: Any = None,
        unseen: Unseen = "error",
    ) -> np.ndarray:
        """As `predict_survival_function`, for the cumulative hazard."""
        values = self._hazards(X, strata, offset, unseen)
        return values if return_array else as_functions(self.unique_times_, values, 0.0)

    def _hazards(self, X: Any, strata: Any, offset: Any, unseen: Unseen) -> np.ndarray:
        X, offset = self._read_as_fitted(X, unseen), self._offset(offset)
        with self._precision():
            return self._baseline()._hazards(X, self.unique_times_, strata, offset, unseen)[1]

    def _baseline(self) -> BaselineHazard:
        if self.baseline_hazard_ is None:
            raise ValueError("Survival curves need family='cox' or 'fine_gray'.")
        return self.baseline_hazard_

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        unseen: Unseen = "error",
    ) -> float:
        """Harrell's concordance."""
        self._warn_if_offset_is_lost(offset)
        risk = self.predict(X, offset, unseen=unseen)
        with self._precision():
            return float(concordance(y, risk, sample_weight=sample_weight))

    def _read_target(self, y: Any) -> tuple[Any, Any]:
        family = self.family or "cox"
        if response_kind(family) != "survival":
            raise ValueError(f"family must be cox, fine_gray or aft, not {family!r}.")
        y = read_survival(Checks(), y)
        return y._replace(_indexes={}), family  # their order has been checked

    def _adopt(self, result: Fit, X: Features, y: Any, sample_weight: Any, offset: Any) -> None:
        super()._adopt(result, X, y, sample_weight, offset)
        self.unique_times_ = np.unique(y.time)
        self.baseline_hazard_: BaselineHazard | None = None
        if self.result_.family._has_risk_sets:
            rows = {"sample_weight": sample_weight, "offset": offset}
            self.baseline_hazard_ = baseline_hazard(self.result_, X, y, **rows)


class MISTRegressor(_Regression, AtOneLam):
    """Penalized regression at one λ; least squares unless `family` says otherwise.

    The parameters are `lam`, the keywords of `mj.fit`, and `relax`: γ from 0 to 1, for γ times the
    fit plus 1 − γ times its `mj.refit`. Fitting sets `coef_`, `intercept_`, `n_iter_` and `result_`,
    which is the `Fit` in NumPy arrays. With family="multigaussian", `coef_` is (responses, features).
    """


@dataclasses.dataclass(repr=False, eq=False)
class MISTClassifier(_Classification, AtOneLam):
    """Penalized logistic or multinomial regression at one λ, by the number of classes.

    It is like `MISTRegressor`, but sets `classes_`, and `coef_` is (1 or classes, features).
    `class_weight`, a dict by label or "balanced", multiplies the sample weights. `classes_` is sorted
    with family="ordinal" too; `result_` has the classes in their order, and the thresholds.
    """


class MISTSurvival(_Survival, AtOneLam):
    """A penalized Cox, Fine–Gray or AFT model at one λ, for any survival y that `mj.fit` takes.

    It is like `MISTRegressor`, and also sets `unique_times_`, and but for AFT `baseline_hazard_`.
    """


class MISTRegressorCV(_Regression, CrossValidated):
    """`MISTRegressor`, with λ chosen by `mj.cross_validate`.

    `cv`, `scoring` and `random_state` are that function's `folds`, `score` and `seed`; `lams`,
    `n_lams`, `lam_min_ratio`, `max_features`, `search` and `relax` keep their names. `cv` may also
    be None, for scikit-learn's five folds, and `scoring` a scikit-learn scorer, its name, or None
    for the estimator's `score`. A list as `l1_ratio` is searched. `rule` is "min" or "1se".
    Fitting also sets `lam_`, `l1_ratio_` and `cv_result_`.
    """


@dataclasses.dataclass(repr=False, eq=False)
class MISTClassifierCV(_Classification, CrossValidated):
    """`MISTClassifier`, with λ chosen as in `MISTRegressorCV`."""


class MISTSurvivalCV(_Survival, CrossValidated):
    """`MISTSurvival`, with λ chosen as in `MISTRegressorCV`."""

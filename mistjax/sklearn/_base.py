"""What the estimators share: their parameters, and the two ways of finding λ."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from mistjax._fit import fit
from mistjax._inputs.options import in_column_order
from mistjax._inputs.tables import is_frame, read_frame
from mistjax._results.fit import Fit
from mistjax._selection.cross_validation import cross_validate

# Dataclasses write the __init__ that scikit-learn reads its parameters from.


@dataclasses.dataclass(kw_only=True, repr=False, eq=False)
class Estimator(BaseEstimator):
    family: Any = None
    penalty: Any = "lasso"
    ridge: Any = 0.0
    penalty_weights: Any = None
    groups: Any = None
    lower: Any = None
    upper: Any = None
    fit_intercept: bool = True
    standardize: bool = True
    solver: Any = None
    tol: float | None = None
    max_iter: int | None = None
    l1_ratio: float | None = None
    within: float = 0.0
    rescale: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model. The arguments are those of `mj.fit`."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X = self._read_matrix(X, reset=True)
        names = getattr(self, "feature_names_in_", None)
        y, family = self._read_target(y)
        options = {field.name: getattr(self, field.name) for field in dataclasses.fields(Estimator)}
        options |= {"family": family, "sample_weight": sample_weight, "offset": offset}
        options = in_column_order(options, names)
        with jax.enable_x64(X.dtype == np.float64):
            # On the host, float64 results outlive this block.
            result = jax.device_get(self._solve(X, y, options))
            self.result_ = result._replace(feature_names=None if names is None else tuple(names))
            self._finish(X, y, sample_weight, offset)
        self.n_iter_ = max(1, int(result.n_iter))
        return self

    def _finish(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> None:
        self.coef_ = np.array(self.result_.coef)
        self.intercept_: Any = float(self.result_.intercept)

    def _read_target(self, y: Any) -> tuple[Any, Any]:
        """y as `mj.fit` takes it, and the family."""
        raise NotImplementedError

    def _solve(self, X: Any, y: Any, options: dict[str, Any]) -> Fit:
        raise NotImplementedError

    def _read_matrix(self, X: Any, reset: bool) -> Any:
        if not reset:
            check_is_fitted(self)
        if is_frame(X):
            # Read here first, since these errors name the column.
            values, names = read_frame("X", X)
            validate_data(self, X, reset=reset, skip_check_array=True)
            if not (is_finite := np.isfinite(values).all(axis=0)).all():
                raise ValueError(
                    f"X has NaN, inf or missing values in column {names[is_finite.argmin()]!r}."
                )
        return validate_data(
            self,
            X,
            reset=reset,
            accept_sparse=("csr", "csc", "coo"),
            dtype=(np.float64, np.float32),
        )

    def _predict(self, X: Any, offset: Any, kind: Any) -> np.ndarray:
        X = self._read_matrix(X, reset=False)
        return np.array(self.result_.predict(X, offset=offset, kind=kind))

    def _precision(self) -> Any:
        return jax.enable_x64(self.result_.coef.dtype == np.float64)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        return tags


@dataclasses.dataclass(repr=False, eq=False)
class AtOneLam(Estimator):
    lam: float = 0.01

    def _solve(self, X: Any, y: Any, options: dict[str, Any]) -> Fit:
        return fit(X, y, self.lam, **options)


@dataclasses.dataclass(kw_only=True, repr=False, eq=False)
class CrossValidated(Estimator):
    lams: Any = None
    n_lams: int = 100
    lam_min_ratio: float | None = None
    max_features: int | None = None
    cv: Any = 10
    scoring: Any = "deviance"
    search: Any = None
    rule: str = "min"
    random_state: int = 0

    def _solve(self, X: Any, y: Any, options: dict[str, Any]) -> Fit:
        if self.rule not in ("min", "1se"):
            raise ValueError(f"rule must be 'min' or '1se', not {self.rule!r}.")
        names = ("n_lams", "lam_min_ratio", "max_features", "search")
        settings = {name: getattr(self, name) for name in names}
        cv = cross_validate(
            X,
            y,
            self.lams,
            folds=self.cv,
            seed=self.random_state,
            score=self.scoring,
            **options,
            **settings,
        )
        self.cv_result_ = cv = jax.device_get(cv)
        best = cv.best if self.rule == "min" else cv.best_1se
        self.lam_ = float(best.lam)
        return best

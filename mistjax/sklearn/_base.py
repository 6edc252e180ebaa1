"""What the estimators share: their parameters, reading X, and the fit at one λ."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from mistjax._fit import fit
from mistjax._inputs.checks import one_of
from mistjax._inputs.row_order import warn_of_row_order
from mistjax._inputs.tables import Features, encode_frame, is_frame, match_frame
from mistjax._jax.host import read_only
from mistjax._labels import unmasked
from mistjax._results.fit import Fit, Unseen
from mistjax._status import warn_of_input
from mistjax.sklearn._finishing import relax_one

_ACCEPTED = {
    "accept_sparse": ("csr", "csc", "coo"),
    # The library reads these in place. Any other becomes the first.
    "dtype": (np.float64, np.float32, np.bool_, *map(np.dtype, np.typecodes["AllInteger"])),
    # The library finds NaN without a pass of its own, and its error names the column.
    "ensure_all_finite": False,
}


class Data(NamedTuple):
    """The arguments of `fit`, as the user gave them."""

    X: Any
    y: Any
    sample_weight: Any
    offset: Any
    groups: Any = None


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
    l1_ratio: Any = None
    within: float = 0.0
    rescale: bool = False
    penalty_matrix: Any = None
    missing: str | None = None

    # An offset that reaches `fit` belongs in the score too, so routing needs no request for it.
    __metadata_request__score: ClassVar[dict[str, bool]] = {"offset": True}
    # Set on the copies that a scorer sees, since scorers pass no offset.
    _test_offset: ClassVar[Any] = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model. The arguments are those of `mj.fit`."""
        return self._fit(Data(X, y, sample_weight, offset))

    def _fit(self, data: Data) -> Self:
        if data.y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        warn_of_row_order(**data._asdict())
        X = self._read_new(data.X)
        y, family = self._read_target(unmasked(data.y))
        weights = self._read_weights(y, data.sample_weight)
        options = {field.name: getattr(self, field.name) for field in dataclasses.fields(Estimator)}
        options |= {"family": family, "sample_weight": weights, "offset": data.offset}
        self._has_offset = data.offset is not None
        with jax.enable_x64(X.values.dtype != np.float32):
            self._adopt(self._solve(X, y, options, data), X, y, weights, data.offset)
        return self

    def _adopt(self, result: Fit, X: Features, y: Any, sample_weight: Any, offset: Any) -> None:
        """Set the attributes that follow from a fit to these data."""
        # On the host, float64 results outlive the block that enables them.
        self.result_: Fit = read_only(jax.device_get(result))
        self.n_iter_ = max(1, int(self.result_.n_iter))
        self.coef_ = np.array(self.result_.coef.T)
        intercept = np.array(self.result_.intercept)
        self.intercept_: Any = intercept if intercept.ndim else float(intercept)

    def _read_target(self, y: Any) -> tuple[Any, Any]:
        """y as `mj.fit` takes it, and the family."""
        raise NotImplementedError

    def _read_weights(self, y: Any, sample_weight: Any) -> Any:
        return sample_weight

    def _solve(self, X: Features, y: Any, options: dict[str, Any], data: Data) -> Fit:
        raise NotImplementedError

    def _read_new(self, X: Any) -> Features:
        if not is_frame(X):
            return Features(validate_data(self, unmasked(X), **_ACCEPTED))
        features = _as_accepted(encode_frame(X, self.missing is not None))
        validate_data(self, X, skip_check_array=True)
        # Columns that are only numbered count by position, as everywhere in scikit-learn.
        is_named = hasattr(self, "feature_names_in_") or features.encoding is not None
        return features if is_named else Features(features.values)

    def _read_as_fitted(self, X: Any, unseen: Unseen) -> Features:
        check_is_fitted(self)
        one_of("unseen", unseen, "error", "average")
        encoding, takes_missing = self.result_._encoding, self.result_._missing is not None
        encoding = encoding if encoding and encoding.has_factors else None
        if is_frame(X):
            validate_data(self, X, reset=False, skip_check_array=True)
            names = None if encoding is None else self.result_.feature_names
            return _as_accepted(match_frame(X, names, encoding, unseen, takes_missing))
        if encoding is not None:
            raise ValueError("X must be a frame, since the model has categorical columns.")
        return Features(validate_data(self, unmasked(X), reset=False, **_ACCEPTED))

    def _predict(self, X: Any, offset: Any, kind: Any, unseen: Unseen) -> np.ndarray:
        warn_of_row_order(X=X, offset=offset)
        features = self._read_as_fitted(X, unseen)
        return np.array(self.result_.predict(features, offset=self._offset(offset), kind=kind))

    def _offset(self, given: Any) -> Any:
        return self._test_offset if given is None else given

    def _warn_if_offset_is_lost(self, offset: Any) -> None:
        if getattr(self, "_has_offset", False) and self._offset(offset) is None:
            warn_of_input(
                "The model was fitted with an offset, but is scored without one. Pass offset= to "
                "score; in a search, enable metadata routing and call set_fit_request(offset=True)."
            )

    def _precision(self) -> Any:
        return jax.enable_x64(self.result_.coef.dtype == np.float64)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing is not None
        tags.target_tags.required = True
        return tags


@dataclasses.dataclass(repr=False, eq=False)
class AtOneLam(Estimator):
    lam: float = 0.01
    relax: float | None = dataclasses.field(default=None, kw_only=True)

    def _solve(self, X: Features, y: Any, options: dict[str, Any], data: Data) -> Fit:
        result = fit(X, y, self.lam, **options)
        if self.relax is None or self.relax is False:
            return result
        return relax_one(X, y, jax.device_get(result), self.relax, options)


def _as_accepted(features: Features) -> Features:
    values = check_array(features.values, input_name="X", **_ACCEPTED)
    return dataclasses.replace(features, values=values)

"""The checked arguments of a fit: the regression, and the λ values at which to fit it."""

from typing import Any, Self

from mistjax._families.base import Family
from mistjax._inputs.checks import Checks
from mistjax._jax.host import namespace
from mistjax._jax.pytree import PyTree, static
from mistjax._labels import Classes, Encoding
from mistjax._mist import MIST
from mistjax._penalties.functions import Penalty

DEFAULT_TOL = -1.0  # stands for `tol=None`


class Options(PyTree):
    """All that defines the objective, beside the data, the family and λ."""

    penalty: Penalty
    # One for each feature:
    penalty_weights: Any  # ω
    ridge: Any  # ε
    leader: Any  # the first feature of its group; None without groups
    lower: Any  # None without bounds
    upper: Any
    l1_ratio: Any  # multiplies ω; 1 unless it was given
    within: Any  # None without a penalty on single features within groups
    fit_intercept: bool = static()
    standardize: bool = static()
    rescale: bool = static()

    def with_ridge(self, ridge: Any) -> Self:
        """One number spares the features that are not penalized."""
        xp = namespace(ridge, self.penalty_weights)
        return self._replace(
            ridge=ridge if ridge.ndim else xp.where(self.penalty_weights > 0, ridge, 0)
        )

    def with_l1_ratio(self, l1_ratio: Any) -> Self:
        return self.with_ridge((1 - l1_ratio) / 2)._replace(l1_ratio=l1_ratio)


class Regression(PyTree):
    """Its arrays are NumPy's unless the caller's were traced, or on another device."""

    X: Any  # an array or a `Sparse`
    y: Any  # in the user's units; for classes, a column for each
    weights: Any
    offset: Any  # (rows, 1 or classes), or None
    family: Family
    options: Options
    solver: MIST | None
    tol: Any
    max_iter: Any
    valid: Any  # False if a check on traced values has failed
    classes: Classes
    feature_names: tuple[str, ...] | None = static()
    encoding: Encoding | None = static(default=None)
    # Once `_running` has loaded it:
    origin: Any = None  # a typical row of X, or zeros where no shift is absorbed
    y_origin: Any = None
    response: Any = None  # y − y_origin, as the family encodes it
    n_padded: int | None = static(default=None)  # the rows of `response`; the last one repeats
    # Once a host X has been made ready for compiled code:
    is_shifted: bool = static(default=False)  # `X` is X − origin, in `dtype`
    is_narrowed: bool = static(default=False)  # it had more digits than float32 until then

    @property
    def n_rows(self) -> int:
        return len(self.weights)

    @property
    def n_features(self) -> int:
        return len(self.options.ridge)

    @property
    def dtype(self) -> Any:
        return self.weights.dtype

    @property
    def coef_shape(self) -> tuple[int, ...]:
        if not self.family.has_columns:
            return (self.n_features,)
        return self.n_features, (self.response if self.y is None else self.y).shape[1]

    @property
    def is_centered(self) -> bool:
        """Whether an intercept or the family absorbs a shift of the columns."""
        return self.options.fit_intercept or self.family.response_kind == "survival"

    def checked(self, checks: Checks) -> Self:
        return self._replace(valid=checks.valid & self.valid)

    def with_options(self, **changes: Any) -> Self:
        return self._replace(options=self.options._replace(**changes))


class Starts(PyTree):
    """Coefficients in the user's units: η = (x − origin)·slopes + level."""

    slopes: Any  # (1 or λ, features, classes)
    level: Any  # (1 or λ, classes); NaN where the intercept is left open


class Lams(PyTree):
    """Which λ values to fit, and where to start and stop."""

    values: Any  # largest first; None for the default grid
    count: int = static()
    min_ratio: Any = None  # of the default grid
    places: Any = None  # where each of the user's λ values is among `values`
    starts: Starts | None = None  # in the order of `values`
    max_features: Any = None
    is_single: bool = static(default=False)  # one fit, without a λ axis
    is_one_step: bool = static(default=False)  # expand the loss about `starts`, which is the MLE
    batch_size: int | None = static(default=None)

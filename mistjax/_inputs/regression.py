"""The checked arguments of a fit: the regression, and the λ values at which to fit it."""

from typing import Any, Self

import numpy as np

from mistjax._designs.columns import Matrix
from mistjax._designs.penalty_matrix import PenaltyMatrix
from mistjax._designs.sparse import Sparse
from mistjax._families.base import Family
from mistjax._inputs.checks import Checks
from mistjax._jax.arrays import Values, xp
from mistjax._jax.pytree import PyTree, static
from mistjax._labels import Classes, Encoding
from mistjax._mist import MIST
from mistjax._penalties.functions import Lasso, Penalty
from mistjax._traits import Trait, Traits

DEFAULT_TOL = -1.0  # stands for `tol=None`
DEFAULT_MAX_ITER = 100_000
Response = Any  # an array, or a tree of them in a form that only its family knows


class Options(PyTree):
    """All that defines the objective, beside the data, the family and λ."""

    penalty: Penalty
    # One for each feature, or for each row of `matrix`:
    penalty_weights: Values  # ω
    ridge: Values  # ε
    leader: Values | None  # the first feature of its group
    lower: Values | None
    upper: Values | None
    l1_ratio: Values  # multiplies ω; 1 unless it was given
    within: Values | None  # None without a penalty on single features within groups
    fit_intercept: bool = static()
    standardize: bool = static()
    rescale: bool = static()
    matrix: PenaltyMatrix | None = None
    label: Values | None = None  # of each feature's group, where those are integers

    @property
    def traits(self) -> Traits:
        """Of the penalty, and of what it acts on."""
        return self.penalty._traits.union([Trait.PENALTY_MATRIX] * (self.matrix is not None))

    def with_ridge(self, ridge: Values) -> Self:
        """One number spares the features that are not penalized."""
        return self._replace(
            ridge=ridge if ridge.ndim else xp.where(self.penalty_weights > 0, ridge, 0)
        )

    def with_l1_ratio(self, l1_ratio: Values) -> Self:
        return self.with_ridge((1 - l1_ratio) / 2)._replace(l1_ratio=l1_ratio)


class Regression(PyTree):
    """Its arrays are NumPy's unless the caller's were traced, or on another device."""

    X: Matrix
    y: Response  # in the user's units; for classes, a column for each
    weights: Values
    offset: Values | None  # (rows, 1 or classes)
    family: Family
    options: Options
    solver: MIST | None
    tol: Values
    max_iter: Values
    valid: Values  # False if a check on traced values has failed
    classes: Classes
    feature_names: tuple[str, ...] | None = static()
    encoding: Encoding | None = static(default=None)
    group_labels: tuple[Any, ...] | None = static(default=None)  # others, in order of appearance
    missing: str | None = static(default=None)
    gaps: Any = None  # the entries of X that have been filled
    had: Any = None  # whether there are uneven sample weights, and whether there is an offset
    # Once `_running` has loaded it:
    origin: Any = None  # a typical row of X, or zeros
    y_origin: Values | None = None
    response: Response = None  # y − y_origin, as the family encodes it
    n_padded: int | None = static(default=None)  # the rows of `response`; the last one repeats
    # Once a host X has been made ready for compiled code:
    is_shifted: bool = static(default=False)  # `X` is X − origin, in `dtype`
    is_narrowed: bool = static(default=False)  # it had more digits than float32 until then

    @property
    def labels(self) -> dict[str, Any]:
        """What a result keeps of the input, and no solver reads. The keys are its fields."""
        names = {"feature_names": self.feature_names, "_encoding": self.encoding}
        group_labels = None if self.options.leader is None else self.group_labels
        return names | {"_missing": self.missing, "_group_labels": group_labels}

    @property
    def n_rows(self) -> int:
        return len(self.weights)

    @property
    def n_features(self) -> int:
        matrix = self.options.matrix
        return len(self.options.ridge) if matrix is None else matrix.n_features

    @property
    def n_classes(self) -> int:
        y = self.response if self.y is None else self.y
        return y.shape[1] if self.family.has_columns else 1

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    @property
    def coef_shape(self) -> tuple[int, ...]:
        return (self.n_features, self.n_classes) if self.family.has_columns else (self.n_features,)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.X, Sparse)

    @property
    def is_grouped(self) -> bool:
        return self.options.leader is not None or self.family.selects_rows

    @property
    def is_centered(self) -> bool:
        """Whether an intercept or the family absorbs a shift of the columns."""
        return self.options.fit_intercept or not self.family._is_rowwise

    @property
    def traits(self) -> Traits:
        options = self.options
        has = {
            Trait.SPARSE: self.is_sparse,
            Trait.GROUPS: self.is_grouped,
            Trait.BOUNDS: options.lower is not None,
            Trait.RESCALE: options.rescale,
        }
        return self.family._traits.union(options.traits, filter(has.get, has))

    def checked(self, checks: Checks) -> Self:
        return self._replace(valid=checks.valid & self.valid)

    def as_lasso(self, **changes: Any) -> Self:
        """Without ridge, groups and rescaling; and without a penalty matrix and its bounds."""
        options = self.options.with_l1_ratio(np.ones((), self.dtype))
        if options.matrix is not None:
            options = options._replace(matrix=None, lower=None, upper=None)
        plain = options._replace(penalty=Lasso(), rescale=False)
        plain = plain._replace(leader=None, label=None, within=None)
        no_ridge = np.zeros(self.n_features, self.dtype)
        return self._replace(options=plain._replace(ridge=no_ridge, **changes))

    def with_options(self, **changes: Any) -> Self:
        return self._replace(options=self.options._replace(**changes))

    def unlabelled(self) -> Self:
        names = "feature_names", "encoding", "group_labels", "missing", "gaps"
        return self._replace(**dict.fromkeys(names))


class Starts(PyTree):
    """Coefficients in the user's units: η = (x − origin)·slopes + level."""

    slopes: Values  # (1 or λ, features, classes)
    level: Values  # (1 or λ, classes); NaN where the intercept is left open


class Lams(PyTree):
    """Which λ values to fit, and where to start and stop."""

    values: Values | None  # largest first; None for the default grid
    count: int = static()
    min_ratio: Values | None = None  # of the default grid
    places: Values | None = None  # where each of the user's λ values is among `values`
    starts: Starts | None = None  # in the order of `values`
    max_features: Values | None = None
    is_single: bool = static(default=False)  # one fit, without a λ axis
    is_one_step: bool = static(default=False)  # expand the loss about `starts`, which is the MLE
    batch_size: int | None = static(default=None)

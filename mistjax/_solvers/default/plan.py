"""The default solver's choice of method, made from shapes alone."""

from typing import NamedTuple

from mistjax._jax.pytree import PyTree, static
from mistjax._solvers.default.all_features import AllFeatures
from mistjax._solvers.default.curvature import Curvature
from mistjax._solvers.default.stored import StoredCurvature
from mistjax._solvers.default.working_set import WorkingSet
from mistjax._solvers.shared.lanes import LANES, Method
from mistjax._solvers.shared.problem import Point, Problem

_LARGEST_MATRIX = 2000  # the order of a stored curvature; twice that if it is built only once
_CHEAP_MATRIX = 5e7  # multiplications for which a matrix costs less than choosing a subset
_SHALLOW_SET = 250  # features in the working set of a fit that need not reach a small λ


class Shape(NamedTuple):
    """What a plan depends on."""

    n_rows: int
    n_features: int  # with the intercept
    n_classes: int
    n_entries: int | None  # of a sparse X
    is_deep: bool  # a small λ is fitted, with no limit on the features
    is_quadratic: bool
    is_rowwise: bool
    exceeds_rows: bool  # with ridge or groups, more features than rows can be in the model
    is_dense_model: bool  # as with ridge alone, all are


class Plan(PyTree):
    """Which features the MM steps work on, and how their curvature is kept."""

    capacity: int | None = static()  # of the working set; None for all features
    is_stored: bool = static()
    n_lanes: int = static()
    is_rescaled: bool = static(default=False)

    @classmethod
    def choose(cls, shape: Shape) -> "Plan":
        n, p = shape.n_rows, shape.n_features
        per_feature = 1 if shape.is_quadratic else shape.n_classes
        if _suits_one_matrix(shape, p * per_feature):
            # More lanes where a step is mostly a product, with all of X or a large Gram matrix.
            is_shared = shape.n_classes == 1 and (p > 256 or not shape.is_quadratic)
            return cls(None, True, 2 * LANES if is_shared else LANES)
        # A lasso has at most n nonzeros in each class, and the lanes' supports differ.
        needed = 32 + (4 * n if shape.exceeds_rows else 5 * n // 4 * min(shape.n_classes, 2))
        # The columns are copied, and must stay small beside X itself.
        affordable = max(
            2**22 // n, p // 4 if shape.n_entries is None else 4 * shape.n_entries // n
        )
        capacity = min(p, needed, affordable, _LARGEST_MATRIX if shape.is_deep else _SHALLOW_SET)
        if shape.is_dense_model or capacity < 32:
            return cls(None, False, LANES)
        # Beyond this order, two products with the columns cost less than one with the matrix.
        is_stored = capacity * per_feature <= min(max(2 * n, 400), _LARGEST_MATRIX)
        return cls(capacity, is_stored, LANES)

    def method(self, problem: Problem, start: Point) -> Method:
        if self.capacity is not None:
            return WorkingSet(self.capacity, self.is_stored, self.is_rescaled)
        if not self.is_stored:
            return AllFeatures(Curvature(), None, self.is_rescaled)
        curvature = StoredCurvature.of(problem, start.coef.shape[1], self.n_lanes, is_subset=False)
        return AllFeatures(
            curvature, start if problem.loss.is_quadratic else None, self.is_rescaled
        )


def _suits_one_matrix(shape: Shape, order: int) -> bool:
    """A matrix on every feature pays when it is small, or when most features will enter."""
    n, p = shape.n_rows, shape.n_features
    if shape.n_entries is not None:  # it is built from the pairs of entries in each row
        is_cheap = p <= _LARGEST_MATRIX and shape.n_entries <= 200 * n
        return is_cheap and shape.is_rowwise and order == p and (p <= 1100 or shape.is_dense_model)
    if shape.is_dense_model:
        return order <= _LARGEST_MATRIX and p <= 2 * n
    most = _LARGEST_MATRIX * (1 + shape.is_quadratic) if shape.is_deep else _SHALLOW_SET
    return (order <= most or n * order**2 <= _CHEAP_MATRIX) and p <= max(n, 128)

"""The default solver's choice of method, made from shapes alone."""

from typing import NamedTuple

from mistjax._jax.pytree import PyTree, static
from mistjax._problem.problem import Point, Problem
from mistjax._solvers.portable.all_features import AllFeatures
from mistjax._solvers.portable.curvature import Curvature
from mistjax._solvers.portable.stored import StoredCurvature
from mistjax._solvers.portable.working_set import WorkingSet
from mistjax._solvers.shared.lanes import LANES, Method

_LARGEST_MATRIX = 2000  # the order of a stored curvature; twice that if it is built only once
_CHEAP_MATRIX = 5e7  # multiplications for which a matrix costs less than choosing a subset
_SHALLOW_SET = 250  # features in the working set of a fit that need not reach a small λ
_SMALLEST_SET = 32  # and the spare places in any
# A lasso has at most n nonzeros in each class, and the lanes' supports differ. Ridge and groups
# bring more. These are features for each row.
_SET_PER_ROW, _SET_PER_ROW_IF_DENSE = 1.25, 4
# A set's columns are copied, and may have so many entries, or X's over this ratio.
_COPIED, _COPY_RATIO = 2**22, 4
# Orders up to which a matrix beats the columns of a set, and of all X, however few the rows are.
_SMALL_MATRIX, _TINY_MATRIX = 400, 128
_BUSY_MATRIX = 256  # from this order a step is mostly a product, which more lanes can share
_SPARSE_MATRIX, _SPARSE_ROW = 1100, 200  # its order, and the entries of a row, whose pairs build it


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
            is_shared = shape.n_classes == 1 and (p > _BUSY_MATRIX or not shape.is_quadratic)
            return cls(None, True, 4 * LANES if is_shared else LANES)
        per_row = _SET_PER_ROW_IF_DENSE if shape.exceeds_rows else _SET_PER_ROW
        n_supports = 1 if shape.exceeds_rows else min(shape.n_classes, 2)
        needed = _SMALLEST_SET + int(per_row * n) * n_supports
        share = p // _COPY_RATIO if shape.n_entries is None else _COPY_RATIO * shape.n_entries // n
        affordable = max(_COPIED // n, share)
        capacity = min(p, needed, affordable, _LARGEST_MATRIX if shape.is_deep else _SHALLOW_SET)
        if shape.is_dense_model or capacity < _SMALLEST_SET:
            return cls(None, False, LANES)
        # Beyond this order, two products with the columns cost less than one with the matrix.
        is_stored = capacity * per_feature <= min(max(2 * n, _SMALL_MATRIX), _LARGEST_MATRIX)
        return cls(capacity, is_stored, LANES)

    def method(self, problem: Problem, start: Point) -> Method:
        if self.capacity is not None:
            return WorkingSet(self.capacity, self.is_stored, self.is_rescaled)
        if not self.is_stored:
            return AllFeatures(Curvature(), None, self.is_rescaled)
        curvature = StoredCurvature.of(problem, start.coef.shape[1], self.n_lanes, is_subset=False)
        origin = start if problem.loss.is_quadratic else None
        return AllFeatures(curvature, origin, self.is_rescaled)


def _suits_one_matrix(shape: Shape, order: int) -> bool:
    """A matrix on every feature pays when it is small, or when most features will enter."""
    n, p = shape.n_rows, shape.n_features
    if shape.n_entries is not None:
        is_cheap = p <= _LARGEST_MATRIX and shape.n_entries <= _SPARSE_ROW * n
        is_worthwhile = p <= _SPARSE_MATRIX or shape.is_dense_model
        return is_cheap and shape.is_rowwise and order == p and is_worthwhile
    if shape.is_dense_model:
        return order <= _LARGEST_MATRIX and p <= 2 * n
    most = _LARGEST_MATRIX * (1 + shape.is_quadratic) if shape.is_deep else _SHALLOW_SET
    return (order <= most or n * order**2 <= _CHEAP_MATRIX) and p <= max(n, _TINY_MATRIX)

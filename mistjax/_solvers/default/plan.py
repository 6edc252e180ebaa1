"""The default solver's choice of method, made from shapes alone."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from mistjax._designs.dense import Dense
from mistjax._designs.sparse import Sparse
from mistjax._designs.tiles import Tiles
from mistjax._jax.pytree import PyTree, static
from mistjax._solvers.default.all_features import AllFeatures
from mistjax._solvers.default.curvature import Curvature
from mistjax._solvers.default.stored import StoredCurvature
from mistjax._solvers.default.subset import Subset
from mistjax._solvers.default.working_set import WorkingSet
from mistjax._solvers.shared.lanes import Method
from mistjax._solvers.shared.problem import Point, Problem

LANES = 8  # a vector register of float64, and a short enough stretch to warm-start well
# Orders of stored curvature. Powers of 2 would be slow, since their rows collide in the cache.
_FIRST_MATRIX, _LARGEST_MATRIX = 1920, 3840
_SPARSE_MATRIX = 960  # a sparse working set's matrix is built whole, so it starts smaller
# For working sets up to each capacity, the shares of it for which the inner loop is compiled.
_SHARES = ((128, [1.0]), (400, [0.4, 1]), (1000, [0.25, 0.65, 1]), (math.inf, [0.2, 0.45, 0.7, 1]))
_CHEAP_MATRIX = 5e7  # multiplications for which a matrix costs less than choosing a subset


class Shape(NamedTuple):
    """What a plan depends on. Rows and features are the padded ones, whether or not X is padded."""

    n_rows: int
    n_features: int
    n_classes: int
    n_entries: int | None  # of a sparse X
    is_path: bool
    is_deep: bool  # a path that runs to a small λ, with no limit on its features
    is_quadratic: bool
    is_rowwise: bool
    exceeds_rows: bool  # with ridge or groups, more features than rows can be in the model
    is_dense_model: bool  # as with ridge alone, all are


class Plan(PyTree):
    """Which features the MM steps work on, and how their curvature is kept."""

    capacity: int | None = static()  # of the working set; None for all features
    is_stored: bool = static()
    n_lanes: int = static()
    width: int = static(default=8)  # of a tile
    is_rescaled: bool = static(default=False)

    @classmethod
    def choose(cls, shape: Shape) -> "Plan":
        n, p = shape.n_rows, shape.n_features
        per_feature = 1 if shape.is_quadratic else shape.n_classes
        order, n_lanes = p * per_feature, LANES if shape.is_path else 1
        if _suits_all_features(shape, order):
            # More lanes where a step is mostly a product, with all of X or a large Gram matrix.
            is_shared = (
                shape.is_path and shape.n_classes == 1 and (p > 256 or not shape.is_quadratic)
            )
            return cls(None, True, 2 * n_lanes if is_shared else n_lanes)
        if shape.is_dense_model or 16 * per_feature > _FIRST_MATRIX:
            return cls(None, False, n_lanes)
        # A lasso has at most n nonzeros in each class, and newcomers need a little more room.
        needed = 4 * n if shape.exceeds_rows else 5 * n // 4 * min(shape.n_classes, 2)
        if shape.n_entries is not None:
            # A matrix is the cheaper only if the columns have many entries.
            is_filled = shape.n_entries >= p * min(needed, _SPARSE_MATRIX) // 10
            if not (is_filled and shape.is_rowwise and per_feature == 1):
                return cls._implicit(shape, n_lanes)
        # Dense columns are copied, and must stay small beside X itself.
        affordable = max(p // 4, 2**22 // n) if shape.n_entries is None else _SPARSE_MATRIX
        capacity = min(p, _FIRST_MATRIX // per_feature, max(64, min(needed, affordable)))
        width = max(8, (64 if capacity > 384 and shape.is_rowwise else 32) // per_feature)
        return cls(_round_up(capacity, width), True, n_lanes, width)

    @classmethod
    def _implicit(cls, shape: Shape, n_lanes: int) -> "Plan":
        capacity = _round_up(max(64, 4 * shape.n_rows if shape.exceeds_rows else shape.n_rows), 8)
        # Choosing and copying a sparse set costs several products, so it must leave out a lot.
        is_selective = shape.n_entries is not None and shape.n_features > 4 * capacity
        return cls(capacity if is_selective else None, False, n_lanes)

    def grown(self, shape: Shape, at_once: bool = False) -> "Plan | None":
        """The plan to go on with when the working set is full, or `at_once` one that never is."""
        if self.capacity is None or self.capacity >= shape.n_features:
            return None
        per_feature = 1 if shape.is_quadratic else shape.n_classes
        # Each plan compiles, so a small set grows by more.
        most_features = max(2 * self.capacity, _FIRST_MATRIX // per_feature)
        capacity = _round_up(min(4 * self.capacity, shape.n_features, most_features), self.width)
        order = capacity * per_feature
        # Beyond this, products with X cost less than one with the matrix.
        most = 2 * shape.n_rows * shape.n_features * shape.n_classes
        if shape.n_entries is not None:
            most = 10 * capacity * shape.n_entries // shape.n_features
        larger = self._implicit(shape, self.n_lanes)
        if at_once or not self.is_stored:
            larger = Plan(None, False, self.n_lanes)
        elif order <= _LARGEST_MATRIX and order**2 <= most:
            larger = self._replace(capacity=capacity)
        return larger._replace(is_rescaled=self.is_rescaled)

    def method(self, problem: Problem, start: Point) -> Method:
        loss, design, lanes = (
            problem.data_loss,
            problem.design,
            jnp.repeat(start.coef, self.n_lanes, -1),
        )
        (n, p), is_dense = design.shape, isinstance(design.raw, Dense)
        if self.capacity is None and self.is_stored and loss.is_quadratic:
            gram = design.gram(loss.likelihood.weights)
            return AllFeatures(
                StoredCurvature.of_gram(problem, gram), start, None, self.is_rescaled
            )
        chunked = (
            design.raw.in_chunks()
            if isinstance(design.raw, Sparse) and not self.is_stored
            else None
        )
        curvature = Curvature()
        if self.is_stored:
            width = self.width if self.capacity and is_dense else 0
            curvature = StoredCurvature.empty(
                problem, lanes, self._sizes() or (p,), width, self.capacity is not None
            )
        if self.capacity is None:
            return AllFeatures(curvature, None, chunked, self.is_rescaled)
        columns = Tiles.empty(n, self.capacity, self.width, lanes.dtype) if is_dense else None
        subset = Subset.empty(p, self.capacity, self.width)
        return WorkingSet(subset, columns, chunked, curvature, jnp.bool_(False), self.is_rescaled)

    def _sizes(self) -> tuple[int, ...]:
        """Each size adds to the compile time, and the inner loop's cost grows with its square."""
        if self.capacity is None:
            return ()
        shares = next(shares for most, shares in _SHARES if self.capacity <= most)
        return tuple(
            sorted({_round_up(int(share * self.capacity), self.width) for share in shares})
        )


def _suits_all_features(shape: Shape, order: int) -> bool:
    """A matrix on every feature pays when it is small, or when many λ share its cost."""
    n, p = shape.n_rows, shape.n_features
    if shape.n_entries is not None:
        n_pairs = shape.n_entries**2 / n
        has_matrix = shape.is_rowwise and order == p
        return (
            has_matrix
            and p <= (_FIRST_MATRIX if shape.is_dense_model else 1100)
            and n_pairs <= 200 * shape.n_entries
        )
    if shape.is_dense_model:
        return order <= _FIRST_MATRIX and p <= 2 * n
    most = 1280 if shape.is_path else 128
    if shape.is_deep and shape.is_quadratic:  # most features will enter, and it is built only once
        most = _LARGEST_MATRIX
    is_cheap = order <= most or n * order**2 <= _CHEAP_MATRIX
    return is_cheap and p <= max(n, 128) and (shape.is_rowwise or n * p <= 2**23)


def _round_up(size: int, multiple: int) -> int:
    return max(1, -(-size // multiple)) * multiple

"""The default solver's choice of method, made from shapes alone."""

from mistjax._designs.sparse import Sparse
from mistjax._jax.pytree import PyTree, static
from mistjax._solvers.curvature import ExactCurvature, Extent, FixedCurvature, SharedCurvature
from mistjax._solvers.descent import AllFeatures
from mistjax._solvers.hessian import MATRIX_DTYPE
from mistjax._solvers.lanes import Method
from mistjax._solvers.problem import Point, Problem, QuadraticLoss
from mistjax._solvers.working_set import WorkingSet

_LARGEST_MATRIX = 2048  # the order of the largest curvature matrix that is stored
_CHEAP_MATRIX = 5e7  # multiplications for which a matrix costs less than choosing a subset
_SHARES = (0.2, 0.4, 0.7, 1.0)  # of the capacity, for which the inner loop is compiled
LANES = 8  # a vector register of float32, and a short enough stretch to warm-start well


class Plan(PyTree):
    """Which features the MM steps work on, and how their curvature is kept."""

    kind: str = static()  # "gram", "all", "subset" or "implicit"
    capacity: int = static()
    width: int = static()  # of a tile
    can_outgrow: bool = static(default=True)  # whether a subset's last resort is compiled

    @classmethod
    def choose(cls, problem: Problem, n_classes: int, n_lams: int) -> "Plan":
        loss, (n, p) = problem.data_loss, problem.design.shape
        order, most = p * n_classes, _LARGEST_MATRIX // n_classes
        is_sparse = isinstance(problem.design.raw, Sparse)
        if is_sparse and p > 256:
            return cls("subset", _round_up(min(p // 2, max(64, n)), 8), 8)
        if is_sparse or most < 16:
            return cls("implicit", p, 1)
        # A matrix on every feature pays when it is small, or when many λ share its cost.
        is_cheap = order <= 128 or n * order**2 <= _CHEAP_MATRIX or order <= 12 * n_lams
        if is_cheap and p <= min(most, max(2 * n, 64)) and loss.likelihood.is_rowwise:
            return cls("gram" if loss.is_quadratic else "all", p, 1)
        # A lasso has at most n nonzeros, and newcomers need a little more room. Groups can pass n.
        needed = 5 * n // 4 if problem.regularizer.groups is None else 3 * n
        affordable = max(p // 4, 2**22 // n)  # in memory, beside X itself
        capacity = min(p, most, max(64, min(needed, affordable)))
        width = max(8, (32 if capacity <= 384 else 64) // n_classes)
        return cls("subset", _round_up(capacity, width), width)

    @property
    def n_lanes(self) -> int:
        """More where a step is mostly a product, with all of X or a large Gram matrix."""
        is_shared = self.kind == "all" or (self.kind == "gram" and self.capacity > 256)
        return 2 * LANES if is_shared else LANES

    def prepare(
        self, problem: Problem, start: Point, n_lanes: int
    ) -> tuple[Problem, Point, Method]:
        if self.kind == "implicit":
            return problem, start, AllFeatures(ExactCurvature())
        if self.kind == "subset":
            method = WorkingSet.empty(
                problem, start.coef, self._sizes(n_lanes), self.width, self.can_outgrow
            )
            return problem, start, method
        start = start._replace(row_gradient=start.row_gradient if self.kind == "all" else None)
        if self.kind == "gram":
            gram = problem.design.gram(problem.data_loss.likelihood.weights, start.coef.dtype)
            fixed = FixedCurvature(gram.astype(MATRIX_DTYPE), Extent((self.capacity,)))
            return problem._replace(loss=QuadraticLoss(gram, start)), start, AllFeatures(fixed)
        curvature = SharedCurvature.unbuilt(Extent((self.capacity,)), 1, n_lanes, start.coef.dtype)
        return problem, start, AllFeatures(curvature)

    def _sizes(self, n_lanes: int) -> tuple[int, ...]:
        """Each size adds to the compile time, and the inner loop's cost grows with its square."""
        shares = _SHARES if n_lanes > 1 and self.capacity > 128 else _SHARES[1::2]
        sizes = {_round_up(int(share * self.capacity), self.width) for share in shares}
        return tuple(sorted(sizes))


def _round_up(size: int, multiple: int) -> int:
    return max(1, -(-size // multiple)) * multiple

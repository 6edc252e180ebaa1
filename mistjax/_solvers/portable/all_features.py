"""MM steps on every feature."""

from mistjax._jax.pytree import static
from mistjax._problem.problem import Point, Problem, QuadraticLoss
from mistjax._solvers.portable.curvature import Curvature
from mistjax._solvers.portable.mm import mm_step
from mistjax._solvers.portable.rescaled import rescaled_loop
from mistjax._solvers.portable.stored import StoredCurvature
from mistjax._solvers.shared.lanes import Lanes, Method


class AllFeatures(Method):
    """One MM step in each round, after which finished lanes make way for new ones."""

    curvature: Curvature
    origin: Point | None  # for least squares on a Gram matrix, where the loss is known
    is_rescaled: bool = static()

    @property
    def has_one_objective(self) -> bool:
        return not self.is_rescaled

    def improve(self, problem: Problem, lanes: Lanes) -> tuple[Method, Lanes]:
        if self.origin is not None:
            assert isinstance(self.curvature, StoredCurvature)
            problem = problem._replace(loss=QuadraticLoss(self.curvature.matrix, self.origin))
        if self.is_rescaled:
            curvature, lanes = rescaled_loop(problem, self.curvature, lanes)
        else:
            curvature, lanes = mm_step(problem, self.curvature, lanes.measured(problem))
        return self._replace(curvature=curvature), lanes

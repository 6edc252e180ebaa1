"""The drivers for a penalty matrix: of a regression, and of `minimize`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mistjax._designs.sparse import Sparse
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax import xla
from mistjax._jax.host import is_outermost
from mistjax._jax.numerics import lane_max
from mistjax._jax.programs import compiled
from mistjax._jax.pytree import PyTree
from mistjax._problem.grid import lam_values, log_grid
from mistjax._problem.problem import Problem
from mistjax._problem.regularizer import Regularizer
from mistjax._problem.solution import Path, Scaling, Solution
from mistjax._problem.standardize import NullModel, calibrate
from mistjax._running import blas
from mistjax._running.progress import NO_PROGRESS, Progress
from mistjax._running.turns import in_turns
from mistjax._solvers.structured.bracket import Bracket
from mistjax._solvers.structured.stages import Stages
from mistjax._solvers.structured.system import measured

_STRICTEST = 100  # the most by which a short row may tighten the stop
_FEW_ENTRIES = 2**11  # of sparse matrices, up to which quick compiling is worth its slower products


class DefaultGrid(PyTree):
    """Of a regression, which comes without its data; or of `minimize`."""

    lams: Lams
    regression: Regression | None = None
    curvature: Array | None = None

    def __call__(self, problem: Problem, lam_max: Array) -> Array:
        if self.regression is None or self.curvature is None:
            return log_grid(lam_max, self.lams.min_ratio, self.lams.count)
        norms = problem.composed.norms.ravel()
        return lam_values(self.regression, self.lams, lam_max, self.curvature, norms)


def calibrated(problem: Problem, zero: NullModel, coef: Array) -> Problem:
    """Residuals are measured by the gradient at `zero`, and curvature is measured at `coef`."""
    problem = measured(problem, coef)
    regularizer = problem.composed
    plain = problem._replace(regularizer=Regularizer(regularizer.held, None, None))
    stopping, norms = calibrate(plain, zero)[0], regularizer.norms
    # λ is a force on a row only where it makes a kink.
    norms = jnp.where(regularizer.of_rows.penalized & ~regularizer.of_rows.has_only_ridge, norms, 0)
    longest = lane_max(norms)[0]
    shortest = jnp.where(norms > 0, norms, longest).min()
    per_lam = jnp.maximum(shortest, longest / _STRICTEST) / stopping.scale
    per_lam = jnp.where((longest > 0) & regularizer.heeds_lam, per_lam, jnp.inf)
    return problem._replace(stopping=stopping._replace(kkt_per_lam=per_lam))


@blas.one_thread()
def follow(
    stages: Stages,
    problem: Problem,
    path: Path,
    grid: DefaultGrid | None,
    progress: Progress = NO_PROGRESS,
) -> tuple[Array, Solution, Bracket]:
    """To the path's end. A plain call takes turns, so that Ctrl-C can stop it."""
    arrays = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Sparse))
    is_small = sum(x.size for x in arrays if isinstance(x, Sparse)) <= _FEW_ENTRIES

    def advance(stages: Stages, problem: Problem, path: Path, most_rounds: Any) -> Stages:
        return (_advance_small if is_small else _advance)(stages, problem, path, grid, most_rounds)

    # Several processes would time their turns differently, and wait for each other.
    if is_outermost() and jax.process_count() == 1:
        stages = in_turns(advance, stages, problem, path, 1, progress)
        solution = jax.tree.map(np.asarray, stages.window.solution)
    else:
        stages = advance(*lax.stop_gradient((stages, problem, path)), np.int32(2**30))
        solution = stages.window.solution
    return stages.lams, jax.tree.map(lambda x: x[: len(path.lams)], solution), stages.bracket


def of_regression(
    regression: Regression,
    lams: Lams,
    opened: tuple[Problem, NullModel, Scaling],
    starts: Any,
    progress: Progress,
) -> tuple[Array, Solution, Bracket]:
    """`follow`, from the model that has the intercept alone."""
    (problem, guess, scaling), grid = opened, None
    values: Any = lams.values
    if values is None:
        values = np.ones(lams.count, regression.dtype)
        bare = regression._replace(X=None, response=None, offset=None)
        grid = DefaultGrid(lams._replace(starts=None), bare, scaling.curvature)
    limit: Any = lams.max_features
    path = Path(values, starts, limit)
    return follow(
        _open(problem, guess.point, guess.final_status, path), problem, path, grid, progress
    )


_open, _advance = compiled(Stages.open), compiled(Stages.advance)
_advance_small = compiled(Stages.advance, **xla.QUICK_TO_COMPILE)

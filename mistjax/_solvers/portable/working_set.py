"""Solve on the few features that matter, then check all the others with one product."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond
from mistjax._jax.numerics import lane_max
from mistjax._jax.pytree import select, static
from mistjax._problem.problem import Problem
from mistjax._solvers.portable.all_features import AllFeatures
from mistjax._solvers.portable.curvature import Curvature
from mistjax._solvers.portable.mm import mm_loop
from mistjax._solvers.portable.rescaled import rescaled_loop
from mistjax._solvers.portable.stored import StoredCurvature
from mistjax._solvers.shared.lanes import Lanes, Method
from mistjax._status import CONVERGED, MAX_ITER, RUNNING, STALLED


class WorkingSet(Method):
    """Each round gathers the features in use, and the worst violators.

    While more are in use than it holds, a round is one step on all features instead.
    """

    capacity: int = static()
    is_stored: bool = static()
    is_rescaled: bool = static()

    @property
    def has_one_objective(self) -> bool:
        return not self.is_rescaled

    def improve(self, problem: Problem, lanes: Lanes) -> tuple[Method, Lanes]:
        regularizer, point = problem.regularizer, lanes.point
        ratio = regularizer.entry_ratio(point.coef, point.gradient, lanes.lam)
        ratio = jnp.where(lanes.running & ~regularizer.held, ratio, 0)
        ratio = jnp.where(regularizer.size(point.coef) > 0, jnp.inf, ratio)
        ratio = ratio.max(axis=(1, 2)).astype(jnp.float32)
        features = lax.top_k(ratio, self.capacity)[1]
        if self.capacity == len(ratio):
            return self, self._solved_on(features, problem, lanes)

        # The strongest newcomer must fit in, with all of its group.
        is_in_use = jnp.isinf(ratio)
        n_wanted = (ratio >= jnp.where(is_in_use, 1, ratio).max()).sum()
        overflows = n_wanted > self.capacity
        on_all = AllFeatures(Curvature(), None, self.is_rescaled).improve
        solve_inside = functools.partial(self._solved_on, features, problem, lanes)
        inside = cond(batch_any(~overflows), solve_inside, lambda: lanes)
        beyond = cond(batch_any(overflows), lambda: on_all(problem, lanes)[1], lambda: lanes)
        return self, select(overflows, beyond, inside)

    def _solved_on(self, features: Array, problem: Problem, lanes: Lanes) -> Lanes:
        point, small = lanes.point, problem.take(features)
        small = small._replace(loss=small.loss._replace(keeps_rows=True))
        curvature, (_, n_classes, n_lanes) = Curvature(), point.coef.shape
        if self.is_stored:
            curvature = StoredCurvature.of(small, n_classes, n_lanes, is_subset=True)
        solve = rescaled_loop if self.is_rescaled else mm_loop
        start = small.loss.evaluate(point.coef[features])
        _, solved = solve(small, curvature, lanes._replace(point=start))

        part = solved.point
        assert part.row_gradient is not None
        point = part._replace(
            coef=point.coef.at[features].set(part.coef, unique_indices=True),
            gradient=problem.design.rmatvec(part.row_gradient),
            row_gradient=None,
        )
        is_outside = jnp.ones((len(point.coef), 1, 1), bool).at[features].set(False)
        return _checked(problem, solved._replace(point=point), is_outside, lanes.running)


def _checked(problem: Problem, lanes: Lanes, is_outside: Array, was_running: Array) -> Lanes:
    """The status on the subset stands only if no feature outside it is worse off."""
    stopping, point = problem.stopping, lanes.point
    residual = problem.residual(point, lanes.lam)
    outside = lane_max(jnp.where(is_outside, residual, 0)) / stopping.scale
    # By default even a slight violation counts, since a collinear feature could move far on it.
    allowed = jnp.where(stopping.is_default, jnp.maximum(lanes.kkt, stopping.floor), stopping.tol)
    allowed = jnp.where(lanes.status == STALLED, 2 * lanes.kkt, allowed)
    has_ended_well = (lanes.status == CONVERGED) | (lanes.status == STALLED)
    is_reopened = was_running & has_ended_well & (outside > allowed)
    # A round counts as a step, so that no sequence of them is endless.
    n_iter = lanes.n_iter + (is_reopened & (lanes.n_iter < stopping.max_iter))
    reopened = jnp.where(lanes.n_iter < stopping.max_iter, RUNNING, MAX_ITER)
    return lanes._replace(
        kkt=jnp.maximum(lanes.kkt, outside),
        status=jnp.where(is_reopened, reopened, lanes.status),
        n_iter=n_iter,
        best_kkt=jnp.full_like(lanes.kkt, jnp.inf),
        idle=jnp.zeros_like(lanes.idle),
    )

"""Solve on the few features that matter, then check all the others with one product."""

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.standardized import Standardized
from mistjax._designs.tiles import Tiles
from mistjax._jax.batching import batch_any, batch_max
from mistjax._jax.pytree import PyTree, static
from mistjax._solvers.curvature import Curvature, ExactCurvature, FixedCurvature, SharedCurvature
from mistjax._solvers.descent import descend
from mistjax._solvers.hessian import build_hessian
from mistjax._solvers.lanes import OUTGROWN, RUNNING, Lanes, Method, certify, code
from mistjax._solvers.problem import DataLoss, Problem
from mistjax._status import Status

_GROWTH = 0.35  # newcomers are capped at this share of the features in use,
_FEWEST_NEW = 20  # or at this many if that is more
_NEAR_ENTRY = 0.9  # a newcomer's gradient is at least this share of its threshold


class Subset(PyTree):
    """The highest-ranked features, in a buffer of fixed capacity."""

    features: Array
    count: Array  # the slots in use, a multiple of `width`
    width: int = static()
    n_features: int = static()

    @classmethod
    def top(cls, score: Array, capacity: int, width: int) -> "Subset":
        padded = jnp.pad(score, (0, max(0, capacity - len(score))), constant_values=-jnp.inf)
        return cls(lax.top_k(padded, capacity)[1], jnp.int32(capacity), width, len(score))

    def first(self, count: Array) -> "Subset":
        return self._replace(count=-(-count // self.width) * self.width)

    @property
    def in_use(self) -> Array:
        return (jnp.arange(len(self.features)) < self.count) & (self.features < self.n_features)

    def restrict(self, problem: Problem) -> Problem:
        loss = problem.loss
        assert isinstance(loss, DataLoss) and isinstance(loss.design, Standardized)  # noqa: PT018
        regularizer = problem.regularizer.take(self.features)
        return problem._replace(
            loss=loss._replace(design=loss.design.take(self.features, self.count, self.width)),
            regularizer=regularizer._replace(held=regularizer.held | ~self.in_use[:, None, None]),
        )

    def gather(self, full: Array) -> Array:
        return jnp.where(self.in_use[:, None, None], full[self.features], 0)

    def scatter(self, full: Array, part: Array) -> Array:
        return full.at[jnp.where(self.in_use, self.features, len(full))].set(part, mode="drop")


class WorkingSet(Method):
    sizes: tuple[int, ...] = static()  # the last is the capacity
    width: int = static()
    can_outgrow: bool = static()

    def improve(self, problem: Problem, lanes: Lanes) -> tuple[Method, Lanes]:
        capacity = self.sizes[-1]
        subset, count = self._choose(problem, lanes)
        branches = [lambda: lanes, lambda: self._solve(problem, lanes, subset.first(count))]
        if capacity < subset.n_features:
            branches.append(lambda: self._outgrow(problem, lanes))
        solved = lax.switch(batch_any(lanes.running) * (1 + (count > capacity)), branches)

        # The verdict on the subset stands only if no feature outside it is worse off.
        checked = certify(problem, solved)
        reopen = (checked.kkt > problem.tol) & (
            (checked.status == code(Status.CONVERGED))
            | ((checked.status == code(Status.STALLED)) & (checked.kkt > 2 * solved.kkt))
        )
        return self, checked._replace(
            status=jnp.where(reopen, RUNNING, checked.status),
            best_kkt=checked.kkt,
            idle=jnp.zeros_like(checked.idle),
        )

    def _choose(self, problem: Problem, lanes: Lanes) -> tuple[Subset, Array]:
        """Every feature in use by a running lane, and the best of those pressing to enter."""
        regularizer, point = problem.regularizer, lanes.point
        tau = regularizer.slope(jnp.zeros_like(regularizer.weight), lanes.lam)
        pressure = regularizer.entry_slope(point.coef, point.gradient) / tau
        pressure = jnp.where((regularizer.size(point.coef) > 0) | (tau == 0), jnp.inf, pressure)
        is_eligible = lanes.running & ~regularizer.held & (pressure > 0)
        score = jnp.where(is_eligible, pressure, 0).max(axis=(1, 2)).astype(jnp.float32)
        subset = Subset.top(score, self.sizes[-1], self.width)

        n_in_use = jnp.isinf(score).sum()
        n_new = jnp.maximum(_FEWEST_NEW, (n_in_use * _GROWTH).astype(n_in_use.dtype))
        last = subset.features[jnp.minimum(n_in_use + n_new, self.sizes[-1]) - 1]
        # A cutoff, and not a count, so that a group's features enter together.
        cutoff = jnp.maximum(score.at[last].get(mode="fill", fill_value=0), _NEAR_ENTRY)
        count = (score >= cutoff).sum()
        # A full buffer with no room for newcomers would never finish.
        count = jnp.where(n_in_use >= self.sizes[-1], subset.n_features, count)
        return subset, batch_max(count.astype(jnp.int32))

    def _solve(self, problem: Problem, lanes: Lanes, subset: Subset) -> Lanes:
        assert isinstance(problem.loss, DataLoss)
        small, point = subset.restrict(problem), lanes.point
        part = point._replace(
            coef=subset.gather(point.coef), gradient=subset.gather(point.gradient)
        )
        lanes = descend(small, self._curvature(small, part.coef), lanes._replace(point=part))

        part = lanes.point
        assert part.row_gradient is not None
        gradient = subset.scatter(problem.loss.design.rmatvec(part.row_gradient), part.gradient)
        coef = subset.scatter(point.coef, part.coef)
        return lanes._replace(point=part._replace(coef=coef, gradient=gradient))

    def _outgrow(self, problem: Problem, lanes: Lanes) -> Lanes:
        """The last resort, when the set is too small: work on every feature."""
        if self.can_outgrow:
            return descend(problem, ExactCurvature(), lanes)
        return lanes._replace(status=jnp.where(lanes.running, OUTGROWN, lanes.status))

    def _curvature(self, problem: Problem, coef: Array) -> Curvature:
        assert isinstance(problem.loss, DataLoss)
        if not isinstance(problem.loss.design, Tiles):
            return ExactCurvature()
        curvature = SharedCurvature.unbuilt(coef.shape, coef.dtype, self.sizes)
        if not problem.loss.is_quadratic:
            return curvature
        matrix = build_hessian(problem.loss, coef[..., :1], curvature.matrix)
        return FixedCurvature(matrix, self.sizes)

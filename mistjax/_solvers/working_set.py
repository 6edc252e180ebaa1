"""Solve on the few features that matter, then check all the others with one product."""

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.dense import Dense
from mistjax._designs.tiles import Tiles
from mistjax._jax.batching import batch_any, batch_max
from mistjax._jax.pytree import static
from mistjax._solvers.curvature import (
    Curvature,
    ExactCurvature,
    Extent,
    FixedCurvature,
    SharedCurvature,
)
from mistjax._solvers.descent import descend
from mistjax._solvers.hessian import MATRIX_DTYPE, build_hessian
from mistjax._solvers.lanes import OUTGROWN, RUNNING, Lanes, Method, certify, code
from mistjax._solvers.problem import Problem
from mistjax._solvers.subset import Subset
from mistjax._status import Status

_GROWTH = 0.35  # newcomers are capped at this share of the features in use,
_FEWEST_NEW = 20  # or at this many if that is more
_NEAR_ENTRY = 0.9  # a newcomer's gradient is at least this share of its threshold


class WorkingSet(Method):
    """A dense set keeps its columns from round to round, and their Gram matrix if that is fixed."""

    subset: Subset
    columns: Tiles | None
    gram: Array | None
    sizes: tuple[int, ...] = static()  # the last is the capacity
    can_outgrow: bool = static()

    @classmethod
    def empty(
        cls, problem: Problem, coef: Array, sizes: tuple[int, ...], width: int, can_outgrow: bool
    ) -> "WorkingSet":
        loss, capacity = problem.data_loss, sizes[-1]
        subset = Subset(jnp.arange(capacity, dtype=jnp.int32), jnp.int32(0), width, len(coef))
        if not isinstance(problem.design.raw, Dense):
            return cls(subset, None, None, sizes, can_outgrow)
        columns = Tiles.empty(loss.design.shape[0], capacity, width, coef.dtype)
        gram = jnp.zeros((capacity, capacity), MATRIX_DTYPE) if loss.is_quadratic else None
        return cls(subset, columns, gram, sizes, can_outgrow)

    def improve(self, problem: Problem, lanes: Lanes) -> tuple[Method, Lanes]:
        capacity = self.sizes[-1]
        ranked, count = self._choose(problem, lanes)
        filled = self._fill(problem, lanes, ranked, jnp.where(count > capacity, 0, count))
        branches = [lambda: lanes, lambda: filled._solve(problem, lanes)]
        if capacity < ranked.n_features:
            branches.append(lambda: self._outgrow(problem, lanes))
        solved = lax.switch(batch_any(lanes.running) * (1 + (count > capacity)), branches)

        # The verdict on the subset stands only if no feature outside it is worse off.
        checked = certify(problem, solved)
        reopen = (checked.kkt > problem.tol) & (
            (checked.status == code(Status.CONVERGED))
            | ((checked.status == code(Status.STALLED)) & (checked.kkt > 2 * solved.kkt))
        )
        return filled, checked._replace(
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
        subset = Subset.top(score, self.sizes[-1], self.subset.width)

        n_in_use = jnp.isinf(score).sum()
        n_new = jnp.maximum(_FEWEST_NEW, (n_in_use * _GROWTH).astype(n_in_use.dtype))
        last = subset.features[jnp.minimum(n_in_use + n_new, self.sizes[-1]) - 1]
        # A cutoff, and not a count, so that a group's features enter together.
        cutoff = jnp.maximum(score.at[last].get(mode="fill", fill_value=0), _NEAR_ENTRY)
        count = (score >= cutoff).sum()
        # A full buffer with no room for newcomers would never finish.
        count = jnp.where(n_in_use >= self.sizes[-1], subset.n_features, count)
        return subset, batch_max(count.astype(jnp.int32))

    def _fill(self, problem: Problem, lanes: Lanes, ranked: Subset, count: Array) -> "WorkingSet":
        if self.columns is None:
            return self._replace(subset=ranked.first(count))
        subset, n_kept = ranked.after(self.subset, count)
        columns, gram = subset.columns(problem, self.columns._replace(n_live=n_kept)), self.gram
        if gram is not None:
            anywhere = jnp.zeros((len(gram), 1, 1), lanes.lam.dtype)
            gram = build_hessian(problem.data_loss._replace(design=columns), anywhere, gram, n_kept)
        return self._replace(subset=subset, columns=columns, gram=gram)

    def _solve(self, problem: Problem, lanes: Lanes) -> Lanes:
        subset, point = self.subset, lanes.point
        small = subset.restrict(problem, self.columns)
        part = point._replace(
            coef=subset.gather(point.coef), gradient=subset.gather(point.gradient)
        )
        lanes = descend(small, self._curvature(part.coef), lanes._replace(point=part))

        part = lanes.point
        assert part.row_gradient is not None
        gradient = subset.scatter(problem.design.rmatvec(part.row_gradient), part.gradient)
        coef = subset.scatter(point.coef, part.coef)
        return lanes._replace(point=part._replace(coef=coef, gradient=gradient))

    def _outgrow(self, problem: Problem, lanes: Lanes) -> Lanes:
        """The last resort, when the set is too small: work on every feature."""
        if self.can_outgrow:
            return descend(problem, ExactCurvature(), lanes)
        return lanes._replace(status=jnp.where(lanes.running, OUTGROWN, lanes.status))

    def _curvature(self, coef: Array) -> Curvature:
        if self.columns is None:
            return ExactCurvature()
        extent = Extent(self.sizes, self.subset.count)
        if self.gram is None:
            return SharedCurvature.unbuilt(extent, coef.shape[1], coef.shape[2], coef.dtype)
        return FixedCurvature(self.gram, extent)

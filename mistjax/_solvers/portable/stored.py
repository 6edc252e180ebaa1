"""One lane's Hessian, stored and shared by the lanes, and when to rebuild it."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond
from mistjax._jax.numerics import one_lane, reduce_lanes, safe_divide, safe_sqrt
from mistjax._jax.pytree import select, static
from mistjax._problem.problem import Point, Problem
from mistjax._solvers.portable.conditioning import (
    matrix_inverse_norm,
    needs_inverse_norm,
    ridge_inverse_norm,
)
from mistjax._solvers.portable.curvature import Curvature, Hessian
from mistjax._solvers.portable.hessian import StoredHessian, build_hessian
from mistjax._solvers.shared.lanes import Lanes

_SLOW = 0.3  # a step that leaves more than this share of the residual has gained little
_IN_NEED = 2  # after more slow steps than this, the first lane gets its own Hessian
_NEAR_ENTRY = 0.995  # of its threshold, where a small error could let a feature in
_STRETCH = 4  # the most that one step may change a lane's, since a short one measures it badly


class StoredCurvature(Curvature):
    """One lane's Hessian, stretched to suit each of the others, and rebuilt when it goes stale."""

    matrix: Array
    inverse_norm: Array  # as last probed
    is_probed: Array  # the rows of `matrix`, as (features, classes), for which that still holds
    stretch: Array
    staleness: Array  # how many steps in a row have gained little
    is_subset: bool = static()  # of a working set

    @classmethod
    def of(cls, problem: Problem, n_classes: int, n_lanes: int, is_subset: bool) -> Self:
        """A quadratic loss has its matrix once and for all. Any other builds it at its first step."""
        loss, weights = problem.data_loss, problem.data_loss.likelihood.weights
        is_probed = jnp.zeros((loss.design.shape[1], 1 if loss.is_quadratic else n_classes), bool)
        blank = jnp.zeros((is_probed.size, is_probed.size), weights.dtype)
        matrix = loss.design.gram(weights) if loss.is_quadratic else blank
        ones = jnp.ones(n_lanes, weights.dtype)
        return cls(matrix, jnp.zeros_like(ones[0]), is_probed, ones, jnp.int32(1), is_subset)

    def refreshed(self, problem: Problem, lanes: Lanes) -> tuple[Self, Hessian]:
        fresh, is_due = self, (self.staleness > 0) & lanes.running.any()
        if not problem.loss.is_quadratic:
            fresh = cond(
                batch_any(is_due),
                lambda: select(is_due, self._rebuilt(problem, lanes), self),
                lambda: self,
            )
        inverse_norm = fresh._for_lanes(problem, lanes, fresh.inverse_norm)
        return fresh, StoredHessian(problem, fresh.matrix, fresh.stretch, inverse_norm, lanes)

    def _rebuilt(self, problem: Problem, lanes: Lanes) -> Self:
        loss, rank = problem.data_loss, jnp.cumsum(lanes.running)
        # The middle lane serves all best. The first, which holds up the path, has it in need.
        lane = jnp.argmax(rank > jnp.where(self.staleness > _IN_NEED, 0, rank[-1] // 2))
        return self._replace(
            matrix=build_hessian(loss, loss.predictor(one_lane(lanes.point.coef, lane))),
            stretch=self.stretch / self.stretch[lane],
            is_probed=jnp.zeros_like(self.is_probed),
        )

    def probed(self, problem: Problem, lanes: Lanes, is_wanted: Array) -> tuple[Self, Array]:
        regularizer, point = problem.blockwise, lanes.point
        in_play = jnp.broadcast_to(~regularizer.held[..., 0], self.is_probed.shape)
        if self.is_subset:  # whose spare features would make the matrix look singular
            is_near = regularizer.entry_ratio(point.coef, point.gradient, lanes.lam) > _NEAR_ENTRY
            is_near = lanes.running & (is_near | (regularizer.size(point.coef) > 0))
            axes = (1, 2) if in_play.shape[1] == 1 else 2
            in_play &= is_near.any(axes, keepdims=True)[..., 0]
        is_known = (self.is_probed | ~in_play).all()
        last = len(lanes.lam) - 1 - jnp.argmax(lanes.running[::-1])
        is_renewed = ~is_known & is_wanted.any()
        is_due = is_renewed & needs_inverse_norm(problem, lanes, last)
        coef, lam = one_lane(point.coef, last), one_lane(lanes.lam, last)
        if problem.loss.is_quadratic and not self.is_subset:  # one probe serves the whole path
            lam = jnp.zeros_like(lam)
        inverse_norm = cond(
            batch_any(is_due),
            lambda: matrix_inverse_norm(problem, self.matrix, coef, lam, in_play),
            lambda: self.inverse_norm,
        )
        # The next step aims by what this one is judged by.
        kept = jnp.where(is_renewed, jnp.inf, self.inverse_norm)
        inverse_norm = jnp.where(is_due, inverse_norm, kept)
        is_probed = jnp.where(is_renewed, in_play & is_due, self.is_probed)
        known = self._for_lanes(problem, lanes, jnp.where(is_known | is_due, inverse_norm, jnp.inf))
        return self._replace(inverse_norm=inverse_norm, is_probed=is_probed), known

    def _for_lanes(self, problem: Problem, lanes: Lanes, inverse_norm: Array) -> Array:
        return jnp.minimum(inverse_norm / self.stretch, ridge_inverse_norm(problem, lanes.lam))

    def learn(self, problem: Problem, old: Lanes, trial: Point, guess: Array, new: Lanes) -> Self:
        if problem.loss.is_quadratic:
            return self
        move = trial.coef - old.point.coef
        change = trial.gradient - old.point.gradient
        expected = (guess - old.point.gradient - old.damping * move) / self.stretch
        actual, length = reduce_lanes([move * change, move * expected])
        ratio = actual / length
        is_informative = jnp.isfinite(ratio) & (actual > 0) & (length > 0)
        stretch = jnp.clip(ratio, self.stretch / _STRETCH, self.stretch * _STRETCH)
        stretch = jnp.where(is_informative, stretch, 1)

        matrix = self.matrix
        if not self.is_subset:  # a rebuild would read all of X, so put it off
            is_sound = is_informative & (new.objective < old.objective) & (old.damping == 0)
            matrix += _bfgs_update(matrix, move, change / ratio, jnp.where(is_sound, length, 0))

        first = jnp.argmax(new.running)
        is_slow = new.running[first] & (new.kkt[first] > _SLOW * old.kkt[first])
        staleness = jnp.where(is_slow, self.staleness + 1, 0)
        # An idle call has built nothing, and learns nothing.
        before = self.stretch, self.staleness
        stretch, staleness = select(old.running.any(), (stretch, staleness), before)
        return self._replace(matrix=matrix, stretch=stretch, staleness=staleness)


def _bfgs_update(matrix: Array, step: Array, image: Array, length: Array) -> Array:
    """What makes H map the longest lane's step s to `image`, where `length` is sᵀHs."""
    pair = jnp.where(length > 0, jnp.stack([image, step]) * lax.rsqrt(length), 0)
    new, unit_step = pair[..., jnp.argmax(length)].reshape(2, -1)
    # In full precision, or Newton's steps would wander where columns are exactly collinear.
    old = matrix @ unit_step
    old = safe_divide(old, safe_sqrt(old @ unit_step))
    return new * new[:, None] - old * old[:, None]

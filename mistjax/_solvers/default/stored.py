"""One lane's Hessian, stored and shared by the lanes, and when to rebuild it."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.tiles import Tiles
from mistjax._jax.batching import batch_any, batch_max
from mistjax._jax.loops import cond
from mistjax._jax.numerics import one_lane, reduce_lanes, safe_divide, safe_sqrt
from mistjax._jax.pytree import select, static
from mistjax._penalties.regularizer import PenaltyHessian
from mistjax._solvers.default import factorization
from mistjax._solvers.default.curvature import Curvature, Hessian
from mistjax._solvers.default.hessian import build_hessian
from mistjax._solvers.default.softness import matrix_softness, needs_softness, ridge_softness
from mistjax._solvers.default.stored_hessian import Factors, StoredHessian
from mistjax._solvers.shared.lanes import Lanes
from mistjax._solvers.shared.problem import Point, Problem

_SLOW = 0.3  # a step that leaves more than this share of the residual has gained little
_COSTLY = 512  # the order from which building the whole matrix costs several steps,
_SLOW_IF_COSTLY = 0.55  # and so this share is put up with
_IN_NEED = 2  # after more slow steps than this, the first lane gets its own Hessian
_NEAR_ENTRY = 0.995  # of its threshold, where a small error could let a feature in


class StoredCurvature(Curvature):
    """One lane's Hessian, stretched to suit each of the others, and rebuilt when it goes stale."""

    matrix: Array
    softness: Array  # as last probed
    is_probed: Array  # the rows of `matrix`, as (features, classes), for which that still holds
    n_built: Array  # the features that `matrix` covers
    n_used: Array
    # For a loss that is not quadratic:
    eta: Array | None  # where `matrix` was taken
    stretch: Array | None
    staleness: Array | None  # how many steps in a row have gained little
    sizes: tuple[int, ...] = static()  # the inner loop is compiled for these leading blocks
    width: int = static()  # of a tile; 0 if the matrix is always built whole
    is_subset: bool = static(default=False)  # of a working set
    is_fixed: bool = static(default=False)  # built once and for all

    @classmethod
    def empty(
        cls, problem: Problem, coef: Array, sizes: tuple[int, ...], width: int, is_subset: bool
    ) -> Self:
        """`coef` shows the classes, the lanes and the dtype."""
        loss, (_, n_classes, n_lanes), dtype = problem.data_loss, coef.shape, coef.dtype
        order = sizes[-1] * (1 if loss.is_quadratic else n_classes)
        moving: tuple[Any, Any, Any] = (None, None, None)
        if not loss.is_quadratic:
            eta = jnp.zeros((loss.design.shape[0], n_classes, 1), dtype)
            moving = (eta, jnp.ones(n_lanes, dtype), jnp.int32(1))
        is_probed = jnp.zeros((sizes[-1], order // sizes[-1]), bool)
        blank = jnp.zeros((order, order), dtype), jnp.zeros((), dtype), is_probed
        return cls(*blank, jnp.int32(0), jnp.int32(sizes[-1]), *moving, sizes, width, is_subset)

    @classmethod
    def of_gram(cls, problem: Problem, gram: Array) -> Self:
        free, size = ~problem.regularizer.held, jnp.int32(len(gram))
        softness = cond(
            batch_any(problem.stopping.is_default),
            lambda: factorization.softness(
                gram, PenaltyHessian(jnp.zeros(free.shape, gram.dtype)), free
            ),
            lambda: jnp.asarray(jnp.inf, gram.dtype),
        )
        everywhere, unused = jnp.ones((len(gram), 1), bool), (None, None, None)
        return cls(gram, softness, everywhere, size, size, *unused, (len(gram),), 0, is_fixed=True)

    def after_change(self, n_kept: Array, n_used: Array) -> Self:
        changed = self._replace(n_built=jnp.minimum(self.n_built, n_kept), n_used=n_used)
        if self.staleness is None:
            return changed
        # A small matrix costs less to rebuild than the steps that an old one would add.
        is_stale = (n_kept == 0) | (n_used * (len(self.matrix) // self.sizes[-1]) <= 256)
        return changed._replace(staleness=jnp.int32(is_stale))

    def refreshed(self, problem: Problem, lanes: Lanes) -> tuple[Self, Hessian]:
        updated = self
        if not self.is_fixed:
            is_stale = self.staleness is not None and self.staleness > 0
            is_due = (is_stale | (self.n_built < self.n_used)) & lanes.running.any()
            updated = cond(
                batch_any(is_due),
                lambda: self._rebuilt(problem, lanes, is_due, is_stale & is_due),
                lambda: self,
            )
        stretch = jnp.ones_like(lanes.lam) if updated.stretch is None else updated.stretch
        return updated, StoredHessian(
            updated.matrix,
            stretch,
            updated._for_lanes(problem, lanes, updated.softness),
            sizes=self.sizes,
            n_used=self.n_used,
            n_free=(~problem.regularizer.held).sum(dtype=jnp.int32),
            n_classes=lanes.point.coef.shape[1],
            factors=updated._factors(problem),
        )

    def _factors(self, problem: Problem) -> Factors | None:
        """None unless they are cheap to multiply by."""
        if not self.width or not (loss := problem.data_loss).likelihood.is_rowwise:
            return None
        assert isinstance(loss.design, Tiles)
        eta = loss.offset[:, :1, :1] if self.eta is None else self.eta
        return Factors(loss.design, loss.row_hessian(eta)[0])

    def _rebuilt(self, problem: Problem, lanes: Lanes, is_due: Array, is_stale: Array) -> Self:
        loss, rank = problem.data_loss, jnp.cumsum(lanes.running)
        # The middle lane serves all best. The first, which holds up the path, has it in need.
        in_need = self.staleness is not None and self.staleness > _IN_NEED
        lane = jnp.argmax(rank > jnp.where(in_need, 0, rank[-1] // 2))
        built = self._replace(n_built=jnp.where(is_due, self.n_used, self.n_built))
        eta = loss.offset[..., :1]
        if self.eta is not None and self.stretch is not None:
            own = loss.design.matvec(one_lane(lanes.point.coef, lane)) + one_lane(loss.offset, lane)
            eta, stretch = select(
                is_stale, (own, self.stretch / self.stretch[lane]), (self.eta, self.stretch)
            )
            built = built._replace(eta=eta, stretch=stretch)
        if self.width:
            n_kept = -batch_max(-jnp.where(is_stale, 0, self.n_built)) // self.width
            matrix = build_hessian(loss, eta, self.matrix, n_kept)
        else:
            matrix = jnp.where(is_due, build_hessian(loss, eta, self.matrix), self.matrix)
        return built._replace(matrix=matrix, is_probed=self.is_probed & ~is_due)

    def probed(self, problem: Problem, lanes: Lanes, is_wanted: Array) -> tuple[Self, Array]:
        if self.is_fixed:
            return self, self._for_lanes(problem, lanes, self.softness)
        regularizer, point = problem.regularizer, lanes.point
        in_play = jnp.broadcast_to(~regularizer.held[..., 0], self.is_probed.shape)
        if self.is_subset:  # whose spare features would make the matrix look singular
            is_near = regularizer.pressure(point.coef, point.gradient, lanes.lam) > _NEAR_ENTRY
            is_near = lanes.running & (is_near | (regularizer.size(point.coef) > 0))
            in_play &= (
                is_near.any(axis=(1, 2))[:, None] if in_play.shape[1] == 1 else is_near.any(axis=2)
            )
        is_known = (self.is_probed | ~in_play).all()
        last = len(lanes.lam) - 1 - jnp.argmax(lanes.running[::-1])
        is_renewed = ~is_known & is_wanted.any()
        is_due = is_renewed & needs_softness(problem, lanes, last)
        softness = cond(
            batch_any(is_due),
            lambda: matrix_softness(problem, self.matrix, lanes, last, in_play),
            lambda: self.softness,
        )
        # The next step aims by what this one is judged by.
        softness = jnp.where(is_due, softness, jnp.where(is_renewed, jnp.inf, self.softness))
        is_probed = jnp.where(is_renewed, in_play & is_due, self.is_probed)
        known = self._for_lanes(problem, lanes, jnp.where(is_known | is_due, softness, jnp.inf))
        return self._replace(softness=softness, is_probed=is_probed), known

    def _for_lanes(self, problem: Problem, lanes: Lanes, softness: Array) -> Array:
        stretched = softness if self.stretch is None else softness / self.stretch
        return jnp.minimum(stretched, ridge_softness(problem, lanes.lam))

    def learn(self, before: Lanes, trial: Point, foretold: Array, after: Lanes) -> Self:
        if self.stretch is None or self.staleness is None:
            return self
        move = trial.coef - before.point.coef
        change = trial.gradient - before.point.gradient
        expected = (foretold - before.point.gradient - before.damping * move) / self.stretch
        actual, length = reduce_lanes([move * change, move * expected])
        ratio = actual / length
        is_informative = jnp.isfinite(ratio) & (actual > 0) & (length > 0)
        stretch = jnp.where(is_informative, jnp.clip(ratio, self.stretch / 4, self.stretch * 4), 1)

        matrix = self.matrix
        if not self.width:  # a rebuild would read all of X, so put it off
            is_sound = is_informative & (after.objective < before.objective) & (before.damping == 0)
            matrix += _bfgs_update(matrix, move, change / ratio, jnp.where(is_sound, length, 0))

        first = jnp.argmax(after.running)
        slow = _SLOW_IF_COSTLY if len(matrix) > _COSTLY and not self.width else _SLOW
        is_slow = after.running[first] & (after.kkt[first] > slow * before.kkt[first])
        staleness = jnp.where(is_slow, self.staleness + 1, 0)
        # An idle call has built nothing, and learns nothing.
        stretch, staleness = select(
            before.running.any(), (stretch, staleness), (self.stretch, self.staleness)
        )
        return self._replace(matrix=matrix, stretch=stretch, staleness=staleness)


def _bfgs_update(matrix: Array, step: Array, image: Array, length: Array) -> Array:
    """What makes H map the longest lane's step s to `image`, where `length` is sᵀHs."""
    pair = jnp.where(length > 0, jnp.stack([image, step]) * lax.rsqrt(length), 0)
    new, unit_step = lax.optimization_barrier(pair[..., jnp.argmax(length)].reshape(2, -1))
    # In full precision, or Newton's steps would wander where columns are exactly collinear.
    old = matrix @ unit_step
    old = safe_divide(old, safe_sqrt(old @ unit_step))
    return new * new[:, None] - old * old[:, None]

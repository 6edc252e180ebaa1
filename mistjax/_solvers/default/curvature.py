"""The matrix of the quadratic surrogate: left implicit, or stored and shared by the lanes."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._families.base import Operator
from mistjax._jax.batching import batch_any, batch_max, vmap_in_groups
from mistjax._jax.loops import cond, switch, while_loop
from mistjax._jax.numerics import library_settings, product, reduce_lanes, safe_divide, safe_sqrt
from mistjax._jax.pytree import PyTree, select, static
from mistjax._penalties.regularizer import PenaltyHessian
from mistjax._solvers.default import factorization
from mistjax._solvers.default.hessian import build_hessian
from mistjax._solvers.default.quadratic import Proposal, Surrogate, lanes_first, minimize_surrogate
from mistjax._solvers.shared.lanes import Lanes
from mistjax._solvers.shared.linear import conjugate_gradients
from mistjax._solvers.shared.problem import Point, Problem

_SLOW = 0.3  # a step that leaves more than this share of the residual has gained little
_IN_NEED = 2  # after more such steps than this, the first lane gets its own Hessian
_NEAR_ENTRY = 0.995  # of its threshold, where a small error could let a feature in
_FIRM = 3000  # ridge that keeps the softness within this, for unit curvature, needs no factor


class Hessian:
    """The curvature at one step, as the inner loops use it. This one works by products alone."""

    most_steps = 1000  # of soft thresholding, before Newton's method is the cheaper

    def __init__(self, multiply: Operator, diagonal: Array, softness: Array | float) -> None:
        self.multiply, self.diagonal = multiply, diagonal
        self.softness = softness  # a guess from earlier steps

    def minimize(self, surrogate: Surrogate) -> Proposal:
        return minimize_surrogate(surrogate, lambda v: self.multiply(v.T).T)

    def solve(self, penalty: PenaltyHessian, free: Array, b: Array, wanted: Array) -> Array:
        """(H + penalty)⁻¹b on the free coefficients of the wanted lanes; NaN if that is indefinite."""
        x, is_definite = conjugate_gradients(
            lambda v: jnp.where(free, self.multiply(v) + penalty(v), 0),
            jnp.where(wanted, b, 0),
            self.diagonal + jnp.maximum(penalty.diagonal, 0),
            tol=1e-4,
            max_steps=jnp.minimum(20 + 4 * free.sum(axis=(0, 1)), 1000),
        )
        return jnp.where(is_definite, x, jnp.nan)


class Curvature(PyTree):
    """Each lane's own Hessian, through products with the design. It stores nothing."""

    def refreshed(self, problem: Problem, lanes: Lanes) -> tuple[Self, Hessian]:
        multiply, diagonal = problem.loss.hessian(lanes.point.coef)
        return self, Hessian(multiply, diagonal, _ridge_softness(problem, lanes.lam))

    def probed(self, problem: Problem, lanes: Lanes, is_wanted: Array) -> tuple[Self, Array]:
        """Each lane's softness at the point of `lanes`, which may be inf unless it `is_wanted`."""
        return self, _ridge_softness(problem, lanes.lam)

    def learn(self, before: Lanes, trial: Point, foretold: Array, after: Lanes) -> Self:
        """Take note of how well the surrogate foretold the gradient at `trial`."""
        return self

    def after_change(self, n_kept: Array, n_used: Array) -> Self:
        """For a working set of `n_used` features, of which the first `n_kept` are as they were."""
        return self


class StoredCurvature(Curvature):
    """One lane's Hessian, stretched to suit each of the others, and rebuilt when it goes stale."""

    matrix: Array
    softness: Array  # as last probed
    is_probed: Array  # the features for which that still holds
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
        blank = jnp.zeros((order, order), dtype), jnp.zeros((), dtype), jnp.zeros(sizes[-1], bool)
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
        everywhere, unused = jnp.ones(len(gram), bool), (None, None, None)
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
        return updated, _StoredHessian(
            updated,
            stretch,
            updated._for_lanes(problem, lanes, updated.softness),
            (~problem.regularizer.held).sum(dtype=jnp.int32),
            lanes.point.coef.shape,
        )

    def _rebuilt(self, problem: Problem, lanes: Lanes, is_due: Array, is_stale: Array) -> Self:
        loss, rank = problem.data_loss, jnp.cumsum(lanes.running)
        # The middle lane serves all best. The first, which holds up the path, has it in need.
        in_need = self.staleness is not None and self.staleness > _IN_NEED
        lane = jnp.argmax(rank > jnp.where(in_need, 0, rank[-1] // 2))
        built = self._replace(n_built=jnp.where(is_due, self.n_used, self.n_built))
        eta = loss.offset[..., :1]
        if self.eta is not None and self.stretch is not None:
            own = loss.design.matvec(_lane(lanes.point.coef, lane)) + _lane(loss.offset, lane)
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
        in_play = ~regularizer.held[:, 0, 0]
        if self.is_subset:  # whose spare features would make the matrix look singular
            is_near = regularizer.pressure(point.coef, point.gradient, lanes.lam) > _NEAR_ENTRY
            is_near = lanes.running & (is_near | (regularizer.size(point.coef) > 0))
            in_play &= is_near.any(axis=(1, 2))
        is_known = (self.is_probed | ~in_play).all()
        last = len(lanes.lam) - 1 - jnp.argmax(lanes.running[::-1])
        is_renewed = ~is_known & is_wanted.any()
        is_due = is_renewed & _needs_softness(problem, lanes, last)
        softness = cond(
            batch_any(is_due),
            lambda: _softness(problem, self.matrix, lanes, last, in_play),
            lambda: self.softness,
        )
        # The next step aims by what this one is judged by.
        softness = jnp.where(is_due, softness, jnp.where(is_renewed, jnp.inf, self.softness))
        is_probed = jnp.where(is_renewed, in_play & is_due, self.is_probed)
        known = self._for_lanes(problem, lanes, jnp.where(is_known | is_due, softness, jnp.inf))
        return self._replace(softness=softness, is_probed=is_probed), known

    def _for_lanes(self, problem: Problem, lanes: Lanes, softness: Array) -> Array:
        stretched = softness if self.stretch is None else softness / self.stretch
        return jnp.minimum(stretched, _ridge_softness(problem, lanes.lam))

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
        is_slow = after.running[first] & (after.kkt[first] > _SLOW * before.kkt[first])
        staleness = jnp.where(is_slow, self.staleness + 1, 0)
        # An idle call has built nothing, and learns nothing.
        stretch, staleness = select(
            before.running.any(), (stretch, staleness), (self.stretch, self.staleness)
        )
        return self._replace(matrix=matrix, stretch=stretch, staleness=staleness)


class _StoredHessian(Hessian):
    def __init__(
        self,
        stored: StoredCurvature,
        stretch: Array,
        softness: Array,
        n_free: Array,
        shape: tuple[int, ...],
    ) -> None:
        self.stored, self.stretch, matrix = stored, stretch, stored.matrix
        self.is_per_class = len(matrix) == shape[0]  # each class meets the same matrix
        # By the features that can move, so that padding changes nothing.
        self.most_steps = 200 + 2 * n_free * (len(matrix) // shape[0])  # type: ignore[assignment]
        diagonal = jnp.broadcast_to(stretch * jnp.diagonal(matrix).reshape(shape[0], -1, 1), shape)

        def multiply(v: Array) -> Array:
            return stretch * product(matrix, v.reshape(len(matrix), -1)).reshape(v.shape)

        super().__init__(multiply, diagonal, softness)

    def minimize(self, surrogate: Surrogate) -> Proposal:
        """On the smallest leading block that holds all in use, and in float32: it only proposes steps."""
        n_features, sizes, stretch = (
            surrogate.coef.shape[-1],
            self.stored.sizes,
            lanes_first(self.stretch),
        )

        def on_leading(size: int) -> Proposal:
            order = size * (len(self.stored.matrix) // n_features)
            block = lax.optimization_barrier(self.stored.matrix[:order, :order].astype(jnp.float32))

            def multiply(v: Array) -> Array:
                ordered = v if self.is_per_class else v.mT
                image = (ordered.reshape(-1, order).astype(block.dtype) @ block).reshape(
                    ordered.shape
                )
                return stretch * (image if self.is_per_class else image.mT).astype(v.dtype)

            coef, gradient, n_steps = minimize_surrogate(surrogate.leading(size), multiply)
            padding = ((0, 0), (0, 0), (0, n_features - size))
            return Proposal(jnp.pad(coef, padding), jnp.pad(gradient, padding), n_steps)

        n_used = batch_max(self.stored.n_used)
        smallest_that_fits = sum((n_used > size for size in sizes[:-1]), jnp.int32(0))
        return switch(smallest_that_fits, [functools.partial(on_leading, size) for size in sizes])

    def solve(self, penalty: PenaltyHessian, free: Array, b: Array, wanted: Array) -> Array:
        if self.is_per_class and b.shape[1] > 1:
            return super().solve(penalty, free, b, wanted)
        bend = None if penalty.bend is None else penalty.bend / self.stretch
        penalty = penalty._replace(diagonal=penalty.diagonal / self.stretch, bend=bend)
        room = max(1, 2**20 // self.stored.matrix.size)  # factors, where members share the matrix
        solve = vmap_in_groups(_solve_lanes, lambda matrix, *_: None if matrix else room)
        return solve(self.stored.matrix, penalty, free, b / self.stretch, wanted)


@library_settings()
def _solve_lanes(
    matrix: Array, penalty: PenaltyHessian, free: Array, b: Array, wanted: Array
) -> Array:
    def solve_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        lane = jnp.argmax(state[1])
        x = factorization.solve(
            matrix, _penalty_of_lane(penalty, lane), _lane(free, lane), _lane(b, lane)
        )
        is_lane = (jnp.arange(len(wanted)) == lane) & state[1]
        return jnp.where(is_lane, x, state[0]), state[1] & ~is_lane

    return while_loop(lambda state: batch_any(state[1]), solve_next, (jnp.zeros_like(b), wanted))[0]


def _lane(x: Array, lane: Array) -> Array:
    return x if x.shape[-1] == 1 else lax.dynamic_slice_in_dim(x, lane, 1, axis=-1)


def _penalty_of_lane(penalty: PenaltyHessian, lane: Array) -> PenaltyHessian:
    own = jax.tree.map(lambda x: _lane(x, lane), penalty._replace(groups=None))
    return own._replace(groups=penalty.groups)


def _ridge_softness(problem: Problem, lam: Array) -> Array:
    regularizer = problem.regularizer
    ridge = jnp.where(
        regularizer.is_slope, regularizer.ridge_curvature(jnp.ones_like(lam[:1])), jnp.inf
    )
    return 1 / (lam * ridge.min()) + 1 / problem.stopping.curvature


def _needs_softness(problem: Problem, lanes: Lanes, lane: Array) -> Array:
    regularizer, stopping, lam = problem.regularizer, problem.stopping, _lane(lanes.lam, lane)
    is_asked = stopping.is_default
    if lanes.point.reach is not None:
        is_free = (regularizer.is_unconstrained(lam) & regularizer.is_slope).any()
        is_asked |= regularizer.penalty._is_curved() | is_free
    return is_asked & ~(_ridge_softness(problem, lam)[0] * stopping.curvature < _FIRM)


def _softness(problem: Problem, matrix: Array, lanes: Lanes, lane: Array, in_play: Array) -> Array:
    """At half the lane's λ, so that it holds for those that follow."""
    regularizer = problem.regularizer
    coef, lam = _lane(lanes.point.coef, lane), _lane(lanes.lam, lane)
    penalty = PenaltyHessian(regularizer.ridge_curvature(lam / 2))
    if len(matrix) == coef.size:
        penalty = regularizer.hessian(coef, lam / 2, jnp.bool_(True))
    if penalty.groups is not None:  # a group that has just entered curves sharply
        is_out = (regularizer.size(coef) == 0) & (lam * regularizer.weight > 0)
        penalty = penalty._replace(diagonal=penalty.diagonal + is_out * problem.stopping.curvature)
    free = jnp.broadcast_to(in_play[:, None, None], penalty.diagonal.shape)
    return factorization.softness(matrix, penalty, free)


def _bfgs_update(matrix: Array, step: Array, image: Array, length: Array) -> Array:
    """What makes H map the longest lane's step s to `image`, where `length` is sᵀHs."""
    pair = jnp.where(length > 0, jnp.stack([image, step]) * lax.rsqrt(length), 0)
    new, unit_step = lax.optimization_barrier(pair[..., jnp.argmax(length)].reshape(2, -1))
    # In full precision, or Newton's steps would wander where columns are exactly collinear.
    old = matrix @ unit_step
    old = safe_divide(old, safe_sqrt(old @ unit_step))
    return new * new[:, None] - old * old[:, None]

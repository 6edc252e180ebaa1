"""Solve on the few features that matter, then check all the others with one product."""

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.sparse import Chunked
from mistjax._designs.tiles import Tiles
from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond
from mistjax._jax.numerics import lane_max
from mistjax._jax.pytree import static
from mistjax._solvers.default.curvature import Curvature
from mistjax._solvers.default.descent import descend
from mistjax._solvers.default.rescaled import descend_rescaled
from mistjax._solvers.default.subset import Subset
from mistjax._solvers.shared.lanes import RUNNING, Lanes, Method, code
from mistjax._solvers.shared.problem import Problem
from mistjax._status import Status

_GROWTH = 0.35  # newcomers are capped at this share of the features in use,
_FEWEST_NEW = 20  # or at this many if that is more
_NEAR_ENTRY = 0.9  # a newcomer's gradient is at least this share of its threshold


class WorkingSet(Method):
    """A dense set keeps its columns and their curvature from round to round.

    If more features are wanted than it holds, it takes those furthest from stationarity and
    leaves the rest where they are. That converges too, but slowly.
    """

    subset: Subset
    columns: Tiles | None
    chunked: Chunked | None  # a sparse X
    curvature: Curvature
    overflows: Array
    is_rescaled: bool = static()

    @property
    def is_full(self) -> Array:
        return self.overflows

    @property
    def has_one_objective(self) -> bool:
        return not self.is_rescaled

    def improve(self, problem: Problem, lanes: Lanes) -> tuple[Method, Lanes]:
        unchunked, problem = problem.design, problem.with_chunks(self.chunked)
        is_wanted, rank = self._choose(problem, lanes)
        subset, n_kept = self.subset.renewed(is_wanted, rank)
        overflows = (is_wanted & (subset.slot_of < 0)).any()
        columns = subset.columns(problem.design, self.columns, n_kept)
        if not isinstance(columns, Tiles):  # whose matrix is built whole
            n_kept = jnp.where(n_kept < subset.count, 0, n_kept)
        curvature = self.curvature.after_change(n_kept, subset.count)

        point, is_outside = lanes.point, subset.slot_of[:, None, None] < 0
        small, loss = subset.restrict(problem, columns), problem.data_loss
        offset = loss.offset
        if len(subset.features) < len(point.coef):
            blank = jnp.zeros((len(offset), *point.coef.shape[1:]), offset.dtype)
            rest = jnp.where(is_outside & overflows, point.coef, 0)
            offset += cond(batch_any(overflows), lambda: unchunked.matvec(rest), lambda: blank)
        small = small._replace(loss=small.loss._replace(offset=offset, keeps_rows=True))
        part = point._replace(
            coef=subset.gather(point.coef),
            gradient=subset.gather(point.gradient),
            row_gradient=jnp.full((len(offset), *point.coef.shape[1:]), jnp.nan, offset.dtype),
        )
        solve = descend_rescaled if self.is_rescaled else descend
        curvature, solved = solve(small, curvature, lanes._replace(point=part))

        part = solved.point
        rows = part.row_gradient
        assert rows is not None
        has_moved = ~jnp.isnan(rows[0, 0])
        gradient = cond(
            batch_any(has_moved),
            lambda: loss.design.rmatvec(rows),
            lambda: point.gradient,
        )
        point = part._replace(
            coef=subset.scatter(point.coef, part.coef),
            gradient=jnp.where(has_moved, gradient, point.gradient),
            row_gradient=None,
        )
        kept = columns if isinstance(columns, Tiles) else None
        method = self._replace(
            subset=subset, columns=kept, curvature=curvature, overflows=overflows
        )
        return method, _checked(problem, solved._replace(point=point), is_outside, lanes.running)

    def _choose(self, problem: Problem, lanes: Lanes) -> tuple[Array, Array]:
        """Every feature in use by a running lane, and the best of those pressing to enter.

        Returns those as flags, and each feature's rank.
        """
        regularizer, point, lam = problem.regularizer, lanes.point, lanes.lam
        pressure = regularizer.pressure(point.coef, point.gradient, lam)
        pressure = jnp.where(regularizer.size(point.coef) > 0, jnp.inf, pressure)
        is_eligible = lanes.running & ~regularizer.held
        pressure = jnp.where(is_eligible, pressure, 0).astype(jnp.float32).max(axis=(1, 2))
        is_in_use = jnp.isinf(pressure)
        n_new = jnp.maximum(_FEWEST_NEW, (is_in_use.sum() * _GROWTH).astype(jnp.int32))
        most = min(len(pressure), max(_FEWEST_NEW, int(_GROWTH * len(self.subset.features))))
        strongest = lax.top_k(jnp.where(is_in_use, 0, pressure), most)[0]
        # A cutoff, and not a count, so that a group's features enter together.
        is_wanted = pressure >= jnp.maximum(strongest[jnp.minimum(n_new, most) - 1], _NEAR_ENTRY)

        def by_residual() -> Array:
            residual = (
                regularizer.residual(point.coef, point.gradient, lam) / problem.stopping.scale
            )
            largest = jnp.where(is_eligible, residual, 0).max(axis=(1, 2)).astype(jnp.float32)
            return 1 + jnp.log2(largest + 2.0**-60) / 64

        # Only a full set must choose among the wanted.
        is_full = is_wanted.sum() > len(self.subset.features)
        urgency = cond(batch_any(is_full), by_residual, lambda: jnp.ones_like(pressure))
        urgency = jnp.where(is_full, urgency, 1)
        return is_wanted, jnp.where(is_wanted, urgency, 1 - 1 / (1 + pressure)).clip(0, 1)


def _checked(problem: Problem, lanes: Lanes, is_outside: Array, was_running: Array) -> Lanes:
    """The verdict on the subset stands only if no feature outside it is worse off."""
    regularizer, stopping, point, lam = (
        problem.regularizer,
        problem.stopping,
        lanes.point,
        lanes.lam,
    )
    residual = lane_max(
        jnp.where(is_outside, regularizer.residual(point.coef, point.gradient, lam), 0)
    )
    penalty = cond(
        batch_any(is_outside & (point.coef != 0)),
        lambda: jnp.where(is_outside, regularizer.terms(point.coef, lam), 0).sum(axis=(0, 1)),
        lambda: jnp.zeros_like(lam),
    )
    outside = residual / stopping.scale
    # By default even a slight violation counts, since a collinear feature could move far on it.
    allowed = jnp.where(stopping.is_default, jnp.maximum(lanes.kkt, stopping.floor), stopping.tol)
    allowed = jnp.where(lanes.status == code(Status.STALLED), 2 * lanes.kkt, allowed)
    has_ended_well = (lanes.status == code(Status.CONVERGED)) | (
        lanes.status == code(Status.STALLED)
    )
    is_reopened = was_running & has_ended_well & (outside > allowed)
    # A round counts as a step, so that no sequence of them is endless.
    n_iter = lanes.n_iter + (is_reopened & (lanes.n_iter < stopping.max_iter))
    reopened = jnp.where(lanes.n_iter < stopping.max_iter, RUNNING, code(Status.MAX_ITER))
    return lanes._replace(
        objective=lanes.objective + penalty,
        kkt=jnp.maximum(lanes.kkt, outside),
        status=jnp.where(is_reopened, reopened, lanes.status),
        n_iter=n_iter,
        best_kkt=jnp.full_like(lanes.kkt, jnp.inf),
        idle=jnp.zeros_like(lanes.idle),
    )

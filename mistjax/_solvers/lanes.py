"""The state of the λ values being solved together, and the rules that end each of them."""

import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import batch_any
from mistjax._jax.numerics import epsilon, lane_max, reduce_lanes
from mistjax._jax.pytree import PyTree, select
from mistjax._solvers.problem import DataLoss, Point, Problem
from mistjax._status import Status

RUNNING = -1
OUTGROWN = -2  # the support needs a last resort that was not compiled


class Lanes(PyTree):
    """Every leaf has the lanes on its last axis."""

    lam: Array
    point: Point
    objective: Array
    kkt: Array
    status: Array
    n_iter: Array
    best_kkt: Array
    idle: Array  # steps since the objective or the residual last improved
    damping: Array  # added to the surrogate's curvature after a step that failed to descend
    history: Array | None

    @classmethod
    def start(cls, lam: Array, point: Point, status: Array, history: int) -> "Lanes":
        """New lanes, whose objective and residual `certify` has yet to fill in."""
        unknown, zeros = jnp.full_like(lam, jnp.inf), jnp.zeros_like(lam)
        record = jnp.full((history, len(lam)), jnp.nan, lam.dtype) if history else None
        n_iter = jnp.zeros(len(lam), jnp.int32)
        status = jnp.broadcast_to(status, lam.shape).astype(jnp.int32)
        return cls(lam, point, unknown, unknown, status, n_iter, unknown, zeros, zeros, record)

    @property
    def running(self) -> Array:
        return self.status == RUNNING


class Method(PyTree):
    """A way to move lanes towards their solutions. Its leaves are what it remembers."""

    def improve(self, problem: Problem, lanes: Lanes) -> tuple["Method", Lanes]:
        """Make progress on the running lanes, and return all lanes certified."""
        raise NotImplementedError


def certify(problem: Problem, lanes: Lanes) -> Lanes:
    """Measure every lane at its point, and end those that are done."""
    objective, kkt = problem.measure(lanes.point, lanes.lam)
    is_broken = lanes.running & ~(jnp.isfinite(objective) & jnp.isfinite(kkt))
    status = jnp.where(is_broken, code(Status.INVALID_INPUT), lanes.status)
    return _conclude(problem, lanes._replace(objective=objective, kkt=kkt, status=status))


def take_step(
    problem: Problem,
    lanes: Lanes,
    trial: Point,
    *,
    work: Array | int,
    patience: int,
    heading: Array | None = None,
) -> tuple[Lanes, Array]:
    """Move each running lane to `trial`, unless its objective would rise by more than rounding.

    Returns the lanes and which of them moved. `heading` is the direction in which to look for a
    runaway, by default that of the step.
    """
    objective, kkt = problem.measure(trial, lanes.lam)
    noise = rounding_error(problem, lanes.objective)
    descends = lanes.running & (objective <= lanes.objective + noise) & jnp.isfinite(kkt)
    heading = trial.coef - lanes.point.coef if heading is None else heading
    moved = lanes._replace(point=trial, objective=objective, kkt=kkt)
    saturated = _runs_away(problem, moved, heading, descends, lanes.kkt)
    accepted = descends & ~saturated

    improved = descends & ((objective < lanes.objective - noise) | (kkt < lanes.best_kkt))
    # A refused step raises the damping, so it is no sign yet that progress is over.
    idle = jnp.where(improved, 0, lanes.idle + jnp.where(descends, 1, 0.25).astype(kkt.dtype))
    status = jnp.where(lanes.running & (idle >= patience), code(Status.STALLED), lanes.status)
    lanes = select(accepted, moved, lanes)._replace(
        status=jnp.where(saturated, code(Status.SATURATED), status),
        n_iter=lanes.n_iter + jnp.where(lanes.running, work, 0).astype(jnp.int32),
        best_kkt=jnp.where(accepted, jnp.minimum(kkt, lanes.best_kkt), lanes.best_kkt),
        idle=idle,
    )
    return _conclude(problem, lanes), accepted


def rounding_error(problem: Problem, objective: Array) -> Array:
    return 32 * epsilon(objective) * (jnp.abs(objective) + jnp.abs(problem.null_loss))


def code(status: Status) -> Array:
    return jnp.int32(status.value)


def _conclude(problem: Problem, lanes: Lanes) -> Lanes:
    status = lanes.status
    status = jnp.where(
        lanes.running & (lanes.n_iter >= problem.max_iter), code(Status.MAX_ITER), status
    )
    is_final = (status == code(Status.SATURATED)) | (status == code(Status.INVALID_INPUT))
    is_solved = (lanes.kkt <= problem.tol) & ~is_final
    return lanes._replace(status=jnp.where(is_solved, code(Status.CONVERGED), status))


def _runs_away(
    problem: Problem, lanes: Lanes, heading: Array, descends: Array, last_kkt: Array
) -> Array:
    """Whether the objective is lower still, far along `heading`.

    Under separation the gradient vanishes as the coefficients grow, so a small residual alone
    would pass for convergence. Near a true minimum, 30 more steps' length overshoots.
    """
    loss = problem.loss
    if not isinstance(loss, DataLoss) or loss.is_quadratic:
        return jnp.zeros_like(descends)
    is_near_end = lanes.kkt <= jnp.clip(30 * problem.tol, 1e-4, 3e-3)
    suspect = descends & is_near_end & (lane_max(jnp.abs(heading)) > 20 * last_kkt)

    def probe() -> Array:
        both = loss.design.matvec(jnp.concatenate([lanes.point.coef, heading], axis=-1))
        eta, change = jnp.split(both, 2, axis=-1)
        reach = lane_max(jnp.abs(change))
        distance = 30 / jnp.minimum(reach, 1)
        far = lanes.point.coef + distance * heading
        far_eta = eta + distance * change + (0 if loss.offset is None else loss.offset)
        regularizer = problem.regularizer
        penalty, trespass = reduce_lanes(
            [regularizer.terms(far, lanes.lam), jnp.abs(regularizer.clip(far) - far)]
        )
        is_lower = loss.likelihood(far_eta) + penalty < lanes.objective
        return suspect & is_lower & (trespass == 0) & (reach > 0.01)

    return lax.cond(batch_any(suspect), probe, lambda: jnp.zeros_like(descends))

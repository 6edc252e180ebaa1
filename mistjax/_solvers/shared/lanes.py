"""The state of the λ values being solved together, and the rules that end each of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mistjax._jax.numerics import epsilon, reduce_lanes
from mistjax._jax.pytree import PyTree, select
from mistjax._problem.problem import Point, Problem
from mistjax._problem.solution import Solution
from mistjax._problem.stopping import Accuracy
from mistjax._status import CONVERGED, INVALID_INPUT, MAX_ITER, RUNNING, SATURATED, STALLED

LANES = 8  # enough to share each product, and a short enough stretch to warm-start well
SEPARATED_KKT = 3e-3  # separated data end a lane only once it is this nearly stationary
_CLOSER = 0.8  # of the least residual so far, which counts as progress
_VISIBLE = 8  # roundings of the loss's whole fall, from which a gain is one
# What a step adds to `idle` if it was refused, which raises the damping and so is no sign yet that
# progress is over; and if it gained a little.
_IF_REFUSED, _IF_GAINING = 0.25, 0.125
_ROUNDINGS = 32  # of one evaluation. A difference of two sums over many rows has as many of those
_FURTHEST = 16  # a step may double the largest |η|, and add this, before nothing can be computed


class Lanes(PyTree):
    """Every leaf has the lanes on its last axis."""

    lam: Array
    point: Point
    objective: Array
    kkt: Array
    status: Array
    n_iter: Array
    best_kkt: Array
    idle: Array  # about the steps since the objective or the residual last improved
    damping: Array  # added to the surrogate's curvature after a step that failed to descend
    history: Array | None

    @classmethod
    def start(cls, lam: Array, point: Point, status: ArrayLike, history: int) -> "Lanes":
        """New lanes, which have yet to be `measured`."""
        unknown, zeros = jnp.full_like(lam, jnp.inf), jnp.zeros_like(lam)
        record = jnp.full((history, len(lam)), jnp.nan, lam.dtype) if history else None
        n_iter = jnp.zeros(len(lam), jnp.int32)
        status = jnp.broadcast_to(status, lam.shape).astype(jnp.int32)
        return cls(lam, point, unknown, unknown, status, n_iter, unknown, zeros, zeros, record)

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    def ended(self, where: Array, status: ArrayLike) -> "Lanes":
        return self._replace(status=jnp.where(where, status, self.status))

    def solution(self) -> Solution:
        point = self.point
        leaves = point.coef, point.loss, self.objective, self.kkt, self.n_iter, self.status
        solution = Solution(*leaves, point.max_eta, self.history, point.rows)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), solution)

    def measured(self, problem: Problem) -> "Lanes":
        objective, kkt = problem.measure(self.point, self.lam)
        return self._replace(objective=objective, kkt=kkt)


class Method(PyTree):
    """A way to move lanes towards their solutions. Its leaves are what it remembers."""

    def improve(self, problem: Problem, lanes: Lanes) -> tuple["Method", Lanes]:
        """Make progress on the running lanes, and return all lanes measured."""
        raise NotImplementedError

    @property
    def has_one_objective(self) -> bool:
        return True


class Distance(NamedTuple):
    """What a solver knows of how far a trial point lies from the solution."""

    inverse_norm: Array | float = 0.0  # a bound on that distance over the residual
    newton: Array | float = jnp.inf  # the length of the Newton step that led to it


class Patience(NamedTuple):
    """The idle steps that a lane may take: at all, and once it suffices."""

    steps: ArrayLike
    grace: int = 3
    least_gain: float = (
        1.0  # of the loss's whole fall. From here one counts, though it is not visible
    )


def take_step(
    problem: Problem, lanes: Lanes, trial: Point, distance: Distance, work: ArrayLike, patience: int
) -> tuple[Lanes, Array]:
    """Move each running lane to `trial` if that descends, and end those that are done.

    Returns the lanes and which of them moved.
    """
    stopping, found = problem.stopping, compare(problem, lanes, trial)
    accepted = lanes.running & found.descends
    kkt = jnp.where(accepted, found.kkt, lanes.kkt)
    error = jnp.fmin(distance.inverse_norm * kkt * stopping.scale, distance.newton)
    error /= stopping.coef_size(found.largest)
    if not problem.loss.is_quadratic:  # along a runaway, steps stay long while the loss stands
        is_level = jnp.abs(found.slope_change) <= stopping.negligible_gain
        error = jnp.where(is_level & jnp.isfinite(distance.newton) & found.has_flat, 0, error)
    after = conclude(problem, lanes, trial, found, Accuracy(error), work, Patience(patience))
    return after, accepted


def conclude(
    problem: Problem,
    lanes: Lanes,
    trial: Point,
    found: "Comparison",
    accuracy: Accuracy,
    work: ArrayLike,
    patience: Patience,
) -> Lanes:
    """The second half of `take_step`, for a method that has its own estimate of the error."""
    stopping, lam, accepted = problem.stopping, lanes.lam, lanes.running & found.descends
    kkt = jnp.where(accepted, found.kkt, lanes.kkt)
    error = jnp.where(kkt == 0, 0, accuracy.error)
    suffices = stopping.suffices(lam, kkt, accuracy._replace(error=error))
    is_accurate = error <= stopping.accuracy(lam, found.has_flat, trial.max_eta)
    is_solved = suffices & (kkt <= stopping.goal(lam)) & is_accurate

    gain = -found.change / stopping.room
    is_closer = accepted & (kkt < _CLOSER * lanes.best_kkt)
    has_gained = gain > min(_VISIBLE * epsilon(gain), patience.least_gain)
    idleness = jnp.where(~accepted, _IF_REFUSED, jnp.where(has_gained, _IF_GAINING, 1))
    idleness = jnp.where(suffices & ~has_gained, patience.steps / patience.grace, idleness)
    is_moving = is_closer | (accepted & (gain > epsilon(gain) ** 0.5))
    idle = jnp.where(is_moving, 0, lanes.idle + idleness.astype(kkt.dtype))
    n_iter = lanes.n_iter + jnp.where(lanes.running, work, 0).astype(jnp.int32)

    is_separated = accepted & found.is_all_flat & (trial.loss < stopping.separation_loss)
    has_ended = (n_iter >= stopping.max_iter) | (idle >= patience.steps)
    status = _first_that_holds(
        (~lanes.running, lanes.status),
        (~(jnp.isfinite(lanes.objective) & jnp.isfinite(lanes.kkt)), INVALID_INPUT),
        (is_separated & (kkt < SEPARATED_KKT), SATURATED),
        (is_solved | (has_ended & suffices), CONVERGED),
        (n_iter >= stopping.max_iter, MAX_ITER),
        (has_ended, STALLED),
    )
    return lanes._replace(
        point=select(accepted, trial, lanes.point),
        objective=jnp.where(accepted, found.objective, lanes.objective),
        kkt=kkt,
        status=status,
        n_iter=n_iter,
        best_kkt=jnp.where(is_closer, kkt, lanes.best_kkt),
        idle=idle,
    )


def rounding_error(problem: Problem, objective: Array) -> Array:
    size = jnp.abs(objective) + jnp.abs(problem.stopping.null_loss)
    return _ROUNDINGS * epsilon(objective) * size


class Comparison(NamedTuple):
    objective: Array
    kkt: Array
    descends: Array
    change: Array  # of the objective, by the better of two ways
    slope_change: Array  # the same, from the slopes at both ends of the step
    largest: Array  # coefficient, other than the intercept
    has_flat: Array  # whether some nonzero coefficient is free to grow
    is_all_flat: Array


def compare(problem: Problem, lanes: Lanes, trial: Point) -> Comparison:
    regularizer, lam, point = problem.regularizer, lanes.lam, lanes.point
    move, is_flat = trial.coef - point.coef, regularizer.is_flat(trial.coef, lam)
    penalty, of_loss, of_penalty, residual, largest, has_flat, has_other = reduce_lanes(
        sums=[
            regularizer.terms(trial.coef, lam),
            (point.gradient + trial.gradient) * move / 2,
            regularizer.change(point.coef, trial.coef, lam),
        ],
        maxima=[
            problem.residual(trial, lam),
            jnp.where(regularizer.is_slope, jnp.abs(trial.coef), 0),
            (is_flat & regularizer.is_slope).astype(lam.dtype),
            (~is_flat & (trial.coef != 0)).astype(lam.dtype),
        ],
    )
    objective, old_penalty = trial.loss + penalty, lanes.objective - point.loss
    change, noise = objective - lanes.objective, rounding_error(problem, lanes.objective)
    if problem.loss.is_quadratic:  # for which the mean slope is exact
        change = of_loss + penalty - old_penalty
    is_blurred = jnp.abs(change) <= _ROUNDINGS * noise
    by_slopes, kkt = of_loss + of_penalty, residual / problem.stopping.scale
    change, flat = jnp.where(is_blurred, by_slopes, change), (has_flat > 0, has_flat > has_other)
    descends = ((change <= 0) | (is_blurred & (kkt < lanes.kkt))) & jnp.isfinite(objective + kkt)
    if trial.max_eta is not None and point.max_eta is not None:
        is_near = trial.max_eta <= 2 * point.max_eta + _FURTHEST
        descends &= is_near | jnp.isinf(problem.data_loss.predictor_unit)  # type: ignore[arg-type]
    return Comparison(objective, kkt, descends, change, by_slopes, largest, *flat)


def _first_that_holds(*cases: tuple[Array, ArrayLike]) -> Array:
    status = jnp.int32(RUNNING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, outcome, status)
    return status

"""The paper's own iteration: apply an MM map to every feature, until it stops."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._families.base import Operator
from mistjax._jax.arrays import xp
from mistjax._jax.batching import batch_any
from mistjax._jax.closure import Closure
from mistjax._jax.loops import cond, fori_loop, while_loop
from mistjax._jax.numerics import lane_max
from mistjax._jax.pytree import select, static
from mistjax._mist import MIST
from mistjax._problem.problem import DataLoss, Point, Problem
from mistjax._problem.stopping import Accuracy
from mistjax._solvers.paper.majorizers import (
    IteratedThresholding,
    Majorizer,
    Separable,
    SingleUpdate,
    Stride,
)
from mistjax._solvers.paper.squarem import Squarem
from mistjax._solvers.shared.lanes import SEPARATED_KKT, Distance, Lanes, Method, take_step
from mistjax._status import CONVERGED, RUNNING, STALLED

_PAPER_TOL = 1e-6
_PAPER_PATIENCE = 10**6
_PATIENCE = 2000
_LOOKOUT = 63  # updates between checks for a runaway; whole SQUAREM cycles
_ROUND = 8 * _LOOKOUT  # updates before the path's loop has its turn
_SHORT_ROUND = 9  # updates; whole SQUAREM cycles
_HISTORY = 10_000  # values, if it is asked for by True
_DRIFT, _JUMP = 20, 30  # a heading of so many residuals is followed until η has changed by this
_POWER_STEPS, _POWER_MARGIN = 100, 1.02  # it approaches the eigenvalue from below


class Round(NamedTuple):
    """Updates under way. `clock` counts them."""

    lanes: Lanes
    stride: Stride
    squarem: Squarem
    landmark: Array  # the coefficients at the last check for a runaway
    clock: Array


class PaperIteration(Method):
    majorizer: Majorizer
    step: Array | None
    accelerated: bool = static()
    paper_rule: bool = static()
    history: int = static()
    n_lanes: int = static()

    @classmethod
    def of(cls, settings: MIST, params: Any, n_lanes: int) -> "PaperIteration":
        """From checked settings. A user's h is traced on `params`, an example of its arguments."""
        majorizer: Majorizer = Separable() if settings.majorizer == "separable" else SingleUpdate()
        if settings.majorizer == "lla" or callable(settings.majorizer):
            function = settings.majorizer
            h = Closure.trace(function, params, params) if callable(function) else None
            if h is not None and h.output_shapes != [()]:
                raise ValueError("solver: the majorizer h(beta, alpha) must return one number.")
            limit = xp.asarray(settings.inner_max_iter, np.int32)
            majorizer = IteratedThresholding(h, settings.relaxation, limit)  # type: ignore[arg-type]
        return cls(
            majorizer,
            settings.step,  # type: ignore[arg-type]
            accelerated=settings.acceleration is not None,
            paper_rule=settings.stop == "paper",
            history=_HISTORY if settings.history is True else int(settings.history),
            n_lanes=n_lanes,
        )

    def method(self, problem: Problem, start: Point) -> Method:
        bound = problem.loss.curvature_bound()
        adds_curvature = getattr(self.majorizer, "h", None) is not None
        if self.step is not None or bound is None or adds_curvature:
            return self
        largest = _largest_eigenvalue(bound, ~problem.regularizer.held, start.coef)
        return self._replace(step=1 / largest)

    def improve(self, problem: Problem, lanes: Lanes) -> tuple[Method, Lanes]:
        return self, self._run(problem, self.begin(problem, lanes), _ROUND).lanes

    def begin(self, problem: Problem, lanes: Lanes) -> Round:
        lanes = self._record(lanes.measured(problem))
        if not self.paper_rule:  # a start that is good enough takes no update
            stopping, is_new = problem.stopping, lanes.running & (lanes.n_iter == 0)
            is_solved = is_new & (lanes.kkt <= stopping.goal(lanes.lam))
            is_solved &= stopping.suffices(lanes.lam, lanes.kkt, Accuracy(0.0))
            lanes = lanes.ended(is_solved, CONVERGED)
        return self._at_rest(lanes)

    def _at_rest(self, lanes: Lanes) -> Round:
        ones, coef = jnp.ones_like(lanes.lam), lanes.point.coef
        stride = Stride(ones, lanes.running) if self.step is None else Stride(self.step * ones)
        return Round(lanes, stride, Squarem.start(coef), coef, jnp.int32(0))

    def _run(self, problem: Problem, state: Round, until: Array | int) -> Round:
        return while_loop(
            lambda state: batch_any(state.lanes.running) & (state.clock < until),
            lambda state: self._update(problem, state),
            state,
        )

    def _update(self, problem: Problem, state: Round) -> Round:
        lanes, stride, squarem, landmark, clock = state
        origin, leaps = lanes.point, clock % 3 == 2
        if self.accelerated:
            far, met_bound = squarem.extrapolate(origin.coef)
            origin = cond(leaps, lambda: _leap(problem, far, lanes.point), lambda: lanes.point)
            if stride.may_grow is not None:  # SQUAREM needs one map for a whole cycle
                stride = stride._replace(may_grow=lanes.running & leaps)
        trial, stride = self.majorizer.apply(problem, origin, lanes.lam, stride, lanes.running)

        looks_out = (clock + 1) % _LOOKOUT == 0
        after, accepted = take_step(problem, lanes, trial, Distance(), work=1, patience=_PATIENCE)
        heading = after.point.coef - jnp.where(looks_out, landmark, lanes.point.coef)
        is_due = lanes.running & (looks_out | ~after.running)
        after = _follow_runaway(problem, after, heading, is_due)
        if self.accelerated:
            squarem = squarem.record(lanes.point.coef, met_bound & leaps, ~accepted)
            length = jnp.where(leaps & ~accepted, state.stride.length, stride.length)
            stride = stride._replace(length=length)
        if self.paper_rule:
            after = _apply_paper_rule(problem, lanes, after, accepted)
        landmark = jnp.where(looks_out, after.point.coef, landmark)
        return Round(self._record(after), stride, squarem, landmark, clock + 1)

    def _record(self, lanes: Lanes) -> Lanes:
        if lanes.history is None:
            return lanes
        place = (lanes.n_iter, jnp.arange(len(lanes.lam)))
        return lanes._replace(history=lanes.history.at[place].set(lanes.objective, mode="drop"))


class InShortRounds(Method):
    """The same updates for one lane, a few in each round, since a user's loss may be slow."""

    iteration: PaperIteration
    state: Round

    @classmethod
    def start(cls, iteration: PaperIteration, point: Point) -> "InShortRounds":
        lanes = Lanes.start(jnp.zeros_like(point.loss), point, RUNNING, iteration.history)
        return cls(iteration, iteration._at_rest(lanes))

    @property
    def history(self) -> int:
        return self.iteration.history

    def improve(self, problem: Problem, lanes: Lanes) -> tuple[Method, Lanes]:
        begins = (lanes.n_iter[0] == 0) | (self.state.clock >= _ROUND)
        resumed = self.state._replace(lanes=lanes)
        state = select(begins, self.iteration.begin(problem, lanes), resumed)
        # The loop's own clock is the same for a whole batch, so that a leap stays a branch.
        clock = state.clock
        state = self.iteration._run(problem, state._replace(clock=jnp.int32(0)), _SHORT_ROUND)
        return self._replace(state=state._replace(clock=clock + _SHORT_ROUND)), state.lanes


def _apply_paper_rule(problem: Problem, before: Lanes, after: Lanes, moved: Array) -> Lanes:
    """Under it, a small residual does not end a lane."""
    move = problem.regularizer.in_penalty_units(after.point.coef - before.point.coef)
    is_flat = jnp.abs(after.objective - before.objective) < _PAPER_TOL
    is_still = jnp.sqrt((move**2).sum(axis=(0, 1))) < _PAPER_TOL
    stops = moved & (is_still | (is_flat & (after.n_iter > _PAPER_PATIENCE)))
    goes_on = before.running & (after.status == CONVERGED) & ~stops
    goes_on &= (after.n_iter < problem.stopping.max_iter) & (after.idle < _PATIENCE)
    return after.ended(stops & after.running, STALLED).ended(goes_on, RUNNING)


def _follow_runaway(problem: Problem, lanes: Lanes, heading: Array, is_due: Array) -> Lanes:
    """Jump far along `heading` if the objective is lower still there.

    Under separation the gradient vanishes as the coefficients grow, so the updates would crawl,
    and a small residual would pass for convergence. Near a true minimum such a jump overshoots.
    """
    loss, regularizer, point = problem.loss, problem.regularizer, lanes.point
    if not isinstance(loss, DataLoss) or point.max_eta is None:
        return lanes
    is_open = lanes.running | (lanes.status == CONVERGED)
    is_flat = regularizer.is_flat(point.coef, lanes.lam)
    heading = jnp.where(is_flat, heading, 0)
    has_flat = (is_flat & regularizer.is_slope).any(axis=(0, 1))
    is_suspect = is_due & is_open & (lanes.kkt < SEPARATED_KKT) & has_flat
    is_suspect &= lane_max(jnp.abs(heading)) > _DRIFT * lanes.kkt

    def jump() -> Lanes:
        distance = _JUMP / loss.max_eta(loss.design.matvec(heading))
        far = lanes._replace(point=loss.evaluate(regularizer.clip(point.coef + distance * heading)))
        far = far.measured(problem)._replace(status=jnp.full_like(lanes.status, RUNNING))
        gain = lanes.objective - far.objective
        return select(is_suspect & (gain > problem.stopping.negligible_gain), far, lanes)

    return cond(batch_any(is_suspect), jump, lambda: lanes)


def _leap(problem: Problem, coef: Array, fallback: Point) -> Point:
    point = problem.loss.evaluate(problem.regularizer.clip(coef))
    return select(jnp.isfinite(point.loss), point, fallback)


def _largest_eigenvalue(multiply: Operator, free: Array, like: Array) -> Array:
    """By power iteration."""

    def iterate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = jnp.where(free, multiply(state[0]), 0)
        norm = jnp.linalg.norm(image.ravel())
        return image / jnp.where(norm > 0, norm, 1), norm

    irregular = 0.25 + jnp.sin(jnp.arange(like.size, dtype=like.dtype) ** 2).reshape(like.shape)
    first = (jnp.where(free, irregular, 0), jnp.ones((), like.dtype))
    _, value = fori_loop(0, _POWER_STEPS, iterate, first)
    return jnp.where(value > 0, _POWER_MARGIN * value, 1)

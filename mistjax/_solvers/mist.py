"""The paper's own iteration: apply an MM map to every feature, until it stops."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mistjax._jax.batching import batch_any
from mistjax._jax.closure import Closure
from mistjax._jax.pytree import PyTree, select, static
from mistjax._solvers.lanes import RUNNING, Lanes, Method, certify, code, take_step
from mistjax._solvers.majorizers import (
    IteratedThresholding,
    Majorizer,
    Separable,
    SingleUpdate,
    Stride,
)
from mistjax._solvers.problem import Operator, Point, Problem
from mistjax._solvers.squarem import Squarem
from mistjax._status import Status

_PAPER_TOL = 1e-6
_PAPER_PATIENCE = 10**6
_PATIENCE = 300
_LOOKOUT = 63  # updates between checks for a runaway; whole SQUAREM cycles
_ROUND = 32 * _LOOKOUT  # updates before the path's loop has its turn


class MIST(PyTree):
    """The iteration of Schifano, Strawderman and Wells, as a `solver`.

    `n_iter` counts applications of the MM map. For speed, leave `solver` at its default.

    Args:
        acceleration: None, or "squarem". An extrapolation that would raise the objective is
            dropped, and its update still counts.
        majorizer: "quadratic" is the single soft-thresholding update. "lla" linearizes the
            penalty alone, and minimizes the rest by an inner loop of soft thresholding. A
            function `h(beta, alpha)`, non-negative and 0 at `beta == alpha`, is added to that
            inner problem; it sees the coefficients in the penalty's units, without the
            intercept. "separable" is the componentwise majorizer for Poisson regression.
        step: The constant that multiplies the gradient: ϖ/2 in the single update, ϖ in the inner
            loop. By default it is the reciprocal of the family's curvature bound, or is found
            by backtracking where there is none.
        relaxation: The inner loop's δ, in (0, 1].
        inner_max_iter: The most steps in one inner loop.
        stop: "residual" stops at `kkt <= tol`. "paper" stops when an update moves the
            coefficients by less than 1e-6, or after 10⁶ updates the objective by less than
            1e-6. Either way, `converged` means `kkt <= tol`.
        history: How many values of the objective to keep in the result's `history`: the first
            is at the start, and NaN follows the last update. True keeps 10,000.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> bool(mj.fit(X, y, 1.0, solver=mj.MIST(acceleration="squarem")).converged)
    True
    """

    acceleration: Literal["squarem"] | None = static(default=None)
    majorizer: Literal["quadratic", "lla", "separable"] | Callable[..., Any] = static(
        default="quadratic"
    )
    step: ArrayLike | None = None
    relaxation: ArrayLike = 1.0
    inner_max_iter: ArrayLike = 10_000
    stop: Literal["residual", "paper"] = static(default="residual")
    history: int = static(default=0)

    def __post_init__(self) -> None:
        choices = {"acceleration": (None, "squarem"), "stop": ("residual", "paper")}
        if not callable(self.majorizer):
            choices["majorizer"] = ("quadratic", "lla", "separable")  # type: ignore[assignment]
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}.")
        if not isinstance(self.history, int) or self.history < 0:
            raise ValueError(f"history must be a bool or a count, not {self.history!r}.")

    def _method(self, params: Any, dtype: Any) -> "PaperIteration":
        """Trace the user's h on `params`, an example of its arguments."""
        majorizer: Majorizer = Separable() if self.majorizer == "separable" else SingleUpdate()
        if self.majorizer == "lla" or callable(self.majorizer):
            h = Closure.trace(self.majorizer, params, params) if callable(self.majorizer) else None
            if h is not None and h.output_shapes != [()]:
                raise ValueError("solver: the majorizer h(beta, alpha) must return one number.")
            limit = jnp.asarray(self.inner_max_iter, jnp.int32)
            majorizer = IteratedThresholding(h, jnp.asarray(self.relaxation, dtype), limit)
        return PaperIteration(
            majorizer,
            None if self.step is None else jnp.asarray(self.step, dtype),
            accelerated=self.acceleration is not None,
            paper_rule=self.stop == "paper",
            history=10_000 if self.history is True else int(self.history),
        )


class _State(NamedTuple):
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

    def prepare(
        self, problem: Problem, start: Point, n_lanes: int
    ) -> tuple[Problem, Point, Method]:
        bound = problem.loss.curvature_bound()
        adds_curvature = getattr(self.majorizer, "h", None) is not None
        if self.step is not None or bound is None or adds_curvature:
            return problem, start, self
        top = _largest_eigenvalue(bound, ~problem.regularizer.held, start.coef)
        return problem, start, self._replace(step=1 / top)

    def improve(self, problem: Problem, lanes: Lanes) -> tuple[Method, Lanes]:
        lanes = self._record(self._resume(certify(problem, lanes), lanes, problem))
        ones, coef = jnp.ones_like(lanes.lam), lanes.point.coef
        stride = (
            Stride(ones, lanes.running) if self.step is None else Stride(self.step * ones, None)
        )
        last = lax.while_loop(
            lambda state: batch_any(state.lanes.running) & (state.clock < _ROUND),
            lambda state: self._update(problem, state),
            _State(lanes, stride, Squarem.start(coef), coef, jnp.int32(0)),
        )
        return self, last.lanes

    def _update(self, problem: Problem, state: _State) -> _State:
        lanes, stride, squarem, landmark, clock = state
        origin, leaps = lanes.point, clock % 3 == 2
        if self.accelerated:
            far, met_bound = squarem.extrapolate(origin.coef)
            origin = lax.cond(leaps, lambda: _leap(problem, far, lanes.point), lambda: lanes.point)
            if stride.may_grow is not None:  # SQUAREM needs one map for a whole cycle
                stride = stride._replace(may_grow=lanes.running & leaps)
        trial, stride = self.majorizer.apply(problem, origin, lanes.lam, stride, lanes.running)

        looks_out = (clock + 1) % _LOOKOUT == 0
        heading = trial.coef - jnp.where(looks_out, landmark, lanes.point.coef)
        after, accepted = take_step(
            problem, lanes, trial, work=1, patience=_PATIENCE, heading=heading
        )
        if self.accelerated:
            squarem = squarem.record(lanes.point.coef, met_bound & leaps, ~accepted)
            stride = stride._replace(
                length=jnp.where(leaps & ~accepted, state.stride.length, stride.length)
            )
        if self.paper_rule:
            after = self._apply_paper_rule(problem, lanes, after, accepted)
        landmark = jnp.where(looks_out, after.point.coef, landmark)
        return _State(self._record(after), stride, squarem, landmark, clock + 1)

    def _resume(self, after: Lanes, before: Lanes, problem: Problem) -> Lanes:
        """Under the paper's rule, a small residual does not end a lane."""
        if not self.paper_rule:
            return after
        goes_on = before.running & (after.status == code(Status.CONVERGED))
        goes_on &= (after.n_iter < problem.max_iter) & (after.idle < _PATIENCE)
        return after._replace(status=jnp.where(goes_on, RUNNING, after.status))

    def _apply_paper_rule(
        self, problem: Problem, before: Lanes, after: Lanes, moved: Array
    ) -> Lanes:
        move = problem.regularizer.in_penalty_units(after.point.coef - before.point.coef)
        is_flat = jnp.abs(after.objective - before.objective) < _PAPER_TOL
        is_still = jnp.sqrt((move**2).sum(axis=(0, 1))) < _PAPER_TOL
        stops = moved & (is_still | (is_flat & (after.n_iter > _PAPER_PATIENCE)))
        stopped = jnp.where(after.running, code(Status.STALLED), after.status)
        return after._replace(
            status=jnp.where(stops, stopped, self._resume(after, before, problem).status)
        )

    def _record(self, lanes: Lanes) -> Lanes:
        if lanes.history is None:
            return lanes
        place = (lanes.n_iter, jnp.arange(len(lanes.lam)))
        return lanes._replace(history=lanes.history.at[place].set(lanes.objective, mode="drop"))


def _leap(problem: Problem, coef: Array, fallback: Point) -> Point:
    point = problem.loss.evaluate(problem.regularizer.clip(coef))
    return select(jnp.isfinite(point.loss), point, fallback)


def _largest_eigenvalue(multiply: Operator, free: Array, like: Array) -> Array:
    """By power iteration, which approaches it from below: hence the margin."""

    def iterate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = jnp.where(free, multiply(state[0]), 0)
        norm = jnp.linalg.norm(image.ravel())
        return image / jnp.where(norm > 0, norm, 1), norm

    irregular = 0.25 + jnp.sin(jnp.arange(like.size, dtype=like.dtype) ** 2).reshape(like.shape)
    first = (jnp.where(free, irregular, 0), jnp.ones((), like.dtype))
    _, value = lax.fori_loop(0, 100, iterate, first)
    return jnp.where(value > 0, 1.02 * value, 1)

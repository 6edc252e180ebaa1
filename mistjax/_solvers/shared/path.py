"""The one loop that drives every solver: a window of lanes that slides down the λ path.

Each round improves the lanes in the window. Those at its head that have ended are written
out, and as many new ones join at its tail, warm-started from the last.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond, while_loop
from mistjax._jax.numerics import lane_sum, reduce_lanes
from mistjax._jax.pytree import PyTree, select
from mistjax._solvers.shared.lanes import RUNNING, Lanes, Method, code, rounding_error
from mistjax._solvers.shared.problem import Point, Problem
from mistjax._status import Status


class Solution(PyTree):
    """Every leaf has λ on its first axis."""

    coef: Array  # (λ, features, classes)
    loss: Array
    objective: Array
    kkt: Array
    n_iter: Array
    status: Array
    reach: Array | None
    history: Array | None

    @classmethod
    def of(cls, lanes: Lanes) -> "Solution":
        point = lanes.point
        leaves = (point.coef, point.loss, lanes.objective, lanes.kkt, lanes.n_iter, lanes.status)
        solution = cls(*leaves, point.reach, lanes.history)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), solution)


class Path(PyTree):
    """The λ values to solve, largest first, and where to start and stop."""

    lams: Any
    count: Any  # how many of `lams` are meant
    starts: Any = None  # (features, classes, λ); None starts each from the one before
    max_features: Any = jnp.inf


class Window(PyTree):
    method: Method
    lanes: Lanes
    passed: Point  # the last to leave the window; at first, the null model
    verdict: Array  # RUNNING, or once the path has ended, the status of all later λ
    # Before the next round, the first `n_leaving` lanes go, and those from `n_sound` on start anew.
    n_leaving: Array
    n_sound: Array
    is_following: Array  # whether the first lane started from `passed`

    @classmethod
    def open(cls, method: Method, start: Point, verdict: Array, n_lanes: int) -> "Window":
        point = jax.tree.map(lambda x: jnp.repeat(x, n_lanes, axis=-1), start)
        lanes = Lanes.start(
            jnp.zeros_like(point.loss), point, verdict, getattr(method, "history", 0)
        )
        return cls(method, lanes, start, verdict, jnp.int32(0), jnp.int32(0), jnp.bool_(True))

    def run(
        self,
        problem: Problem,
        path: Path,
        n_wanted: Array | int,
        most_rounds: Array | int = 2**30,
        stops_if_full: Array | bool = False,
    ) -> tuple["Window", Solution, Array]:
        """Go on until `n_wanted` λ are done. Returns the window, their solutions and their number."""
        n_lams, n_lanes = len(path.lams), len(self.lanes.lam)

        def goes_on(window: Window, n_rounds: Array) -> Array:
            is_cramped = (n_rounds > 0) & stops_if_full & window.method.is_full
            return (n_rounds < most_rounds) & ~is_cramped

        zero = jnp.int32(0)
        if n_lams == 1:  # nothing slides, so less is compiled
            window, _ = while_loop(
                lambda state: (state[1] == 0) | batch_any(state[0].lanes.running & goes_on(*state)),
                lambda state: (state[0]._improved(problem), state[1] + 1),
                (self._refilled(problem, path, zero), zero),
            )
            window, n_done = (
                window._sorted_out(problem, path, zero),
                (~window.lanes.running[0]).astype(int),
            )
            return window, Solution.of(window.lanes), n_done

        def take_round(state: tuple[Window, Solution, Array, Array]) -> tuple:
            window, solution, first, n_rounds = state
            window = window._refilled(problem, path, first)._improved(problem)
            solution = jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0),
                solution,
                Solution.of(window.lanes),
            )
            window = window._sorted_out(problem, path, first)
            return window, solution, jnp.minimum(first + window.n_leaving, n_lams), n_rounds + 1

        blank = jax.tree.map(
            lambda x: jnp.zeros((n_lams + n_lanes, *x.shape[1:]), x.dtype), Solution.of(self.lanes)
        )
        window, solution, n_done, _ = while_loop(
            lambda state: batch_any((state[2] < n_wanted) & goes_on(state[0], state[3])),
            take_round,
            (self, blank, zero, zero),
        )
        return window, solution, n_done

    def _improved(self, problem: Problem) -> "Window":
        method, lanes = self.method.improve(problem, self.lanes)
        return self._replace(method=method, lanes=lanes)

    def _refilled(self, problem: Problem, path: Path, first: Array) -> "Window":
        """Slide, so that the first lane is at place `first` on the path."""
        index = jnp.arange(len(self.lanes.lam), dtype=jnp.int32)
        source = jnp.clip(index + self.n_leaving, 0, jnp.maximum(self.n_sound - 1, 0))
        moved = jax.tree.map(lambda x: x.at[..., source].get(mode="promise_in_bounds"), self.lanes)
        point = select(self.n_sound == 0, self.passed, moved.point)
        place = jnp.minimum(first + index, len(path.lams) - 1)
        if path.starts is not None:
            starts = jnp.where(problem.regularizer.held, 0, path.starts[..., place])
            given = problem.loss.evaluate(problem.regularizer.clip(starts))
            point = select((self.verdict == RUNNING) & jnp.isfinite(given.loss), given, point)
        status = jnp.where(
            first + index >= path.count, code(Status.MAX_ITER), self.verdict
        )  # unread
        history = 0 if moved.history is None else len(moved.history)
        new = Lanes.start(path.lams[place], point, status, history)
        return self._replace(lanes=select(index + self.n_leaving >= self.n_sound, new, moved))

    def _sorted_out(self, problem: Problem, path: Path, place: Array) -> "Window":
        """Decide which lanes leave, which start anew, and whether the path has ended."""
        lanes, n_lanes = self.lanes, len(self.lanes.lam)
        index, is_open = jnp.arange(n_lanes, dtype=jnp.int32), self.verdict == RUNNING
        has_ended = is_open & ~lanes.running & (place + index < path.count)
        is_too_large = has_ended & _only_if(
            jnp.isfinite(path.max_features),
            lambda: self._n_features(problem) > path.max_features,
            lanes,
        )
        is_saturated = has_ended & (lanes.status == code(Status.SATURATED)) & (path.starts is None)
        has_strayed = jnp.zeros_like(has_ended)
        if path.starts is None and n_lanes > 1:
            can_stray = problem.regularizer.penalty._is_curved() & self.method.has_one_objective
            has_strayed = _only_if(can_stray, lambda: self._has_strayed(problem), lanes)
            has_strayed &= has_ended & ((index > 0) | ~self.is_following)

        # Only the first lane that is running, or that something has befallen, decides.
        is_notable = (
            lanes.running
            | has_strayed
            | is_too_large
            | is_saturated
            | (place + index >= path.count)
        )
        first = jnp.where(is_notable, index, n_lanes).min()
        is_first = index == first
        strays, is_over, saturates = (
            flag > 0
            for flag in reduce_lanes(
                maxima=[
                    (is_first & flags).astype(jnp.float32)[:, None]
                    for flags in (has_strayed, is_too_large, is_saturated)
                ]
            )
        )
        strays, is_over = strays[0], is_over[0] & ~strays[0]
        saturates = saturates[0] & ~strays & ~is_over
        n_leaving = first + saturates
        verdict = jnp.where(is_over, code(Status.FEATURE_LIMIT), self.verdict)
        leaving = jax.tree.map(lambda x: x[..., jnp.maximum(n_leaving - 1, 0), None], lanes.point)
        n_sound = jnp.where(strays | is_over | saturates, n_leaving, n_lanes)
        return self._replace(
            passed=select(n_leaving > 0, leaving, self.passed),
            verdict=jnp.where(saturates, code(Status.SATURATED), verdict),
            n_leaving=n_leaving,
            n_sound=n_sound,
            is_following=(n_leaving == n_sound) | (self.is_following & (n_leaving == 0)),
        )

    def _n_features(self, problem: Problem) -> Array:
        in_model = (self.lanes.point.coef != 0).any(axis=1, keepdims=True)
        return lane_sum((in_model & problem.regularizer.is_slope).astype(self.lanes.lam.dtype))

    def _has_strayed(self, problem: Problem) -> Array:
        """Whether a lane is worse off than the coefficients of the lane before it would be.

        It started further back, and under a concave penalty it can end in another valley.
        """
        lanes = self.lanes
        before = jax.tree.map(
            lambda passed, own: jnp.concatenate([passed, own[..., :-1]], axis=-1),
            self.passed,
            lanes.point,
        )
        ceiling = problem.objective(before, lanes.lam)
        return lanes.objective > ceiling + rounding_error(problem, ceiling)


def _only_if(applies: Any, test: Callable[[], Array], lanes: Lanes) -> Array:
    """Each lane's answer to a test that reads all its coefficients, and that most paths can skip."""
    return applies & cond(
        batch_any(jnp.asarray(applies)), test, lambda: jnp.zeros_like(lanes.running)
    )

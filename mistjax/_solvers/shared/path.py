"""The one loop that drives every solver: a window of lanes that slides down the λ path.

Each round improves the lanes in the window. Those at its head that have ended are written
out, and as many new ones join at its tail, warm-started from the last.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import lane_sum
from mistjax._jax.pytree import PyTree, select
from mistjax._problem.problem import Point, Problem
from mistjax._problem.solution import Path, Solution
from mistjax._solvers.shared.lanes import Lanes, Method, rounding_error
from mistjax._status import FEATURE_LIMIT, MAX_ITER, RUNNING, SATURATED


class Window(PyTree):
    method: Method
    lanes: Lanes
    passed: Point  # the last to leave the window; at first, the null model
    final_status: Array  # RUNNING, or once the path has ended, the status of all later λ
    # Before the next round, the first `n_leaving` lanes go, and those from `n_sound` on start anew.
    n_leaving: Array
    n_sound: Array
    is_following: Array  # whether the first lane started from `passed`
    solution: Solution  # with room for a window beyond the path's end
    n_done: Array

    @classmethod
    def open(
        cls, method: Method, start: Point, final_status: Array, n_lanes: int, n_lams: int
    ) -> "Window":
        point = jax.tree.map(lambda x: jnp.repeat(x, n_lanes, axis=-1), start)
        history, zero = getattr(method, "history", 0), jnp.int32(0)
        lanes = Lanes.start(jnp.zeros_like(point.loss), point, final_status, history)
        size = n_lams + n_lanes
        blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), lanes.solution())
        return cls(method, lanes, start, final_status, zero, zero, jnp.bool_(True), blank, zero)

    def advance(self, problem: Problem, path: Path, most_rounds: Any = 2**30) -> "Window":
        """Go on until the path is done, or for `most_rounds`. Where it pauses changes nothing."""
        return while_loop(
            lambda state: batch_any(state[0].n_done < len(path.lams)) & (state[1] < most_rounds),
            lambda state: (state[0]._after_round(problem, path), state[1] + 1),
            (self, jnp.int32(0)),
        )[0]

    def _after_round(self, problem: Problem, path: Path) -> "Window":
        first = self.n_done
        method, lanes = self.method.improve(problem, self._refilled(problem, path, first))
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        solution = jax.tree.map(write, self.solution, lanes.solution())
        window = self._replace(method=method, lanes=lanes, solution=solution)
        window = window._sorted_out(problem, path, first)
        return window._replace(n_done=jnp.minimum(first + window.n_leaving, len(path.lams)))

    def _refilled(self, problem: Problem, path: Path, first: Array) -> Lanes:
        """The lanes after sliding, so that the first is at place `first` on the path."""
        index = jnp.arange(len(self.lanes.lam), dtype=jnp.int32)
        source = jnp.clip(index + self.n_leaving, 0, jnp.maximum(self.n_sound - 1, 0))
        moved = jax.tree.map(lambda x: x.at[..., source].get(mode="promise_in_bounds"), self.lanes)
        is_cold = False if path.is_cold is None else path.is_cold
        point = select((self.n_sound == 0) | is_cold, self.passed, moved.point)
        place = jnp.minimum(first + index, len(path.lams) - 1)
        if path.starts is not None:
            starts = jnp.where(problem.regularizer.held, 0, path.starts[..., place])
            given = problem.loss.evaluate(problem.regularizer.clip(starts))
            given = given._replace(rows=point.rows)
            point = select((self.final_status == RUNNING) & jnp.isfinite(given.loss), given, point)
        is_beyond = first + index >= len(path.lams)  # such a lane is never read
        status = jnp.where(is_beyond, MAX_ITER, self.final_status)
        history = 0 if moved.history is None else len(moved.history)
        new = Lanes.start(path.lams[place], point, status, history)
        return select(index + self.n_leaving >= self.n_sound, new, moved)

    def _sorted_out(self, problem: Problem, path: Path, place: Array) -> "Window":
        """Decide which lanes leave, which start anew, and whether the path has ended."""
        lanes, n_lanes = self.lanes, len(self.lanes.lam)
        index, is_open = jnp.arange(n_lanes, dtype=jnp.int32), self.final_status == RUNNING
        is_beyond = place + index >= len(path.lams)
        has_ended = is_open & ~lanes.running & ~is_beyond
        is_too_large = has_ended & self._exceeds(problem, path.max_features)
        is_saturated = has_ended & (lanes.status == SATURATED) & (path.starts is None)
        has_strayed = jnp.zeros_like(has_ended)
        if path.starts is None and n_lanes > 1:
            can_stray = problem.regularizer.is_curved & self.method.has_one_objective
            has_strayed = can_stray & self._has_strayed(problem)
            has_strayed &= has_ended & ((index > 0) | ~self.is_following)

        # Only the first lane that is running, or that something has befallen, decides.
        is_notable = lanes.running | has_strayed | is_too_large | is_saturated | is_beyond
        first = jnp.where(is_notable, index, n_lanes).min()
        strays = (has_strayed & (index == first)).any()
        is_over = (is_too_large & (index == first)).any() & ~strays
        saturates = (is_saturated & (index == first)).any() & ~strays & ~is_over
        n_leaving = first + saturates
        final_status = jnp.where(is_over, FEATURE_LIMIT, self.final_status)
        leaving = jax.tree.map(lambda x: x[..., jnp.maximum(n_leaving - 1, 0), None], lanes.point)
        is_passing = n_leaving > 0 if path.is_cold is None else (n_leaving > 0) & ~path.is_cold
        n_sound = jnp.where(strays | is_over | saturates, n_leaving, n_lanes)
        return self._replace(
            passed=select(is_passing, leaving, self.passed),
            final_status=jnp.where(saturates, SATURATED, final_status),
            n_leaving=n_leaving,
            n_sound=n_sound,
            is_following=(n_leaving == n_sound) | (self.is_following & (n_leaving == 0)),
        )

    def _exceeds(self, problem: Problem, max_features: Array | None) -> Array | bool:
        if max_features is None:
            return False
        in_model = (self.lanes.point.coef != 0).any(axis=1, keepdims=True)
        in_model &= problem.regularizer.is_slope
        return lane_sum(in_model.astype(self.lanes.lam.dtype)) > max_features

    def _has_strayed(self, problem: Problem) -> Array:
        """Whether a lane is worse off than the coefficients of the lane before it would be.

        It started further back, and under a concave penalty it can end in another valley.
        """
        lanes = self.lanes
        pair = self.passed, lanes.point
        before = jax.tree.map(lambda x, own: jnp.concatenate([x, own[..., :-1]], axis=-1), *pair)
        ceiling = problem.objective(before, lanes.lam)
        return lanes.objective > ceiling + rounding_error(problem, ceiling)

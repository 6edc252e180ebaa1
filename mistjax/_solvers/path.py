"""The one loop that drives every solver: a window of lanes that slides down the λ path.

Each round improves the lanes in the window. Those at its head that have ended are written
out, and as many new ones join at its tail, warm-started from the last.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import batch_any, batch_max
from mistjax._jax.pytree import PyTree, select
from mistjax._solvers.lanes import OUTGROWN, RUNNING, Lanes, Method, code
from mistjax._solvers.problem import Point, Problem
from mistjax._status import Status


class Solution(PyTree):
    """Every leaf has λ on its first axis."""

    coef: Array  # (λ, features, classes)
    loss: Array
    objective: Array
    kkt: Array
    n_iter: Array
    status: Array
    history: Array | None

    @classmethod
    def of(cls, lanes: Lanes) -> "Solution":
        point = lanes.point
        leaves = (point.coef, point.loss, lanes.objective, lanes.kkt, lanes.n_iter, lanes.status)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), cls(*leaves, lanes.history))


class Course(PyTree):
    """The λ values to solve, largest first, and where to start and stop."""

    lams: Array
    starts: Array | None = None  # (features, classes, λ); None starts each from the one before
    max_features: Array | None = None


class Window(PyTree):
    method: Method
    lanes: Lanes
    first: Array  # the place on the path of the first lane
    verdict: Array  # RUNNING, or once the path has ended, the status of all later λ
    passed: Point | None  # under a feature limit, the point that last left the window
    solution: Solution  # padded by one window

    @classmethod
    def open(
        cls,
        problem: Problem,
        course: Course,
        method: Method,
        null: Point,
        verdict: Array,
        n_lanes: int,
    ) -> "Window":
        first = jnp.int32(0)
        point = jax.tree.map(lambda x: jnp.repeat(x, n_lanes, axis=-1), null)
        history = getattr(method, "history", 0)
        lanes = _new_lanes(problem, course, first, point, verdict, history)
        solution = jax.tree.map(
            lambda x: jnp.zeros((len(course.lams) + n_lanes - 1, *x.shape[1:]), x.dtype),
            Solution.of(lanes),
        )
        passed = None if course.max_features is None else null
        return cls(method, lanes, first, verdict, passed, solution)

    def advance(self, problem: Problem, course: Course) -> "Window":
        method, lanes = self.method.improve(problem, self.lanes)
        solution = jax.tree.map(
            lambda path, part: lax.dynamic_update_slice_in_dim(path, part, self.first, 0),
            self.solution,
            Solution.of(lanes),
        )
        return self._replace(method=method, lanes=lanes, solution=solution)._slide(problem, course)

    def finish(self, problem: Problem, course: Course) -> Solution:
        n_lams = len(course.lams)
        if (
            len(self.lanes.lam) == n_lams
            and self.passed is None
            and (n_lams == 1 or course.starts is not None)
        ):
            # One window holds the whole path and no lane can end another, so nothing slides.
            state = (self.method, self.lanes)
            _, (_, lanes) = lax.while_loop(
                lambda loop: loop[0] | batch_any(loop[1][1].running),
                lambda loop: (jnp.bool_(False), loop[1][0].improve(problem, loop[1][1])),
                (jnp.bool_(True), state),
            )
            return Solution.of(lanes)
        window = lax.while_loop(
            lambda window: window.first < n_lams,
            lambda window: window.advance(problem, course),
            self,
        )
        return window.result(course)

    def result(self, course: Course) -> Solution:
        return jax.tree.map(lambda x: x[: len(course.lams)], self.solution)

    def _slide(self, problem: Problem, course: Course) -> "Window":
        lanes, n_lanes = self.lanes, len(self.lanes.lam)
        index = jnp.arange(n_lanes, dtype=jnp.int32)

        def first_true(flags: Array) -> Array:
            return jnp.where(flags, index, n_lanes).min()

        # `kept` lanes stand; those after them restart from the last of these.
        n_ended, kept, verdict = first_true(lanes.running), jnp.int32(n_lanes), self.verdict
        is_open = verdict == RUNNING
        if course.starts is None:
            last = first_true((lanes.status == code(Status.SATURATED)) | (lanes.status == OUTGROWN))
            ends = is_open & (last < n_ended)
            kept = jnp.where(ends, last + 1, kept)
            verdict = jnp.where(ends, lanes.status[last], verdict)
        if course.max_features is not None:
            in_model = (lanes.point.coef[:-1] != 0).any(axis=1)
            is_solved = lanes.status != OUTGROWN
            too_many = first_true(is_solved & (in_model.sum(axis=0) > course.max_features))
            ends = is_open & (too_many < jnp.minimum(n_ended, kept))
            kept = jnp.where(ends, too_many, kept)
            verdict = jnp.where(ends, code(Status.FEATURE_LIMIT), verdict)

        shift = -batch_max(-jnp.minimum(n_ended, kept))
        source = jnp.clip(index + shift, 0, jnp.maximum(kept - 1, 0))
        moved = jax.tree.map(lambda x: x[..., source], lanes)
        point, passed = moved.point, self.passed
        if passed is not None:
            point = select(kept == 0, passed, point)
            leaving = jax.tree.map(lambda x: x[..., jnp.maximum(shift - 1, 0), None], lanes.point)
            passed = select(shift > 0, leaving, passed)
        first, history = self.first + shift, 0 if lanes.history is None else len(lanes.history)
        new = _new_lanes(problem, course, first, point, verdict, history)
        lanes = select(index + shift >= kept, new, moved)
        return self._replace(lanes=lanes, first=first, verdict=verdict, passed=passed)


def _new_lanes(
    problem: Problem, course: Course, first: Array, point: Point, verdict: Array, history: int
) -> Lanes:
    place = first + jnp.arange(len(point.loss))
    last = len(course.lams) - 1
    if course.starts is not None:
        given = problem.loss.evaluate(course.starts[..., jnp.minimum(place, last)])
        point = select((verdict == RUNNING) & jnp.isfinite(given.loss), given, point)
    status = jnp.where(place > last, code(Status.MAX_ITER), verdict)  # padding, never read
    return Lanes.start(course.lams[jnp.minimum(place, last)], point, status, history)

"""The entry to the solvers, behind which nothing is differentiated."""

import jax
from jax import Array, lax

from mistjax._jax.batching import vmap_in_groups
from mistjax._jax.numerics import library_settings
from mistjax._jax.pytree import PyTree, static
from mistjax._solvers.mist import PaperIteration
from mistjax._solvers.path import Course, Solution, Window
from mistjax._solvers.plan import Plan
from mistjax._solvers.problem import Point, Problem


class Task(PyTree):
    problem: Problem
    course: Course
    null: Point
    verdict: Array  # RUNNING, or the status of a problem that is not to be solved
    solver: Plan | PaperIteration
    n_lanes: int = static()

    def open(self) -> tuple[Problem, Window]:
        problem, null, method = self.solver.prepare(self.problem, self.null, self.n_lanes)
        return problem, Window.open(problem, self.course, method, null, self.verdict, self.n_lanes)


def solve(task: Task) -> Solution:
    @library_settings()
    def run(task: Task) -> Solution:
        problem, window = task.open()
        return window.finish(problem, task.course)

    task = lax.stop_gradient(task)
    if not isinstance(task.solver, Plan):
        return run(task)
    plan = task.solver
    room = room_beside(task.problem, plan)

    def members_that_fit(batched: Task) -> int | None:
        loss = batched.problem.data_loss
        if plan.kind == "gram" and not any(jax.tree.leaves((loss.design, loss.likelihood.weights))):
            return None  # one Gram matrix serves them all
        return None if has_own_matrix(batched.problem) else room

    return vmap_in_groups(run, members_that_fit)(task)


def room_beside(problem: Problem, plan: Plan) -> int:
    """How many working sets may be gathered at once from one shared design."""
    design = problem.design
    n, p = design.shape
    needed = (
        min(n * plan.capacity, design.raw.n_stored) + min(plan.capacity, 2048) ** 2 + 32 * (n + p)
    )
    if jax.default_backend() != "cpu":
        return max(2 * design.raw.n_stored, 2**27) // needed
    # A CPU gains from a batch only while all of it stays in cache.
    return 2**18 // needed


def has_own_matrix(batched: Problem) -> bool:
    """Whether each member of a batch brings its own X, which no working set outgrows."""
    return bool(batched.design.raw.values)

"""Solving a whole path in one compiled piece. Nothing behind this is differentiated."""

import jax
from jax import Array, lax

from mistjax._jax.batching import vmap_in_groups
from mistjax._jax.devices import default_platform
from mistjax._jax.numerics import library_settings
from mistjax._problem.problem import Point, Problem
from mistjax._problem.solution import Path, Solution
from mistjax._solvers.paper.iteration import PaperIteration
from mistjax._solvers.portable.plan import Plan
from mistjax._solvers.shared.path import Window

Solver = Plan | PaperIteration

# A member of a batch holds its working set, two matrices up to this order, and so many vectors.
_LARGEST_MATRIX, _VECTORS = 2048, 32
# Numbers that all members may hold. A CPU gains from a batch only while all of it stays in cache.
_ON_ACCELERATOR, _ON_CPU = 2**27, 2**18


def open_window(solver: Solver, problem: Problem, path: Path, null: Point, status: Array) -> Window:
    return Window.open(solver.method(problem, null), null, status, solver.n_lanes, len(path.lams))


def solve_path(solver: Solver, problem: Problem, path: Path, null: Point, end: Array) -> Solution:
    """`end` is RUNNING, or else the status of every λ."""

    @library_settings()
    def run(problem: Problem, solver: Solver, path: Path, null: Point, end: Array) -> Solution:
        window = open_window(solver, problem, path, null, end).advance(problem, path)
        return jax.tree.map(lambda x: x[: len(path.lams)], window.solution)

    arguments = lax.stop_gradient((problem, solver, path, null, end))
    if not isinstance(solver, Plan):
        return run(*arguments)
    has_gram = solver.capacity is None and solver.is_stored and problem.loss.is_quadratic
    room = room_beside(problem, solver.capacity)

    def members_that_fit(batched: Problem, *_: object) -> int | None:
        loss = batched.data_loss
        if has_gram and not any(jax.tree.leaves((loss.design, loss.likelihood.weights))):
            return None  # one Gram matrix serves them all
        return None if has_own_matrix(batched) else room

    return vmap_in_groups(run, members_that_fit)(*arguments)


def room_beside(problem: Problem, capacity: int | None) -> int:
    """How many working sets may be gathered at once from one shared design."""
    design = problem.design
    n, p = design.shape
    capacity = capacity or p
    matrices = min(n * capacity, design.raw.size) + 2 * min(capacity, _LARGEST_MATRIX) ** 2
    needed = matrices + _VECTORS * (n + p)
    if default_platform() != "cpu":
        return max(2 * design.raw.size, _ON_ACCELERATOR) // needed
    return _ON_CPU // needed


def has_own_matrix(batched: Problem) -> bool:
    """Whether each member of a batch brings its own X, which no working set outgrows."""
    return bool(batched.design.raw.values)

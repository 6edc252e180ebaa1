"""Solving a whole path in one compiled piece. Nothing behind this is differentiated."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import vmap_in_groups
from mistjax._jax.numerics import library_settings
from mistjax._jax.pytree import select
from mistjax._solvers.default.plan import Plan
from mistjax._solvers.paper.iteration import PaperIteration
from mistjax._solvers.shared.path import Path, Solution, Window
from mistjax._solvers.shared.problem import Point, Problem

Solver = Plan | PaperIteration


def open_window(solver: Solver, problem: Problem, start: Point, verdict: Array) -> Window:
    return Window.open(solver.method(problem, start), start, verdict, solver.n_lanes)


def solve(
    solvers: Sequence[Solver], problem: Problem, path: Path, start: Point, verdict: Array
) -> Solution:
    """Each solver but the last hands over to the next if it runs out of room."""

    @library_settings()
    def run(
        problem: Problem, solvers: Sequence[Solver], path: Path, start: Point, verdict: Array
    ) -> Solution:
        n_lams, window = len(path.lams), open_window(solvers[0], problem, start, verdict)
        window, solution, n_done = window.run(problem, path, n_lams, stops_if_full=len(solvers) > 1)
        solution = jax.tree.map(lambda x: x[:n_lams], solution)
        if len(solvers) == 1:
            return solution
        places = jnp.arange(n_lams)
        rest = jnp.minimum(places + n_done, n_lams - 1)
        starts = None if path.starts is None else path.starts[..., rest]
        path = Path(path.lams[rest], n_lams - n_done, starts, path.max_features)
        window = open_window(solvers[1], problem, window.passed, window.verdict)
        _, later, _ = window.run(problem, path, n_lams - n_done)
        later = jax.tree.map(lambda x: x[jnp.maximum(places - n_done, 0)].T, later)
        merged = select(places < n_done, jax.tree.map(jnp.transpose, solution), later)
        return jax.tree.map(jnp.transpose, merged)

    arguments = lax.stop_gradient((problem, solvers, path, start, verdict))
    if not isinstance(plan := solvers[0], Plan):
        return run(*arguments)
    has_gram, room = (
        plan.capacity is None and plan.is_stored and problem.loss.is_quadratic,
        room_beside(problem, plan),
    )

    def members_that_fit(batched: Problem, *_: object) -> int | None:
        loss = batched.data_loss
        if has_gram and not any(jax.tree.leaves((loss.design, loss.likelihood.weights))):
            return None  # one Gram matrix serves them all
        return None if has_own_matrix(batched) else room

    return vmap_in_groups(run, members_that_fit)(*arguments)


def room_beside(problem: Problem, plan: Plan) -> int:
    """How many working sets may be gathered at once from one shared design."""
    design = problem.design
    n, p = design.shape
    capacity = plan.capacity or p
    needed = min(n * capacity, design.raw.n_stored) + 2 * min(capacity, 2048) ** 2 + 32 * (n + p)
    if jax.default_backend() != "cpu":
        return max(2 * design.raw.n_stored, 2**27) // needed
    # A CPU gains from a batch only while all of it stays in cache.
    return 2**18 // needed


def has_own_matrix(batched: Problem) -> bool:
    """Whether each member of a batch brings its own X, which no working set outgrows."""
    return bool(batched.design.raw.values)

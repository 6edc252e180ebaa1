"""The solvers in pure JAX, run in short turns. Between them Python can be interrupted."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from mistjax._jax.programs import compiled
from mistjax._problem.problem import Point, Problem
from mistjax._problem.solution import Path, Solution
from mistjax._running import blas
from mistjax._running.progress import Progress
from mistjax._solvers.paper.iteration import PaperIteration, Round
from mistjax._solvers.shared.path import Window
from mistjax._solvers.solve import Solver, open_window

_TURN = 0.25  # seconds that the compiled loop should run for at a time
_GROWTH = 4  # the most that one turn may exceed the last by, since a short one is timed badly
# The first turn, before any has been timed:
_FIRST_UPDATES = 16  # of the paper's iteration
_FIRST_ROUNDS, _FIRST_WORK = 64, 3e8  # on a path, the most rounds, and entries of X read in all


@blas.one_thread()
def follow_in_turns(
    solver: Solver, problem: Problem, path: Path, start: Point, status: Array, progress: Progress
) -> Solution:
    """`solve_path` outside a trace, for a regression. A turn is some rounds of its window."""
    window, n_done = _open_window(solver, problem, path, start, status), 0
    work = problem.design.raw.size * start.coef.shape[1]
    first = 1 if progress.is_shown else int(np.clip(_FIRST_WORK // work, 1, _FIRST_ROUNDS))
    for n_rounds in _timed_lengths(first):
        window = _advance(window, problem, path, n_rounds)
        n_before, n_done = n_done, int(window.n_done)
        progress.update(n_done - n_before)
        if n_done >= len(path.lams):
            break
    return jax.tree.map(lambda x: np.asarray(x)[:n_done], window.solution)


def solve_in_turns(
    solver: PaperIteration, problem: Problem, path: Path, start: Point, final_status: Array
) -> Solution:
    """`solve_path` outside a trace, with a lane for each λ. A turn is some updates of them all."""
    method, state = _open(solver, problem, path, start, final_status)
    for n_updates in _timed_lengths(_FIRST_UPDATES):
        state, solution, is_running = _turn(method, problem, state, n_updates)
        if not is_running:
            break
    return solution


def _timed_lengths(length: int) -> Iterator[np.int32]:
    """Each turn's length, by the speed of the last. Wait for its result before asking again."""
    while True:
        began = time.perf_counter()
        yield np.int32(length)
        speed = length / (time.perf_counter() - began)
        length = int(np.clip(speed * _TURN, 1, _GROWTH * length))


@compiled
def _open(solver: PaperIteration, problem: Problem, path: Path, *start: Any) -> tuple[Any, Round]:
    window = open_window(solver, problem, path, *start)
    assert isinstance(window.method, PaperIteration)
    lanes = window._refilled(problem, path, window.n_done)
    return window.method, window.method.begin(problem, lanes)


@compiled
def _turn(method: PaperIteration, problem: Problem, state: Round, n_updates: Any) -> Any:
    state = method.resume(problem, state, n_updates)
    return state, state.lanes.solution(), state.lanes.running.any()


_open_window, _advance = compiled(open_window), compiled(Window.advance)

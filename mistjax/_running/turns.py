"""The paper's iteration in short turns, between which Python can be interrupted."""

import time
from typing import Any

import numpy as np
from jax import Array

from mistjax._jax.programs import compiled
from mistjax._solvers.paper.iteration import PaperIteration, Round
from mistjax._solvers.shared.path import Path, Solution
from mistjax._solvers.shared.problem import Point, Problem
from mistjax._solvers.solve import open_window

_TURN = 0.25  # seconds that the compiled loop should run for at a time
_FIRST_TURN = 16  # updates, before any has been timed
_GROWTH = 16  # the most that one turn may exceed the last by, since a short one is timed badly


def solve_in_turns(
    solver: PaperIteration, problem: Problem, path: Path, start: Point, verdict: Array
) -> Solution:
    """`solve_path` outside a trace, for a solver with a lane for each λ."""
    method, state = _open(solver, problem, path, start, verdict)
    n_updates, goes_on = _FIRST_TURN, True
    while goes_on:
        began = time.perf_counter()
        state, solution, is_running = _turn(method, problem, state, np.int32(n_updates))
        goes_on = bool(is_running)
        speed = n_updates / (time.perf_counter() - began)
        n_updates = max(1, int(min(speed * _TURN, _GROWTH * n_updates)))
    return solution


@compiled
def _open(
    solver: PaperIteration, problem: Problem, path: Path, start: Point, verdict: Array
) -> tuple[PaperIteration, Round]:
    window = open_window(solver, problem, path, start, verdict)
    assert isinstance(window.method, PaperIteration)
    lanes = window._refilled(problem, path, window.n_done)
    return window.method, window.method.begin(problem, lanes)


@compiled
def _turn(
    method: PaperIteration, problem: Problem, state: Round, n_updates: Any
) -> tuple[Round, Solution, Array]:
    state = method.resume(problem, state, n_updates)
    return state, Solution.of(state.lanes), state.lanes.running.any()

"""The solvers in pure JAX, run in short turns. Between them Python can be interrupted."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from mistjax._jax.programs import compiled
from mistjax._problem.problem import Point, Problem
from mistjax._problem.solution import Path, Solution
from mistjax._running import blas
from mistjax._running.progress import NO_PROGRESS, Progress
from mistjax._solvers.shared.path import Window
from mistjax._solvers.solve import Solver, open_window
from mistjax._solvers.structured.stages import Stages

Sliding = TypeVar("Sliding", Window, Stages)
_TURN = 0.25  # seconds that the compiled loop should run for at a time
_GROWTH = 4  # the most that one turn may exceed the last by, since a short one is timed badly
_FIRST_ROUNDS, _FIRST_WORK = 64, 3e8  # the most in the first turn, and entries of X read in all
_LONGEST = 2**20  # rounds


@blas.one_thread()
def follow_in_turns(
    solver: Solver, problem: Problem, path: Path, start: Point, status: Array, progress: Progress
) -> Solution:
    """`solve_path` outside a trace, for a regression. A turn is some rounds of its window."""
    window = _open_window(solver, problem, path, start, status)
    work = problem.design.raw.size * start.coef.shape[1]
    first = 1 if progress.is_shown else int(np.clip(_FIRST_WORK // work, 1, _FIRST_ROUNDS))
    window = in_turns(_advance, window, problem, path, first, progress)
    return jax.tree.map(lambda x: np.asarray(x)[: len(path.lams)], window.solution)


def in_turns(
    advance: Callable[..., Sliding],
    window: Sliding,
    problem: Problem,
    path: Path,
    first: int = 1,
    progress: Progress = NO_PROGRESS,
) -> Sliding:
    """To the path's end. The first turn has `first` rounds."""
    n_done, lengths = int(window.n_done), _timed_lengths(first)
    while n_done < len(path.lams):
        window = advance(window, problem, path, next(lengths))
        n_before, n_done = n_done, int(window.n_done)
        progress.update(n_done - n_before)
    return window


def _timed_lengths(length: int) -> Iterator[np.int32]:
    """Each turn's length, by the speed of the last. Wait for its result before asking again."""
    while True:
        began = time.perf_counter()
        yield np.int32(length)
        speed = length / (time.perf_counter() - began)
        length = int(np.clip(speed * _TURN, 1, min(_GROWTH * length, _LONGEST)))


_open_window, _advance = compiled(open_window), compiled(Window.advance)

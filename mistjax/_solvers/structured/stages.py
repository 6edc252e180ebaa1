"""The null model, the search for λmax and the path, as stages of one loop that is compiled once."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond, while_loop
from mistjax._jax.numerics import safe_divide
from mistjax._jax.pytree import PyTree, select
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.problem import Point, Problem
from mistjax._problem.solution import Path, Rows
from mistjax._problem.stopping import default_tol
from mistjax._solvers.shared.path import Window
from mistjax._solvers.structured.bracket import Bracket
from mistjax._solvers.structured.lagrangian import Multipliers
from mistjax._status import RUNNING, SATURATED

_MOST_STEPS = 1000  # of a fit before the path
_NULL, _SEARCH, _PATH = range(3)

Grid = Callable[[Problem, Array], Array]  # a pytree, that gives the λ values for a λmax


class Stages(PyTree):
    stage: Array
    n_trials: Array
    bracket: Bracket
    lams: Array  # of this stage. One before the path has only the last place
    window: Window

    @classmethod
    def open(cls, problem: Problem, start: Point, status: Array, path: Path) -> "Stages":
        matrix, n_lams = problem.composed.matrix, len(path.lams)
        values = matrix.matvec(start.coef)
        start = start._replace(rows=Rows(values, 0 * values, matrix.slopes(start.coef)))
        window = Window.open(Multipliers.start(problem, start), start, status, 1, n_lams)
        window = window._replace(n_done=jnp.int32(n_lams - 1))
        zero = jnp.zeros((), start.loss.dtype)
        bracket = Bracket(start, start, zero, zero, zero)
        return cls(jnp.int32(_NULL), jnp.int32(0), bracket, jnp.ones(n_lams, zero.dtype), window)

    def without_null(self, lams: Array) -> "Stages":
        """At the path's beginning, which is then the start itself."""
        window = self.window._replace(n_done=jnp.int32(0))
        return self._replace(stage=jnp.int32(_PATH), lams=lams, window=window)

    @property
    def n_done(self) -> Array:
        return jnp.where(self.stage == _PATH, self.window.n_done, 0)

    def advance(
        self, problem: Problem, path: Path, grid: Grid | None, most_rounds: Any
    ) -> "Stages":
        """As `Window.advance`. With a `grid`, the λ values of `path` only say how many there are."""

        def after_round(stages: Stages) -> Stages:
            window = stages.window.advance(stages._problem(problem), stages._path(path), 1)
            stages = stages._replace(window=window)
            is_over = (stages.stage != _PATH) & (window.n_done == len(path.lams))

            def onwards() -> Stages:
                return select(is_over, stages._next(problem, path, grid), stages)

            return cond(batch_any(is_over), onwards, lambda: stages)

        return while_loop(
            lambda state: batch_any(state[0].n_done < len(path.lams)) & (state[1] < most_rounds),
            lambda state: (after_round(state[0]), state[1] + 1),
            (self, jnp.int32(0)),
        )[0]

    def _problem(self, problem: Problem) -> Problem:
        regularizer, stopping, is_path = problem.composed, problem.stopping, self.stage == _PATH
        rows = regularizer.of_rows
        is_held = jnp.where(self.stage == _NULL, rows.penalized, ~is_path & rows.has_only_ridge)
        rows = rows._replace(held=rows.held | is_held)
        if isinstance(rows, Blockwise):  # λmax does not depend on ridge, which would blur it
            rows = rows._replace(ridge=jnp.where(is_path, rows.ridge, 0))
        # Unpenalized terms may leave λmax far below the scale, and λ is then measured against it.
        per_lam = jnp.maximum(stopping.kkt_per_lam, safe_divide(1, self.bracket.top))
        stopping = stopping._replace(kkt_per_lam=per_lam)
        early = stopping._replace(
            tol=jnp.full_like(stopping.tol, default_tol(stopping.tol.dtype)),
            max_iter=jnp.int32(_MOST_STEPS),
            is_default=jnp.bool_(True),
            is_polished=jnp.bool_(False),
            kkt_per_lam=jnp.where(self.stage == _NULL, jnp.inf, stopping.kkt_per_lam),
        )
        regularizer = regularizer._replace(of_rows=rows, is_straight=~is_path)
        return Problem(problem.loss, regularizer, select(is_path, stopping, early))

    def _path(self, path: Path) -> Path:
        def on_path(given: Any, otherwise: Any) -> Any:
            return None if given is None else jnp.where(self.stage == _PATH, given, otherwise)

        starts, limit = on_path(path.starts, jnp.nan), on_path(path.max_features, 2**30)
        return Path(self.lams, starts, limit, on_path(path.is_cold, False))

    def _next(self, problem: Problem, path: Path, grid: Grid | None) -> "Stages":
        window, n_lams, point = self.window, len(self.lams), self.window.lanes.point
        is_first, status = self.stage == _NULL, window.final_status
        status = jnp.where(~is_first & (status == SATURATED), RUNNING, status)  # a trial's own
        bracket, lams, is_searching = Bracket.about(problem, point), path.lams, jnp.bool_(False)
        if grid is not None:
            bracket = select(
                is_first, bracket, self.bracket.narrowed(problem, point, self.lams[-1])
            )
            is_searching, trial = bracket.next_trial(self.n_trials)
            is_searching &= status == RUNNING
            lams = jnp.where(is_searching, trial, grid(problem, bracket.top))

        # The null model is the solution where the grid starts, unless ridge alone holds some row.
        is_solved = ~is_searching & ~problem.composed.of_rows.has_only_ridge.any()
        is_solved &= grid is not None and path.starts is None
        method = window.method._replace(lam=bracket.high[None], is_solved=is_solved[None])
        window = Window.open(method, bracket.null, status, 1, n_lams)
        window = window._replace(n_done=jnp.where(is_searching, n_lams - 1, 0).astype(jnp.int32))
        stage = jnp.where(is_searching, _SEARCH, _PATH).astype(jnp.int32)
        return Stages(stage, self.n_trials + 1, bracket, lams, window)

"""The null model, the search for λmax and the path, as stages of one loop that is compiled once.

Where the rows of A are dependent, the null model has many multipliers, and each bounds λmax from
above. A fit below λmax bounds it from below, by what its direction gains for what it costs.
Fitting at that bound again and again is Dinkelbach's method.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond, while_loop
from mistjax._jax.numerics import is_narrow, lane_max, lane_sum, safe_divide
from mistjax._jax.pytree import PyTree, select
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.problem import Point, Problem
from mistjax._problem.regularizer import Regularizer
from mistjax._problem.solution import Path, Rows
from mistjax._problem.standardize import lam_max_of
from mistjax._problem.stopping import default_tol
from mistjax._solvers.shared.path import Window
from mistjax._solvers.structured.lagrangian import Multipliers
from mistjax._status import RUNNING, SATURATED

_MARGIN = 1e-3, 1e-2  # by which the grid may start above λmax, in float64 and float32
_MOST_TRIALS = 20
_MOST_DESCENTS = 5  # ever longer. If all find the null model, bounds hold it at every λ
_UNSEEN = 0.25  # of the default `tol`
_MOST_STEPS = 1000  # of a fit before the path
_ABOVE_RIDGE = 100  # times the λ at which ridge halves the null model's gradient step
_NULL, _SEARCH, _PATH = range(3)

Grid = Callable[[Problem, Array], Array]  # a pytree, that gives the λ values for a λmax


class Bracket(PyTree):
    """What is known of λmax."""

    null: Point  # with the multipliers that prove `high`
    witness: Point  # the fit that proves `low`
    low: Array
    high: Array
    top: Array  # what the grid takes it for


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
        is_first = self.stage == _NULL
        bracket = self.bracket._replace(null=select(is_first, point, self.bracket.null))
        status = jnp.where(
            is_first | (window.final_status != SATURATED), window.final_status, RUNNING
        )
        lams, is_searching, top = path.lams, jnp.bool_(False), bracket.top
        if problem.composed.of_rows.has_lam_max:
            bracket = _narrowed(problem, bracket, point, self.lams[-1], is_first)
            is_known = is_first | (bracket.low > 0)
            top = jnp.where(is_known, lam_max(problem, bracket), bracket.top)
        if grid is not None:
            margin, low, high = _MARGIN[is_narrow(lams)], bracket.low, bracket.high
            is_searching = (high > low * (1 + 1.5 * margin)) & (self.n_trials < _MOST_TRIALS)
            is_searching &= (status == RUNNING) & ((low > 0) | (self.n_trials <= _MOST_DESCENTS))
            trial = jnp.where(low > 0, low * (1 + margin), high / 2**self.n_trials)
            trial = jnp.where(is_first, high * (1 - margin), trial)
            lams = jnp.where(is_searching, trial, grid(problem, top))

        rows = problem.composed.of_rows
        is_solved = ~is_searching & (grid is not None) & ~rows.has_only_ridge.any()
        method = window.method._replace(
            lam=bracket.high[None], is_solved=is_solved[None] & (path.starts is None)
        )
        window = Window.open(method, bracket.null, status, 1, n_lams)
        window = window._replace(n_done=jnp.where(is_searching, n_lams - 1, 0).astype(jnp.int32))
        stage = jnp.where(is_searching, _SEARCH, _PATH).astype(jnp.int32)
        return Stages(stage, self.n_trials + 1, bracket._replace(top=top), lams, window)


def _narrowed(
    problem: Problem, bracket: Bracket, point: Point, lam: Array, is_first: Array
) -> Bracket:
    """By the null model, or by a trial's fit at `lam`."""
    rows: Any = problem.composed.of_rows
    assert point.rows is not None
    assert bracket.null.rows is not None
    values, lam = point.rows.values, jnp.where(is_first, 1, lam)
    cost = cost_of(rows, values, lam)
    # A fit that `kkt` cannot tell from the null model is that model, with better multipliers.
    moved = lane_max(jnp.abs(point.gradient - bracket.null.gradient))[0] / problem.stopping.scale
    is_null = is_first | (cost == 0) | (moved <= _UNSEEN * default_tol(lam.dtype))
    at_null = Point(jnp.zeros_like(values), point.loss, -point.rows.multipliers)
    high = lam_max_of(rows, at_null, 0 * lam)
    is_noise = (
        lane_max(jnp.abs(point.gradient))[0] <= problem.stopping.floor * problem.stopping.scale
    )
    high = jnp.where(is_first, jnp.where(is_noise, 0, high), jnp.minimum(high, lam))
    low = lam * safe_divide(lane_sum(bracket.null.rows.multipliers * values)[0], cost)
    low = jnp.clip(low, lam, bracket.high)
    null = bracket.null._replace(
        rows=bracket.null.rows._replace(multipliers=point.rows.multipliers)
    )
    from_above = bracket._replace(null=null, high=high)
    return select(is_null, from_above, bracket._replace(witness=point, low=low))


def cost_of(rows: Regularizer, values: Array, lam: Array) -> Array:
    """The penalty of a small step to `values`, for each unit of its length."""
    if isinstance(rows, Blockwise):
        rows = rows.as_lasso()._replace(ridge=jnp.zeros_like(rows.ridge))
    return rows.terms(values, lam[None]).sum()


def lam_max(problem: Problem, bracket: Bracket) -> Array:
    """Where the grid starts. Ridge alone zeroes nothing, so it is then far above what ridge needs."""
    rows, stopping, null = problem.composed.of_rows, problem.stopping, bracket.null
    assert null.rows is not None
    by_ridge = jnp.zeros_like(bracket.high)
    if isinstance(rows, Blockwise):
        ridge = jnp.where(rows.held, 0, 2 * rows.ridge)
        gain = jnp.where(problem.composed.held, 0, null.gradient**2).sum() / stopping.curvature
        by_ridge = safe_divide(safe_divide(null.rows.multipliers**2, ridge).sum(), gain)
    otherwise = jnp.where(by_ridge > 0, _ABOVE_RIDGE * by_ridge, stopping.scale)
    return jnp.where(bracket.high > 0, bracket.high, otherwise)

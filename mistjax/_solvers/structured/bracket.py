"""The search for λmax, the least λ at which every penalized row is 0.

Where the rows of A are dependent, the null model has many multipliers, and each bounds λmax from
above. A fit below λmax bounds it from below, by what its direction gains for what it costs.
Fitting at that bound again and again is Dinkelbach's method.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import is_narrow, lane_max, lane_sum, safe_divide
from mistjax._jax.pytree import PyTree, select
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.problem import Point, Problem
from mistjax._problem.regularizer import Regularizer
from mistjax._problem.standardize import lam_max_of
from mistjax._problem.stopping import default_tol

_MARGIN = 1e-3, 1e-2  # by which a trial lies inside a bound, in float64 and float32
_CLOSED = 1.5  # margins between the bounds, at which the search ends
_MOST_TRIALS = 20
_MOST_DESCENTS = 5  # ever longer. If all find the null model, constraints hold it at every λ
_UNSEEN = 0.25  # of the default `tol`: a fit whose gradient has moved less is the null model
_ABOVE_RIDGE = 100  # times the λ at which ridge halves the null model's gradient step


class Bracket(PyTree):
    """What is known of λmax. A bound of 0 is not known, or there is no λmax."""

    null: Point  # with the multipliers that prove `high`
    witness: Point  # the fit that proves `low`
    low: Array
    high: Array
    top: Array  # where the grid starts

    @classmethod
    def about(cls, problem: Problem, null: Point) -> "Bracket":
        """From the null model alone."""
        zero, stopping = jnp.zeros_like(null.loss[0]), problem.stopping
        if not problem.composed.of_rows.has_lam_max:
            return cls(null, null, zero, zero, zero)
        is_noise = lane_max(jnp.abs(null.gradient))[0] <= stopping.floor * stopping.scale
        high = jnp.where(is_noise, 0, _bound_by(problem, null))
        return cls(null, null, zero, high, jnp.where(high > 0, high, above_ridge(problem, null)))

    def narrowed(self, problem: Problem, trial: Point, lam: Array) -> "Bracket":
        """By the fit at `lam`."""
        null_rows: Any = self.null.rows
        rows: Any = trial.rows
        cost = cost_of(problem.composed.of_rows, rows.values, lam)
        moved = lane_max(jnp.abs(trial.gradient - self.null.gradient))[0] / problem.stopping.scale
        is_null = (cost == 0) | (moved <= _UNSEEN * default_tol(lam.dtype))

        null = self.null._replace(rows=null_rows._replace(multipliers=rows.multipliers))
        from_above = self._replace(null=null, high=jnp.minimum(_bound_by(problem, trial), lam))
        gain = lane_sum(null_rows.multipliers * rows.values)[0]
        low = jnp.clip(lam * safe_divide(gain, cost), lam, self.high)
        found = select(is_null, from_above, self._replace(witness=trial, low=low))
        return found._replace(top=jnp.where(found.low > 0, found.high, self.top))

    def next_trial(self, n_trials: Array) -> tuple[Array, Array]:
        """Whether one more is needed, and its λ."""
        margin, has_low = _MARGIN[is_narrow(self.low)], self.low > 0
        is_open = self.high > self.low * (1 + _CLOSED * margin)
        is_open &= n_trials < jnp.where(has_low, _MOST_TRIALS, 1 + _MOST_DESCENTS)
        from_above = jnp.where(n_trials == 0, self.high * (1 - margin), self.high / 2**n_trials)
        return is_open, jnp.where(has_low, self.low * (1 + margin), from_above)


def _bound_by(problem: Problem, null: Point) -> Array:
    """The least λ whose subgradients at 0 include these multipliers."""
    assert null.rows is not None
    in_rows = Point(jnp.zeros_like(null.rows.values), null.loss, -null.rows.multipliers)
    return lam_max_of(problem.composed.of_rows, in_rows, jnp.zeros_like(null.loss[0]))


def cost_of(rows: Regularizer, values: Array, lam: Array) -> Array:
    """The penalty of a small step towards `values`, for each unit of its length."""
    if isinstance(rows, Blockwise):
        rows = rows.as_lasso()._replace(ridge=jnp.zeros_like(rows.ridge))
    return rows.terms(values, lam[None]).sum()


def above_ridge(problem: Problem, null: Point) -> Array:
    """Where the grid starts if nothing zeroes a row. Without ridge too, any λ will do."""
    regularizer, rows, stopping = problem.composed, problem.composed.of_rows, problem.stopping
    if not isinstance(rows, Blockwise):
        return stopping.scale
    assert null.rows is not None
    by_rows = safe_divide(null.rows.multipliers**2, jnp.where(rows.held, 0, 2 * rows.ridge)).sum()
    by_loss = jnp.where(regularizer.held, 0, null.gradient**2).sum() / stopping.curvature
    halving = safe_divide(by_rows, by_loss)
    return jnp.where(halving > 0, _ABOVE_RIDGE * halving, stopping.scale)

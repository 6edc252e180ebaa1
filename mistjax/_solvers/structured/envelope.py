"""The penalty as the augmented Lagrangian sees it, once the rows z have been minimized out.

min over z of R(z) + y₀ᵀ(Aβ − z) + Σ σᵢ(Aβ − z)ᵢ² / 2 is a Moreau envelope. It is smooth in Aβ, and
its gradient there is the next multiplier y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Operator
from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import lane_sum, reduce_lanes, safe_divide
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.regularizer import Regularizer

_LEVEL = 0.01  # of the slope at its start, within which a line search is at the bottom
_MOST_TRIALS = 40


class Split(NamedTuple):
    """Aβ = values + gap. They are kept apart, since σ would magnify the rounding of their sum."""

    values: Array
    gap: Array
    multipliers: Array


class Envelope(NamedTuple):
    regularizer: Regularizer  # convex
    lam: Array
    center: Array  # y₀
    stiffness: Array  # σ

    def moved(self, split: Split, move: Array) -> Split:
        """After Aβ has moved by so much."""
        regularizer, lam, gap = self.regularizer, self.lam, split.gap + move
        shifted = split.values + (gap + self.center / self.stiffness)
        slopes = regularizer.tangent(split.values, lam)
        values = regularizer.threshold(shifted, 1 / self.stiffness, slopes, lam)
        gap = (split.values - values) + gap
        multipliers = self.center + self.stiffness * gap
        if isinstance(regularizer, Blockwise):  # the same, without the rounding
            is_free = regularizer.support(values, lam)
            multipliers = jnp.where(is_free, regularizer.gradient(values, lam), multipliers)
            gap = jnp.where(is_free, (multipliers - self.center) / self.stiffness, gap)
        return Split(values, gap, multipliers)

    def guarded_hessian(self, split: Split, forecast: Array) -> Operator:
        """In Aβ. It is σ on the rows that the penalty holds still.

        A row that has only just left 0 or a bound would swing through it, and cut the step short. So a
        row is stiff in so far as its multiplier has outrun its `forecast`, as in the primal-dual
        method of Hintermüller and Stadler (2006). That vanishes at the solution.
        """
        still, regularizer = jnp.zeros_like(split.gap), self.regularizer
        _, exact = jax.linearize(lambda move: self.moved(split, move).multipliers, still)
        if not isinstance(regularizer, Blockwise):
            return exact
        corner, values = regularizer.nearest_corner(split.values), split.values
        lead = regularizer.pool((split.multipliers - forecast) * (values - corner))
        guard = safe_divide(lead, regularizer.pool((values - corner) ** 2))
        guard = jnp.where(values == corner, 0, guard.clip(0, self.stiffness))
        return lambda v: exact(v) + guard * v

    def line_search(self, split: Split, move: Array, slope: Array, curvature: Array) -> Array:
        """The t ≤ 1 that minimizes slope·t + curvature·t²/2 + the envelope at t·move."""

        def rise(t: Array) -> Array:
            return (self.moved(split, t * move).multipliers - split.multipliers) * move

        start = slope + lane_sum(split.multipliers * move)

        def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
            t, low, high, is_live, n_trials = state
            value, bend = reduce_lanes(jax.jvp(rise, (t,), (jnp.ones_like(t),)))
            value, bend = start + curvature * t + value, curvature + bend
            low, high = jnp.where(value < 0, t, low), jnp.where(value < 0, high, t)
            is_live &= (jnp.abs(value) > -_LEVEL * start) & (low < 1)
            newton = t - value / bend
            guess = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
            return jnp.where(is_live, guess, t), low, high, is_live, n_trials + 1

        one = jnp.ones_like(start)
        first: tuple[Array, ...] = one, 0 * one, one, start < 0, jnp.int32(0)
        return while_loop(lambda x: batch_any(x[3]) & (x[4] < _MOST_TRIALS), refine, first)[0]

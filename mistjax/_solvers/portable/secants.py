"""What changes of the gradient have told of a loss's Hessian, for `quasi_newton.py`."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import epsilon, lane_max, lane_sum, reduce_lanes
from mistjax._jax.pytree import PyTree, select
from mistjax._problem.problem import Point, Problem
from mistjax._problem.scales import measure_scales
from mistjax._problem.stopping import Accuracy
from mistjax._solvers.portable.lbfgs import Memory
from mistjax._solvers.shared.lanes import Lanes

_FIRST_STEP = 0.1  # of the parameters' length, or 1 if they are 0
_PROBE_SIZE = 0.01  # of the parameters' own
# A refusal is the MM step's fault if the trial's squared length was within so many of that step's.
_PLAIN = 4
# The bound on the curvature: it decays by this share after a step, rises at least and at most by
# these factors after an MM step that fails, and falls by the first where the loss does not curve up.
_DECAY, _LEAST_RISE, _MOST_RISE = 0.9, 4, 32
_MARGIN = 4  # on the error, since steps meet only some of the flattest directions
_WIDEST_SPREAD = 1e7  # of curvatures, whose square is still within float64's digits


class Secants(PyTree):
    """Three curvatures, each in the units that `metric` makes equal, and L-BFGS's memory."""

    memory: Memory
    metric: Array
    largest: Array  # which sets the MM step; 0 until there is a guess
    typical: Array  # with which L-BFGS begins
    least: Array  # that recent steps have met

    @classmethod
    def unknown(cls, coef: Array) -> Self:
        zero = jnp.zeros(1, coef.dtype)
        return cls(Memory.empty(coef), jnp.ones_like(coef), zero, zero, zero + jnp.inf)

    def forgotten(self, where: Array) -> Self:
        blank = self.unknown(self.metric)._replace(memory=None)
        kept = select(where, blank, self._replace(memory=None))
        return kept._replace(memory=self.memory.cleared(where[0]))

    def with_guess(self, problem: Problem, point: Point) -> Self:
        gradient = jnp.where(problem.regularizer.held, 0, point.gradient)
        slope, length = map(jnp.sqrt, reduce_lanes([gradient**2, point.coef**2]))
        guess = jnp.where(slope > 0, slope, 1) / jnp.where(length > 0, _FIRST_STEP * length, 1)
        largest, typical = select(self.largest > 0, (self.largest, self.typical), (guess, guess))
        return self._replace(largest=largest, typical=typical)

    def step(self, problem: Problem) -> Array:
        return 1 / problem.regularizer.pool(self.largest * self.metric)

    def solve(self, residual: Array) -> Array:
        return self.memory.solve(residual, 1 / (self.typical * self.metric))

    def learn(
        self, problem: Problem, lanes: Lanes, trial: Point, residuals: list[Array], moves: Array
    ) -> Self:
        """`residuals` are those before and at the trial, which teaches even if it was refused."""
        point, regularizer = lanes.point, problem.regularizer
        move, change = trial.coef - point.coef, residuals[1] - residuals[0]
        response = jnp.where(regularizer.held, 0, trial.gradient - point.gradient)
        plain_move, pooled = self.step(problem) * residuals[0], regularizer.pool(self.metric)
        of_pair = move * change, self.metric * move**2, change**2 / self.metric
        of_loss = response**2 / pooled, pooled * move**2, pooled * plain_move**2
        product, moved, changed, responded, length, plain_length = reduce_lanes(of_pair + of_loss)
        met, most = jnp.sqrt(responded / length), _MOST_RISE * self.largest
        curves = product > epsilon(move) * jnp.sqrt(moved) * jnp.sqrt(changed)
        is_near = moves | (jnp.isfinite(trial.loss) & (met <= most))
        is_sound, is_first = lanes.running & curves & is_near, self.memory.count == 0

        decay = jnp.where(is_sound, jnp.where(is_first, epsilon(move), _DECAY), 1 / _LEAST_RISE)
        if_moved = jnp.fmax(self.largest * decay.astype(met.dtype), met)
        if_to_blame = jnp.fmax(_LEAST_RISE * self.largest, jnp.minimum(met, most))
        otherwise = jnp.where(is_sound, jnp.maximum(self.largest, met), self.largest)
        if_refused = jnp.where(length <= _PLAIN * plain_length, if_to_blame, otherwise)
        largest = jnp.where(moves, if_moved, if_refused)

        without_pair = jnp.where(moves, self.typical / _LEAST_RISE, self.typical)
        typical = jnp.where(is_sound, changed / product, jnp.where(is_first, largest, without_pair))
        least = jnp.where(is_sound, jnp.minimum(self.least / _DECAY, product / moved), self.least)
        largest, typical = select(lanes.running, (largest, typical), (self.largest, self.typical))
        memory = self.memory.with_pair(move, change, product, is_sound[0])
        return type(self)(memory, self.metric, largest, typical, least)

    def probed(
        self, problem: Problem, point: Point, seed: Array, most: Array
    ) -> tuple[Self, Array]:
        """With the metric measured again by at `most` so many gradients, and how many that took."""
        regularizer = problem.regularizer

        def multiply(v: Array) -> Array:
            # Each entry of v is ±1 in the units that are made equal, so far as they are known.
            size = _PROBE_SIZE * jnp.sqrt(lane_sum((point.coef / v) ** 2) / len(v))
            probe = problem.loss.evaluate(regularizer.beside(point.coef, size * v))
            return jnp.where(regularizer.held, 0, (probe.gradient - point.gradient) / size)

        metric, level, n_probes = measure_scales(multiply, self.metric, seed, most)
        has_changed = lane_max(jnp.abs(jnp.log(metric / self.metric))) > 1
        known = select(has_changed, [level] * 3, [self.largest, self.typical, self.least])
        return type(self)(self.memory, metric, *known), n_probes

    def accuracy(self, problem: Problem, point: Point, lam: Array) -> Accuracy:
        """The error must be small in the parameters' own units, and in those that are made equal."""
        root, sizes = jnp.sqrt(self.metric), jnp.abs(point.coef)
        residual = problem.residual(point, lam)
        maxima = [residual, residual / root, residual / root**2, sizes * root, sizes, root]
        raw, standardized, move, standard_size, size, unit = reduce_lanes(maxima=maxima)
        stopping = problem.stopping
        stopping = stopping._replace(scale=stopping.scale / unit, curvature=self.largest)
        in_equal_units = standardized / stopping.coef_size(standard_size)
        in_own_units = move * unit / stopping.coef_size(size * unit)
        error = jnp.maximum(in_equal_units, in_own_units) / jnp.minimum(self.least, self.typical)
        if not problem.regularizer.has_support:
            # One step serves all entries. If they need far longer ones, a flat direction is never met.
            spread = lane_max(problem.regularizer.pool(self.metric) / self.metric)
            error = jnp.where(spread > _WIDEST_SPREAD, jnp.inf, error)
        return Accuracy(_MARGIN * error, jnp.where(raw > 0, raw / standardized, 1), unit)

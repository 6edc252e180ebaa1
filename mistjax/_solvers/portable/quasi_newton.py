"""The default solver for a loss that gives only its gradient: MIST's update, corrected by L-BFGS.

The update T is a thresholded gradient step, and r = (β − Tβ) / step is 0 at a solution. On the
support r is the objective's gradient, so L-BFGS learns its curvature from the changes in r. Its
step H·r is taken through the thresholding, which alone decides the support:

    β ← S(β − step·∇g + t·(step·r − H·r); step·τ)

A trial that would raise the objective is refused, and t shrinks. At t = 0 this is the MM step.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import lane_sum
from mistjax._jax.pytree import select, static
from mistjax._problem.problem import Point, Problem
from mistjax._problem.stopping import Accuracy
from mistjax._solvers.portable.mm import mist_update
from mistjax._solvers.portable.secants import Secants
from mistjax._solvers.shared.lanes import Lanes, Method, Patience, compare, conclude, rounding_error
from mistjax._status import CONVERGED, MAX_ITER

_ROUND = 8  # steps before the path's loop has its turn
_PROBE_AGAIN = 5  # scales are measured after the first round, and whenever the steps have grown so
_SHORTER, _LONGER = 0.3, 10  # factors of t, after a refusal and after a step
# The residual rises and falls, and the more so the harder the problem. So a lane may idle for this
# many steps or this share of all that it has taken; or for a few, once it is good enough.
_PATIENCE, _PATIENT_SHARE, _GRACE = 100, 0.1, 16
_LEAST_GAIN = 1e-12  # that slopes can measure in float32, far below its rounding of the loss


class QuasiNewton(Method):
    """For one lane. Each step takes one gradient, and `n_iter` counts them."""

    secants: Secants
    accuracy: Accuracy
    share: Array  # t
    age: Array  # steps since all was last forgotten
    next_probe: Array
    is_solved: Array  # whether the first start needs no estimate of its error
    forgets: bool = static()  # at each λ

    @classmethod
    def start(cls, coef: Array, is_solved: Array, forgets: bool) -> Self:
        one, age = jnp.ones(1, coef.dtype), jnp.zeros(1, jnp.int32)
        unknown = Accuracy(jnp.inf * one, one, one)
        return cls(Secants.unknown(coef), unknown, one, age, age + _ROUND, is_solved, forgets)

    def improve(self, problem: Problem, lanes: Lanes) -> tuple[Method, Lanes]:
        method, lanes = self._begun(problem, lanes)
        method, lanes = method._probed(problem, lanes)

        def step(state: tuple[Self, Lanes, Array, Array]) -> tuple[Self, Lanes, Array, Array]:
            method, lanes, residual, n_steps = state
            return *method._step(problem, lanes, residual), n_steps + 1

        first = method, lanes, method._residual(problem, lanes.point, lanes.lam), jnp.int32(0)
        return while_loop(lambda x: batch_any(x[1].running) & (x[3] < _ROUND), step, first)[:2]

    def _step(self, problem: Problem, lanes: Lanes, residual: Array) -> tuple[Self, Lanes, Array]:
        point, lam = lanes.point, lanes.lam
        problem, step = self._calibrated(problem, lanes), self.secants.step(problem)
        gradient = point.gradient - self.share * (residual - self.secants.solve(residual) / step)
        coef = mist_update(problem.regularizer, point.coef, gradient, step, lam)
        trial = problem.loss.evaluate(coef)

        found, new_residual = compare(problem, lanes, trial), self._residual(problem, trial, lam)
        if not problem.regularizer.has_support:  # nor slopes, by which to judge a short step
            is_blurred = jnp.abs(found.change) <= rounding_error(problem, lanes.objective)
            falls = lane_sum((residual + new_residual) * (coef - point.coef)) <= 0
            found = found._replace(descends=jnp.where(is_blurred, falls, found.descends))
        moves = lanes.running & found.descends
        secants = self.secants.learn(problem, lanes, trial, [residual, new_residual], moves)
        share = jnp.where(moves, jnp.minimum(_LONGER * self.share, 1), _SHORTER * self.share)

        has_scales = self.next_probe > _ROUND
        accuracy = select(moves & has_scales, secants.accuracy(problem, trial, lam), self.accuracy)
        age = self.age + lanes.running
        method = self._replace(secants=secants, accuracy=accuracy, share=share, age=age)
        patience = Patience(
            jnp.maximum(_PATIENCE, _PATIENT_SHARE * lanes.n_iter), _GRACE, _LEAST_GAIN
        )
        lanes = conclude(problem, lanes, trial, found, accuracy, 1, patience)
        return method, lanes, jnp.where(moves, new_residual, residual)

    def _residual(self, problem: Problem, point: Point, lam: Array) -> Array:
        step = self.secants.step(problem)
        updated = mist_update(problem.regularizer, point.coef, point.gradient, step, lam)
        return (point.coef - updated) / step

    def _calibrated(self, problem: Problem, lanes: Lanes) -> Problem:
        """With a stopping rule that knows the present step, and how the loss now rounds."""
        # A sum of squares rounds as the root of its present value times its first.
        size, stopping = jnp.abs(lanes.point.loss), problem.stopping
        size = jnp.maximum(size, jnp.sqrt(size) * jnp.sqrt(jnp.abs(stopping.null_loss)))
        diagonal = self.secants.largest * self.secants.metric
        stopping = stopping._replace(diagonal=diagonal, null_loss=size, perfect_loss=0 * size)
        return problem._replace(stopping=stopping)

    def _begun(self, problem: Problem, lanes: Lanes) -> tuple[Self, Lanes]:
        """Ready for a lane that may be new, and may need no step."""
        is_new, stopping = lanes.running & (lanes.n_iter == 0), problem.stopping
        fresh = self.start(lanes.point.coef, self.is_solved, self.forgets)
        names = ("accuracy", "share") + ("age", "next_probe") * self.forgets
        reset = {x: select(is_new, getattr(fresh, x), getattr(self, x)) for x in names}
        secants = self.secants.forgotten(is_new) if self.forgets else self.secants
        secants = secants.with_guess(problem, lanes.point)
        method = self._replace(secants=secants, is_solved=jnp.bool_(False), **reset)

        measured = lanes.measured(method._calibrated(problem, lanes))
        lanes = select(is_new | ~lanes.running, measured, lanes)
        needs_no_estimate = self.is_solved | ~stopping.is_default | (lanes.kkt == 0)
        is_good = (lanes.kkt <= stopping.goal(lanes.lam)) & needs_no_estimate
        lanes = lanes.ended(is_new & is_good, CONVERGED)
        return method, lanes.ended(lanes.running & (stopping.max_iter == 0), MAX_ITER)

    def _probed(self, problem: Problem, lanes: Lanes) -> tuple[Self, Lanes]:
        is_due = lanes.running & (self.age >= self.next_probe)
        left = jnp.where(is_due, problem.stopping.max_iter - lanes.n_iter - 1, 0)
        secants, n_probes = self.secants.probed(problem, lanes.point, self.age, left)
        next_probe = jnp.where(is_due, _PROBE_AGAIN * self.age, self.next_probe)
        method = self._replace(secants=secants, next_probe=next_probe)
        return method, lanes._replace(n_iter=lanes.n_iter + n_probes)

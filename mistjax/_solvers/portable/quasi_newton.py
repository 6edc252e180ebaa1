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
from mistjax._jax.numerics import epsilon, lane_sum, reduce_lanes
from mistjax._jax.pytree import PyTree, select, static
from mistjax._problem.problem import Point, Problem
from mistjax._problem.scales import measure_scales
from mistjax._problem.stopping import Accuracy
from mistjax._solvers.portable.lbfgs import Memory
from mistjax._solvers.portable.mm import mist_update
from mistjax._solvers.shared.lanes import Lanes, Method, Patience, compare, conclude, rounding_error
from mistjax._status import CONVERGED, MAX_ITER

_ROUND = 8  # steps before the path's loop has its turn
_PROBE_AGAIN = 5  # scales are measured after the first round, and whenever the steps have grown so
_PROBE_SIZE = 0.01  # of the parameters' own
_FIRST_STEP = 0.1  # of their length, or 1 if they are 0
_SHORTER, _LONGER = 0.3, 10  # factors of t, after a refusal and after a step
_PLAIN = (
    4  # a refusal is the MM step's fault if the trial's squared length was within so many of its
)
# The bound on the curvature: it decays by this share after a step, rises at least and at most by
# these factors after an MM step that fails, and falls by the first where the loss does not curve up.
_DECAY, _LEAST_RISE, _MOST_RISE = 0.9, 4, 32
# The residual rises and falls, and the more so the harder the problem. So a lane may idle for this
# many steps or this share of all that it has taken; or for a few, once it is good enough.
_PATIENCE, _PATIENT_SHARE, _GRACE = 100, 0.1, 16
_MARGIN = 4  # on the error, since steps meet only some of the flattest directions


class _Curvature(PyTree):
    """What the steps have told of the Hessian. All is in the units that `metric` makes equal."""

    memory: Memory
    metric: Array
    largest: Array  # eigenvalue, which sets the MM step; 0 until there is a guess
    typical: Array  # with which L-BFGS begins
    least: Array  # that recent steps have met


class QuasiNewton(Method):
    """For one lane. Each step takes one gradient, and `n_iter` counts them."""

    curvature: _Curvature
    accuracy: Accuracy
    share: Array  # t
    age: Array  # steps since all was last forgotten
    next_probe: Array
    is_solved: Array  # whether the first start needs no estimate of its error
    forgets: bool = static()  # at each λ

    @classmethod
    def start(cls, coef: Array, is_solved: Array, forgets: bool) -> Self:
        zero, age = jnp.zeros(1, coef.dtype), jnp.zeros(1, jnp.int32)
        curvature = _Curvature(Memory.empty(coef), jnp.ones_like(coef), zero, zero, zero + jnp.inf)
        return cls(
            curvature,
            Accuracy(zero + jnp.inf, zero + 1, zero + 1),
            zero + 1,
            age,
            age + _ROUND,
            is_solved,
            forgets,
        )

    def improve(self, problem: Problem, lanes: Lanes) -> tuple[Method, Lanes]:
        method, lanes = self._begun(problem, lanes)
        method, lanes = method._probed(problem, lanes)

        def step(state: tuple[Self, Lanes, Array, Array]) -> tuple[Self, Lanes, Array, Array]:
            method, lanes, residual, n_steps = state
            return *method._step(problem, lanes, residual), n_steps + 1

        residual = method._residual(problem, lanes.point, lanes.lam)
        first = method, lanes, residual, jnp.int32(0)
        return while_loop(lambda x: batch_any(x[1].running) & (x[3] < _ROUND), step, first)[:2]

    def _step(self, problem: Problem, lanes: Lanes, residual: Array) -> tuple[Self, Lanes, Array]:
        curvature, point, lam = self.curvature, lanes.point, lanes.lam
        problem, step = self._calibrated(problem, lanes), self._step_length(problem)
        newton = curvature.memory.solve(residual, 1 / (curvature.typical * curvature.metric))
        gradient = point.gradient - self.share * (residual - newton / step)
        coef = mist_update(problem.regularizer, point.coef, gradient, step, lam)
        trial = problem.loss.evaluate(coef)

        found, new_residual = compare(problem, lanes, trial), self._residual(problem, trial, lam)
        if not problem.regularizer.has_support:  # nor slopes, by which to judge a short step
            is_blurred = jnp.abs(found.change) <= rounding_error(problem, lanes.objective)
            falls = lane_sum((residual + new_residual) * (coef - point.coef)) <= 0
            found = found._replace(descends=jnp.where(is_blurred, falls, found.descends))
        moves = lanes.running & found.descends
        curvature = self._learned(problem, lanes, trial, (residual, new_residual), moves)
        share = jnp.where(moves, jnp.minimum(_LONGER * self.share, 1), _SHORTER * self.share)
        method = self._replace(curvature=curvature, share=share, age=self.age + lanes.running)

        accuracy = select(moves, method._accuracy(problem, trial, lam), self.accuracy)
        patience = Patience(jnp.maximum(_PATIENCE, _PATIENT_SHARE * lanes.n_iter), _GRACE)
        lanes = conclude(problem, lanes, trial, found, accuracy, 1, patience)
        return method._replace(accuracy=accuracy), lanes, jnp.where(moves, new_residual, residual)

    def _step_length(self, problem: Problem) -> Array:
        return 1 / problem.regularizer.pool(self.curvature.largest * self.curvature.metric)

    def _residual(self, problem: Problem, point: Point, lam: Array) -> Array:
        step = self._step_length(problem)
        return (
            point.coef - mist_update(problem.regularizer, point.coef, point.gradient, step, lam)
        ) / step

    def _calibrated(self, problem: Problem, lanes: Lanes) -> Problem:
        """With a stopping rule that knows the present step, and how the loss now rounds."""
        # A sum of squares rounds as the root of its present value times its first.
        size, stopping = jnp.abs(lanes.point.loss), problem.stopping
        size = jnp.maximum(size, jnp.sqrt(size) * jnp.sqrt(jnp.abs(stopping.null_loss)))
        diagonal = self.curvature.largest * self.curvature.metric
        stopping = stopping._replace(diagonal=diagonal, null_loss=size, perfect_loss=0 * size)
        return problem._replace(stopping=stopping)

    def _learned(
        self,
        problem: Problem,
        lanes: Lanes,
        trial: Point,
        residuals: tuple[Array, Array],
        moves: Array,
    ) -> _Curvature:
        """A refused trial tells as much as any, unless it went far astray."""
        old, point, regularizer = self.curvature, lanes.point, problem.regularizer
        move, change = trial.coef - point.coef, residuals[1] - residuals[0]
        response = jnp.where(regularizer.held, 0, trial.gradient - point.gradient)
        plain_move, pooled = self._step_length(problem) * residuals[0], regularizer.pool(old.metric)
        of_pair = move * change, old.metric * move**2, change**2 / old.metric
        of_loss = response**2 / pooled, pooled * move**2, pooled * plain_move**2
        product, moved, changed, responded, length, plain_length = reduce_lanes(of_pair + of_loss)
        met, most = jnp.sqrt(responded / length), _MOST_RISE * old.largest
        curves = product > epsilon(move) * jnp.sqrt(moved) * jnp.sqrt(changed)
        is_sound = lanes.running & curves & (moves | (jnp.isfinite(trial.loss) & (met <= most)))
        is_first = old.memory.count == 0

        decay = jnp.where(is_sound, jnp.where(is_first, epsilon(move), _DECAY), 1 / _LEAST_RISE)
        if_moved = jnp.fmax(old.largest * decay.astype(met.dtype), met)
        is_to_blame = length <= _PLAIN * plain_length
        if_refused = jnp.where(is_sound, jnp.maximum(old.largest, met), old.largest)
        if_refused = jnp.where(
            is_to_blame, jnp.fmax(_LEAST_RISE * old.largest, jnp.minimum(met, most)), if_refused
        )
        largest = jnp.where(moves, if_moved, if_refused)

        without_pair = jnp.where(moves, old.typical / _LEAST_RISE, old.typical)
        typical = jnp.where(is_sound, changed / product, jnp.where(is_first, largest, without_pair))
        least = jnp.where(is_sound, jnp.minimum(old.least / _DECAY, product / moved), old.least)
        bounds = select(lanes.running, (largest, typical), (old.largest, old.typical))
        memory = old.memory.with_pair(move, change, product, is_sound[0])
        return _Curvature(memory, old.metric, *bounds, least)

    def _accuracy(self, problem: Problem, point: Point, lam: Array) -> Accuracy:
        """The error must be small in the parameters' own units, and in those that are made equal."""
        curvature, stopping = self.curvature, problem.stopping
        root, sizes = jnp.sqrt(curvature.metric), jnp.abs(point.coef)
        residual = problem.residual(point, lam)
        raw, standardized, move, standard_size, size, unit = reduce_lanes(
            maxima=[residual, residual / root, residual / root**2, sizes * root, sizes, root]
        )
        stopping = stopping._replace(scale=stopping.scale / unit, curvature=curvature.largest)
        error = jnp.maximum(
            standardized / stopping.coef_size(standard_size),
            move * unit / stopping.coef_size(size * unit),
        )
        error *= _MARGIN / jnp.minimum(curvature.least, curvature.typical)
        error = jnp.where(self.next_probe > _ROUND, error, jnp.inf)
        return Accuracy(error, jnp.where(raw > 0, raw / standardized, 1), unit)

    def _begun(self, problem: Problem, lanes: Lanes) -> tuple[Self, Lanes]:
        """Ready for a lane that may be new, and may need no step."""
        is_new, point, stopping = lanes.running & (lanes.n_iter == 0), lanes.point, problem.stopping
        fresh = self.start(point.coef, self.is_solved, self.forgets)
        accuracy, share = select(is_new, (fresh.accuracy, fresh.share), (self.accuracy, self.share))
        method = self._replace(accuracy=accuracy, share=share)
        if self.forgets:
            memory = self.curvature.memory.cleared(is_new[0])
            method = select(is_new, fresh._with(memory=None), method._with(memory=None))._with(
                memory=memory
            )
        gradient = jnp.where(problem.regularizer.held, 0, point.gradient)
        slope, length = map(jnp.sqrt, reduce_lanes([gradient**2, point.coef**2]))
        guess = jnp.where(slope > 0, slope, 1) / jnp.where(length > 0, _FIRST_STEP * length, 1)
        known = method.curvature.largest, method.curvature.typical
        largest, typical = select(known[0] > 0, known, (guess, guess))
        method = method._with(largest=largest, typical=typical)._replace(is_solved=jnp.bool_(False))

        lanes = select(
            is_new | ~lanes.running, lanes.measured(method._calibrated(problem, lanes)), lanes
        )
        needs_no_estimate = self.is_solved | ~stopping.is_default | (lanes.kkt == 0)
        is_good = (lanes.kkt <= stopping.goal(lanes.lam)) & needs_no_estimate
        lanes = lanes.ended(is_new & is_good, CONVERGED)
        return method, lanes.ended(lanes.running & (stopping.max_iter == 0), MAX_ITER)

    def _probed(self, problem: Problem, lanes: Lanes) -> tuple[Self, Lanes]:
        """With the parameters' scales measured again, by differences of the gradient, if that is due."""
        point, regularizer, old = lanes.point, problem.regularizer, self.curvature
        is_due = lanes.running & (self.age >= self.next_probe)

        def multiply(v: Array) -> Array:
            # Each entry of v is ±1 in the units that are made equal, so far as they are known.
            size = _PROBE_SIZE * jnp.sqrt(lane_sum((point.coef / v) ** 2) / len(v))
            probe = regularizer.beside(point.coef, size * v)
            change = problem.loss.evaluate(probe).gradient - point.gradient
            return jnp.where(regularizer.held, 0, change / size)

        left = jnp.where(is_due, problem.stopping.max_iter - lanes.n_iter - 1, 0)
        metric, level, n_probes = measure_scales(multiply, old.metric, self.age, left)
        has_changed = reduce_lanes(maxima=[jnp.abs(jnp.log(metric / old.metric))])[0] > 1
        bounds = select(has_changed, (level, level, level), (old.largest, old.typical, old.least))
        next_probe = jnp.where(is_due, _PROBE_AGAIN * self.age, self.next_probe)
        method = self._replace(
            curvature=_Curvature(old.memory, metric, *bounds), next_probe=next_probe
        )
        return method, lanes._replace(n_iter=lanes.n_iter + n_probes)

    def _with(self, **changes: Array | Memory | None) -> Self:
        return self._replace(curvature=self.curvature._replace(**changes))

"""The method of multipliers for g(β) + R(z), subject to Aβ = z. It has one lane.

A round minimizes the augmented Lagrangian, takes the new multipliers, and certifies the result. A
concave penalty is replaced by its tangent at the round's start.
"""

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond
from mistjax._jax.numerics import is_narrow, lane_max, safe_divide
from mistjax._jax.pytree import select
from mistjax._problem.problem import Point, Problem
from mistjax._solvers.shared.lanes import Lanes, Method
from mistjax._solvers.structured import newton, system
from mistjax._solvers.structured.certificate import certified
from mistjax._solvers.structured.envelope import Envelope, Split

# σ, as a multiple of the loss's curvature. Stiff rows settle in few rounds, but they slow conjugate
# gradients unless the preconditioner factors them. Then σ starts soft. Pairs are for float64 and
# float32, in which rounding would hide the loss beside any stiffer row.
_SOFT, _STIFF, _STIFFEST = 100, (1e10, 1e5), (1e12, 1e9)
_FEW_STEPS, _MOST_STEPS = 2, 100  # in a round
_AFTER_FEW, _AFTER_MORE = 100, 10  # by which σ then grows
_SLOWEST = 0.95  # rate at which rounds are taken to converge


class Multipliers(Method):
    stiffness: Array
    damping: Array  # of the Newton steps
    move: Array  # of the coefficients, in the last round
    lam: Array  # that the multipliers are for
    is_solved: Array  # whether the next round has only to certify its start
    hessian: Array | None
    n_products: Array  # with the loss's Hessian, since that was stored

    @classmethod
    def start(cls, problem: Problem, point: Point) -> "Multipliers":
        zero, order = jnp.zeros_like(point.loss), point.coef.size
        is_stored = system.is_stored(problem.composed, point.coef)
        hessian = jnp.zeros((order, order), zero.dtype) if is_stored else None
        return cls(zero, zero, zero, zero, zero > 0, hessian, jnp.int32(order))

    def improve(self, problem: Problem, lanes: Lanes) -> tuple["Multipliers", Lanes]:
        lam, point, is_new = lanes.lam, lanes.point._replace(rows=None), lanes.n_iter == 0
        is_factored = system.is_factored(problem.composed, point.coef)
        softest = _STIFF[is_narrow(lam)] if is_factored else _SOFT
        stiffness = jnp.where(is_new, softest, self.stiffness)
        envelope, split = self._envelope(problem, lanes, stiffness)
        method = self._refreshed(problem, point)
        most = jnp.minimum(problem.stopping.max_iter - lanes.n_iter, _MOST_STEPS)
        most = jnp.where(lanes.running & ~self.is_solved, most, 0)
        end = newton.minimize(problem, envelope, method.hessian, (point, split, self.damping), most)

        growth = jnp.where(end.n_steps <= _FEW_STEPS, _AFTER_FEW, _AFTER_MORE)
        growth = jnp.where(end.n_steps < _MOST_STEPS, growth, 1)
        method = method._replace(
            stiffness=jnp.minimum(stiffness * growth, _STIFFEST[is_narrow(lam)]),
            damping=end.damping,
            move=lane_max(jnp.abs(end.iterate.point.coef - point.coef)),
            lam=lam,
            is_solved=jnp.zeros_like(self.is_solved),
            n_products=method.n_products + end.n_products,
        )
        # Until the rows are as stiff as can be, there is more to try.
        lanes = lanes._replace(idle=jnp.where(method.stiffness > stiffness, 0, lanes.idle))
        # The error is the sum of a geometric series of moves, at the last two's ratio.
        ratio = jnp.where(is_new, 0, safe_divide(method.move, self.move).clip(max=_SLOWEST))
        return method, certified(
            problem, lanes, end.iterate, method.move / (1 - ratio), end.n_steps
        )

    def _envelope(self, problem: Problem, lanes: Lanes, stiffness: Array) -> tuple[Envelope, Split]:
        """This round's, and the rows at its start."""
        regularizer, lam, rows = problem.composed, lanes.lam, lanes.point.rows
        assert rows is not None
        # Along a path, multipliers that are near their limits shrink with them.
        center = jnp.where((lam < self.lam) & ~self.is_solved, lam / self.lam, 1) * rows.multipliers
        values = regularizer.matrix.matvec(lanes.point.coef)
        stiffness = system.row_stiffness(regularizer, values, stiffness, problem.stopping.goal(lam))
        envelope = Envelope(regularizer.majorized(values), lam, center, stiffness)
        zeros = jnp.zeros_like(values)
        split = envelope.moved(Split(values, zeros, zeros), zeros)
        return envelope, select(self.is_solved, Split(rows.values, zeros, center), split)

    def _refreshed(self, problem: Problem, point: Point) -> "Multipliers":
        """A stale Hessian costs products. It is built anew once they have cost as much as that."""
        if self.hessian is None:
            return self

        def anew() -> Multipliers:
            hessian = system.stored_hessian(problem, point.coef)
            return self._replace(hessian=hessian, n_products=0 * self.n_products)

        return cond(batch_any(2 * self.n_products >= len(self.hessian)), anew, lambda: self)

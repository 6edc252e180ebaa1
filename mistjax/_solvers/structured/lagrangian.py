"""The method of multipliers for g(β) + R(z), subject to Aβ = z. It has one lane.

A round minimizes the augmented Lagrangian by semismooth Newton steps, as Li, Sun and Toh (2018) do,
takes the new multipliers, and certifies the result. A concave penalty is replaced by its tangent
at the round's start.
"""

import os
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond, while_loop
from mistjax._jax.numerics import epsilon, is_narrow, lane_max, lane_sum, safe_divide
from mistjax._jax.pytree import select
from mistjax._problem.problem import Point, Problem
from mistjax._solvers.shared.lanes import Lanes, Method, rounding_error
from mistjax._solvers.shared.linear import conjugate_gradients
from mistjax._solvers.structured import system
from mistjax._solvers.structured.certificate import certified
from mistjax._solvers.structured.envelope import Envelope, Split

def T(name, x): return float(os.environ.get(name, x))
# σ, as a multiple of the loss's curvature. A soft row changes sides in few steps, and a stiff one
# settles in few rounds.
_SOFTEST = T("S0", 100)
_FEW_STEPS, _MOST_STEPS = T("FEW", 2), int(T("MOST", 50))  # in a round
_AFTER_FEW, _AFTER_MORE = T("G1", 100), T("G2", 10)  # by which σ grows
_INEXACT = T("KAPPA", 0.1)
_FORCING, _MOST_PRODUCTS = T("CG", 0.1), int(T("CGMAX", 200))
_DAMPING = T("DAMP", 1e-2)
_FIRST_DAMPING, _DAMPING_STEP = 1e-3, 8


class _Newton(NamedTuple):
    point: Point
    split: Split
    damping: Array
    is_live: Array
    n_steps: Array
    n_products: Array
    forecast: Array  # of the multipliers, by the last step's linear model


class Multipliers(Method):
    stiffness: Array
    damping: Array  # of the Newton steps, as a multiple of the loss's curvature
    lam: Array  # that the multipliers are for
    is_solved: Array  # whether the next round has only to certify its start
    hessian: Array | None
    n_products: Array  # with the loss's Hessian, since that was stored

    @classmethod
    def start(cls, problem: Problem, point: Point) -> "Multipliers":
        zero, order = jnp.zeros_like(point.loss), point.coef.size
        is_stored = system.is_stored(problem.composed, point.coef)
        hessian = jnp.zeros((order, order), zero.dtype) if is_stored else None
        return cls(zero, zero, zero, zero > 0, hessian, jnp.int32(order))

    def improve(self, problem: Problem, lanes: Lanes) -> tuple["Multipliers", Lanes]:
        regularizer, point, rows, lam = problem.composed, lanes.point, lanes.point.rows, lanes.lam
        assert rows is not None
        is_new, stiffest = lanes.n_iter == 0, system.stiffest(problem)
        stiffness = jnp.where(is_new, stiffest * T("SF", 1e-2) if system.is_factored(regularizer, point.coef) else _SOFTEST, self.stiffness)
        # Along a path, multipliers that are near their limits shrink with them.
        shrinkage = jnp.where((lam < self.lam) & ~self.is_solved, lam / self.lam, 1)
        point = point._replace(rows=None)
        values = regularizer.matrix.matvec(point.coef)
        envelope = Envelope(
            regularizer.majorized(values),
            lam,
            shrinkage * rows.multipliers,
            stiffness / regularizer.compliance,
        )
        method, zeros = self._refreshed(problem, point), jnp.zeros_like(values)
        split = envelope.moved(Split(values, zeros, zeros), zeros)
        split = select(self.is_solved, Split(rows.values, zeros, envelope.center), split)

        n_left = jnp.minimum(problem.stopping.max_iter - lanes.n_iter, _MOST_STEPS)
        is_live = lanes.running & ~self.is_solved & (n_left > 0)
        first = _Newton(point, split, self.damping, is_live, 0 * lanes.n_iter, jnp.int32(0), envelope.center)
        last = while_loop(
            lambda state: batch_any(state.is_live),
            lambda state: _step(problem, envelope, method.hessian, n_left, state),
            first,
        )
        growth = jnp.where(last.n_steps <= _FEW_STEPS, _AFTER_FEW, _AFTER_MORE)
        growth = jnp.where(last.n_steps < _MOST_STEPS, growth, 1)
        method = method._replace(
            stiffness=jnp.minimum(stiffness * growth, stiffest).astype(lam.dtype),
            damping=last.damping,
            lam=lam,
            is_solved=jnp.zeros_like(self.is_solved),
            n_products=method.n_products + last.n_products,
        )
        after = certified(problem, lanes, last.point, last.split, last.n_steps)
        if os.environ.get("DBG"):
            import jax
            jax.debug.print("lam {l[0]:.3g} s {s[0]:.0e} steps {n[0]} cg {c} damp {d[0]:.0e} kkt {k[0]:.1e} nz {z} st {t[0]} idle {i[0]}", l=lam, s=stiffness, n=last.n_steps, c=last.n_products, d=last.damping, k=after.kkt, z=(last.split.values!=0).sum(), t=after.status, i=after.idle)
        return method, after

    def _refreshed(self, problem: Problem, point: Point) -> "Multipliers":
        """A stale Hessian costs products. It is built anew once they have cost as much as that."""
        if self.hessian is None:
            return self

        def anew() -> Multipliers:
            hessian = system.stored_hessian(problem, point.coef)
            return self._replace(hessian=hessian, n_products=0 * self.n_products)

        return cond(batch_any(2 * self.n_products >= len(self.hessian)), anew, lambda: self)


def _step(
    problem: Problem, envelope: Envelope, hessian: Array | None, most: Array, state: _Newton
) -> _Newton:
    regularizer, stopping, (point, split, *_) = problem.composed, problem.stopping, state
    metric = stopping.diagonal

    def force_at(point: Point, split: Split) -> Array:
        return jnp.where(regularizer.held, 0, point.gradient + regularizer.pull(split.multipliers))

    force = force_at(point, split)
    residual = lane_max(jnp.abs(force)) / stopping.scale
    # Where the matrix is singular, damping that falls with the residual keeps the steps short.
    damping = (state.damping + _DAMPING * jnp.minimum(residual, 1)) * metric + system.least_damping(problem)
    of_loss, diagonal = system.loss_hessian(problem, point.coef)
    of_rows = envelope.guarded_hessian(split, state.forecast)
    matrix = system.System(regularizer, of_loss, of_rows, damping)
    inverse = matrix.preconditioner(diagonal, hessian)
    found = conjugate_gradients(matrix, -force, inverse, _FORCING, _MOST_PRODUCTS * state.is_live)

    step, move = found.x, regularizer.matrix.matvec(found.x)
    slope = lane_sum(point.gradient * step)
    curvature = lane_sum(step * (of_loss(step) + damping * step))
    t = envelope.line_search(split, move, slope, curvature)
    trial = problem.loss.evaluate(point.coef + t * step)
    # The model has gained t²·curvature / 2 or more, so the loss may exceed it by that much.
    excess = trial.loss - point.loss - t * slope - rounding_error(problem, point.loss)
    is_sound = found.is_definite & jnp.isfinite(found.share + lane_sum(trial.gradient))
    is_taken = state.is_live & is_sound & (excess <= t**2 * jnp.abs(curvature))
    moved = trial, envelope.moved(split, t * move), split.multipliers + of_rows(move)
    point, split, forecast = select(is_taken, moved, (point, split, state.forecast))

    after = lane_max(jnp.abs(force_at(point, split))) / stopping.scale
    norms = regularizer.norms
    misfit = lane_max(jnp.abs(split.gap) * norms * (envelope.stiffness / regularizer.compliance)**0.5) / stopping.scale
    is_done = after <= jnp.maximum(_INEXACT * misfit, stopping.goal(envelope.lam) / 4)
    is_done |= (t == 1) & (after > residual / 2) & (after < epsilon(after) ** 0.5)  # rounding
    raised = jnp.maximum(_DAMPING_STEP * state.damping, _FIRST_DAMPING)
    damping = jnp.where(is_taken, state.damping / _DAMPING_STEP, raised)
    n_steps = state.n_steps + state.is_live
    is_live = state.is_live & ~(is_taken & is_done) & (n_steps < most)
    damping = jnp.where(state.is_live, damping, state.damping)
    return _Newton(point, split, damping, is_live, n_steps, state.n_products + found.n_steps, forecast)

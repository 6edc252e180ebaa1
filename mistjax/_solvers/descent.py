"""The default solver's MM step: build a quadratic surrogate, minimize it, and check descent."""

import jax.numpy as jnp
from jax import lax

from mistjax._jax.batching import batch_any
from mistjax._jax.numerics import reduce_lanes
from mistjax._solvers.curvature import Curvature
from mistjax._solvers.lanes import Lanes, Method, certify, take_step
from mistjax._solvers.problem import DataLoss, Problem
from mistjax._solvers.quadratic import Surrogate

_MOST_INNER_STEPS = 1000
_PATIENCE = 8


class AllFeatures(Method):
    """One MM step on every feature, after which finished lanes make way for new ones."""

    curvature: Curvature

    def improve(self, problem: Problem, lanes: Lanes) -> tuple[Method, Lanes]:
        curvature, lanes = mm_step(problem, self.curvature, certify(problem, lanes))
        return AllFeatures(curvature), lanes


def descend(problem: Problem, curvature: Curvature, lanes: Lanes) -> Lanes:
    """Take MM steps until every lane has ended."""
    return lax.while_loop(
        lambda state: batch_any(state[1].running),
        lambda state: mm_step(problem, *state),
        (curvature, certify(problem, lanes)),
    )[1]


def mm_step(problem: Problem, curvature: Curvature, lanes: Lanes) -> tuple[Curvature, Lanes]:
    """The surrogate majorizes only if its curvature is large enough. A lane whose objective
    would rise stays where it is, and is damped until the surrogate does majorize.
    """
    loss, point = problem.loss, lanes.point
    is_exact = not isinstance(loss, DataLoss) or loss.is_quadratic
    # An inexact surrogate is not worth solving much further than it is right.
    goal = jnp.maximum((1e-5 if is_exact else 0.05) * lanes.kkt, 0.9 * problem.tol)
    budget = jnp.minimum(problem.max_iter - lanes.n_iter, _MOST_INNER_STEPS)
    surrogate = Surrogate(
        problem.regularizer,
        lanes.lam,
        point.coef,
        point.gradient,
        lanes.damping,
        target=goal * problem.scale,
        budget=jnp.where(lanes.running, budget, 0),
    )
    curvature, coef, n_steps = curvature.minimize(problem, lanes, surrogate)
    trial = loss.evaluate(coef)
    after, accepted = take_step(problem, lanes, trial, work=n_steps, patience=_PATIENCE)

    # Damping d shortens the next step to about residual / d.
    refused, size = reduce_lanes(maxima=[jnp.abs(coef - point.coef), jnp.abs(point.coef)])
    wanted = jnp.fmin(refused / 2, 1 + size)
    raised = jnp.maximum(4 * lanes.damping, lanes.kkt * problem.scale / wanted)
    damping = jnp.where(accepted | ~lanes.running, lanes.damping / 8, raised)
    return curvature.learn(lanes, trial, after), after._replace(damping=damping)

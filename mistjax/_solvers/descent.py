"""The default solver's MM step: build a quadratic surrogate, minimize it, and check descent."""

import jax.numpy as jnp
from jax import lax

from mistjax._jax.batching import batch_any
from mistjax._jax.numerics import reduce_lanes
from mistjax._solvers.curvature import Curvature
from mistjax._solvers.lanes import Lanes, Method, certify, take_step
from mistjax._solvers.problem import DataLoss, Problem
from mistjax._solvers.quadratic import Surrogate, lanes_first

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
    point, surrogate = lanes.point, _surrogate(problem, lanes)
    curvature, proposal = curvature.minimize(problem, lanes, surrogate)
    coef = proposal.coef.T
    trial = problem.loss.evaluate(coef)
    after, accepted = take_step(
        problem, lanes, trial, work=proposal.n_steps.ravel(), patience=_PATIENCE
    )
    curvature = curvature.learn(lanes, proposal, trial, after)

    # Damping d shortens the next step to about residual / d.
    refused, size = reduce_lanes(maxima=[jnp.abs(coef - point.coef), jnp.abs(point.coef)])
    wanted = jnp.fmin(refused / 2, 1 + size)
    raised = jnp.maximum(4 * lanes.damping, lanes.kkt * problem.scale / wanted)
    damping = jnp.where(accepted | ~lanes.running, lanes.damping / 8, raised)
    return curvature, after._replace(damping=damping)


def _surrogate(problem: Problem, lanes: Lanes) -> Surrogate:
    # An inexact surrogate is not worth solving much further than it is right.
    is_exact = not isinstance(problem.loss, DataLoss) or problem.loss.is_quadratic
    goal = jnp.maximum((1e-5 if is_exact else 0.15) * lanes.kkt, 0.9 * problem.tol)
    budget = jnp.minimum(problem.max_iter - lanes.n_iter, _MOST_INNER_STEPS)
    return Surrogate(
        problem.regularizer,
        lam=lanes_first(lanes.lam),
        coef=lanes.point.coef.T,
        gradient=lanes.point.gradient.T,
        damping=lanes_first(lanes.damping),
        target=lanes_first(goal * problem.scale),
        budget=lanes_first(jnp.where(lanes.running, budget, 0)),
    )

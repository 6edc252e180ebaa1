"""The MM loop of Schifano, Strawderman and Wells, with a quadratic h that follows the loss."""

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import while_loop
from mistjax._jax.numerics import reduce_lanes
from mistjax._problem.problem import Problem
from mistjax._problem.regularizer import Regularizer
from mistjax._solvers.portable import line_search, newton
from mistjax._solvers.portable.aim import Aim
from mistjax._solvers.portable.curvature import Curvature
from mistjax._solvers.portable.quadratic import Surrogate, iterate
from mistjax._solvers.shared.lanes import Lanes, take_step


def mm_loop(problem: Problem, curvature: Curvature, lanes: Lanes) -> tuple[Curvature, Lanes]:
    """Take MM steps until every lane has ended."""
    return while_loop(
        lambda state: batch_any(state[1].running),
        lambda state: mm_step(problem, *state),
        (curvature, lanes.measured(problem)),
    )


def mm_step(problem: Problem, curvature: Curvature, lanes: Lanes) -> tuple[Curvature, Lanes]:
    # Majorize the loss g by g + h, which is a quadratic with this Hessian and the lanes' damping.
    curvature, hessian = curvature.refreshed(problem, lanes)
    aim = Aim.of(problem, lanes)
    surrogate = Surrogate.about(problem, lanes, hessian.diagonal, *aim.for_thresholding(hessian))

    # Minimize by iterated soft thresholding, and by Newton's method where that is slow.
    proposal = iterate(mist_update, surrogate, hessian.roughly)
    curvature, proposal = newton.refine(problem, curvature, hessian, lanes, aim, proposal)
    proposal = line_search.shorten(problem, lanes, proposal)

    # A lane whose objective would rise stays where it is, and is damped until h does majorize.
    trial = problem.loss.evaluate(proposal.coef)
    effort = proposal.n_steps, line_search.patience(problem)
    after, descends = take_step(problem, lanes, trial, proposal.distance, *effort)
    curvature = curvature.learn(problem, lanes, trial, proposal.gradient, after)
    return curvature, after._replace(damping=_damping(problem, lanes, trial.coef, descends))


def mist_update(
    regularizer: Regularizer, alpha: Array, gradient: Array, step: Array, lam: Array
) -> Array:
    """The paper's β = S(α − (ϖ/2)∇g(α); (ϖ/2)τ) / (1 + ϖλε), where `step` is ϖ/2."""
    tau = regularizer.tangent(alpha, lam)  # p′(|α|), which majorizes a concave penalty
    return regularizer.threshold(alpha - step * gradient, step, tau, lam)


# Damping d shortens a step to about residual / d. After a step that fails it rises by at least
# this factor, and so that the next is at most this share as long. After one that descends it falls.
_RISE, _SHORTER, _FALL = 4, 0.5, 8


def _damping(problem: Problem, lanes: Lanes, tried: Array, descends: Array) -> Array:
    stopping, coef = problem.stopping, lanes.point.coef
    length, size = reduce_lanes(maxima=[jnp.abs(tried - coef), jnp.abs(coef)])
    wanted = jnp.fmin(_SHORTER * length, size + jnp.maximum(1, stopping.scale / stopping.curvature))
    raised = jnp.maximum(_RISE * lanes.damping, lanes.kkt * stopping.scale / wanted)
    return jnp.where(descends | ~lanes.running | (length == 0), lanes.damping / _FALL, raised)

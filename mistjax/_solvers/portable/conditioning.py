"""The norm of the inverse Hessian, which says how far a residual can be from the solution."""

import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import one_lane
from mistjax._problem.blockwise import PenaltyHessian
from mistjax._problem.problem import Problem
from mistjax._solvers.portable import factorization
from mistjax._solvers.shared.lanes import Lanes

_FIRM = 3000  # ridge that keeps it within this, for unit curvature, needs no factor


def ridge_inverse_norm(problem: Problem, lam: Array) -> Array:
    """The bound that ridge gives for free; inf without it."""
    if not problem.regularizer.has_support:  # the residual is then all the proof that there is
        return jnp.zeros_like(lam)
    regularizer = problem.blockwise
    ridge = regularizer.ridge_curvature(jnp.ones_like(lam[:1]))
    ridge = jnp.where(regularizer.is_slope, ridge, jnp.inf)
    return 1 / (lam * ridge.min()) + 1 / problem.stopping.curvature


def needs_inverse_norm(problem: Problem, lanes: Lanes, lane: Array) -> Array:
    regularizer, stopping, lam = problem.blockwise, problem.stopping, one_lane(lanes.lam, lane)
    is_asked = stopping.is_default
    if lanes.point.max_eta is not None:
        is_free = (regularizer.is_unconstrained(lam) & regularizer.is_slope).any()
        is_asked |= regularizer.is_curved | is_free
    return is_asked & ~(ridge_inverse_norm(problem, lam)[0] * stopping.curvature < _FIRM)


def matrix_inverse_norm(
    problem: Problem, matrix: Array, coef: Array, lam: Array, in_play: Array
) -> Array:
    """For one lane, at half its λ, so that it holds for those that follow."""
    regularizer = problem.blockwise
    penalty = PenaltyHessian(regularizer.ridge_curvature(lam / 2))
    if len(matrix) == coef.size:
        penalty = regularizer.hessian(coef, lam / 2, jnp.bool_(True))
    if penalty.groups is not None:  # a group that has just entered curves sharply
        is_out = (regularizer.size(coef) == 0) & (lam * regularizer.weight > 0)
        penalty = penalty._replace(diagonal=penalty.diagonal + is_out * problem.stopping.curvature)
    free = jnp.broadcast_to(in_play[..., None], penalty.diagonal.shape)
    return factorization.inverse_norm(matrix, penalty, free)

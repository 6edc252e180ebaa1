"""Softness: the norm of the inverse Hessian, which says how far a residual can be from the solution."""

import jax.numpy as jnp
from jax import Array

from mistjax._jax.numerics import one_lane
from mistjax._penalties.regularizer import PenaltyHessian
from mistjax._solvers.default import factorization
from mistjax._solvers.shared.lanes import Lanes
from mistjax._solvers.shared.problem import Problem

_FIRM = 3000  # ridge that keeps the softness within this, for unit curvature, needs no factor


def ridge_softness(problem: Problem, lam: Array) -> Array:
    """The bound that ridge gives for free; inf without it."""
    regularizer = problem.regularizer
    ridge = jnp.where(
        regularizer.is_slope, regularizer.ridge_curvature(jnp.ones_like(lam[:1])), jnp.inf
    )
    return 1 / (lam * ridge.min()) + 1 / problem.stopping.curvature


def needs_softness(problem: Problem, lanes: Lanes, lane: Array) -> Array:
    regularizer, stopping, lam = problem.regularizer, problem.stopping, one_lane(lanes.lam, lane)
    is_asked = stopping.is_default
    if lanes.point.reach is not None:
        is_free = (regularizer.is_unconstrained(lam) & regularizer.is_slope).any()
        is_asked |= regularizer.penalty._is_curved() | is_free
    return is_asked & ~(ridge_softness(problem, lam)[0] * stopping.curvature < _FIRM)


def matrix_softness(
    problem: Problem, matrix: Array, coef: Array, lam: Array, in_play: Array
) -> Array:
    """For one lane, at half its λ, so that it holds for those that follow."""
    regularizer = problem.regularizer
    penalty = PenaltyHessian(regularizer.ridge_curvature(lam / 2))
    if len(matrix) == coef.size:
        penalty = regularizer.hessian(coef, lam / 2, jnp.bool_(True))
    if penalty.groups is not None:  # a group that has just entered curves sharply
        is_out = (regularizer.size(coef) == 0) & (lam * regularizer.weight > 0)
        penalty = penalty._replace(diagonal=penalty.diagonal + is_out * problem.stopping.curvature)
    free = jnp.broadcast_to(in_play[..., None], penalty.diagonal.shape)
    return factorization.softness(matrix, penalty, free)

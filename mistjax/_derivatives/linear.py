"""The linear solve behind every derivative."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._families.base import Operator
from mistjax._jax.numerics import epsilon, lane_max, lane_sum, reduce_lanes, safe_divide
from mistjax._problem.problem import Problem
from mistjax._problem.stopping import Stopping, default_tol
from mistjax._solvers.shared.linear import conjugate_gradients

# The residual aimed at, unless the fit's is looser, or it is within so many roundings.
_TOL, _ROUNDINGS = 1e-10, 30
SLACK = 10  # times the default `tol`, which the true residual may be
_SPARE_STEPS, _STEPS_EACH = 100, 30
# ε to this power lies between a product's rounding, squared, and what a fit can resolve.
_FLAT = 1.5
_AGREEMENT = 0.02  # between xᵀAx and xᵀb


class Systems(NamedTuple):
    """For each λ, (the objective's Hessian at `coef` + `spring`) x = `right`, on the support."""

    problem: Problem
    lams: Array
    coef: Array
    support: Array
    spring: Array
    right: Array

    @property
    def tol(self) -> Array:
        """The error to aim at. A solution need be no more accurate than the fit."""
        stopping = self.problem.stopping
        is_polished = stopping.is_default & stopping.is_polished
        return jnp.where(is_polished, _TOL, stopping.tol.clip(max=default_tol(self.lams.dtype)))


def solution_or_nan(
    multiply: Operator,
    b: Array,
    diagonal: Array,
    stopping: Stopping,
    n_unknowns: Array | int,
    source: Array | None = None,
) -> Array:
    """NaN in a lane whose singular matrix leaves it no solution.

    If `b` is what a projection has left of a `source`, it is known only to the rounding of that.
    """
    source = b if source is None else source

    def error_of(residual: Array) -> Array:
        share = safe_divide(residual, lane_max(jnp.abs(source)))
        return lane_sum(share**2 / jnp.where(diagonal > 0, diagonal, 1))

    loosest, rounding = default_tol(b.dtype), _ROUNDINGS * epsilon(b)
    tol = jnp.where(stopping.is_default, _TOL, stopping.tol).clip(rounding, loosest)
    tol = jnp.maximum(tol, rounding * jnp.sqrt(safe_divide(error_of(source), error_of(b))))
    most_steps = _SPARE_STEPS + _STEPS_EACH * n_unknowns
    x, _, share, _ = conjugate_gradients(multiply, b, diagonal, tol, most_steps, keeps_best=True)
    image, allowed = multiply(x), (SLACK * loosest) ** 2 * error_of(source)
    # Rounding alone leaves an ill-conditioned system a large true residual. Unlike a singular one,
    # it curves along x, and by as much as b says.
    size = lane_max(jnp.abs(x))
    unit = safe_divide(x, size)
    sums = unit * image, unit * b, unit * x * diagonal
    curvature, expected, by_diagonal = reduce_lanes(sums)
    is_regular = curvature > epsilon(b) ** _FLAT * by_diagonal
    is_regular &= jnp.abs(curvature - expected) <= _AGREEMENT * curvature
    is_solved = (error_of(b - image) <= allowed) | (is_regular & (share * error_of(b) <= allowed))
    return jnp.where(is_solved, x, jnp.nan)

"""A regularizer that acts on the rows of Aβ, where A is the penalty matrix."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from mistjax._designs.penalty_matrix import PenaltyMatrix
from mistjax._jax.arrays import xp
from mistjax._jax.numerics import epsilon, safe_divide
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.regularizer import Regularizer

_ROUNDINGS = 2  # of a multiplier, which is a sum of two rounded terms


class Composed(Regularizer):
    """R(Aβ). It has no proximal map, so its solver keeps the rows apart, with their multipliers."""

    matrix: PenaltyMatrix
    of_rows: Regularizer
    is_straight: Any = False  # whether the penalty keeps its slope at 0 for ever
    # Once the solver has measured them:
    metric: Any = None  # the diagonal of the loss's Hessian, roughly. The rest are for each row
    ends: Any = None
    norms: Any = None
    sums: Any = None  # of the sizes of its entries
    compliance: Any = None  # how far a unit force moves it, by `metric`

    @classmethod
    def of(cls, matrix: PenaltyMatrix, of_rows: Regularizer, held: Any, index: Any = None) -> Self:
        """A column that a row touches is not held, since its neighbours may give it a value."""
        if xp.may_hold(held):
            held = held & ~matrix.touches(jnp.ones((1, 1, 1), bool), len(held))
        of_rows = of_rows._replace(held=xp.broadcast_to(of_rows.held, (matrix.n_rows, 1, 1)))
        return cls(held, None, index, matrix, of_rows)

    def majorized(self, values: Array) -> Regularizer:
        """The rows' regularizer, with a concave penalty replaced by its tangent at `values`."""
        if not isinstance(self.of_rows, Blockwise):
            return self.of_rows
        return self.of_rows._replace(anchor=jnp.where(self.is_straight, 0, values))

    def pull(self, multipliers: Array) -> Array:
        """Aᵀy."""
        return self.matrix.rmatvec(multipliers, len(self.held))

    def pull_rounding(self, multipliers: Array) -> Array:
        """Of Aᵀy. With high differences, multipliers dwarf the gradient that they balance."""
        sizes = self.matrix.absolute().rmatvec(jnp.abs(multipliers), len(self.held))
        return _ROUNDINGS * epsilon(sizes) * sizes

    def force(self, gradient: Array, multipliers: Array) -> Array:
        """∇g + Aᵀy, which is 0 at a solution."""
        return jnp.where(self.held, 0, gradient + self.pull(multipliers))

    def is_flat(self, coef: Array, lam: Array) -> Array:
        return jnp.broadcast_to(~self.held, coef.shape)

    def restraint(self, coef: Array, lam: Array, v: Array) -> Array:
        is_flat = self.of_rows.is_flat(self.matrix.matvec(coef), lam)
        moved = safe_divide(self.matrix.matvec(v), self.matrix.row_norms() ** 2)
        return self.pull(jnp.where(is_flat, 0, moved))

    def is_costless(self, coef: Array, values: Array, lam: Array) -> Array:
        """Where a nonzero coefficient is in no row whose penalty would grow with it."""
        is_paying = ~self.of_rows.is_flat(values, lam) & (values != 0)
        return (coef != 0) & ~self.matrix.touches(is_paying, len(coef))

    @property
    def heeds_lam(self) -> bool:
        return self.of_rows.heeds_lam

    @property
    def penalized(self) -> Array:
        return self.matrix.touches(self.of_rows.penalized, len(self.held))

    def null(self) -> Self:
        return self._replace(of_rows=self.of_rows.null())

"""A user's own function of a vector, as a loss."""

from typing import Any

import jax
from jax import Array

from mistjax._families.base import Operator
from mistjax._jax.closure import Closure
from mistjax._jax.second_order import value_and_grad
from mistjax._problem.problem import Loss, Point
from mistjax._problem.scales import measure_scales


class FunctionLoss(Loss):
    """Coefficients are (entries, 1, lanes)."""

    function: Closure

    def evaluate(self, coef: Array) -> Point:
        if coef.shape[-1] == 1:  # a function need not be one that `vmap` can batch
            value, gradient = value_and_grad(self.function, coef[:, 0, 0])
        else:
            value, gradient = jax.vmap(value_and_grad, (None, -1), -1)(self.function, coef[:, 0])
        return Point(coef, value.reshape(-1), gradient.reshape(coef.shape))

    def hessian(self, coef: Array, is_signed: bool = True) -> tuple[Operator, Array]:
        multiply, ones = super().hessian(coef)
        return multiply, measure_scales(multiply, ones).diagonal

    def as_params(self, coef: Array) -> Any:
        return coef[:, 0]

"""The MM loop on a CPU: JAX evaluates the loss, and the kernel minimizes its surrogate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mistjax._families.base import ETA_BOUND, Family, Likelihood
from mistjax._families.expansion import Expansion
from mistjax._jax.batching import batch_any
from mistjax._jax.pytree import PyTree, static
from mistjax._jax.reductions import are_all
from mistjax._penalties.functions import Penalty


class Model(PyTree):
    """All that JAX evaluates. X is no part of it, so a program serves any number of features."""

    family: Family
    response: Any
    weights: Array
    offset: Array  # (rows, classes)
    penalty: Penalty | None  # a user's own
    n_terms: int = static()  # of that penalty
    fit_intercept: bool = static()
    is_one_step: bool = static()
    is_bounded: bool = static(default=False)  # use the loss's quicker form, while η allows it


class _Request(NamedTuple):
    """What the kernel wants evaluated. An array that it has no use for is empty."""

    goes_on: Array
    eta: Array  # (classes, rows)
    center: Array  # about which a one-step fit expands the loss
    sizes: Array  # at which to take the tangent of a user's penalty
    levels: Array


class _Evaluation(NamedTuple):
    terms: Array  # which add up to the loss
    gradient: Array
    curvature: Array
    coupling: Array
    values: Array  # of a user's penalty
    slopes: Array


class _Facts(NamedTuple):
    perfect_loss: Array
    can_separate: Array
    predictor_unit: Array  # 0 if the loss cannot fall for ever
    intercepts: Array  # a guess


def mm_loop(handle: ArrayLike, X: ArrayLike, model: Model) -> Array:
    """Run the fit that `handle` names until it is done, or until Python is due its turn.

    `X` is passed only to keep it alive, and is empty if the host does that. Returns whether η has
    left the bounds of the model's loss. The fit can then go on with one that has none.
    Under `vmap`, the loss is evaluated for all members until the last is done.
    """
    likelihood = model.family.bind(model.response, model.weights).serial()
    likelihood = likelihood.bounded() if model.is_bounded else likelihood
    kernel = jax.ffi.ffi_call("mistjax_m_step", _request_shapes(model), vmap_method="expand_dims")

    def m_step(given: _Evaluation | _Facts) -> _Request:
        names = {"takes": " ".join(given._fields), "gives": " ".join(_Request._fields)}
        return _Request(*kernel(handle, X, *given, **names))

    def mm_step(request: _Request) -> _Request:
        loss, penalty = _derivatives(likelihood, request), _tangent(model.penalty, request)
        return m_step(_Evaluation._make((*loss, *penalty)))

    def goes_on(request: _Request) -> Array:
        if not model.is_bounded:
            return batch_any(request.goes_on)
        return request.goes_on & are_all(abs(request.eta) < ETA_BOUND)

    return lax.while_loop(goes_on, mm_step, m_step(_facts(likelihood, model))).goes_on


def _derivatives(likelihood: Likelihood, request: _Request) -> tuple[Array, ...]:
    if request.center.size:
        likelihood = Expansion(likelihood.weights, likelihood, request.center.T[..., None])
    terms, *by_row = likelihood.derivatives(request.eta.T[..., None])
    return terms[:, 0], *(request.eta[:0] if x is None else x[..., 0].T for x in by_row)


def _tangent(penalty: Penalty | None, request: _Request) -> tuple[Array, Array]:
    sizes, levels = request.sizes, request.levels
    if penalty is None:
        return sizes, levels
    return penalty.value(sizes, levels), penalty.derivative(sizes, levels)


def _facts(likelihood: Likelihood, model: Model) -> _Facts:
    family = model.family
    facts = (
        likelihood.perfect_loss(),
        likelihood.can_separate(),
        family._tail_unit if family._can_run_away else 0,
        likelihood.null_intercept(model.offset) if model.fit_intercept else (),
    )
    return _Facts(*(jnp.asarray(fact, model.weights.dtype) for fact in facts))


def _request_shapes(model: Model) -> list[jax.ShapeDtypeStruct]:
    eta = model.offset.shape[::-1]
    center = eta if model.is_one_step else (0, 0)
    floats = eta, center, (model.n_terms,), (model.n_terms,)
    like, dtype = jax.ShapeDtypeStruct, model.weights.dtype
    return [like((), bool), *(like(shape, dtype) for shape in floats)]

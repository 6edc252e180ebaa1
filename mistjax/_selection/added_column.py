"""Many small unpenalized fits at once: a base model, plus each candidate column in turn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._families.base import Likelihood
from mistjax._jax.numerics import epsilon
from mistjax._jax.programs import compiled
from mistjax._jax.pytree import select
from mistjax._jax.tangents import value_and_gradient

_MOST_STEPS = 60


class _State(NamedTuple):
    coef: Array  # (terms, candidates); the last term is the candidate's own
    loss: Array
    gradient: Array
    inverse: Array  # (terms, terms, candidates)
    stride: Array
    gain: Array  # what a full step still promises


@compiled
def fit_added_columns(
    likelihood: Likelihood, offset: Array, base: Array, coef: Array, candidates: Array
) -> tuple[Array, Array]:
    """Each candidate's loss and coefficients, with the base's coefficients refitted beside it.

    `base` is (rows, terms) and `candidates` is (rows, candidates), both standardized; columns of
    zeros are ignored. Each fit is BFGS from the exact Hessian at `coef`, which costs one
    Hessian-vector product for a candidate, where Newton's method costs one for each term and step.
    """

    def gradient_at(eta: Array) -> tuple[Array, Array]:
        loss, gradient = value_and_gradient(likelihood, eta[:, None])
        return loss, gradient[:, 0]

    def evaluate(coef: Array) -> tuple[Array, Array]:
        loss, rows = gradient_at(offset + base @ coef[:-1] + candidates * coef[-1])
        return loss, jnp.concatenate([base.T @ rows, (candidates * rows).sum(axis=0)[None]])

    n_terms, n_candidates = base.shape[1], candidates.shape[1]
    _, hessian = jax.linearize(lambda eta: gradient_at(eta)[1], offset + base @ coef[:, None])
    columns = jnp.concatenate([base, candidates], axis=1)
    images = jax.vmap(hessian, 1, 1)(columns[:, :, None])[..., 0]
    inverse = _bordered_inverse(base.T @ images, (candidates * images[:, n_terms:]).sum(axis=0))

    def step(state: _State) -> _State:
        direction = -(state.inverse * state.gradient).sum(axis=1)
        move = state.stride * direction
        loss, gradient = evaluate(state.coef + move)
        inverse = _bfgs(state.inverse, move, gradient - state.gradient)
        gain = (gradient * (inverse * gradient).sum(axis=1)).sum(axis=0)
        stride = jnp.minimum(2 * state.stride, 1)
        moved = _State(state.coef + move, loss, gradient, inverse, stride, gain)
        return select(loss <= state.loss, moved, state._replace(stride=state.stride / 4))

    def goes_on(loop: tuple[int, _State]) -> Array:
        n_steps, state = loop
        floor = max(1e-10, 8 * epsilon(coef)) * jnp.abs(state.loss)
        return (n_steps < _MOST_STEPS) & (state.gain * state.stride > floor).any()

    # The first step only evaluates the start, so that the likelihood is compiled once.
    start = jnp.broadcast_to(jnp.append(coef, 0)[:, None], (n_terms + 1, n_candidates))
    ones = jnp.ones(n_candidates, coef.dtype)
    worst = ones * jnp.finfo(coef.dtype).max
    first = _State(start, worst, jnp.zeros_like(start), inverse, ones, ones * jnp.inf)
    _, last = lax.while_loop(goes_on, lambda loop: (loop[0] + 1, step(loop[1])), (0, first))
    return last.loss, last.coef


def _bordered_inverse(rows: Array, corner: Array) -> Array:
    """The inverse of [[A, b], [bᵀ, c]] for each candidate, given rows = [A, b…] and c."""
    n_terms = len(rows)
    shared, border = rows[:, :n_terms], rows[:, n_terms:]
    slack = epsilon(rows) ** 0.5
    shared_inverse = jnp.linalg.pinv(shared, rtol=slack, hermitian=True)
    solved = shared_inverse @ border
    schur = corner - (border * solved).sum(axis=0)
    weight = jnp.where(schur > slack * corner, 1 / schur, 0)  # 0 if the base spans the candidate
    edge = jnp.concatenate([-solved, jnp.ones_like(solved[:1])])
    return jnp.pad(shared_inverse, (0, 1))[:, :, None] + weight * edge[:, None] * edge


def _bfgs(inverse: Array, move: Array, change: Array) -> Array:
    bend = (move * change).sum(axis=0)
    rho = jnp.where(bend > 0, 1 / bend, 0)
    image = (inverse * change).sum(axis=1)
    along = (1 + rho * (change * image).sum(axis=0)) * move - image
    return inverse + rho * (move[:, None] * along - image[:, None] * move)

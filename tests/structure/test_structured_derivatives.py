"""Derivatives with a penalty matrix, where `test_every_argument` does not reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, data, slow_but
from jax.experimental.sparse import BCOO
from jax.test_util import check_grads

import mistjax as mj

N, P = 60, 12
X, Y = data(n=N, p=P)
GRID = mj.differences((3, 4)).toarray()


def denoised(y, lam, D):
    return mj.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, 0 * y, lam, penalty_matrix=D)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("shape", "order"),
    [pytest.param(*x, marks=pytest.mark.slow) for x in [((16, 16), 1), (200, 1), (200, 2)]],
)
def test_a_denoised_signal_moves_by_the_projection_on_its_pattern(shape, order, dtype):
    D, random = mj.differences(shape, order), np.random.default_rng(0)
    y = (np.sin(np.arange(D.shape[1]) / 20) + 0.3 * random.normal(size=D.shape[1])).astype(dtype)
    direction, lam = random.normal(size=len(y)).astype(dtype), 0.3 * order**3

    def moved(y):
        found = denoised(y, lam, D)
        return found.params @ direction, found.penalty_rows

    gradient, rows = jax.jit(jax.grad(moved, has_aux=True))(y)
    held = D.toarray()[np.asarray(rows) == 0]
    assert 0.3 < len(held) / D.shape[0] < 1
    inverse = np.linalg.pinv(held, rcond=1e-9)  # the default can keep a grid's dependent rows
    close(gradient, direction - inverse @ (held @ direction), 1e-6 if dtype == "float64" else 2e-3)


@pytest.mark.parametrize("order", slow_but([], [1, 2]))
def test_dependent_rows_have_derivatives_in_lam_and_in_their_weights(order):
    def outcome(lam, weights):
        fit = mj.fit(X, Y, lam, penalty_matrix=GRID, penalty_weights=weights, tol=1e-12)
        return fit.coef, fit.intercept, fit.objective, fit.penalty_rows

    arguments = np.float64(0.15), np.linspace(0.8, 1.2, len(GRID))
    modes = ["rev"] if order == 1 else ["fwd"]
    check_grads(jax.jit(outcome), arguments, order, modes, eps=1e-5, atol=1e-5, rtol=1e-5)


@pytest.mark.slow
def test_the_values_of_a_sparse_matrix_and_the_multipliers_have_derivatives():
    D = BCOO.fromdense(mj.differences(P, 2).toarray())

    def outcome(values):
        fit = mj.fit(X, Y, 0.3, penalty_matrix=BCOO((values, D.indices), shape=D.shape), tol=1e-12)
        return fit.coef, fit.multipliers, fit.null_deviance

    check_grads(jax.jit(outcome), (D.data,), 1, eps=1e-6, atol=1e-5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("D", "l1_ratio"), [(GRID, 1.0), (mj.differences(P, 2), 0.0)], ids=["search", "ridge"]
)
def test_the_default_grid_moves_with_the_data(D, l1_ratio):
    def lams(X, y):
        return jnp.log(mj.fit_path(X, y, n_lams=2, penalty_matrix=D, l1_ratio=l1_ratio).lam)

    check_grads(jax.jit(lams), (X, Y), 1, ["rev"], eps=1e-3, atol=1e-3, rtol=1e-2)


@pytest.mark.slow
def test_a_proximal_fit_follows_the_scale_of_standardized_columns():
    in_ball = mj.Proximal(lambda coef, t: coef / jnp.maximum(jnp.linalg.norm(coef), 1))
    coef = jax.jit(lambda X: mj.fit(X, Y, 1.0, penalty=in_ball, tol=1e-12).coef)
    check_grads(coef, (X,), 1, ["rev"], eps=1e-5, atol=1e-5, rtol=1e-5)

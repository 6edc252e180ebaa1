"""`minimize`, on pytrees."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, count_compilations, data

import mistjax as mj

X, Y = data("binomial")
INIT = {"layer": {"top": np.zeros((2, 2)), "rest": np.zeros(4)}, "bias": 0.0}
FREE_BIAS = {"layer": 1.0, "bias": 0.0}


def slopes(params):
    return jnp.concatenate([params["layer"]["top"].ravel(), params["layer"]["rest"]])


def logistic(params, X, y):
    eta = X @ slopes(params) + params["bias"]
    return jnp.mean(jax.nn.softplus(eta) - y * eta)


@pytest.mark.slow
def test_a_batch_of_lams_agrees_with_fit_path_and_does_not_recompile():
    lams, options = np.array([0.02, 0.2, 0.05]), {"ridge": 0.2, "tol": 1e-10}
    result = mj.minimize(logistic, INIT, lams, args=(X, Y), penalty_weights=FREE_BIAS, **options)
    path = mj.fit_path(X, Y, lams, family="binomial", standardize=False, **options)
    close(jax.vmap(slopes)(result.params), path.coef)
    close([result.params["bias"], result.objective], [path.intercept, path.objective])
    assert result[1].params["layer"]["top"].shape == (2, 2)
    assert "converged" in repr(pickle.loads(pickle.dumps(result))[0])
    with count_compilations() as events:
        mj.minimize(logistic, INIT, 2 * lams, args=(-X, Y), penalty_weights=FREE_BIAS)
    assert not events


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_backtracking_finds_the_step_at_any_scale(scale, float32):
    def loss(params, target, scale):
        return scale * jnp.sum((params - target) ** 2) / 2

    result = mj.minimize(loss, jnp.zeros(3), scale, args=(np.array([3.0, 0.5, -2.0]), scale))
    close(result.params, [2, 0, -1], 1e-3)
    assert result.params[1] == 0


@pytest.mark.slow
def test_derivatives_in_args_closures_and_lam_under_vmap():
    def size(x):
        def loss(params, X):
            return logistic(params, X, Y * x[0])

        options = {"penalty": mj.Log(x[3]), "penalty_weights": FREE_BIAS, "tol": 1e-11}
        return jnp.sum(
            slopes(mj.minimize(loss, INIT, x[1], args=(X * x[2],), **options).params) ** 2
        )

    x, steps = np.array([0.9, 0.05, 1.1, 0.5]), 1e-5 * np.eye(4)
    with jax.checking_leaks():
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(size)))(
            np.vstack([x, x + steps, x - steps])
        )
    close(gradients[0], (values[1:5] - values[5:]) / 2e-5, 1e-5)


def test_a_loss_that_is_not_convex():
    def loss(w):
        return jnp.mean((jnp.tanh(X @ w[:8]) * w[8] - Y) ** 2)

    result = mj.minimize(loss, np.full(9, 0.3), 0.01, penalty="mcp", solver=mj.MIST(history=50))
    w, gradient = np.asarray(result.params), np.asarray(jax.grad(loss)(result.params))
    tau = np.maximum(0.01 - np.abs(w) / 3, 0)
    assert (
        np.where(w != 0, np.abs(gradient + tau * np.sign(w)), np.abs(gradient) - tau).max() < 1e-5
    )
    assert w.any()
    assert np.diff(result.history).max() <= 1e-14


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": lambda params: params["bias"] * jnp.ones(2), "args": ()}, "one number"),
        ({"penalty_weights": {"bias": 0.0}}, "prefix"),
        ({"lam": -1.0}, "negative"),
        ({"args": (X * np.nan, Y)}, "NaN or inf at init"),
    ],
)
def test_errors(changes, message):
    with pytest.raises(ValueError, match=message):
        mj.minimize(**{"loss": logistic, "init": INIT, "lam": 0.1, "args": (X, Y)} | changes)

"""`mistjax.optax`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, data

import mistjax as mj
from mistjax.optax import adam_preconditioner, mist, threshold

X, Y = data()
MASK = {"w": True, "b": False}
DECAY = optax.cosine_decay_schedule(0.05, 6000)


def train(optimizer):
    def step(state, _):
        params, optimizer_state = state
        gradient = jax.grad(lambda p: jnp.mean((X @ p["w"] + p["b"] - Y) ** 2) / 2)(params)
        updates, optimizer_state = optimizer.update(gradient, optimizer_state, params)
        return (optax.apply_updates(params, updates), optimizer_state), None

    params = {"w": jnp.ones(8), "b": jnp.zeros(())}
    with jax.numpy_dtype_promotion("standard"):  # optax's own counters need it
        return jax.lax.scan(step, (params, optimizer.init(params)), length=6000)[0][0]


@pytest.mark.parametrize(
    "optimizer",
    [
        mist(0.05, 0.3, ridge=0.1, mask=MASK),
        mist(0.05, 0.3, ridge=0.1, mask=lambda params: MASK, scale_by="adam"),
        mist(
            DECAY,
            0.3,
            ridge=0.1,
            mask=MASK,
            scale_by=optax.scale_by_adam(),
            preconditioner=adam_preconditioner(),
        ),
        mist(
            0.05,
            optax.linear_schedule(3.0, 0.3, 500),
            ridge=0.1,
            penalty_weights={"w": np.ones(8), "b": 0},
        ),
        optax.chain(
            optax.clip_by_global_norm(10.0),
            optax.sgd(0.05),
            threshold(0.05, 0.3, ridge=0.1, mask=MASK),
        ),
    ],
)
def test_reaches_the_solution_of_fit_with_exact_zeros(optimizer):
    expected, params = mj.fit(X, Y, 0.3, ridge=0.1, standardize=False, tol=1e-10), train(optimizer)
    close([*params["w"], params["b"]], [*expected.coef, expected.intercept], 1e-5)
    assert (params["w"] == 0).tolist() == (expected.coef == 0).tolist()
    assert (params["w"] == 0).any()


def test_a_concave_penalty_as_a_function_reaches_a_stationary_point():
    params = train(
        mist(0.05, 0.3, penalty=lambda r, lam: lam * jnp.log1p(r), mask=MASK, scale_by="adam")
    )
    w = np.asarray(params["w"])
    gradient, tau = X.T @ (X @ w + float(params["b"]) - Y) / 60, 0.3 / (1 + np.abs(w))
    assert (
        np.where(w != 0, np.abs(gradient + tau * np.sign(w)), np.abs(gradient) - tau).max() < 1e-6
    )


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="preconditioner"):
        mist(0.1, 0.1, scale_by=optax.scale_by_rms())
    optimizer = mist(0.1, 0.1)
    with pytest.raises(ValueError, match="needs the parameters"):
        optimizer.update(jnp.ones(2), optimizer.init(jnp.ones(2)))

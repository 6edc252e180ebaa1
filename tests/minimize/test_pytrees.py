"""`minimize`, on pytrees."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, count_compilations, data, flax_nnx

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


@pytest.mark.slow
def test_each_member_of_a_batch_of_vectors_of_lam_has_its_own_null_model():
    def kkt(y):
        options = {"args": (X, y), "penalty_weights": FREE_BIAS, "max_iter": 0}
        return mj.minimize(logistic, INIT, np.zeros(2), **options).kkt

    ys = np.stack([Y, 1e-3 * Y])
    scales = np.abs((ys - ys.mean(axis=1, keepdims=True)) @ X).max(axis=1)
    at_init = np.abs((ys - 0.5) @ np.column_stack([X, np.ones(len(X))])).max(axis=1)
    close(jax.jit(jax.vmap(kkt))(ys)[:, 1], at_init / scales, 1e-2)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.slow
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


@pytest.mark.slow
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


def size(params, *_):
    return sum(jnp.sum(jnp.abs(leaf - 3) ** 2) for leaf in jax.tree.leaves(params)) / 2


@pytest.mark.slow
def test_a_group_spans_leaves_and_aux_is_that_of_the_solution():
    def loss(params):
        return size(params), {"first": params["a"][0]}

    init, groups = (
        {"a": np.zeros(3), "b": 0.0, "c": 0.0},
        {"a": np.array([7, 7, 7]), "b": 7, "c": None},
    )
    result = mj.minimize(loss, init, np.array([1.0, 4.0]), groups=groups, has_aux=True)
    # A group of four has the weight 2 and the norm 6, so it shrinks as a single entry does.
    close(np.column_stack(jax.tree.leaves(result.params)), [[2] * 5, [0] * 5])
    close(result.aux["first"], [2, 0])


def test_what_is_no_parameter_passes_through():
    def loss(params):
        return size(
            [params["act"](params["w"])[params["index"]].sum(axis=params["axis"]), params["b"]]
        )

    others = {"act": jnp.abs, "axis": 0, "count": 3, "name": "x", "on": True}
    init = {"w": np.ones(3), "b": 0, "index": np.array([2]), "key": jax.random.key(5), **others}
    result = mj.minimize(loss, init, np.array([1.0, 2.0]))
    params = result[0].params
    assert {name: params[name] for name in others} == others
    assert params["key"] == init["key"]
    assert dataclasses.replace(result, params=1.0).params == 1
    assert params["index"].tolist() == [2]
    close([*params["w"], params["b"]], [0, 0, 2, 2])  # an integer that can only be a start is one


@pytest.mark.slow
@pytest.mark.parametrize("library", ["equinox", "flax"])
def test_a_module_is_an_init(library):
    def loss(model):
        return jnp.mean((jax.vmap(model)(X).ravel() - Y) ** 2) / 2

    if library == "equinox":
        model = eqx.nn.MLP(8, 1, 1, 0, key=jax.random.key(0))
    else:
        nnx = flax_nnx()
        model = nnx.Linear(8, 1, param_dtype=float, rngs=nnx.Rngs(0))
    weights = jax.tree.map(lambda leaf: float(np.ndim(leaf) == 2), model)
    result = jax.jit(lambda lam: mj.minimize(loss, model, lam, penalty_weights=weights))(0.05)
    close(
        jax.vmap(result.params)(X).ravel(), mj.fit(X, Y, 0.05, standardize=False).predict(X), 1e-4
    )


AS_IS = mj.Proximal(lambda params, t: params)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": lambda params: params["bias"] * jnp.ones(2), "args": ()}, "one number"),
        ({"penalty_weights": {"bias": 0.0}}, "prefix"),
        ({"lam": -1.0}, "negative"),
        ({"args": (X * np.nan, Y)}, "NaN or inf at init"),
        (
            {"lower": {"layer": -np.ones(3), "bias": None}},
            r"lower\['layer'\]\['rest'\] has the shape \(3,\)",
        ),
        ({"upper": -1.0}, "upper must be at least 0"),
        ({"within": 0.5}, "needs groups"),
        ({"groups": 0.5}, "groups must hold integers"),
        ({"groups": 0, "penalty_weights": FREE_BIAS}, "the same throughout a group"),
        ({"has_aux": True}, "must return a pair"),
        ({"loss": lambda params, X, y: (params["bias"], X)}, "pass has_aux=True"),
        ({"init": {"name": "none"}}, "no parameters"),
        ({"init": INIT | {"bias": 0j}, "loss": size, "lower": 0.0}, "do not cover complex"),
        (
            {"init": INIT | {"bias": 0j}, "loss": size, "groups": 0, "within": 0.5},
            "within does not",
        ),
        (
            {"penalty": mj.Proximal(lambda params, t: params["layer"])},
            "what prox returns must have init's tree",
        ),
        (
            {"penalty": mj.Proximal(lambda params, t: params | {"bias": t * np.ones(2)})},
            r"init\['bias'\]'s shape",
        ),
        ({"penalty": AS_IS, "ridge": 0.1}, "Proximal penalty takes no ridge"),
        ({"penalty": AS_IS, "groups": 0}, "Proximal penalty takes no groups"),
        ({"penalty": AS_IS, "solver": mj.MIST()}, "MIST does not cover a Proximal"),
    ],
)
def test_errors(changes, message):
    with pytest.raises(ValueError, match=message):
        mj.minimize(**{"loss": logistic, "init": INIT, "lam": 0.1, "args": (X, Y)} | changes)


def test_batch_statistics_pass_through():
    nnx = flax_nnx()
    norm = nnx.BatchNorm(8, use_running_average=True, param_dtype=float, rngs=nnx.Rngs(0))
    result = mj.minimize(lambda norm: jnp.mean((norm(X) - 2 * X) ** 2), norm, 0.0)
    close(result.params.var[...], np.ones(8), 0)
    close(result.params.scale[...], np.full(8, 2.0), 1e-4)


def test_a_projection_that_is_not_wrapped_is_named():
    with pytest.raises(TypeError, match=r"must take \(coef, t\)"):
        mj.Proximal(optax.projections.projection_non_negative)
    with pytest.warns(UserWarning, match="reads the step t"):
        mj.Proximal(optax.projections.projection_l2_ball)._traced((3,), float)

"""`mistjax.optax`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, data, flax_nnx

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
    optimizer, params = mist(0.1, 0.1, mask={"w": True}), {"w": jnp.ones(2), "b": jnp.ones(2)}
    with pytest.raises(ValueError, match="mask must have the structure"):
        optimizer.update(params, optimizer.init(params), params)


ADAPTIVE = {
    "adam": {"scale_by": "adam"},
    "rms": {
        "scale_by": optax.scale_by_rms(bias_correction=True, eps=1e-16),
        "preconditioner": lambda state: jax.lax.rsqrt(
            optax.tree.bias_correction(state.nu, 0.9, state.count) + 1e-16
        ),
    },
}


@pytest.fixture
def _standard_promotion():
    """optax, Flax and Equinox need it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.usefixtures("_standard_promotion")
@pytest.mark.parametrize("name", ADAPTIVE)
def test_a_weight_without_a_gradient_goes_to_zero_at_the_learning_rate(name):
    optimizer, gradient = mist(0.1, 1e-3, **ADAPTIVE[name]), jnp.array([0, 0, 1e-12])

    def step(carry, _):
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        return (carry[0] + updates, state), carry[0] + updates

    start = jnp.array([0.95, -0.45, 0.95])
    trail = jax.lax.scan(step, (start, optimizer.init(start)), length=12)[1]
    close(trail, np.sign(start) * np.maximum(np.abs(start) - 0.1 * np.arange(1, 13)[:, None], 0))
    assert not trail[-1].any()


def test_a_constant_preconditioner_is_not_limited_and_gets_extra_keywords():
    def scale(updates, state, params=None, *, factor, **_):
        return factor * updates, factor

    scale_by = optax.GradientTransformationExtraArgs(lambda _: 1.0, scale)
    optimizer, params = mist(0.5, 1.0, scale_by=scale_by, preconditioner=lambda d: d), jnp.ones(2)
    updates, _ = optimizer.update(
        jnp.array([-3.0, 0.5]), optimizer.init(params), params, factor=8.0
    )
    close(params + updates, [1 + 12 - 4, 0], 0)

    plain = threshold(0.5, 1.0)
    close(plain.update(0 * params, plain.init(params), params, value=1.0)[0], [-0.5, -0.5], 0)


def assert_sparse_and_trained(prediction, first_layer):
    """`first_layer` is (inputs, units). Only the first two inputs bear on the target."""
    assert np.mean((np.ravel(prediction) - TARGET) ** 2) < 0.02 * TARGET.var()
    sizes = np.abs(first_layer)
    assert np.mean(sizes[2:] == 0) > 0.9
    assert sizes[2:].max() < 0.05 * sizes[:2].max(axis=1).min()


INPUTS = np.random.default_rng(0).normal(size=(60, 8))
TARGET = np.abs(INPUTS[:, 0]) - INPUTS[:, 1]


def matrices(params):
    return jax.tree.map(lambda leaf: leaf.ndim == 2, params)


@pytest.mark.usefixtures("_standard_promotion")
def test_a_flax_network_with_a_head_of_zeros_trains_and_ends_sparse():
    nnx = flax_nnx()
    rngs = nnx.Rngs(0)
    head = nnx.Linear(16, 1, kernel_init=nnx.initializers.zeros, rngs=rngs)
    model = nnx.Sequential(nnx.Linear(8, 16, rngs=rngs), nnx.relu, head)
    sparse_adam = mist(0.02, 0.02, scale_by="adam", mask=matrices)
    optimizer = nnx.Optimizer(model, sparse_adam, wrt=nnx.Param)

    def step(_, carry):
        model, optimizer = carry
        loss, gradient = nnx.value_and_grad(lambda m: jnp.mean((m(INPUTS)[:, 0] - TARGET) ** 2))(
            model
        )
        optimizer.update(model, gradient, value=loss)
        return carry

    model, _ = nnx.fori_loop(0, 1500, step, (model, optimizer))
    assert_sparse_and_trained(model(INPUTS), model.layers[0].kernel[...])


@pytest.mark.usefixtures("_standard_promotion")
def test_an_equinox_network_with_a_module_as_its_mask_trains_and_ends_sparse():
    params, rest = eqx.partition(
        eqx.nn.MLP(8, "scalar", 16, 1, key=jax.random.key(0)), eqx.is_array
    )
    optimizer = mist(0.02, 0.02, scale_by="adam", mask=matrices(params))

    def step(_, carry):
        model = eqx.combine(carry[0], rest)
        gradient = eqx.filter_grad(lambda m: jnp.mean((jax.vmap(m)(INPUTS) - TARGET) ** 2))(model)
        updates, state = optimizer.update(gradient, carry[1], model)
        return eqx.apply_updates(carry[0], updates), state

    model = eqx.combine(jax.lax.fori_loop(0, 1500, step, (params, optimizer.init(params)))[0], rest)
    assert_sparse_and_trained(jax.vmap(model)(INPUTS), model.layers[0].weight.T)
    assert model.layers[0].bias.all()

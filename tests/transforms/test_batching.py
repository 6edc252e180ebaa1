"""`jit`, `vmap` and `scan` around a fit."""

import os
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, count_compilations, data, slow_but

import mistjax as mj


def test_new_values_do_not_recompile():
    def call(seed, function=mj.fit):
        X, y = data(seed=seed)
        options = {
            "sample_weight": np.full(60, seed + 1.0),
            "penalty": mj.SCAD(3 + seed),
            "ridge": seed / 10,
        }
        return function(X, y, 0.1 + seed, tol=1e-6 / (1 + seed), max_iter=1000 + seed, **options)

    call(0)
    with count_compilations() as later:
        call(1)
    assert not later

    chex.clear_trace_counter()
    jitted = jax.jit(chex.assert_max_traces(mj.fit, n=1))
    for seed in range(2):
        close(call(seed, jitted).coef, call(seed).coef, 1e-9)


@pytest.mark.slow
def test_a_loss_that_closes_over_a_tracer_leaks_nothing():
    def intercept(shift):
        return mj.fit(*data(), 9.0, family=lambda eta, y: (y + shift - eta) ** 2).intercept

    with jax.checking_leaks():
        close(jax.grad(intercept)(0.5), 1)


def test_nested_vmap_over_lam_and_a_has_the_shape_of_a_path():
    X, y = data()
    lams, a = np.array([0.5, 0.2, 0.05]), np.array([8.0, 20.0])
    over_lams = jax.vmap(
        lambda lam, penalty: mj.fit(X, y, lam, penalty=penalty, tol=1e-10), (0, None)
    )
    grid = jax.vmap(over_lams, (None, 0))(lams, mj.MCP(a))
    for i in range(2):
        path = mj.fit_path(X, y, lams, penalty=mj.MCP(a[i]), tol=1e-10)
        chex.assert_trees_all_equal_shapes_and_dtypes(grid[i], path)
        close(grid[i].predict(X), path.predict(X))


def test_whole_data_sets_with_bad_lanes_flagged_alone():
    Xs, ys = map(
        np.array, zip(*(data("binomial", n=30, p=70, seed=seed) for seed in range(6)), strict=True)
    )
    lams = np.array([0.1, 0.1, -1, 0.05, 0.1, 0.0])
    Xs[1, 3, 4], ys[4] = np.nan, 1
    fits = jax.jit(jax.vmap(lambda X, y, lam: mj.fit(X, y, lam, family="binomial", tol=1e-10)))(
        Xs, ys, lams
    )
    good, bad = mj.Status.CONVERGED, mj.Status.INVALID_INPUT
    assert fits.status.tolist() == [good, bad, bad, good, bad, mj.Status.SATURATED]
    assert np.isnan(fits.coef[1]).all()
    assert fits.n_iter[1] == 0
    for i in (0, 3):
        alone = mj.fit(Xs[i], ys[i], lams[i], family="binomial", tol=1e-10)
        close(fits.coef[i], alone.coef)
        assert fits.n_iter[i] <= 2 * alone.n_iter


@pytest.mark.parametrize("solver", slow_but(["kernel"], ["kernel", "portable"]))
def test_vmap_over_weights_on_a_shared_matrix_copies_nothing_and_keeps_its_branches(
    solver, request
):
    if solver == "portable":
        request.getfixturevalue("portable")
    X, y = data(n=200, p=2000)
    weights = np.random.default_rng(0).uniform(size=(33, 200))

    def fit(X, weights):
        return mj.fit(X, y, 0.3, sample_weight=weights, tol=1e-9).coef

    batched = jax.jit(jax.vmap(fit, (None, 0))).lower(X, weights).compile()
    # Each member has a working set and its matrix; a copy of X for each would make 33.
    assert batched.memory_analysis().temp_size_in_bytes < 12 * X.nbytes
    assert ("conditional(" if solver == "portable" else "mistjax_m_step") in batched.as_text()
    close(batched(X, weights)[32], fit(X, weights[32]))


@pytest.mark.slow
def test_responses_in_groups_and_their_gradients():
    X, _ = data(n=30, p=70)
    ys = np.random.default_rng(0).normal(size=(37, 30)) + X[:, 0]
    size = jax.value_and_grad(lambda y: (mj.fit(X, y, 0.3, tol=1e-10).coef ** 2).sum())
    values, gradients = jax.jit(jax.vmap(size))(ys)
    for i in (0, 36):
        up, down = (
            np.sum(mj.fit(X, ys[i] + step * np.eye(30)[2], 0.3, tol=1e-10).coef ** 2)
            for step in (1e-4, -1e-4)
        )
        close([values[i], gradients[i, 2]], [(up + down) / 2, (up - down) / 2e-4], 1e-5)


def test_a_fit_is_carried_through_scan():
    X, y = data()
    lams = jnp.array([1.0, 0.3, 0.1])

    def step(previous, lam):
        fit = mj.fit(X, y, lam, init=previous, tol=1e-10)
        return fit, fit

    close(
        jax.lax.scan(step, mj.fit(X, y, 2.0), lams)[1].coef, mj.fit_path(X, y, lams, tol=1e-10).coef
    )


def _loss(params, X, y):
    return jnp.mean((X @ params - y) ** 2)


ENTRY_POINTS = {
    "fit": lambda X, y: jax.grad(lambda X: mj.fit(X, y, 0.1, penalty="mcp").coef.sum())(X),
    "fit_path": lambda X, y: mj.fit_path(
        X, mj.Surv(y**2, y > 0), family="cox", n_lams=9, batch_size=9
    ),
    "MIST": lambda X, y: mj.fit(
        X, mj.Surv(y**2, y > 0), 0.1, family="aft", solver=mj.MIST("squarem")
    ),
    "cross_validate": lambda X, y: mj.cross_validate(
        X[:, :4], y > 0, family="binomial", folds=3, score="auc"
    ),
    "minimize": lambda X, y: mj.minimize(_loss, jnp.zeros(70), 0.1, args=(X, y)),
    "multistart": lambda X, y: mj.multistart(X[:, :4], y, 0.1, penalty="scad"),
    "adaptive_lasso": lambda X, y: mj.refit(mj.adaptive_lasso(X[:, :4], y, 0.1), X[:, :4], y),
    "stability_selection": lambda X, y: mj.stability_selection(X[:, :4], y, n_subsamples=4),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.slow
def test_lowers_for_cuda_without_host_callbacks(name):
    function = jax.jit(lambda X, y: jax.tree.leaves(ENTRY_POINTS[name](X, y)))
    module = jax.export.export(function, platforms=["cuda"])(*data(n=30, p=70)).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)", module)
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.slow
def test_the_library_changes_no_setting_and_loads_no_adapter():
    script = (
        "import sys, jax; before = dict(jax.config.values); import mistjax as mj;"
        "fit = mj.fit([[0.], [1.], [3.]], [0., 1., 2.], 0.1); assert fit.coef.dtype == 'float32';"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'sklearn', 'optax', 'matplotlib', 'narwhals', 'pandas', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True, env=os.environ)

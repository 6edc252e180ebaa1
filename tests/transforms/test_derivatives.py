"""Implicit derivatives against finite differences."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    MINOR_FAMILIES,
    PENALTIES,
    AnyFamily,
    AnyPenalty,
    close,
    data,
    named,
    sharing_code,
    slow_but,
)

import mistjax as mj
from mistjax._jax import programs


@pytest.fixture(autouse=True, params=slow_but(["kernel"], ["kernel", "in JAX"]))
def _either_linear_solver(request, monkeypatch):
    """Without its shortcut, a derivative is solved as on a GPU, with no portable fit to compile."""
    monkeypatch.setattr("mistjax._derivatives.implicit._LEAST_TO_GATHER", 0)
    if request.param == "in JAX":
        monkeypatch.setattr("mistjax._running.systems_on_kernel.solve", None)
        monkeypatch.setattr(programs, "_programs", type(programs._programs)())
        jax.clear_caches()
    yield
    if request.param == "in JAX":
        jax.clear_caches()


TOL = 1e-12
FAMILIES = {
    "gaussian": mj.Gaussian(),
    "binomial": mj.Binomial(),
    "poisson": mj.Poisson(),
    "cox": mj.Cox(),
    "aft": mj.AFT(),
    "multinomial": mj.Multinomial(n_classes=3),
}


def check_gradient(function, arguments):
    """Compare `function`'s gradient with central differences, in a random direction for each argument."""
    random, step = np.random.default_rng(0), 1e-5
    _, gradient = function(arguments)
    for name in arguments:
        direction = random.normal(size=np.shape(arguments[name])) * arguments[name]
        up, down = (
            function(arguments | {name: arguments[name] + s * direction})[0] for s in (step, -step)
        )
        close(np.vdot(gradient[name], direction), (up - down) / (2 * step), 1e-5)
    return gradient


def summary(fit):
    weights = jnp.cos(jnp.arange(fit.coef.size, dtype=float)).reshape(fit.coef.shape)
    return (
        (weights * fit.coef).sum()
        + jnp.sin(fit.intercept).sum()
        + (fit.objective + fit.deviance / 100).sum()
    )


@jax.jit
@functools.partial(jax.value_and_grad, has_aux=True)
def of_everything(arguments, y, family, penalty, init):
    blank = dict.fromkeys(field.name for field in dataclasses.fields(mj.Fit))
    init = mj.Fit(**blank | {"coef": init[0], "intercept": init[1]})
    # Some of the minor families' fits are so flat that TOL leaves 1e-5 of noise in a difference.
    tol = 1e-14 if isinstance(family, AnyFamily) else TOL
    fit = mj.fit(**{"y": y} | arguments, family=family, penalty=penalty, init=init, tol=tol)
    return summary(fit), (fit.coef, fit.intercept)


@pytest.mark.parametrize(
    ("family", "n", "p"),
    slow_but(
        [("gaussian", 60, 8)],
        [(family, 30, 70) for family in ("gaussian", "binomial", "poisson", "cox", *MINOR_FAMILIES)]
        + [(family, 60, 8) for family in ("gaussian", "aft", "multinomial")],
    ),
)
def test_every_argument_with_every_penalty(family, n, p):
    (X, y), random = data(family, n=n, p=p), np.random.default_rng(1)
    arguments = {
        "X": X,
        "lam": np.float64(0.08),
        "ridge": np.float64(0.3),
        "penalty_weights": random.uniform(0.7, 1.3, p),
        "sample_weight": random.uniform(0.5, 2, n),
        "offset": random.normal(size=(n, 3) if family == "multinomial" else n) / 5,
    }
    if family not in ("cox", "aft", "multinomial"):
        arguments["y"] = 0.1 + 0.8 * y if family in ("binomial", "probit") else y
    model = FAMILIES.get(family) or sharing_code(family)
    for index in range(len(PENALTIES)):
        fixed = y, model, AnyPenalty(index)
        # Every nudged fit starts from the same minimum, of which a concave penalty has many.
        zeros = np.zeros((p, 3) if family == "multinomial" else p)
        (_, minimum), _ = of_everything(arguments, *fixed, (zeros, zeros[0]))

        def function(arguments, fixed=fixed, minimum=minimum):
            (value, _), gradient = of_everything(arguments, *fixed, jax.device_get(minimum))
            return value, gradient

        assert check_gradient(function, arguments)["lam"] != 0


def test_a_path_on_its_default_grid_and_the_penalty_parameter():
    X, y = data()

    @jax.jit
    @jax.value_and_grad
    def function(arguments):
        options = {
            "penalty": mj.MCP(arguments["a"]),
            "penalty_weights": arguments["weights"],
            "tol": TOL,
        }
        return summary(mj.fit_path(arguments["X"], y, n_lams=11, lam_min_ratio=0.05, **options))

    assert (
        check_gradient(
            function, {"X": X, "a": np.float64(6), "weights": np.array([0, 1, 2, 1, 1, 1, 1, 1.0])}
        )["a"]
        != 0
    )


@pytest.mark.slow
def test_groups_bounds_and_values_that_a_loss_or_penalty_closes_over():
    X, y = data()

    @jax.jit
    @jax.value_and_grad
    def function(a):
        grouped = mj.fit(
            X,
            y,
            a["lam"],
            groups=np.arange(8) % 3,
            lower=0.0,
            standardize=False,
            penalty="log",
            tol=TOL,
        )
        bounded = mj.fit(
            X, y, a["lam"], upper=a["upper"], tol=TOL,
            family=lambda eta, y: jnp.sqrt(a["width"] + (y - eta) ** 2),
            penalty=lambda r, lam: lam * jnp.tanh(a["rate"] * r),
        )  # fmt: skip
        return summary(grouped) + summary(bounded)

    arguments = {"lam": 0.1, "upper": 0.5, "width": 2.0, "rate": 0.3}
    gradient = check_gradient(function, jax.tree.map(np.float64, arguments))
    assert all(gradient.values())


@pytest.mark.slow
def test_forward_reverse_and_second_derivatives_agree():
    X, y = data("binomial")

    def coef(x):
        return mj.fit(X, y, x[0], family="binomial", penalty="log", ridge=x[1], tol=TOL).coef

    x, steps = np.array([0.05, 0.3]), 1e-5 * np.eye(2)
    reverse = jax.jit(jax.jacrev(coef))
    close(jax.jacfwd(coef)(x), reverse(x), 1e-8)
    close(
        jax.jit(jax.hessian(coef))(x),
        np.stack([(reverse(x + s) - reverse(x - s)) / 2e-5 for s in steps], -1),
        1e-5,
    )


@jax.jit
def slopes(X, y, lam, weights, max_iter):
    def fit(lam, weights):
        init = np.ones(8)  # so that the first and its duplicate are both in the support
        result = mj.fit(X, y, lam, sample_weight=weights, max_iter=max_iter, tol=TOL, init=init)
        return {
            "first": result.coef[0],
            "fitted": result.predict(X)[0],
            "objective": result.objective,
        }

    return fit(lam, weights), jax.jacrev(fit, (0, 1))(lam, weights)


@pytest.mark.slow
def test_zero_coefficients_zero_weights_and_constant_columns():
    X, y = data()
    X[:, 6], weights = 1.0, (np.arange(60) > 4) * 1.0
    value, derivative = slopes(X, y, 0.3, weights, 10_000)
    nudged, _ = slopes(X, y, 0.3, weights + 1e-7 * np.eye(60)[0], 10_000)
    close(derivative["fitted"][1][0], (nudged["fitted"] - value["fitted"]) / 1e-7, 1e-4)
    assert slopes(X, y, 50.0, weights, 10_000)[1]["first"][0] == 0


def test_a_derivative_that_does_not_exist_is_nan():
    X, y = data()
    _, unfinished = slopes(X, y, 0.05, np.ones(60), 0)
    assert all(np.isnan(by_lam) for by_lam, _ in unfinished.values())

    _, single = slopes(X * (np.arange(8) < 7), y, 0.3, np.ones(60), 10_000)
    X[:, 7] = X[:, 0]
    _, duplicated = slopes(X, y, 0.3, np.ones(60), 10_000)
    assert np.isnan(duplicated["first"][0])  # how duplicates share their effect is arbitrary
    close(duplicated["fitted"][1], single["fitted"][1])


@pytest.mark.slow
def test_a_saturated_tail_does_not_spoil_the_rest_of_a_path():
    X, _ = data()

    def coef(scale):
        return mj.fit_path(X, X[:, 0] > 0, scale * np.array([0.05, 0.0]), family="binomial").coef[
            :, 0
        ]

    derivative = jax.jit(jax.jacrev(coef))(1.0)
    assert derivative[0] < 0
    assert np.isnan(derivative[1])


def test_wide_data_needs_no_square_matrix_nor_memory_for_iterations():
    X, y = data(n=20, p=3000)
    lowered = (
        jax.jit(jax.grad(lambda X: mj.fit(X, y, 0.3, max_iter=77_777).coef.sum()))
        .lower(X)
        .as_text()
    )
    assert "20x3000xf64" in lowered
    for shape in ("3000x3000", "3001x3001", "77777x"):
        assert shape not in lowered


@pytest.mark.parametrize(
    ("family", "l1_ratio"),
    slow_but([], [("poisson", 0.0), ("huber", 0.01), ("breslow", 0.0)]),
)
def test_the_default_grid_moves_with_the_curvature_that_ridge_is_weighed_against(family, l1_ratio):
    X, y = data(family)
    direction = np.random.default_rng(0).uniform(size=60)

    def results(step):
        moved = y if family == "breslow" else y * (1 + step * direction)
        rows = {"offset": step * direction, "sample_weight": 1 + step * direction}
        path = mj.fit_path(
            X, moved, family=named(family), l1_ratio=l1_ratio, n_lams=3, tol=1e-12, **rows
        )
        return jnp.append(jnp.log(path.lam), path.coef[1])

    by_differences = (results(0.1 + 1e-5) - results(0.1 - 1e-5)) / 2e-5
    close(jax.jvp(results, (0.1,), (1.0,))[1], by_differences, 1e-5)

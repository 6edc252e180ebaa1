"""Derivatives through `minimize`, against finite differences and closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, data, slow_but
from jax.experimental.ode import odeint

import mistjax as mj

X, Y = data()
START, AT = np.zeros(8), np.array([0.3, 1.1, 0.8])


def squares(w, X, y):
    return jnp.mean(jnp.abs(X @ w - y) ** 2) / 2


def shrink_singular_values(w, t):
    u, s, vt = jnp.linalg.svd(w.reshape(2, 4), full_matrices=False)
    return (u * jnp.maximum(s - t, 0) @ vt).ravel()


def nuclear(weight):
    return mj.Proximal(
        lambda w, t: shrink_singular_values(w, weight * t),
        lambda w: weight * jnp.linalg.norm(w.reshape(2, 4), "nuc"),
    )


def solve(x, X=X, start=START, **options):
    found = mj.minimize(squares, start, x[0], args=(X + x[1], Y), tol=1e-12, **options)
    return jnp.array([jnp.abs(found.params + 1) @ np.arange(8.0), found.objective])


def by_fit(x):
    found = mj.fit(X * x[1], Y, x[0], penalty=nuclear(x[2]), tol=1e-12)
    return jnp.array([found.coef @ np.arange(8.0), found.objective])


def along_default_grid(x):
    weights = jnp.append(0, jnp.full(7, x[2]))
    options = {"n_lams": 3, "lam_min_ratio": x[0], "penalty_weights": weights, "tol": 1e-12}
    path = mj.minimize_path(squares, START, args=(X + x[1], Y), **options)
    return jnp.array([path.params[2] @ np.arange(8.0), path.lam.sum()])


CASES = {
    "ball": lambda x: solve(
        x, penalty=mj.Proximal(lambda w, t: optax.projections.projection_l2_ball(w, x[2]))
    ),
    "simplex": lambda x: solve(
        x, penalty=mj.Proximal(lambda w, t: optax.projections.projection_simplex(w, 6 * x[2]))
    ),
    "nuclear": lambda x: solve(x, penalty=nuclear(8 * x[2])),
    "complex": lambda x: solve(x.astype(complex).real, X + 0.5j * X[::-1], START + 0j, ridge=x[2]),
    "units": lambda x: solve(x, X * np.geomspace(1, 1e3, 8), upper=x[2]),
    "fit": by_fit,
    "default grid": along_default_grid,
}


@pytest.mark.parametrize("name", slow_but(["ball"], CASES))
def test_both_modes(name):
    def all_three(x):
        value, along = jax.linearize(CASES[name], x)
        return (
            value,
            jax.vmap(along)(np.eye(3)).T,
            jax.vmap(jax.linear_transpose(along, x))(np.eye(2))[0],
        )

    with jax.numpy_dtype_promotion("standard"):
        run = jax.jit(all_three)
        _, forward, reverse = run(AT)
        expected = np.transpose([run(AT + h)[0] - run(AT - h)[0] for h in 1e-5 * np.eye(3)]) / 2e-5
    assert np.abs(expected).max() > 0.1
    close([forward, reverse], [expected, expected], 1e-4)


@pytest.mark.slow
def test_a_second_derivative_through_a_projection():
    """The point of the unit ball that is nearest to (a, 2) has the first entry a / √(a² + 4)."""

    def first(a):
        ball = mj.Proximal(lambda w, t: optax.projections.projection_l2_ball(w))
        return mj.minimize(
            lambda w: jnp.sum((w - jnp.array([a, 2])) ** 2), np.zeros(2), 1.0, penalty=ball
        ).params[0]

    close(jax.jit(jax.grad(jax.grad(first)))(1.0), -12 / 5**2.5, 1e-5)


TIMES = np.linspace(0, 1, 4)


def by_odeint(rate):
    return odeint(lambda x, t, rate: -rate * x, 1.0, TIMES, rate, rtol=1e-9, atol=1e-9)


def by_diffrax(rate):
    term, saved = diffrax.ODETerm(lambda t, x, rate: -rate * x), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0.0, 1.0, 0.002, 1.0, rate, saveat=saved).ys


@jax.custom_vjp
def by_own_rule(rate):
    return jnp.exp(-rate * TIMES)


by_own_rule.defvjp(
    lambda rate: (jnp.exp(-rate * TIMES), rate),
    lambda rate, g: (-g @ (TIMES * jnp.exp(-rate * TIMES)),),
)


@pytest.mark.slow
@pytest.mark.parametrize("decay", [by_own_rule, by_odeint, by_diffrax])
def test_a_loss_that_has_only_reverse_mode(decay):
    def best_rate(x):
        def loss(rate):
            return jnp.sum((decay(rate) - jnp.exp(-x[1] * TIMES)) ** 2)

        return mj.minimize(loss, 0.0, x[0], tol=1e-8).params

    def condition(rate, x):
        curve = jnp.exp(-rate * TIMES)
        return x[0] - 2 * (curve - jnp.exp(-x[1] * TIMES)) @ (TIMES * curve)

    x = np.array([0.02, 1.0])
    with jax.numpy_dtype_promotion("standard"):
        rate, gradient = jax.jit(jax.value_and_grad(best_rate))(x)
    in_rate, in_x = jax.grad(condition, (0, 1))(rate, x)
    close(condition(rate, x), 0, 1e-5)
    close(gradient, -in_x / in_rate, 1e-4)

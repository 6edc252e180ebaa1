"""A user's function sees the current values of what it refers to, and equal programs compile once."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, count_compilations, data

import mistjax as mj

TARGET = np.array([3.0, 0.5])


def test_values_changed_in_place_or_rebound_inside_a_generator(monkeypatch):
    box = SimpleNamespace(shift=np.zeros(2))

    def loss(params):
        return sum(jnp.sum((w - TARGET - box.shift) ** 2) / 2 for w in params.values())

    def solve():
        return mj.minimize(loss, {"w": np.zeros(2)}, 1.0).params["w"]

    close(solve(), [2, 0])
    with count_compilations() as events:
        monkeypatch.setitem(globals(), "TARGET", np.array([-7.0, 9.0]))
        close(solve(), [-6, 8])
        box.shift[:] = 1
        close(solve(), [-5, 9])
        box.shift = np.full(2, 2.0)
        close(solve(), [-4, 10])
    assert not events


def test_fresh_closures_with_custom_derivatives_compile_once():
    def solve(target):
        return mj.minimize(
            lambda w: jnp.sum(jax.nn.softplus(w) - target * w), np.zeros(1), 0.0, tol=1e-10
        ).params

    solve(np.array([0.3]))
    with count_compilations() as events:
        close(solve(np.array([0.8])), np.log(4))
    assert not events


@pytest.mark.slow
def test_functions_that_differ_only_in_a_derivative_rule_are_told_apart():
    def solve(slope):
        @jax.custom_jvp
        def tilted(w):
            return 0 * w

        tilted.defjvps(lambda tangent, _, w: slope * tangent)
        solver = mj.MIST(step=0.5)  # which never passes the point where this false gradient is 0
        found = mj.minimize(lambda w: (w - 1) ** 2 / 2 + tilted(w), 0.0, 0.0, solver=solver)
        return found.params

    close([solve(0.0), solve(0.25)], [1, 0.75], 1e-5)


def test_a_subclass_sees_what_its_methods_refer_to():
    settings = {"scale": 1.0}

    class Scaled(mj.Family):
        is_of_residual = True

        def loss(self, eta, y):
            return settings["scale"] * (y - eta) ** 2 / 2

    X, y = data()
    for settings["scale"] in (1.0, 4.0):
        close(mj.fit(X, y, 0.4, family=Scaled()).coef, mj.fit(X, y, 0.4 / settings["scale"]).coef)


def test_a_subclass_declares_how_its_response_is_read():
    class Logistic(mj.Family):
        response_kind, null_fit_is_mean, predictor_unit = "binary", True, 1.0
        mean, link = staticmethod(mj.Binomial.mean), staticmethod(mj.Binomial.link)

        def loss(self, eta, y):
            return jax.nn.softplus(eta) - y * eta

    X, y = data("binomial")
    labels = np.where(y, "yes", "no")
    own, builtin = (mj.fit(X, labels, 0.05, family=family) for family in (Logistic(), "binomial"))
    close(own.predict(X), builtin.predict(X))
    assert (own.predict(X, kind="class") == builtin.predict(X, kind="class")).all()


def test_a_loss_that_takes_float32_alone_still_runs(float32):
    X, y = data()
    half = jnp.full(60, 0.5)
    fit = mj.fit(X, y, 0.1, family=lambda eta, y: jax.lax.mul(half, (y - eta) ** 2))
    close(fit.coef, mj.fit(X, y, 0.1).coef, 2e-3)


@pytest.mark.slow
def test_a_first_import_inside_jit():
    script = """if True:
        import jax
        @jax.jit
        def shrink(target):
            import mistjax as mj
            return mj.minimize(lambda w: (w - target) ** 2 / 2, 0.0, 1.0).params
        assert abs(shrink(3.0) - 2) < 1e-3
    """
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ)

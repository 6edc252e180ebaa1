"""The compiler options of an outermost call."""

import jax
import numpy as np
from helpers import close, data

import mistjax as mj
from mistjax._jax import xla


def test_options_that_xla_lacks_or_the_user_sets_are_left_out(monkeypatch):
    known = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
    monkeypatch.setenv("XLA_FLAGS", "")
    assert xla.usable(known | {"xla_cpu_of_another_version": True}) == known
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert xla.usable(known) == {"xla_cpu_prefer_vector_width": 512}


def test_a_fit_on_constants_runs_inside_every_transformation():
    X, y = data()
    coef = np.asarray(mj.fit(X, y, 0.1).coef)

    def scaled(factor):
        return factor * mj.fit(X, y, 0.1).coef

    close(jax.jit(scaled)(2.0), 2 * coef)
    close(jax.vmap(scaled)(np.ones(2)), [coef, coef])
    close(jax.jacfwd(scaled)(2.0), coef)

"""What is traced, and what is not."""

import jax
import numpy as np
import pytest
from helpers import close, data

import mistjax as mj


def test_the_problem_is_rebuilt_only_for_a_derivative(monkeypatch):
    X, y = data(n=23, p=3)
    monkeypatch.delattr("mistjax._derivatives.solved._rebuilt")

    def coef(X):
        return mj.fit(X, y, 0.1).coef

    assert jax.eval_shape(coef, X).shape == (3,)
    with pytest.raises(NameError, match="_rebuilt"):
        jax.eval_shape(jax.jacfwd(coef), X)


def test_a_fit_on_constants_runs_inside_every_transformation():
    X, y = data()
    coef = np.asarray(mj.fit(X, y, 0.1).coef)

    def scaled(factor):
        return factor * mj.fit(X, y, 0.1).coef

    close(jax.jit(scaled)(2.0), 2 * coef)
    close(jax.vmap(scaled)(np.ones(2)), [coef, coef])
    close(jax.jacfwd(scaled)(2.0), coef)

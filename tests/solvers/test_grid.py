"""The default grid reaches a nearly unpenalized fit, whatever the units of y."""

import jax
import numpy as np
import pytest
from helpers import close, data, slow_but

import mistjax as mj


@pytest.mark.parametrize("family", ["gaussian", "huber"])
@pytest.mark.parametrize("options", [{"l1_ratio": 0.5}, {"l1_ratio": 0.0}, {"ridge": 2.0}])
@pytest.mark.parametrize("unit", [1, 100, 1e4])
def test_the_last_fit_is_nearly_unpenalized(family, options, unit):
    X, y = data(n=120)
    last = mj.fit_path(X, unit * y, family=family, **options)[-1]
    free = mj.fit(X, unit * y, 0.0, family=family)
    assert abs(last.coef - free.coef).max() < 0.1 * abs(free.coef).max()


def test_a_wide_elastic_net_nearly_interpolates_prices():
    X, y = data(n=40, p=100)
    last = mj.fit_path(X, 1e5 * y, l1_ratio=0.5)[-1]
    assert last.deviance < 0.02 * last.null_deviance


def test_ordinary_units_keep_glmnets_ratio():
    path = mj.fit_path(*data(), l1_ratio=0.5)
    close(path.lam[-1] / path.lam[0] * 1e4, 1)


@pytest.mark.parametrize(
    ("family", "p", "standardize"), slow_but([], [("gaussian", 70, False), ("huber", 8, True)])
)
def test_both_solvers_lengthen_it_alike(family, p, standardize, monkeypatch):
    X, y = data(n=40, p=p)
    options = {"family": family, "l1_ratio": 0.5, "n_lams": 5, "standardize": standardize}
    ours = mj.fit_path(X, 1e4 * y, **options)
    monkeypatch.setenv("MISTJAX_KERNEL", "0")
    assert ours.lam[-1] < 5e-5 * ours.lam[0]
    close(ours.lam / mj.fit_path(X, 1e4 * y, **options).lam, 1)


@pytest.mark.slow
def test_the_lengthened_grid_has_its_derivative():
    X, y = data()

    def middle(unit):
        return mj.fit_path(X, unit * y, l1_ratio=0.5, n_lams=3).lam[1]

    close(jax.grad(middle)(1e4), np.diff([middle(1e4 - 1), middle(1e4 + 1)])[0] / 2)

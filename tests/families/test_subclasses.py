"""A subclass that replaces a function is solved as that function, with none of its parent's shortcuts."""

import jax.numpy as jnp
import oracle
import pytest
from helpers import close, data, named, slow_but

import mistjax as mj

FAMILIES = [
    "Gaussian", "Huber", "Binomial", "Probit", "Poisson", "Gamma", "Tweedie", "NegativeBinomial",
    "Quantile",
]  # fmt: skip
PENALTIES = ["SCAD", "Lasso", "MCP", "Geman", "Log"]


def on_both(names):
    cases = [(name, "kernel") for name in names] + [(names[0], "portable")]
    return pytest.mark.parametrize(
        ("name", "either_solver"), slow_but(cases[:1], cases), indirect=["either_solver"]
    )


@on_both(FAMILIES)
def test_a_family_with_another_loss(name, either_solver):
    is_binary = name in ("Binomial", "Probit")

    class Own(getattr(mj, name)):
        def loss(self, eta, y):
            return jnp.log(jnp.cosh(y - eta)) if is_binary else y * jnp.exp(-eta) + eta

    X, y = data("binomial" if is_binary else "gamma")
    path = mj.fit_path(X, y, family=Own(bandwidth=1.0) if name == "Quantile" else Own(), n_lams=3)
    assert not path.coef[0].any()
    assert max(oracle.kkt(fit, X, y, "log_cosh" if is_binary else "gamma") for fit in path) < 2e-6


def test_several_responses_with_another_loss():
    class Own(mj.MultiGaussian):
        def loss(self, eta, y):
            return jnp.log(jnp.cosh(y - eta))

    X, y = data()
    fit = mj.fit(X, y[:, None], 0.1, family=Own())
    close(fit.coef[:, 0], mj.fit(X, y, 0.1, family=named("log_cosh")).coef)


@pytest.mark.parametrize("name", ["Multinomial", "Cox", "AFT"])
def test_a_loss_that_its_parent_would_ignore_is_refused(name):
    own = type("Own", (getattr(mj, name),), {"loss": lambda self, eta, y: eta**2})
    with pytest.raises(ValueError, match="Own defines loss"):
        mj.fit(*data(name.lower()), 0.1, family=own())


def test_which_shortcuts_are_inherited():
    class Doubling:
        def loss(self, eta, y):
            return (y - eta) ** 2

    class Mixed(Doubling, mj.Gaussian):
        pass

    class Declared(mj.Gaussian):
        is_of_residual, loss = True, Doubling.loss

    class Renamed(Declared):
        pass

    class Again(Declared):
        def loss(self, eta, y):
            return eta**2 - y * eta

    class Abstract(mj.Family):
        is_of_residual = True

    class Concrete(Doubling, Abstract):
        pass

    class Linked(mj.Gaussian):
        link = staticmethod(jnp.log)

    found = {
        kind: (kind.is_quadratic, kind.is_of_residual, kind.null_fit_is_mean)
        for kind in (Mixed, Declared, Renamed, Again, Concrete, Linked)
    }
    assert found == {
        **dict.fromkeys((Mixed, Again), (False, False, False)),
        **dict.fromkeys((Declared, Renamed, Concrete), (False, True, False)),
        Linked: (True, True, False),
    }


def test_what_rests_on_the_parents_loss_is_not_used():
    class Tempered(mj.Poisson):
        def loss(self, eta, y):
            return 0.1 * super().loss(eta, y)

    X, y = data("poisson")
    with pytest.raises(ValueError, match="needs the Poisson family"):
        mj.fit(X, y, 0.1, family=Tempered(), solver=mj.MIST(majorizer="separable"))
    own, of_function = (
        mj.infer(mj.fit(X, y, 0.0, family=family), X, y, family=family)
        for family in (Tempered(), lambda eta, y: 0.1 * (jnp.exp(eta) - y * eta))
    )
    close(own.se, of_function.se, 1e-4)


@on_both(PENALTIES)
def test_a_penalty_with_another_value(name, either_solver):
    class Own(getattr(mj, name)):
        def value(self, r, lam):
            return named("exponential")(r, lam)

    X, y = data()
    path = mj.fit_path(X, y, penalty=Own(), n_lams=4, lam_min_ratio=0.05)
    assert max(oracle.kkt(fit, X, y, penalty="exponential") for fit in path) < 2e-6


def test_a_penalty_that_calls_its_parent():
    class Squared(mj.Lasso):
        def value(self, r, lam):
            return super().value(r, lam**2)

    X, y = data()
    path = mj.fit_path(X, y, penalty=Squared(), n_lams=3, lam_min_ratio=0.25)
    lasso = mj.fit_path(X, y, n_lams=3, lam_min_ratio=0.25**2)
    close(path.lam**2, lasso.lam)
    close(path.coef, lasso.coef, 1e-4)

"""What only the JAX solver accepts: a penalty by its proximal map, and a family's free parameters."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from helpers import close, data, slow_but

import mistjax as mj

L1 = mj.Proximal(lambda x, t: x - jnp.clip(x, -t, t), lambda x: jnp.abs(x).sum())


def nuclear_prox(coef, t):
    left, values, right = jnp.linalg.svd(coef, full_matrices=False)
    return (left * jnp.maximum(values - t, 0)) @ right


NUCLEAR = mj.Proximal(nuclear_prox, lambda coef: jnp.linalg.svdvals(coef).sum())
KINDS = {
    "plain": ("gaussian", {}),
    "own units": ("binomial", {"standardize": False}),
    "no intercept": ("poisson", {"fit_intercept": False}),
    "robust": ("huber", {}),
    "survival": ("cox", {}),
    "classes": ("multinomial", {}),
}


@pytest.mark.parametrize("kind", slow_but(["plain"], KINDS))
def test_the_lasso_by_its_proximal_map(kind):
    family, options = KINDS[kind]
    X, y = data(family)
    y = mj.Surv(y.time, y.event) if family == "cox" else y
    lasso = mj.fit_path(X, y, family=family, n_lams=10, lam_min_ratio=0.05, tol=1e-10, **options)
    path = mj.fit_path(X, y, lasso.lam, family=family, penalty=L1, **options)
    assert path.converged.all()
    close(path.objective, lasso.objective, 1e-8)
    close(path.coef, lasso.coef, 1e-3)


def test_the_nuclear_norm_on_orthonormal_columns_shrinks_singular_values():
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 5))
    X = np.linalg.qr(X - X.mean(axis=0))[0] * 60**0.5
    Y = X @ random.normal(size=(5, 4)) + random.normal(size=(60, 4))
    left, values, right = np.linalg.svd(X.T @ Y / 60, full_matrices=False)
    fit = mj.fit(X, Y, values[2], family="multigaussian", penalty=NUCLEAR)
    assert fit.converged
    close(fit.coef, (left * np.maximum(values - values[2], 0)) @ right, 1e-5)


@pytest.mark.slow
def test_a_set_that_does_not_contain_zero():
    X, y = data()
    simplex = mj.Proximal(lambda coef, _: optax.projections.projection_simplex(coef))
    fit = mj.fit(scipy.sparse.csr_array(X), y, 1.0, penalty=simplex, standardize=False)
    centred = X - X.mean(axis=0)
    peer = scipy.optimize.minimize(
        lambda coef: np.var(y - centred @ coef) / 2,
        np.full(8, 1 / 8),
        bounds=[(0, 1)] * 8,
        constraints=scipy.optimize.LinearConstraint(np.ones(8), 1, 1),
        tol=1e-14,
    )
    assert fit.converged
    close(fit.coef, peer.x, 1e-4)


@pytest.mark.slow
def test_in_float32_under_jit_and_vmap_and_in_folds(float32):
    X, y = (x.astype("float32") for x in data())
    lams = np.array([1.0, 0.3, 0.1], "float32")
    fits = jax.jit(jax.vmap(lambda lam: mj.fit(X, y, lam, penalty=L1)))(lams)
    assert fits.converged.all()
    close(fits.coef, mj.fit_path(X, y, lams).coef, 2e-3)
    with pytest.warns(mj.ConvergenceWarning, match="still improving"):
        own, lasso = (mj.cross_validate(X, y, 3 * lams, folds=3, penalty=p) for p in (L1, "lasso"))
    close(own.mean, lasso.mean, 2e-3)


def test_whatever_would_take_it_for_a_lasso_refuses_by_name():
    X, y = data()
    fit = mj.fit_path(X, y, np.geomspace(1, 0.1, 10), penalty=L1)
    calls = {
        "infer": lambda: mj.infer(fit[0], X, y),
        "false_discovery_rate": lambda: mj.false_discovery_rate(fit, X, y),
        "refit": lambda: mj.refit(fit, X, y),
        "A criterion": fit.select,
        "The file format": lambda: mj.save(fit, io.BytesIO()),
        "The default grid": lambda: mj.fit_path(X, y, penalty=L1),
        "MIST": lambda: mj.fit(X, y, 0.1, penalty=L1, solver=mj.MIST()),
        "The one-step estimator": lambda: mj.one_step(X, y, 0.1, penalty=L1),
        "leave_one_out": lambda: mj.leave_one_out(X, y, [0.1], penalty=L1),
        "adaptive_lasso": lambda: mj.adaptive_lasso(X, y, 0.1, penalty=L1),
        "stability_selection": lambda: mj.stability_selection(X, y, [0.1], penalty=L1),
        "Screening": lambda: mj.sis(X, y, penalty=L1),
        "relax": lambda: mj.cross_validate(X, y, [0.1], penalty=L1, relax=True),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"{name} does not cover a Proximal penalty"):
            call()
    for option, value in {"ridge": 0.1, "l1_ratio": 0.5, "lower": 0.0, "rescale": True}.items():
        with pytest.raises(ValueError, match=f"takes no {option}"):
            mj.fit(X, y, 0.1, penalty=L1, **{option: value})
    with pytest.raises(ValueError, match=r"prox must return the shape \(8,\)"):
        mj.fit(X, y, 0.1, penalty=mj.Proximal(lambda coef, t: coef[1:]))


class ScaledGaussian(mj.Family):
    """With the precision ρ = 1/σ free: (ρy − η)²/2 − log ρ, which is convex in both."""

    precision: float = 1.0
    _free = ("precision",)

    def loss(self, eta, y):
        return (self.precision * y - eta) ** 2 / 2 - jnp.log(self.precision)


@pytest.mark.slow
def test_a_free_parameter_is_fitted_with_the_coefficients():
    X, y = data()
    path = mj.fit_path(X, y, family=ScaledGaussian(), n_lams=5, lam_min_ratio=0.05, tol=1e-10)
    assert path.converged.all()
    close(path.family.precision[0], 1 / y.std())
    for fit in path:  # each part is optimal given the other
        rho = fit.family.precision
        close(fit.coef, mj.fit(X, rho * y, fit.lam).coef)
        close(np.mean((rho * y - fit.predict(X)) * y), 1 / rho)
    with pytest.raises(ValueError, match="infer does not cover a family with free parameters"):
        mj.infer(path[1], X, y)


@pytest.mark.slow
def test_a_free_parameter_has_derivatives_and_starts():
    X, y = data()

    def precision(lam):
        options = {"init": np.full(8, 0.1), "tol": 1e-11}
        return mj.fit(X, y, lam, family=ScaledGaussian(0.5), **options).family.precision

    close(jax.grad(precision)(0.1), (precision(0.1 + 1e-5) - precision(0.1 - 1e-5)) / 2e-5, 1e-4)

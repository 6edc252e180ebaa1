"""The paper's iteration, and its theory."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from helpers import PENALTIES, AnyPenalty, close, data, response

import mistjax as mj
from mistjax._inputs.read import read_regression
from mistjax._jax.numerics import library_settings
from mistjax._problem.standardize import design_of, standardize
from mistjax._running import loading
from mistjax._solvers.paper.iteration import _largest_eigenvalue
from mistjax._solvers.paper.majorizers import separable_majorizer

HISTORY = 2000


def proximal_term(beta, alpha):
    return jnp.sum((beta - alpha) ** 2) / 2


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("binomial", {"acceleration": "squarem"}),
        ("poisson", {}),
        ("cox", {"acceleration": "squarem"}),
        ("binomial", {"majorizer": "lla"}),
        ("gaussian", {"majorizer": proximal_term, "relaxation": 0.7, "step": 0.2}),
        ("poisson", {"majorizer": "separable", "acceleration": "squarem"}),
    ],
)
@pytest.mark.slow
def test_descends_to_a_stationary_point_and_agrees_with_the_default_solver(family, options):
    X, y = oracle.make_data(family)
    shared = {"family": family, "ridge": 0.1, "tol": 1e-9}
    if options.get("majorizer") == "separable":
        shared["offset"] = np.log(np.linspace(0.5, 2, 60))
    for index, penalty in enumerate(PENALTIES):
        solver = mj.MIST(history=HISTORY, **options)
        fit = jax.device_get(
            mj.fit(X, response(y), 0.06, penalty=AnyPenalty(index), solver=solver, **shared)
        )
        assert (
            oracle.kkt(fit, X, y, family, penalty, ridge=0.1, offset=shared.get("offset", 0)) < 2e-9
        )
        history = fit.history[~np.isnan(fit.history)]
        assert len(history) == min(fit.n_iter + 1, HISTORY)
        assert np.diff(history).max() < 1e-13
        if penalty == "lasso":
            close(fit.coef, mj.fit(X, response(y), 0.06, **shared).coef)


def test_the_update_is_the_papers_formula():
    X, y = data()
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    lam, ridge, varpi, beta = 0.3, 0.2, 0.4, np.zeros(8)
    for n_updates in range(1, 6):
        u = beta + varpi / 2 * X.T @ (y - y.mean() - X @ beta) / 60
        beta = np.sign(u) * np.maximum(
            np.abs(u) - varpi / 2 * oracle.SLOPES["scad"](np.abs(beta), lam), 0
        )
        beta /= 1 + varpi * lam * ridge
        with pytest.warns(mj.ConvergenceWarning):
            fit = mj.fit(
                X,
                y,
                lam,
                penalty="scad",
                ridge=ridge,
                solver=mj.MIST(step=varpi / 2),
                max_iter=n_updates,
            )
        close(fit.coef, beta, 1e-12)
        assert fit.n_iter == n_updates


def test_one_lla_step_from_the_mle_is_the_one_step_estimator():
    X, y = data()
    with pytest.warns(mj.ConvergenceWarning):
        lla = mj.fit(
            X,
            y,
            0.4,
            penalty="scad",
            init="mle",
            solver=mj.MIST(majorizer="lla"),
            max_iter=1,
            tol=1e-10,
        )
    close(lla.coef, mj.one_step(X, y, 0.4, penalty="scad", tol=1e-10).coef)


@pytest.mark.slow
def test_squarem_saves_updates_along_a_path_under_the_papers_rule():
    X, y, _ = mj.simulate.linear(0, rho=0.75)
    solvers = [mj.MIST(acceleration, stop="paper") for acceleration in (None, "squarem")]
    plain, fast = (mj.fit_path(X, y, [0.1, 0.01], solver=solver, tol=1e-2) for solver in solvers)
    assert 3 * fast.n_iter.sum() < plain.n_iter.sum()
    assert plain.kkt.max() < 1e-5  # the rule, and not `tol`, ended it
    close(fast.coef, plain.coef, 1e-3)
    with pytest.warns(mj.ConvergenceWarning, match="stalled"):
        strict = mj.fit_path(X, y, [0.1, 0.01], solver=solvers[0], tol=1e-12)
    assert not strict.converged.any()
    close(strict.n_iter, plain.n_iter, 0)


@pytest.mark.slow
def test_separation_is_noticed():
    X, _ = data()
    with pytest.warns(mj.ConvergenceWarning, match="saturated"):
        mj.fit(X, X[:, 0] > 0, 0.01, family="binomial", penalty="mcp", solver=mj.MIST("squarem"))


@pytest.mark.parametrize("penalty", [mj.Lasso(), mj.SCAD(), mj.MCP(), mj.Geman(2.0), mj.Log(2.0)])
def test_a_penalty_lies_below_its_tangents_and_its_derivative_is_its_slope(penalty):
    r, s = np.random.default_rng(0).uniform(0, 4, (2, 500))
    s[:5] = 0
    assert (
        penalty.value(r, 0.7)
        <= penalty.value(s, 0.7) + penalty.derivative(s, 0.7) * (r - s) + 1e-14
    ).all()
    close(penalty.derivative(s, 0.7), (penalty.value(s + 1e-7, 0.7) - penalty.value(s, 0.7)) / 1e-7)
    assert penalty.value(0.0, 0.7) == 0


@pytest.mark.parametrize("family", ["gaussian", "binomial", "probit", "multinomial", "poisson"])
def test_the_surrogate_of_the_loss_touches_and_majorizes(family):
    inputs = loading.for_compiled_code(read_regression(*data(family), family=family))

    @jax.jit
    @library_settings()
    def gaps(inputs, alpha, move):
        problem, _ = standardize(design_of(inputs), inputs, False)
        loss, held = problem.loss, problem.regularizer.held
        if family == "poisson":
            surrogate = separable_majorizer(loss, held, alpha)[0](alpha + move).sum(axis=(0, 1))
        else:
            top, at = (
                _largest_eigenvalue(loss.curvature_bound(), ~held, alpha[..., :1]),
                loss.evaluate(alpha),
            )
            surrogate = at.loss + (at.gradient * move + top * move**2 / 2).sum(axis=(0, 1))
        return surrogate - loss.value(alpha + move)

    alpha, move = (
        np.random.default_rng(0).normal(size=(2, 9, 3 if family == "multinomial" else 1, 200)) / 3
    )
    assert gaps(inputs, alpha, move).min() > 0
    close(gaps(inputs, alpha, 0 * move), 0, 1e-12)

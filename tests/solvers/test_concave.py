"""SCAD and MCP on the kinds of data that users bring."""

import warnings

import exact
import jax
import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, data, response, slow_but
from skglm import MCPRegression
from sklearn.datasets import load_diabetes, load_iris
from sklearn.preprocessing import PolynomialFeatures

import mistjax as mj

PARTLY = mj.Status.PARTLY_SATURATED


def with_empty_level(family):
    """The last column marks six rows that have no event."""
    X, y = oracle.make_data(family, p=4)
    level = np.arange(60) < 6
    (y.event if family == "cox" else y)[level] = 0
    return np.column_stack([X, level]), y, ~level


def mle_without(family, X, y, kept):
    if family == "cox":
        return sm.PHReg(y.time[kept], X[kept], y.event[kept], ties="efron").fit().params
    return (
        sm.GLM(y[kept], sm.add_constant(X[kept]), getattr(sm.families, family.title())())
        .fit()
        .params[1:]
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_a_runaway_is_held_and_the_others_are_solved(family, dtype):
    X, y, kept = with_empty_level(family)
    frame = pd.DataFrame(X.astype(dtype), columns=[*"abcd", "rare"])
    with pytest.warns(mj.ConvergenceWarning, match="partly saturated.*of 'rare' have") as caught:
        path = jax.device_get(
            mj.fit_path(frame, response(y), family=family, penalty="mcp", n_lams=30)
        )
    assert len(caught) == 1
    first = np.argmax(path.status == PARTLY)
    assert path.converged[:first].all()
    assert (path.status[first:] == PARTLY).all()
    assert (path.runaway[first:] == [0, 0, 0, 0, 1]).all()
    assert -100 < path.coef[-1, -1] < -8
    close(
        path.coef[-1, :4],
        mle_without(family, X[:, :4], y, kept),
        1e-3 if dtype == np.float64 else 1e-2,
    )
    assert path[first:].select("bic").status == PARTLY


def test_a_runaway_of_several_columns():
    X, y, kept = with_empty_level("binomial")
    odd = np.arange(60) % 2 == 1
    X = np.column_stack(
        [X[:, :4], kept & odd, kept & ~odd]
    )  # the level without events is the reference
    with pytest.warns(mj.ConvergenceWarning, match="'x4', 'x5'"):
        fit = mj.fit(X, y, 0.0, family="binomial")
    expected = mle_without("binomial", X[:, :5], y, kept)
    assert fit.runaway.tolist() == [False] * 4 + [True] * 2
    close([*fit.coef[:4], fit.coef[4] - fit.coef[5]], expected, 1e-5)


def test_one_class_of_many_runs_away():
    X, y = load_iris(return_X_y=True)
    with pytest.warns(mj.ConvergenceWarning, match="partly saturated"):
        fit = mj.fit(X, y, 0.0, family="multinomial")
    expected = sm.Logit(y[50:] == 2, sm.add_constant(X[50:])).fit(disp=False).predict()
    close(fit.predict(X[50:])[:, 2], expected, 1e-5)


@pytest.mark.parametrize("solver", [None, mj.MIST("squarem")], ids=["default", "paper"])
@pytest.mark.slow
def test_an_unpenalized_runaway_under_the_lasso(solver):
    X, y, kept = with_empty_level("binomial")
    options = {"family": "binomial", "standardize": False}
    with pytest.warns(mj.ConvergenceWarning, match="partly saturated"):
        path = mj.fit_path(
            X, y, [0.09, 0.009], penalty_weights=[1, 1, 1, 1, 0], solver=solver, **options
        )
    close(path.coef[:, :4], mj.fit_path(X[kept, :4], y[kept], [0.1, 0.01], **options).coef, 1e-3)


@pytest.mark.slow
def test_the_other_coefficients_keep_their_derivatives():
    X, y, kept = with_empty_level("binomial")
    options = {"family": "binomial", "standardize": False}

    def first(lam):
        fit = mj.fit(X, y, lam, penalty_weights=np.array([1, 1, 1, 1, 0.0]), **options)
        return fit.coef[0], fit.status

    slope, status = jax.jit(jax.grad(first, has_aux=True))(0.018)
    up, down = (
        mj.fit(X[kept, :4], y[kept], (0.018 + step) / 0.9, **options).coef[0]
        for step in (1e-5, -1e-5)
    )
    assert status == PARTLY
    close(slope, (up - down) / 2e-5, 1e-4)


def test_cross_validation_may_choose_a_partly_saturated_fit():
    random = np.random.default_rng(0)
    X = np.column_stack([random.normal(size=(120, 4)), np.arange(120) < 25])
    y = (X[:, :3].sum(axis=1) + random.logistic(size=120) > 0) & (X[:, 4] == 0)
    with pytest.warns(mj.ConvergenceWarning, match="chosen fit is partly saturated.*'x4'"):
        cv = mj.cross_validate(X, y, family="binomial", penalty="mcp", folds=5, n_lams=30)
    assert np.isfinite(cv.mean).all()
    assert cv.best.support[:3].all()


def test_a_saturated_tail_beyond_the_choice_is_shown_and_not_warned_of():
    X, y = data("binomial", p=100)
    cv = mj.cross_validate(X, y, family="binomial", penalty="mcp", folds=5, n_lams=50)
    assert np.isinf(cv.mean[-1])
    assert "could not be chosen" in repr(cv)


def test_cross_validation_returns_a_model_even_if_every_lam_saturates():
    X, _ = data()
    with pytest.warns(mj.ConvergenceWarning, match="Every lam saturates"):
        cv = mj.cross_validate(
            X, X[:, 0] > 0, [0.001, 0.01], family="binomial", penalty="mcp", folds=3
        )
    assert cv.lam_min == 0.01


def diabetes_with_interactions():
    X, y = load_diabetes(return_X_y=True)
    X = np.delete(PolynomialFeatures(2, include_bias=False).fit_transform(X), 20, 1)
    return (X - X.mean(axis=0)) / X.std(axis=0), y


def mcp_value(coef, lams):
    size = np.minimum(abs(coef), 3 * lams[:, None])
    return (lams[:, None] * size - size**2 / 6).sum(axis=1)


@pytest.mark.parametrize("batch_size", [None, 16])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_no_lam_ends_above_the_coefficients_before_it(family, batch_size):
    X, y = diabetes_with_interactions()
    y = y > 140 if family == "binomial" else y
    path = jax.device_get(
        mj.fit_path(X, y, family=family, penalty="mcp", lam_min_ratio=0.01, batch_size=batch_size)
    )
    losses = oracle.ROW_LOSSES[family](path.predict(X, kind="link"), y).mean(axis=1)
    own, inherited = (
        losses[part] + mcp_value(path.coef[part], path.lam[1:])
        for part in (slice(1, None), slice(-1))
    )
    assert (own <= inherited * (1 + 1e-9)).all()


@pytest.mark.slow
def test_a_path_on_real_correlated_data_is_as_low_as_skglms():
    X, y = diabetes_with_interactions()
    path = jax.device_get(mj.fit_path(X, y, penalty="mcp", lam_min_ratio=0.003))
    terms = MCPRegression(gamma=3, tol=1e-6, max_iter=500).path(X, y, path.lam)[1].T
    theirs = ((terms[:, :-1] @ X.T + terms[:, -1:] - y) ** 2).mean(axis=1) / 2 + mcp_value(
        terms[:, :-1], path.lam
    )
    assert path.objective.mean() <= 1.002 * theirs.mean()


def test_spectra_converge():
    random, waves = (
        np.random.default_rng(1),
        np.cos(np.pi * np.outer(np.arange(30), np.linspace(0, 1, 60))),
    )
    Z = random.normal(size=(400, 30))
    X = (Z * 0.6 ** np.arange(30)) @ waves + 1e-4 * random.normal(size=(400, 60))
    y = Z[:, :8].sum(axis=1) + random.normal(size=400)
    path = mj.fit_path(X, y, penalty="scad")
    assert path.converged.all()
    assert oracle.kkt(path[-1], X, y, penalty="scad") < 1e-6


@pytest.mark.parametrize("family", ["gaussian", pytest.param("binomial", marks=pytest.mark.slow)])
def test_a_loop_a_batch_and_a_progress_bar_give_one_answer(family, capsys):
    random = np.random.default_rng(1)
    X = random.normal(size=(120 if family == "binomial" else 50, 30)) + random.normal(size=(1, 1))
    X += random.normal(size=(len(X), 1))
    Y = (X[:, :6] @ random.normal(size=(6, 20)) / 4 + random.normal(size=(len(X), 20))).T
    Y = 1.0 * (np.median(Y) < Y) if family == "binomial" else Y

    def path(y, **options):
        options["lam_min_ratio"] = 0.15 if family == "binomial" else 0.05  # short of separation
        return mj.fit_path(X, y, n_lams=30, family=family, penalty="mcp", **options).coef

    close(jax.jit(jax.vmap(path))(Y), [path(y) for y in Y], 2e-3)
    close(path(Y[0], progress=True), path(Y[0]), 0)


def rescaled_residual(fit, X, y, family, penalty):
    """ncvreg's fixed point, from the definition."""
    Z, coef = (X - X.mean(axis=0)) / X.std(axis=0), np.asarray(fit.coef) * X.std(axis=0)
    eta = np.asarray(fit.predict(X, kind="link"))[:, None]
    y = y if family != "cox" else type(y)(**vars(y) | {"event": y.event == 1})
    _, rows, hessian = exact.derivatives(
        "efron" if family == "cox" else family, np.eye(len(X)), y, eta
    )
    # For Cox, ncvsurv takes each row's expected events.
    curvature = rows.ravel() + y.event / len(X) if family == "cox" else np.diag(hessian)
    tau = oracle.SLOPES[penalty](curvature @ Z**2 * abs(coef), float(fit.lam))
    return abs(exact.net_force(Z.T @ rows, coef, tau)).max()


@pytest.mark.parametrize(
    ("family", "p", "penalty"),
    [("binomial", 100, "mcp"), ("poisson", 8, "scad"), ("cox", 8, "mcp")],
)
def test_rescale_is_ncvregs_fixed_point(family, p, penalty):
    X, y = oracle.make_data(family, p=p)
    options = {"family": family, "penalty": penalty, "n_lams": 20, "lam_min_ratio": 0.1}
    path = mj.fit_path(X, response(y), rescale=True, **options)
    assert (
        max(rescaled_residual(fit, X, y, family, penalty) for fit in path[::3]) < 2e-6 * path.lam[0]
    )
    assert (
        abs(
            path.coef[6]
            - mj.fit_path(X, response(y), path.lam[:7], family=family, penalty=penalty).coef[6]
        ).max()
        > 1e-3
    )


def test_rescale_leaves_least_squares_alone_and_refuses_derivatives():
    X, y = data()
    close(
        mj.fit(X, y, 0.2, penalty="mcp", rescale=True).coef,
        mj.fit(X, y, 0.2, penalty="mcp").coef,
        0,
    )
    with pytest.raises(ValueError, match="derivative does not cover rescale=True"):
        jax.grad(
            lambda lam: mj.fit(X, y > 0, lam, family="binomial", penalty="mcp", rescale=True).coef[
                0
            ]
        )(0.1)


@pytest.mark.parametrize("kernel", slow_but(["1"], ["1", "0"]))
def test_a_rescaled_path_converges_or_saturates_near_separation(kernel, monkeypatch):
    if kernel == "0":
        monkeypatch.setenv("MISTJAX_KERNEL", kernel)
    for seed in range(4):
        X, y = oracle.make_data("binomial", n=110, p=50, seed=seed)
        with warnings.catch_warnings(action="ignore"):
            path = mj.fit_path(X, y, family="binomial", penalty="mcp", rescale=True)
        saturated = path.status == mj.Status.SATURATED
        assert (path.converged | saturated).all()
        assert (path.deviance[saturated] < 0.01 * path.null_deviance[saturated]).all()
        last = path[int(path.converged.sum()) - 1]
        assert rescaled_residual(last, X, y, "binomial", "mcp") < 2e-6 * path.lam[0]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
@pytest.mark.parametrize("penalty", ["mcp", "log"])
def test_concave_groups_of_repeated_columns_converge(family, penalty):
    for seed in range(4):
        X, y = oracle.make_data(family, n=100, p=10, seed=seed)
        X, options = np.tile(X, 2), {"penalty": penalty, "groups": np.arange(20) // 3}
        path = mj.fit_path(X, response(y), family=family, n_lams=30, lam_min_ratio=0.05, **options)
        assert oracle.kkt(path[2], X, y, family, **options) < 1.1e-6
        assert path.converged.all()


def test_a_concave_path_does_not_amplify_rounding_from_one_lam_to_the_next():
    options = {"penalty": "mcp", "n_lams": 30, "lam_min_ratio": 0.01, "tol": 1e-10}
    for seed in range(30):
        random = np.random.default_rng(seed)
        X = random.normal(size=(50, 30)) + random.normal(size=(50, 1))
        y = X[:, :6] @ random.normal(size=6) + random.normal(size=50)
        close(mj.fit_path(X + 1, y, **options).coef, mj.fit_path(X, y, **options).coef)

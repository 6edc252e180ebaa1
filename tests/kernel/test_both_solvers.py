"""The kernel and the portable solver, each against the NumPy residual, and against each other."""

import warnings

import jax
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import close, named, response, slow_but

import mistjax as mj

FAMILIES = (*oracle.ROW_LOSSES, "cox", "breslow", "aft")
SHAPES = {"tall": (60, 8), "wide": (30, 70)}
OPTIONS = {
    "lasso": lambda random, n, p: {},
    "scad": lambda random, n, p: {"penalty": "scad", "ridge": 0.3},
    "geman": lambda random, n, p: {"penalty": "geman", "ridge": 0.3},
    "own penalty": lambda random, n, p: {"penalty": "exponential", "ridge": 0.3},
    "weights": lambda random, n, p: {
        "sample_weight": random.integers(1, 4, n) * (np.arange(n) % 7 > 0) * 1.0,
        "penalty_weights": np.append(random.uniform(0.5, 2, p - 1), np.inf),
        "standardize": False,
    },
    "bounds": lambda random, n, p: {"lower": -random.uniform(0, 0.2, p), "upper": 0.25},
    "groups": lambda random, n, p: {"groups": random.permutation(p) // 3, "standardize": False},
    "concave groups": lambda random, n, p: {
        "groups": np.arange(p) // 4,
        "penalty": "mcp",
        "ridge": 0.3,
        "lower": 0.0,
    },
}


def path_of(X, y, family, options):
    options = options | {"penalty": named(options.get("penalty", "lasso"))}
    return jax.device_get(
        mj.fit_path(X, response(y), family=named(family), n_lams=8, lam_min_ratio=0.1, **options)
    )


def check_grid(family, shapes, kinds):
    for seed, (shape, kind) in enumerate((shape, kind) for shape in shapes for kind in kinds):
        n, p = SHAPES[shape]
        (X, y), random = oracle.make_data(family, n, p, seed), np.random.default_rng(seed)
        options = OPTIONS[kind](random, n, p)
        path = path_of(X, y, family, options)
        assert path.converged.all(), (shape, kind)
        assert not path.coef[0].any()
        assert path.coef[1].any()
        for fit in (path[3], path[7]):
            residual = oracle.kkt(fit, X, y, family, **options)
            assert residual < 1.1e-6, (shape, kind)
            if "lower" not in options:  # the oracle's scale counts a gradient that a bound blocks
                assert residual == pytest.approx(fit.kkt, abs=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_kernel_is_stationary(family):
    check_grid(family, SHAPES, OPTIONS)


# It compiles for every cell, so each family takes one, and together they cover the grid.
@pytest.mark.parametrize(
    ("family", "shape", "kind"),
    slow_but(
        [("gaussian", "wide", "lasso")],
        [
            (FAMILIES[i % len(FAMILIES)], shape, kind)
            for i, (shape, kind) in enumerate((s, k) for s in ("wide", "tall") for k in OPTIONS)
        ],
    ),
)
def test_the_portable_solver_is_stationary(family, shape, kind, portable):
    check_grid(family, [shape], [kind])


@pytest.mark.parametrize(
    ("family", "form"),
    slow_but(
        [("poisson", "dense")],
        [
            ("poisson", "dense"),
            ("gaussian", "sparse"),
            ("cox", "groups"),
            ("multinomial", "sparse"),
            ("multigaussian", "groups"),
        ],
    ),
)
def test_the_two_agree_on_random_convex_problems(family, form, monkeypatch):
    n, p = 50, 30
    for seed in range(6):
        random = np.random.default_rng(seed)
        X, y = oracle.make_data(family, n, p, seed)
        y = np.column_stack([y, X[:, 4] - y]) if family == "multigaussian" else response(y)
        X *= 10.0 ** random.integers(-2, 3, p)
        options = {
            "family": family,
            "n_lams": 10,
            "lam_min_ratio": 0.05,
            "l1_ratio": random.choice([0.8, 0.9, 1.0]),
            "sample_weight": random.uniform(0, 2, n),
            "penalty_weights": np.append(0, random.uniform(0.5, 2, p - 1)),
        }
        if form == "sparse":  # with as many entries for every seed, so that it compiles once
            X = scipy.sparse.csr_array(X * (random.permutation(n * p).reshape(n, p) % 3 == 0))
        if form == "groups":
            options |= {"groups": np.arange(p) // 3, "within": random.uniform()}
            options["penalty_weights"] = options["penalty_weights"][:10]
        if family in ("poisson", "cox"):
            options["offset"] = random.normal(size=n) / 3

        ours = mj.fit_path(X, y, **options)
        with monkeypatch.context() as patch:
            patch.setenv("MISTJAX_KERNEL", "0")
            theirs = mj.fit_path(X, y, **options)
        close(ours.lam / theirs.lam, 1, 1e-6)
        close(ours.objective, theirs.objective, 1e-7)
        close(ours.null_deviance, theirs.null_deviance, 1e-9)
        close(*(fit.predict(X, kind="link") for fit in (ours, theirs)), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("standardize", [True, False])
def test_the_two_agree_on_the_grid_of_ridge_alone(standardize, monkeypatch):
    X, y = oracle.make_data("binomial", 30, 70)
    options = {"family": "binomial", "l1_ratio": 0, "n_lams": 5, "standardize": standardize}
    ours = mj.fit_path(X, y, **options)
    monkeypatch.setenv("MISTJAX_KERNEL", "0")
    theirs = mj.fit_path(X, y, **options)
    close(ours.lam / theirs.lam, 1, 1e-10)
    close(ours.coef, theirs.coef, 1e-3)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial"])
def test_a_sparse_support_too_large_to_factorize(family):
    X, y = oracle.make_data(family, n=200, p=900)
    is_kept = np.random.default_rng(0).random(X.shape) < 0.03
    is_kept[np.arange(900) % 200, np.arange(900)] = True  # so that no column is constant
    X *= is_kept
    options = {"family": family, "n_lams": 12, "ridge": 10.0}
    path = mj.fit_path(scipy.sparse.csr_array(X), y, **options)
    assert path.n_nonzero[-1] > 500
    assert oracle.kkt(path[-1], X, y, family, ridge=10.0) < 1.1e-6
    exact = mj.fit_path(X, y, tol=1e-12, **options)
    assert abs(path.coef - exact.coef).max() < 1e-3 * abs(exact.coef).max()


def test_a_feature_that_screening_misses_is_still_found():
    random = np.random.default_rng(0)
    X = random.normal(size=(80, 3000))
    y = X[:, 0] - X[:, 0].mean()
    X[:, 1] -= y * (X[:, 1] @ y) / (y @ y)  # it tells nothing until the first column is in
    X[:, 0] += X[:, 1]
    path = mj.fit_path(X, y, n_lams=3, lam_min_ratio=0.01)
    assert path.support[-1, 1]
    assert max(oracle.kkt(fit, X, y) for fit in path) < 1.1e-6


@pytest.mark.parametrize("family", ["binomial", "cox"])
@pytest.mark.slow
def test_lanes_on_a_tall_x_give_each_lam_its_own_fit(family):
    X, y = oracle.make_data(family, n=22_000, p=50)
    path = mj.fit_path(X, response(y), family=family, n_lams=30)
    for i in (1, 9, 29):
        close(path.coef[i], mj.fit(X, response(y), path.lam[i], family=family).coef, 1e-4)
    rising = mj.fit_path(X, response(y), path.lam[::-1], family=family, tol=1e-9)
    close(rising.coef[::-1], path.coef, 1e-4)


def test_a_users_penalty_rescaled_is_the_built_in_one():
    X, y = oracle.make_data("binomial")
    options = {"family": "binomial", "rescale": True, "n_lams": 10, "lam_min_ratio": 0.1}
    own = mj.fit_path(X, y, penalty=lambda r, lam: lam * r / (1 + r), **options)
    built_in = mj.fit_path(X, y, penalty="geman", **options)
    close(own.coef, built_in.coef, 1e-4)
    close(own.objective, built_in.objective)


def test_a_monotone_cox_likelihood_runs_away_in_one_coefficient():
    X, y = oracle.make_data("cox", p=4)
    y.time += 6
    y.time[:6], y.event[:6] = np.arange(1, 7), 1  # the level's rows all fail before any other
    with warnings.catch_warnings(action="ignore"):
        fit = mj.fit(np.column_stack([X, np.arange(60) < 6]), response(y), 0.0, family="cox")
    assert fit.status == mj.Status.PARTLY_SATURATED
    assert fit.runaway.tolist() == [False] * 4 + [True]
    apart = mj.Surv(y.time, y.event, strata=np.arange(60) < 6)
    close(fit.coef[:4], mj.fit(X, apart, 0.0, family="cox").coef, 1e-4)

"""Fits with a penalty matrix, against CVXPY, glum, closed forms and a residual in NumPy."""

import convex
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from helpers import close, data, slow_but
from jax.experimental.sparse import BCOO
from sklearn.isotonic import isotonic_regression

import mistjax as mj

N, P, M = 60, 12, 24
X, Y = data(n=N, p=P)
CHAIN, IDENTITY = mj.differences(P).toarray(), np.eye(P)
OVERLAPS = np.concatenate([np.arange(first, first + 4) for first in range(0, P - 3, 2)])


def uses(random):
    """Each has its matrix and its options."""
    edges = np.array([random.choice(P, 2, replace=False) for _ in range(M)])
    return {
        "fused": (CHAIN, {}),
        "trend": (mj.differences(P, 3).toarray(), {}),
        "grid": (mj.differences((3, 4)).toarray(), {}),
        "graph": (IDENTITY[edges[:, 0]] - IDENTITY[edges[:, 1]], {}),
        "sparse fused": (np.r_[CHAIN, IDENTITY], {}),
        "smooth": (mj.differences(P, 2).toarray(), {"l1_ratio": 0.0}),
        "elastic": (CHAIN, {"l1_ratio": 0.5}),
        "monotone": (CHAIN, {"lower": 0.0}),
        "convex": (mj.differences(P, 2).toarray(), {"lower": 0.0}),
        "Lipschitz": (CHAIN, {"lower": -0.2, "upper": 0.3}),
        "zero sum": (
            np.r_[np.ones((1, P)), IDENTITY],
            {"penalty_weights": np.r_[np.inf, [1] * (M - 1)]},
        ),
        "tall": (random.normal(size=(M, P)), {}),
        "low rank": (random.normal(size=(M, 4)) @ random.normal(size=(4, P)), {}),
    }


def path_of(X, y, D, family="gaussian", penalty="lasso", **options):
    """With rows of zeros and idle options, so that one compiled program serves them all."""
    D = np.r_[D, np.zeros((M - len(D), P))]
    options = {"lower": -np.inf, "upper": np.inf, "lam_min_ratio": 0.01} | options
    return D, mj.fit_path(
        X, y, n_lams=4, family=family, penalty=penalty, penalty_matrix=D, **options
    )


def assert_solved(fit, X, y, D, tol=2e-4, **options):
    assert fit.converged
    coef, intercept = convex.solve(X, y, fit.lam, D, **options)
    np.testing.assert_allclose(fit.coef, coef, atol=tol * max(np.abs(coef).max(), 0.1))
    close(fit.intercept, intercept, 10 * tol)


@pytest.mark.parametrize("use", uses(np.random.default_rng(0)))
@pytest.mark.parametrize("family", slow_but(["gaussian"], ["gaussian", "binomial", "poisson"]))
def test_each_use_has_cvxpys_solutions(use, family):
    for seed in range(2):
        (X, y), (D, options) = (
            data(family, n=N, p=P, seed=seed),
            uses(np.random.default_rng(seed))[use],
        )
        D, path = path_of(X, y, D, family, **options)
        for fit in (path[1], path[3]):
            assert_solved(fit, X, y, D, family=family, **options)
        close(path.penalty_rows, np.asarray(path.coef) @ D.T, 1e-12)


@pytest.mark.parametrize("seed", slow_but([], range(2)))
def test_overlapping_groups_have_cvxpys_solutions_and_zero_whole_groups(seed):
    (X, y), groups = data(n=N, p=P, seed=seed), np.arange(len(OVERLAPS)) // 4
    path = mj.fit_path(
        X, y, n_lams=6, lam_min_ratio=0.01, penalty_matrix=IDENTITY[OVERLAPS], groups=groups
    )
    for fit in path[1:]:
        assert_solved(fit, X, y, IDENTITY[OVERLAPS], groups=groups)
    is_out = ~np.asarray(path.penalty_rows).reshape(6, -1, 4).any(axis=2)
    assert is_out[1].any()
    assert not np.asarray(path.coef)[:, OVERLAPS].reshape(6, -1, 4)[is_out].any()


@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp"])
@pytest.mark.parametrize("use", ["fused", "trend", "grid", "sparse fused"])
def test_the_multipliers_prove_stationarity(use, penalty):
    D, path = path_of(X, Y, uses(np.random.default_rng(0))[use][0], penalty=penalty)
    assert path.converged.all()
    assert max(convex.residual(X, Y, fit, D, penalty=penalty) for fit in path) < 1e-3


@pytest.mark.parametrize("use", ["fused", "grid", "graph", "sparse fused"])
def test_fused_coefficients_are_equal_just_where_their_row_is_zero(use):
    D, path = path_of(X, Y, uses(np.random.default_rng(0))[use][0])
    is_zero = np.asarray(path.penalty_rows) == 0
    np.testing.assert_array_equal(np.asarray(path.coef) @ D.T == 0, is_zero)
    assert 0 < is_zero[1, D.any(axis=1)].mean() < 1


def test_constraints_hold_to_rounding():
    all_uses = uses(np.random.default_rng(0))
    coef = np.asarray(path_of(X, Y, all_uses["zero sum"][0], **all_uses["zero sum"][1])[1].coef)
    assert np.abs(coef.sum(axis=1)).max() < 1e-13 < np.abs(coef).max()
    assert (np.diff(path_of(X, Y, CHAIN, lower=0.0)[1].coef) >= 0).all()


@pytest.mark.parametrize(
    "use", ["fused", "trend", "grid", "graph", "sparse fused", "tall", "low rank"]
)
def test_the_default_grid_starts_at_the_least_lam_that_zeroes_every_row(use):
    D, path = path_of(X, Y, uses(np.random.default_rng(1))[use][0])
    assert not path.penalty_rows[0].any()
    free = np.c_[np.ones(N), X @ scipy.linalg.null_space(D)]
    residuals = Y - free @ np.linalg.lstsq(free, Y)[0]
    close(path.null_deviance[0], residuals @ residuals)
    # The least largest multiplier that balances the null model's gradient.
    ones, eye = np.ones((M, 1)), np.eye(M)
    limits, balance = np.block([[eye, -ones], [-eye, -ones]]), np.c_[D.T, np.zeros(P)]
    cost, pull = np.eye(M + 1)[-1], X.T @ residuals / N
    least = scipy.optimize.linprog(cost, limits, np.zeros(2 * M), balance, pull, (None, None)).fun
    assert 1 - 1e-5 < path.lam[0] / least < 1.002


def test_the_identity_is_the_lasso_in_the_units_of_x():
    _, path = path_of(X, Y, IDENTITY, standardize=True)
    plain = mj.fit_path(X, Y, n_lams=4, lam_min_ratio=0.01, standardize=False, tol=1e-10)
    for name in ("lam", "coef", "intercept", "objective", "deviance", "null_deviance"):
        close(getattr(path, name), getattr(plain, name), 1e-5)
    np.testing.assert_array_equal(path.support, plain.support)
    close(path.criterion("ebic"), plain.criterion("ebic"), 1e-5)
    assert plain.penalty_rows is None


@pytest.mark.slow
def test_the_grid_of_a_quadratic_penalty_runs_from_its_null_space_to_least_squares():
    D = np.r_[mj.differences(P, 2).toarray(), np.zeros((M - P + 2, P))]
    coef = np.asarray(path_of(X, Y, D, l1_ratio=0.0, lam_min_ratio=1e-9)[1].coef)
    assert np.abs(D @ coef[0]).max() < 0.01 * np.abs(D @ coef[-1]).max()
    close(coef[-1], np.linalg.lstsq(np.c_[X, np.ones(N)], Y)[0][:P], 1e-3)


@pytest.mark.parametrize("family", slow_but([], ["gaussian", "binomial", "poisson"]))
def test_a_quadratic_penalty_is_glums(family):
    from glum import GeneralizedLinearRegressor

    (X, y), factor = data(family, n=N, p=P), np.random.default_rng(0).normal(size=(P + 2, P))
    _, path = path_of(X, y, factor, family, l1_ratio=0.0, lam_min_ratio=1e-6)
    for fit in path[1:]:
        options = {
            "alpha": float(fit.lam),
            "l1_ratio": 0,
            "P2": factor.T @ factor,
            "gradient_tol": 1e-10,
        }
        peer = GeneralizedLinearRegressor(family=family, **options).fit(X, y)
        close(fit.coef, peer.coef_, 1e-4)
        close(fit.intercept, peer.intercept_, 1e-4)


FAMILIES = ["cox", "aft", "multinomial", "huber", "gamma", "tweedie", "negative_binomial", "probit"]


@pytest.mark.parametrize("family", slow_but([], FAMILIES))
def test_every_family_is_stationary(family):
    raw = oracle.make_data(family, N, P)[1]
    X, y = data(family, n=N, p=P)
    own = {"negative_binomial": mj.NegativeBinomial(1.0)}.get(family, family)
    path = mj.fit_path(X, y, n_lams=4, lam_min_ratio=0.05, family=own, penalty_matrix=CHAIN)
    assert path.converged.all()
    assert not path.penalty_rows[0].any()
    assert path.penalty_rows[-1].any()
    assert max(convex.residual(X, raw, fit, CHAIN, family) for fit in path) < 2e-3


@pytest.mark.slow
def test_several_responses_share_their_jumps():
    responses = np.c_[Y, data(n=N, p=P, seed=1)[1]]
    fit = mj.fit(X, responses, 0.5, family="multigaussian", penalty_matrix=CHAIN)
    rows, multipliers = np.asarray(fit.penalty_rows), np.asarray(fit.multipliers)
    close(X.T @ (responses - np.asarray(fit.predict(X))) / N, CHAIN.T @ multipliers)
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    is_jump = norms[:, 0] > 0
    assert 0 < is_jump.mean() < 1
    close(multipliers[is_jump], 0.5 * rows[is_jump] / norms[is_jump])
    assert (np.linalg.norm(multipliers, axis=1) < 0.5 + 1e-6).all()


@pytest.mark.parametrize("family", slow_but([], ["quantile", "negative_binomial"]))
def test_a_family_that_needs_a_pilot_gets_the_plain_ones(family):
    y = data("poisson", n=N, p=P)[1]
    fit, plain = (mj.fit(X, y, 0.05, family=family, penalty_matrix=D) for D in (CHAIN, None))
    assert fit.converged
    jax.tree.map(close, fit.family, plain.family)


@pytest.mark.slow
def test_a_proximal_map_acts_on_the_rows():
    box = mj.Proximal(lambda rows, t: jnp.clip(rows, -0.2, 0.3))
    fit = mj.fit(X, Y, 1.0, penalty=box, penalty_matrix=CHAIN)
    assert_solved(fit, X, Y, CHAIN, penalty_weights=0.0, lower=-0.2, upper=0.3)


def signal(shape, seed=0):
    steps = (np.indices(shape).sum(axis=0) // (sum(shape) / 4)).ravel() % 3
    return steps + 0.3 * np.random.default_rng(seed).normal(size=len(steps))


LARGE = {  # each has a preconditioner of its own
    "band": lambda: (mj.differences(300, 2), (300,), 3.0),
    "graph": lambda: (mj.differences((20, 20)), (20, 20), 0.2),
    "band and a long row": lambda: (
        scipy.sparse.vstack([mj.differences(200), np.ones((1, 200))]),
        (200,),
        0.5,
    ),
    "whole": lambda: (mj.differences((14, 14), 2), (14, 14), 0.2),
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", slow_but([], LARGE))
def test_a_large_sparse_matrix_has_cvxpys_solution(kind, dtype):
    D, shape, lam = LARGE[kind]()
    y = signal(shape)
    identity = scipy.sparse.eye_array(len(y), dtype=dtype)
    fit = mj.fit(identity, y.astype(dtype), lam / len(y), penalty_matrix=D, fit_intercept=False)
    assert fit.coef.dtype == dtype
    assert_solved(fit, identity, y, D, 2e-4 if dtype == "float64" else 2e-3, fit_intercept=False)


@pytest.mark.slow
def test_minimize_finds_the_isotonic_regression_of_a_long_sequence():
    y = np.sort(signal((200,))) + signal((200,), 1)
    options = {"penalty_matrix": mj.differences(200), "lower": 0.0}
    found = mj.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, np.zeros(200), 0.0, **options)
    assert found.converged
    close(found.params, isotonic_regression(y))
    np.testing.assert_array_equal(np.diff(found.params) == 0, found.penalty_rows == 0)


@pytest.mark.slow
def test_minimize_path_is_fit_path_on_the_raveled_entries():
    def loss(params):
        return jnp.mean((Y - X @ params["w"].ravel() - params["b"]) ** 2) / 2

    init, D = {"b": 0.0, "w": np.zeros((3, 4))}, mj.differences((3, 4)).toarray()
    found = mj.minimize_path(loss, init, n_lams=4, penalty_matrix=np.c_[np.zeros(len(D)), D])
    path = path_of(X, Y, D)[1]
    close(found.lam, path.lam, 2e-3)
    assert found.converged.all()
    assert not found.penalty_rows[0].any()
    close(found.params["w"][2].ravel(), convex.solve(X, Y, found.lam[2], D)[0], 1e-4)


@pytest.mark.slow
def test_every_form_of_the_matrix_gives_the_same_fit():
    frame, names = pd.DataFrame(X).add_prefix("x"), [f"x{j}" for j in range(P)]
    D = np.c_[CHAIN[:-1, :-1], np.zeros(P - 2)]
    expected = convex.solve(X, Y, 0.2, D)[0]
    by_name = pd.DataFrame(D, columns=names)[names[-2::-1]]
    for form in (
        scipy.sparse.coo_matrix(D),
        D.astype(int).tolist(),
        jnp.array(D),
        by_name,
        BCOO.fromdense(D),
    ):
        close(mj.fit(frame, Y, 0.2, penalty_matrix=form).coef, expected, 1e-5)
    traced = jax.jit(lambda D: mj.fit(X, Y, 0.2, penalty_matrix=D).coef)
    close(traced(BCOO.fromdense(D, nse=30)), expected, 1e-5)


def test_a_constant_column_takes_its_neighbours_value_only_if_a_row_touches_it():
    with_constants = X.copy()
    with_constants[:, [3, -1]] = 1
    coef = np.asarray(path_of(with_constants, Y, CHAIN[:-1])[1].coef)
    assert coef[0, 3] == coef[0, 2] != 0
    assert not coef[:, -1].any()


@pytest.mark.slow
def test_a_runaway_along_the_null_space_is_reported_and_a_penalized_one_is_none():
    (X, y), D = data("binomial", n=N, p=P), CHAIN[:-1]
    X[:, -1] = (y == 1) & (np.arange(N) < 10)
    with pytest.warns(mj.ConvergenceWarning, match="x11"):
        path = path_of(X, y, D, "binomial", lam_min_ratio=0.1)[1]
    np.testing.assert_array_equal(path.runaway[-1], np.arange(P) == P - 1)
    assert path_of(X, y, CHAIN, "binomial", lam_min_ratio=0.1)[1].converged.all()


def test_limits_and_starts_hold():
    with pytest.warns(mj.ConvergenceWarning, match="max_iter"):
        path = path_of(X, Y, CHAIN, max_iter=1)[1]
    assert (np.asarray(path.n_iter) <= 1).all()
    assert path.status[-1] == mj.Status.MAX_ITER
    loose, tight = (path_of(X, Y, CHAIN, tol=tol)[1] for tol in (1e-2, 1e-12))
    assert tight.kkt.max() <= 1e-12
    assert loose.n_iter.sum() < tight.n_iter.sum()


def test_differences_are_numpys_along_each_axis():
    grid = np.random.default_rng(0).normal(size=(4, 2, 5))
    for order in (1, 2):
        expected = np.concatenate([np.diff(grid, order, axis).ravel() for axis in range(3)])
        close(mj.differences(grid.shape, order) @ grid.ravel(), expected, 1e-12)
    close(mj.differences(3, 0).toarray(), np.eye(3))
    for shape, order in ((2, 2), (0, 1), (3, -1), (2.5, 1), ((), 1)):
        with pytest.raises(ValueError, match="order"):
            mj.differences(shape, order)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty_matrix": CHAIN.T}, r"penalty_matrix.*\(rows, 12\), not \(12, 11\)"),
        ({"penalty_matrix": np.ones(P)}, r"penalty_matrix.*not \(12,\)"),
        ({"penalty_matrix": np.ones((0, P))}, "at least one row"),
        ({"penalty_matrix": CHAIN * np.nan}, "penalty_matrix must be finite"),
        ({"penalty_matrix": mj.differences(P) * np.inf}, "penalty_matrix must be finite"),
        ({"penalty_matrix": mj.differences(P) * 1j}, "penalty_matrix.*complex"),
        ({"penalty_weights": np.ones(P)}, "each of the 11.*penalty_matrix"),
        ({"lower": {"a": 0}}, "lower.*penalty_matrix"),
        ({"solver": mj.MIST()}, "MIST does not cover a penalty_matrix"),
    ],
)
def test_bad_input_is_an_error_that_says_so(options, message):
    options = {"penalty_matrix": CHAIN} | options
    with pytest.raises(ValueError, match=message):
        mj.fit(X, Y, 0.1, **options)
    with pytest.raises(ValueError, match=message):
        mj.minimize(jnp.sum, np.zeros(P), 0.1, **options)


@pytest.mark.slow
def test_a_traced_nan_spoils_its_own_member_alone():
    fits = jax.vmap(lambda D: mj.fit(X, Y, 0.2, penalty_matrix=D))(
        np.stack([CHAIN, CHAIN * np.nan])
    )
    assert fits.status.tolist() == [mj.Status.CONVERGED, mj.Status.INVALID_INPUT]
    assert np.isnan(fits.penalty_rows[1]).all()
    assert_solved(fits[0], X, Y, CHAIN)

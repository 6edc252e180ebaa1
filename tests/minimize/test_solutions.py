"""`minimize`'s answers, by CVXPY, closed forms and residuals in NumPy."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, slow_but

import mistjax as mj

N, P = 60, 12


def squares(w, X, y):
    return jnp.mean(jnp.abs(X @ w - y) ** 2) / 2


def regression(seed=0, rho=0.5, units=1.0):
    random = np.random.default_rng(seed)
    lags = np.abs(np.subtract.outer(np.arange(P), np.arange(P)))
    Z = random.normal(size=(N, P)) @ np.linalg.cholesky(rho**lags).T
    return Z * units, Z[:, :3] @ [2, -1, 1] + 0.3 * random.normal(size=N)


def by_cvxpy(X, y, penalty=lambda w: 0, constraints=lambda w: []):
    scale = np.linalg.norm(X, axis=0)
    standardized = cp.Variable(P, complex=np.iscomplexobj(X))
    w = cp.multiply(1 / scale, standardized)
    objective = cp.sum_squares(X / scale @ standardized - y) / (2 * N) + penalty(w)
    problem = cp.Problem(cp.Minimize(objective), constraints(w))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return w.value, problem.value


UNITS = {
    "alike": np.ones(P),
    "spread": np.geomspace(0.03, 30, P),
    "one large": np.append(300, np.ones(P - 1)),
    "one small": np.append(1e-4, np.ones(P - 1)),
    "all large": np.full(P, 1e6),
    "all small": np.full(P, 1e-6),
}


@pytest.mark.filterwarnings("ignore::mistjax.ConvergenceWarning")
@pytest.mark.parametrize("x64", [True, False])
def test_converged_means_solved_in_any_units(x64):
    for seed, units in enumerate(UNITS.values()):
        for rho in (0.3, 0.99):
            X, y = regression(seed, rho, units)
            lam = 0.02 * np.median(units)
            for weights in (np.ones(P), np.append(0, np.ones(P - 1))):
                best, _ = by_cvxpy(X, y, lambda w, levels=lam * weights: levels @ cp.abs(w))
                with jax.enable_x64(x64):
                    found = mj.minimize(
                        squares, np.zeros(P), lam, args=(X, y), penalty_weights=weights
                    )
                # Beside a large, free column, float32 cannot always bring `kkt` to 1e-4.
                assert found.converged or not (x64 or weights[0] or units[0] != 300)
                assert found.n_iter < 400
                for scale in (1, units):
                    error = np.abs((np.asarray(found.params) - best) * scale).max()
                    assert error < (1e-3 if x64 else 0.02) * np.abs(best * scale).max()


def test_kkt_is_the_residual_over_the_null_gradient_and_max_iter_is_kept():
    X, y = regression(rho=0.99, units=UNITS["spread"])
    for limit in (0, 1, 9, 10, 25):
        with pytest.warns(mj.ConvergenceWarning, match="max_iter"):
            found = mj.minimize(
                squares, np.zeros(P), 0.02, args=(X, y), penalty_weights=np.ones(P), max_iter=limit
            )
        w = np.asarray(found.params)
        slope = X.T @ (X @ w - y) / N
        residual = np.where(w != 0, np.abs(slope + 0.02 * np.sign(w)), np.abs(slope) - 0.02).max()
        assert found.n_iter == limit
        close(found.kkt, residual / np.abs(X.T @ y / N).max())
        assert found.objective <= np.mean(y**2) / 2 + 1e-12


LABELS = np.arange(P) % 4


def group_norms(w):
    return sum(3**0.5 * cp.norm(w[label == LABELS]) for label in range(4))


def nuclear_prox(w, t):
    u, s, vt = jnp.linalg.svd(w.reshape(3, 4), full_matrices=False)
    return (u * jnp.maximum(s - t, 0) @ vt).ravel()


NUCLEAR = mj.Proximal(nuclear_prox, lambda w: jnp.linalg.norm(w.reshape(3, 4), "nuc"))
SIMPLEX = mj.Proximal(lambda w, t: optax.projections.projection_simplex(w))
STRUCTURES = {
    "groups": ({"groups": LABELS}, lambda w: 0.2 * group_norms(w), lambda w: []),
    "within": (
        {"groups": LABELS, "within": 0.5, "lower": 0.0, "ridge": 0.3},
        lambda w: 0.1 * (group_norms(w) + cp.norm1(w)) + 0.06 * cp.sum_squares(w),
        lambda w: [w >= 0],
    ),
    "bounds": (
        {"lower": -0.2, "upper": np.full(P, 0.9)},
        lambda w: 0.2 * cp.norm1(w),
        lambda w: [w >= -0.2, w <= 0.9],
    ),
    "simplex": ({"penalty": SIMPLEX}, lambda w: 0, lambda w: [w >= 0, cp.sum(w) == 1]),
    "nuclear": (
        {"penalty": NUCLEAR},
        lambda w: 0.2 * cp.normNuc(cp.reshape(w, (3, 4), "C")),
        lambda w: [],
    ),
}


@pytest.mark.parametrize(
    ("name", "x64"),
    slow_but(
        [("within", True), ("simplex", False)],
        [(name, x64) for name in STRUCTURES for x64 in (True, False)],
    ),
)
def test_groups_bounds_and_proximal_maps(name, x64):
    options, penalty, constraints = STRUCTURES[name]
    for seed in range(6):
        X, y = regression(seed, (0.5, 0.95)[seed % 2], np.geomspace(1, (1, 3, 30)[seed % 3], P))
        best, least = by_cvxpy(X, y, penalty, constraints)
        with jax.enable_x64(x64):
            found = mj.minimize(squares, np.full(P, -1.0), 0.2, args=(X, y), **options)
        assert found.converged
        close(found.objective, least, 1e-4)
        close(found.params, best, 2e-3 if x64 else 0.02)


@pytest.mark.slow
def test_a_complex_entry_is_penalized_by_its_modulus():
    (X, y), (other, z) = regression(0), regression(1)
    X, y = X + 1j * other, y + 1j * z
    best, least = by_cvxpy(X, y, lambda w: 0.4 * cp.norm1(w))
    found = mj.minimize(squares, np.zeros(P, complex), 0.4, args=(X, y))
    close(found.params, best, 1e-4)
    close(found.objective, least)
    assert (np.asarray(found.params) == 0).sum() == (np.abs(best) < 1e-6).sum() > 0


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_a_loss_that_is_nan_outside_its_domain(x64):
    """Σ cⱼwⱼ − log wⱼ + λ|wⱼ| is least at 1 / (c + λ), far from the start on either side."""
    costs = np.geomspace(1e-3, 1e3, P)
    with jax.enable_x64(x64):
        found = mj.minimize(lambda w: jnp.sum(costs * w - jnp.log(w)), np.ones(P), 1e-3)
    assert found.converged
    close(np.asarray(found.params) * (costs + 1e-3), 1, 0.02)


@pytest.mark.slow
def test_a_curved_valley_with_a_concave_penalty():
    def rosenbrock(w):
        return jnp.sum(100 * (w[1:] - w[:-1] ** 2) ** 2 + (1 - w[:-1]) ** 2)

    found = mj.minimize(rosenbrock, np.zeros(6), 0.1, penalty="scad")
    close(found.params, 1, 1e-3)  # where SCAD is flat
    assert found.n_iter < 300


@pytest.mark.parametrize("solver", slow_but([None], [None, mj.MIST(acceleration="squarem")]))
def test_a_path_from_lam_max(solver):
    X, y = regression()
    y += 10

    def loss(params, X):
        return squares(params["w"], X, y - params["b"])

    options = {"args": (X,), "penalty_weights": {"w": 1.0, "b": 0.0}, "solver": solver}
    init = {"w": np.zeros(P), "b": 0.0}
    path = mj.minimize_path(loss, init, n_lams=8, **options)
    lam_max = np.abs(X.T @ (y - y.mean())).max() / N
    close(path.lam, lam_max * np.geomspace(1, 0.01, 8), 1e-4)
    assert path.converged.all()
    assert not path[0].params["w"].any()
    assert path[1].params["w"].any()
    close(path.params["w"], mj.fit_path(X, y, path.lam, standardize=False).coef, 2e-3)


@pytest.mark.slow
def test_a_path_keeps_its_order_and_starts_warm_where_a_vector_of_lam_does_not():
    args, lams = (
        regression(rho=0.95),
        np.random.default_rng(0).permutation(np.geomspace(0.5, 0.005, 40)),
    )
    path = mj.minimize_path(squares, np.zeros(P), lams, args=args)
    cold = mj.minimize(squares, np.zeros(P), lams, args=args)
    close(path.lam, lams, 0)
    close(path.params, cold.params, 2e-3)
    assert int(path.n_iter.sum()) < 0.7 * int(cold.n_iter.sum())
    close(cold[7].params, mj.minimize(squares, np.zeros(P), lams[7], args=args).params, 1e-10)


def test_a_plain_call_goes_on_for_many_turns():
    with pytest.warns(mj.ConvergenceWarning, match="max_iter"):
        found = mj.minimize(jnp.sum, np.zeros(2), 0.5, solver=mj.MIST(step=1e-3), max_iter=30_000)
    assert found.n_iter == 30_000


def test_a_projection_does_not_stop_along_a_flat_direction():
    box = mj.Proximal(lambda w, t: w.at[:-1].set(w[:-1].clip(-5, 5)))
    for seed, shift in enumerate([2e3, 5e3, 1e4, 1e5]):
        X, y = regression(seed)
        X[:, 0], X[:, -1] = X[:, 0] + shift, 1
        with warnings.catch_warnings(action="ignore", category=mj.ConvergenceWarning):
            result = mj.minimize(squares, np.zeros(P), 0.05, args=(X, y), penalty=box)
        assert result.converged or shift > 2e3
        if result.converged:
            close(result.params, np.linalg.lstsq(X, y)[0], 2e-3)

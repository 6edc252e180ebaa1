"""A fit as a layer: batches against loops, and gradients against closed forms and differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, data, slow_but
from jax.experimental.sparse import BCOO

import mistjax as mj
from mistjax._kernel import library

BOTH = pytest.mark.parametrize(
    "either_solver", slow_but(["kernel"], ["kernel", "portable"]), indirect=True
)


@pytest.fixture
def in_threes(monkeypatch):
    """So that seven members take three turns, of which the last is padded."""
    monkeypatch.setattr("mistjax._running.memory._MOST_MEMBERS", 3)
    yield
    jax.effects_barrier()
    assert library.in_use().functions.mistjax_n_open() == 0


def members_of(name, X, y):
    random = np.random.default_rng(1)
    return {
        "y": y[np.array([random.permutation(len(y)) for _ in range(7)])],
        "X": X + random.normal(size=(7, *X.shape)),
        "sample_weight": random.poisson(2.0, (7, len(y))).astype(float),
        "l1_ratio": np.linspace(0.1, 1, 7),
    }[name]


CASES = [
    ("gaussian", "y", {}),
    ("poisson", "sample_weight", {"penalty": "mcp"}),
    ("gaussian", "l1_ratio", {"groups": np.arange(40) // 4}),
    ("binomial", "X", {}),
    ("binomial", "y", {"penalty": lambda r, lam: lam * jnp.log1p(r / 9)}),
    ("cox", "sample_weight", {}),
    ("gaussian", "y", {"is_sparse": True}),
    ("poisson", "sample_weight", {"is_sparse": True}),
]


@pytest.mark.usefixtures("in_threes")
@pytest.mark.parametrize("case", slow_but([0, 1], range(len(CASES))))
def test_a_batch_of_paths_equals_plain_calls(case):
    family, name, options = CASES[case]
    (X, y), options = data(family, n=50, p=40), dict(options)
    members = members_of(name, X, np.ones(50) if family == "cox" else y)
    X = BCOO.fromdense(X * (abs(X) > 0.5)) if options.pop("is_sparse", False) else X

    def solve(value):
        arguments = {"X": X, "y": y, **options, name: value}
        return mj.fit_path(**arguments, family=family, n_lams=6, lam_min_ratio=0.3, tol=1e-10)

    together, alone = jax.jit(jax.vmap(solve))(members), list(map(solve, members))
    assert together.converged.all()
    close(together.lam, [path.lam for path in alone], 1e-9)
    close(together.coef, [path.coef for path in alone], 1e-6)


@pytest.mark.usefixtures("in_threes")
@pytest.mark.parametrize("outer", slow_but(["X"], ["X", "y"]))
def test_nested_batches_and_their_gradients(outer):
    X, y = data(n=30, p=12)
    Xs, Y = members_of("X", X, y)[:2], members_of("y", X, y)

    @jax.value_and_grad
    def size(X, y):
        return (mj.fit(X, y, 0.1).coef ** 2).sum()

    axes = [(None, 0), (0, None)] if outer == "X" else [(0, None), (None, 0)]
    found = jax.jit(functools.reduce(jax.vmap, axes, size))(Xs, Y)
    found = found if outer == "X" else [x.swapaxes(0, 1) for x in found]
    one = jax.jit(size)
    for place in np.ndindex(2, 7):
        for together, alone in zip(found, one(Xs[place[0]], Y[place[1]]), strict=True):
            close(together[place], alone, 1e-8)


@pytest.mark.slow
def test_a_batch_does_not_depend_on_the_number_of_threads(monkeypatch):
    X, y = data("binomial", n=300, p=200)
    found = []
    for n_threads in (1, 3):
        monkeypatch.setattr("mistjax._running.threads.n_threads_here", lambda n=n_threads: n)
        jax.clear_caches()
        size = jax.value_and_grad(
            lambda lam, y: (mj.fit(X, y, lam, family="binomial").coef ** 2).sum()
        )
        batch = jax.jit(jax.vmap(size, (None, 0))).lower(0.03, members_of("y", X, y))
        assert f"n_threads={n_threads}" in batch.as_text()
        found.append(batch.compile()(0.03, members_of("y", X, y)))
    close(*found, 0)


def test_the_gradient_in_a_shared_matrix_makes_no_copy_for_each_member():
    def size(X, Y):
        return (jax.vmap(lambda y: mj.fit(X, y, 0.1).coef)(Y) ** 2).sum()

    X, Y = np.zeros((300, 200)), np.zeros((100, 300))
    program = jax.jit(jax.grad(size)).lower(X, Y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 20 * X.nbytes


def blurred_spikes():
    random, offsets = (
        np.random.default_rng(0),
        np.linspace(0, 1, 64)[:, None] - np.linspace(0, 1, 256),
    )
    D = np.exp(-((offsets / 0.03) ** 2) / 2)
    return D / np.linalg.norm(D, axis=0), random.normal(size=(16, 64)) / 8, random.normal(size=256)


def code_by_fit(D, y, lam):
    fit = mj.fit(D, y, lam / len(y), fit_intercept=False, standardize=False)
    return fit.coef, fit.converged


def code_by_minimize(D, y, lam):
    found = mj.minimize(lambda code: ((D @ code - y) ** 2).sum() / 2, 0 * D[0], lam)
    return found.params, found.converged


def check_ill_conditioned_supports(encode, lam):
    D, Y, w = (x.astype("float32") for x in blurred_spikes())

    def score(y):
        code, converged = encode(D, y, lam)
        return code @ w, (code, converged)

    gradients, (codes, converged) = jax.device_get(
        jax.jit(jax.vmap(jax.grad(score, has_aux=True)))(Y)
    )
    supports = [D[:, code != 0].astype(float) for code in codes[converged]]
    assert max(map(np.linalg.cond, supports)) > 300
    for gradient, code, support in zip(
        gradients[converged], codes[converged], supports, strict=True
    ):
        exact = np.linalg.pinv(support).T @ w[code != 0]
        assert np.linalg.norm(gradient - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    "either_solver", slow_but(["kernel"], ["kernel", "portable"]), indirect=True
)
def test_an_ill_conditioned_support_has_its_gradient_in_float32(either_solver):
    check_ill_conditioned_supports(code_by_fit, 0.003)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_so_has_a_minimum():
    check_ill_conditioned_supports(code_by_minimize, 0.003)


@BOTH
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_reconstruction_from_dependent_atoms_has_its_gradient(either_solver, dtype):
    random = np.random.default_rng(0)
    D, y, w = random.normal(size=(20, 8)), random.normal(size=20), random.normal(size=20)
    D = np.column_stack([D, D[:, :3], (D[:, 3] + D[:, 4]) / 2])
    start = np.linalg.pinv(D) @ y  # which uses every atom

    def score(y, D):
        fit = mj.fit(D, y, 0.0, fit_intercept=False, standardize=False, init=start.astype(dtype))
        return (D @ fit.coef) @ w.astype(dtype), fit.coef

    with jax.enable_x64(dtype == "float64"):
        (in_y, in_D), code = jax.jit(jax.grad(score, (0, 1), has_aux=True))(
            y.astype(dtype), D.astype(dtype)
        )
    assert code.all()
    close(in_y, D @ np.linalg.pinv(D) @ w, 1e-3 if dtype == "float32" else 1e-8)
    assert np.isfinite(in_D).all()


def check_slope(function, x=1.0):
    value_and_slope, step = jax.jit(jax.value_and_grad(function)), 1e-5
    difference = (value_and_slope(x + step)[0] - value_and_slope(x - step)[0]) / (2 * step)
    assert abs(difference) > 0.01
    close(value_and_slope(x)[1], difference, 2e-5)


@BOTH
def test_a_loss_that_curves_down_in_some_rows(either_solver):
    X, y = data()

    def total(scale):
        fit = mj.fit(X, y, 0.03 * scale, family=lambda eta, y: jnp.log1p((y - eta) ** 2), tol=1e-12)
        return fit.coef @ np.arange(8.0)

    check_slope(total)


PATHS = [
    ("poisson", 400, 150, {}),  # an old factor serves later λ
    ("gaussian", 60, 90, {"groups": np.arange(90) // 3, "ridge": 0.1}),
    ("gaussian", 20, 500, {"l1_ratio": 0.0}),  # too many coefficients for a factor
    ("cox", 150, 40, {}),
    ("cox", 20, 400, {"l1_ratio": 0.0}),
    ("multinomial", 80, 20, {"family": mj.Multinomial(grouped=True, n_classes=3)}),
    ("multinomial", 20, 150, {"family": mj.Multinomial(n_classes=3), "l1_ratio": 0.0}),
]


@pytest.mark.parametrize("case", slow_but([0], range(len(PATHS))))
def test_each_way_to_solve_a_path_s_systems(case):
    family, n, p, options = PATHS[case]
    (X, y), options = data(family, n=n, p=p), {"family": family, "tol": 1e-13, **options}

    def total(scale):
        coef = mj.fit_path(X, y, scale * np.geomspace(0.3, 0.01, 25), **options).coef
        return (coef * np.cos(np.arange(coef[0].size)).reshape(1, *coef.shape[1:])).sum()

    check_slope(total)


@BOTH
def test_a_group_that_only_rounding_keeps_from_zero(either_solver):
    X, y = data(n=40, p=6)
    X[:, 1], y = X[:, 0], np.column_stack([y, y + X[:, 0]])
    init = np.array(mj.fit(X, y, 0.1, family="multigaussian", tol=1e-14).coef)
    init[:2] = np.outer([1, 1e-15], init[0] + init[1])

    def total(scale):
        fit = mj.fit(X, y, 0.1 * scale, family="multigaussian", init=init, tol=1e-12)
        return fit.predict(X)[0, 0], fit.coef

    slope, coef = jax.grad(total, has_aux=True)(1.0)
    assert 0 < np.abs(coef[1]).max() < 1e-12
    close(slope, (total(1 + 1e-5)[0] - total(1 - 1e-5)[0]) / 2e-5, 1e-5)


@pytest.mark.slow
def test_a_gradient_of_any_size_and_no_leaked_tracer():
    X, y = data("cox")

    def total(scale, weight):
        path = mj.fit_path(scale * X, y, family="cox", l1_ratio=0.5, n_lams=3, lam_min_ratio=0.1)
        return weight * path.coef.sum()

    weights = np.array([1, 1e-200, 1e200])
    with jax.checking_leaks():
        slopes = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(1.0, weights)
    close(slopes / weights, np.full(3, -total(1.0, 1.0)), 1e-3)  # coefficients go as 1 / scale


@pytest.mark.parametrize("family", slow_but(["gaussian"], ["gaussian", "multigaussian"]))
def test_a_large_batch_with_a_bad_member(family):
    """From 32 members on, several take their first gradients in one product."""
    X, _ = data(n=20, p=50)
    Y = np.random.default_rng(0).normal(size=(100, 20, 2))
    Y = Y[..., 0] if family == "gaussian" else Y
    Y[7, 3] = np.nan
    fits = jax.jit(jax.vmap(lambda y: mj.fit(X, y, 0.1, family=family, tol=1e-10)))(Y)
    assert np.flatnonzero(~fits.converged).tolist() == [7]
    for member in (0, 6, 8, 53, 99):
        close(fits.coef[member], mj.fit(X, Y[member], 0.1, family=family, tol=1e-10).coef, 1e-7)

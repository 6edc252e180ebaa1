"""What the kernel must compute for itself, at every step or λ, is held equal to JAX's definition."""

import jax
import numpy as np
import oracle
import pytest
from helpers import close, data, slow_but

import mistjax as mj

pytestmark = pytest.mark.filterwarnings("ignore::mistjax.ConvergenceWarning")
OPTIONS = {
    "bounds": {
        "penalty": "scad",
        "lower": -0.2,
        "upper": 0.3,
        "ridge": 0.1,
        "fit_intercept": False,
    },
    "groups": {
        "penalty": "geman",
        "groups": np.arange(8) // 3,
        "within": 0.4,
        "standardize": False,
    },
    "weights": {"penalty": "log", "penalty_weights": np.array([0, np.inf, 1, 2, 3, 1, 1, 1])},
}


@pytest.fixture
def on_both(monkeypatch):
    def run(function):
        ours = jax.device_get(function())
        with monkeypatch.context() as patch:
            patch.setenv("MISTJAX_KERNEL", "0")
            return ours, jax.device_get(function())

    return run


@pytest.mark.parametrize("name", slow_but([], OPTIONS))
@pytest.mark.filterwarnings("ignore:These columns of X are constant")
def test_scales_lam_max_the_objective_and_the_residual_away_from_a_solution(name, on_both):
    X, y = data("poisson")
    X = np.column_stack([X[:, :7], np.full(60, 3.0)])
    starts = np.random.default_rng(0).normal(0, 0.1, (4, 8)) * (np.arange(8) % 3 > 0)
    options = {"family": "poisson", "n_lams": 4, "init": starts, "max_iter": 0, **OPTIONS[name]}
    ours, theirs = on_both(lambda: mj.fit_path(X, y, **options))
    assert (ours.status == mj.Status.MAX_ITER).all()
    for field in ("lam", "coef", "objective", "kkt", "null_deviance", "status"):
        close(getattr(ours, field), getattr(theirs, field), 1e-7)
    close(ours._settings.per_feature, theirs._settings.per_feature, 1e-12)


@pytest.mark.parametrize("dtype", slow_but(["float64"], ["float64", "float32"]))
def test_the_stopping_rule_accepts_the_same_starts(dtype, on_both):
    X, y = (x.astype(dtype) for x in data())
    for lam in (0.3, 1e-3):  # by `kkt`, and by the residual's share of λ
        exact = mj.fit_path(X, y, np.full(25, lam), tol=None if dtype == "float32" else 1e-13)
        moved = exact._replace(
            coef=exact.coef * (1 + np.geomspace(1e-12, 1, 25, dtype=dtype))[:, None]
        )
        ours, theirs = on_both(lambda: mj.fit_path(X, y, moved.lam, init=moved, max_iter=0))  # noqa: B023
        assert 0 < ours.converged.sum() < 25
        assert (ours.status == theirs.status).all()


@pytest.mark.parametrize("family", slow_but([], ["binomial", "poisson", "cox"]))
def test_the_same_coefficients_run_away(family, on_both):
    for seed in range(5):
        X, y = oracle.make_data(family, 80, 6, seed)
        is_rare = (y.event if family == "cox" else y) == 0
        X[:, 0] = is_rare & (np.cumsum(is_rare) <= 2 + seed)
        y = mj.Surv(y.time, y.event) if family == "cox" else y
        ours, theirs = on_both(lambda: mj.fit(X, y, 0.0, family=family))  # noqa: B023
        assert ours.runaway.tolist() == theirs.runaway.tolist() == [True] + [False] * 5
        assert ours.status == theirs.status == mj.Status.PARTLY_SATURATED


@pytest.mark.parametrize("family", slow_but([], ["binomial", "poisson"]))
def test_rescaling_has_one_fixed_point(family, on_both):
    X, y = oracle.make_data(family, 200, 8)
    options = {"family": family, "penalty": "mcp", "rescale": True, "ridge": 0.01, "tol": 1e-10}
    ours, theirs = on_both(lambda: mj.fit_path(X, y, n_lams=10, lam_min_ratio=0.05, **options))
    assert ours.converged.all()
    close(ours.coef, theirs.coef)
    close(ours.objective, theirs.objective)

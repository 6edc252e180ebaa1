"""Paths, working sets, warm starts and the descent guard."""

import functools

import jax
import numpy as np
import oracle
import pytest
from helpers import close, data, named

import mistjax as mj


@pytest.mark.parametrize("seed", range(6))
def test_random_options_are_stationary_and_the_objective_is_as_defined(seed):
    random = np.random.default_rng(seed)
    X, y = oracle.make_data("poisson", seed=seed)
    options = {
        "sample_weight": random.integers(0, 4, 60).astype(float),
        "offset": random.normal(size=60) / 3,
        "ridge": random.uniform(0, 1),
        "penalty_weights": np.append(random.uniform(0.3, 2, 7), np.inf),
    }
    fit = mj.fit(X, y, 0.1, family="poisson", penalty="scad", standardize=False, **options)
    assert oracle.kkt(fit, X, y, "poisson", "scad", standardize=False, **options) < 2e-6
    coef = np.asarray(fit.coef)
    loss = oracle.loss(
        "poisson", X @ coef + float(fit.intercept) + options["offset"], y, options["sample_weight"]
    )
    penalty = oracle.penalty_value("scad", np.abs(coef[:7]), 0.1 * options["penalty_weights"][:7])
    close(fit.objective, loss.real + penalty + 0.1 * options["ridge"] * coef @ coef)


@pytest.mark.parametrize("penalty", ["log", "exponential"])
def test_the_default_grid_starts_at_the_exact_lam_max(penalty):
    X, y = data("binomial")
    penalty = (
        mj.Log(delta=4.0) if penalty == "log" else lambda r, lam: named("exponential")(r, lam**2)
    )
    options = {
        "family": "binomial",
        "penalty": penalty,
        "penalty_weights": [0, 2, 1, 1, 1, 1, 1, np.inf],
    }
    path = mj.fit_path(X, y, n_lams=2, lam_min_ratio=0.9999, tol=1e-10, **options)
    assert path.n_nonzero.tolist() == [1, 2]


def test_lams_come_back_in_the_order_given_whatever_the_batch_size():
    X, y = data()
    lams = np.random.default_rng(0).permutation(np.append(np.geomspace(3, 0.01, 10), [0.0, 3.0]))
    singles = np.array([mj.fit(X, y, lam, tol=1e-10).coef for lam in lams])
    for batch_size in (1, None, 12):
        path = mj.fit_path(X, y, lams, batch_size=batch_size, tol=1e-10)
        close(path.lam, lams, 0)
        close(path.coef, singles, 1e-8)


def test_a_start_at_the_solution_needs_no_steps():
    X, y = data("binomial")
    lams = [0.02, 0.1, 0.05]
    path = mj.fit_path(X, y, lams, family="binomial", tol=1e-9)
    assert path.n_iter.min() > 0
    assert mj.fit_path(X, y, lams, family="binomial", init=path).n_iter.tolist() == [0, 0, 0]
    far = mj.fit_path(X, y, lams, family="binomial", init=np.full((3, 8), 30.0), tol=1e-9)
    close(far.coef, path.coef)


def test_a_support_beyond_the_working_set_is_still_solved():
    X, y = oracle.make_data("gaussian", n=30, p=200)
    path = mj.fit_path(X, y, n_lams=12, ridge=30.0)
    assert path.n_nonzero[-1] > 100
    assert max(oracle.kkt(fit, X, y, ridge=30.0) for fit in path) < 1.1e-6
    near_n = mj.fit_path(X, y, n_lams=12)
    assert near_n.n_nonzero[-1] >= 25
    assert max(oracle.kkt(fit, X, y) for fit in near_n) < 1.1e-6


def test_outgrowing_the_working_set_gives_one_answer_inside_and_outside_jit():
    X, y = oracle.make_data("gaussian", n=30, p=200)
    solve = functools.partial(mj.fit_path, n_lams=12, ridge=30.0, max_features=150, tol=1e-10)
    outside, inside = solve(X, y), jax.jit(solve)(X, y)
    assert outside.status.tolist() == inside.status.tolist()
    assert 64 < outside.n_nonzero.max() <= 150
    close(outside.coef, inside.coef, 1e-8)


def test_a_group_that_no_working_set_holds_is_still_solved():
    X, y = oracle.make_data("gaussian", n=12, p=200)
    groups = np.minimum(np.arange(200), 100)
    weights = np.append(np.full(100, 3.0), 1)
    fit = mj.fit(X, y, 0.3, groups=groups, penalty_weights=weights)
    assert fit.converged
    assert fit.coef[100:].all()


def test_a_gram_matrix_with_weights_is_right():
    X, y = oracle.make_data("gaussian", n=1101, p=210)
    weights = np.random.default_rng(0).uniform(size=1101)
    path = mj.fit_path(
        X, y, np.append(np.geomspace(1, 0.01, 23), 0), sample_weight=weights, tol=1e-10
    )
    root = np.sqrt(weights)
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(1101)]) * root[:, None], y * root)[0]
    close(path.coef[-1], expected[:-1], 1e-8)


@pytest.mark.filterwarnings("ignore:The fit ran out")
def test_the_objective_never_rises_even_from_a_wild_start():
    X, y = data("poisson")
    options = {"family": "poisson", "penalty": "mcp", "tol": 1e-10, "init": np.linspace(-3, 3, 8)}
    whole = mj.fit(X, y, 0.1, **options)
    # A limit cuts the last MM step short, so each fit is compared with its own start.
    objectives, start = [], options.pop("init")
    for _ in range(12):
        start = mj.fit(X, y, 0.1, init=start, max_iter=10, **options)
        objectives.append(float(start.objective))
    assert objectives[-1] < objectives[0] / 2
    assert np.diff(objectives).max() <= 1e-13
    assert whole.converged


def test_max_iter_is_a_limit_for_each_lam():
    X, y = data(p=90)  # too wide for a Gram matrix, on which one step would do
    with pytest.warns(mj.ConvergenceWarning, match="max_iter") as caught:
        fit = mj.fit(X, y, 0.01, max_iter=2)
    assert caught[0].filename == __file__
    assert (int(fit.n_iter), int(fit.status), bool(fit.converged)) == (2, mj.Status.MAX_ITER, False)
    assert fit.kkt == pytest.approx(oracle.kkt(fit, X, y))


def test_max_features_stops_the_work():
    X, y = data()
    lams = np.geomspace(3, 0.001, 30)
    whole = jax.device_get(mj.fit_path(X, y, lams))
    for limit in range(7):
        path = jax.device_get(mj.fit_path(X, y, lams, max_features=limit))
        end = np.argmax(whole.n_nonzero > limit)
        assert path.converged[:end].all()
        assert (path.status[end:] == mj.Status.FEATURE_LIMIT).all()
        assert not path.n_iter[end:].any()
        close(path.coef, whole.coef[np.minimum(np.arange(30), end - 1)], 1e-5)


def test_progress_shows_a_bar_and_can_be_interrupted(capsys, monkeypatch):
    X, y = data()
    lams = np.geomspace(3, 0.001, 30)
    close(mj.fit_path(X, y, lams, progress=True).coef, mj.fit_path(X, y, lams).coef, 1e-12)
    assert "30/30" in capsys.readouterr().err

    rounds = []

    def interrupt(bar, count):
        rounds.append(count)
        raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        mj.fit_path(X, y, lams, progress=True)
    assert sum(rounds) < 30

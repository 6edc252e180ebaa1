"""`leave_one_out`, against fits that leave each row out, and finite differences."""

import jax
import numpy as np
import pytest
from helpers import close, data

import mistjax as mj


def exact(X, y, lams, **options):
    return mj.cross_validate(X, y, lams, folds=np.arange(len(X)), keep=True, **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"ridge": 0.5}, {"penalty": mj.MCP(8.0)}, {"penalty_weights": np.arange(8) / 4}],
    ids=["lasso", "elastic_net", "mcp", "weights"],
)
def test_least_squares_is_exact_for_rows_that_leave_the_support_alone(options):
    X, y = data()
    options |= {"standardize": False, "tol": 1e-11}
    lams = np.random.default_rng(0).permutation(np.geomspace(1, 0.02, 12))
    ours, theirs = mj.leave_one_out(X, y, lams, **options), exact(X, y, lams, **options)
    gaps = np.abs(np.asarray(ours.held_out - theirs.held_out))
    assert (np.quantile(gaps, 0.2, axis=1) < 1e-7).all()
    assert (gaps < 1e-7).mean() > 0.7
    close(ours.mean / theirs.mean, 1, 0.05)


def test_ridge_with_more_features_than_rows_is_exact():
    X, y = data(n=6, p=14)
    options = {"l1_ratio": 0, "standardize": False, "tol": 1e-11}
    lams = [1e3, 10.0, 0.1]
    ours, theirs = mj.leave_one_out(X, y, lams, **options), exact(X, y, lams, **options)
    assert ours.leverage[2] > 0.95
    for name in ("mean", "se", "held_out", "lam_min", "lam_1se", "coef"):
        close(getattr(ours, name), getattr(theirs, name))


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("binomial", {"sample_weight": np.arange(60) % 4 / 1.5, "offset": np.linspace(-1, 1, 60)}),
        ("gaussian", {"groups": np.arange(8) // 2}),
        ("multinomial", {"ridge": 0.5}),
    ],
)
def test_the_step_is_most_of_the_way_to_the_exact_fit(family, options):
    X, y = data(family)
    options |= {"family": family, "standardize": False}
    lams, weights = [0.1, 0.06], options.get("sample_weight", np.ones(60))
    ours = mj.leave_one_out(X, y, lams, **options)
    rows = np.flatnonzero(weights)[:12]
    without = [options | {"sample_weight": weights * (np.arange(60) != i)} for i in rows]
    link = {"kind": "link", "offset": options.get("offset")}
    paths = [mj.fit_path(X, y, lams, **given) for given in without]
    etas = [np.asarray(path.predict(X, **link)) for path in paths]
    theirs = np.stack([eta[:, i] for eta, i in zip(etas, rows, strict=True)], axis=1)
    error, move = (
        np.asarray(eta)[:, rows] - theirs for eta in (ours.held_out, ours.path.predict(X, **link))
    )
    if family == "multinomial":
        error, move = (x - x.mean(axis=2, keepdims=True) for x in (error, move))
    assert np.median(np.abs(error)) < 0.05 * np.median(np.abs(move))


@pytest.mark.slow
def test_jit_and_gradient():
    X, y = data()

    def score(log_settings, xp):
        lam, ridge, *weights = xp.exp(log_settings)
        options = {"ridge": ridge, "penalty_weights": xp.stack(weights), "penalty": mj.MCP(8.0)}
        return mj.leave_one_out(X, y, lam[None], tol=1e-12, **options).mean[0]

    at = np.log([0.1, 0.3, *np.linspace(0.5, 1.5, 8)])
    value, gradient = jax.jit(jax.value_and_grad(lambda x: score(x, jax.numpy)))(at)
    close(value, score(at, np))
    steps = 1e-5 * np.eye(10)
    close(gradient, [(score(at + h, np) - score(at - h, np)) / 2e-5 for h in steps], 1e-5)
    assert np.abs(gradient).max() > 1e-3


def test_a_row_that_decides_its_own_prediction_is_refitted_or_flagged():
    X, y = data()
    X, y = np.column_stack([X, np.arange(60) == 0]), y + 2.0 * (np.arange(60) == 0)
    refitted = mj.leave_one_out(X, y, n_lams=20, lam_min_ratio=0.01)
    assert refitted.is_reliable.all()
    assert refitted.is_refitted[0]
    assert refitted.is_refitted.sum() < 5
    close(refitted.held_out[:, 0], mj.fit_path(X[1:], y[1:], refitted.lams).predict(X[:1])[:, 0])

    with pytest.warns(mj.ConvergenceWarning, match="edge"):
        result = mj.leave_one_out(X, y, n_lams=20, lam_min_ratio=0.01, max_refits=0)
    has_own_column = np.asarray(result.path.coef)[:, 8] != 0
    assert 0 < has_own_column.sum() < 20
    np.testing.assert_array_equal(result.is_reliable, ~has_own_column)
    np.testing.assert_array_equal(np.isinf(result.mean), has_own_column)
    close(np.asarray(result.leverage)[has_own_column], 1)
    assert f"fails at {has_own_column.sum()} values" in repr(result)
    assert result.to_frame()["is_reliable"].sum() == 20 - has_own_column.sum()
    with pytest.warns(mj.ConvergenceWarning, match="every lam"):
        mj.leave_one_out(X, y, [1e-3, 1e-4], max_refits=0)


@pytest.mark.filterwarnings("ignore::mistjax.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"l1_ratio": 0},
        {"family": "binomial"},
        pytest.param({"family": "binomial", "penalty": "mcp"}, marks=pytest.mark.slow),
    ],
    ids=["lasso", "ridge", "logistic", "logistic_mcp"],
)
def test_on_wide_skewed_data_a_reliable_score_is_within_a_tenth(options):
    random = np.random.default_rng(0)
    X = random.lognormal(size=(40, 100))
    y = np.log(X[:, :3]).sum(axis=1) + random.normal(size=40)
    y = y > 0 if "family" in options else y
    ours = mj.leave_one_out(
        X, y, n_lams=10, lam_min_ratio=0.2 if "penalty" in options else None, **options
    )
    theirs = np.asarray(exact(X, y, ours.lams, **options).mean)
    np.testing.assert_array_equal(ours.is_reliable, np.isfinite(theirs))
    limited = mj.leave_one_out(X, y, ours.lams, max_refits=5, **options)
    assert limited.is_refitted.sum() <= 5 < ours.is_refitted.sum()
    assert limited.is_reliable.sum() < ours.is_reliable.sum()
    for result in (ours, limited):
        is_reliable = np.asarray(result.is_reliable)
        np.testing.assert_allclose(result.mean[is_reliable], theirs[is_reliable], rtol=0.1)


def test_a_row_that_dominates_a_column_outside_the_support_is_refitted():
    X, y = data()
    X = np.column_stack([X, y + np.random.default_rng(0).normal(size=60)])
    X[np.abs(y - y.mean()).argmin(), 8] = 1e3
    ours = mj.leave_one_out(X, y, [0.5])
    assert ours.path.coef[0, 8] == 0
    close(ours.mean / exact(X, y, [0.5]).mean, 1, 0.05)
    assert ours.mean[0] > 100 * mj.leave_one_out(X, y, [0.5], max_refits=0).mean[0]


def test_refusals():
    with pytest.raises(ValueError, match="sum over rows"):
        mj.leave_one_out(*data("cox"), family="cox")
    with pytest.raises(ValueError, match="rescale"):
        mj.leave_one_out(*data(), penalty="mcp", rescale=True)
    with pytest.raises(ValueError, match="does not suit"):
        mj.leave_one_out(*data(), score="misclassification")

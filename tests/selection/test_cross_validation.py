"""`cross_validate`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import close, count_compilations, data, r_answers
from sklearn.model_selection import PredefinedSplit, TimeSeriesSplit

import mistjax as mj

R = r_answers()
X, GRID, FOLDS = R["X"], R["grid"], R["folds"]
OPTIONS = {
    "gaussian": {"sample_weight": R["weights"]},
    "poisson": {"offset": R["offset"]},
    "cox": {"family": mj.Cox("breslow")},
}


@pytest.mark.parametrize(
    ("family", "score"), [(family, score) for family in R["cv"] for score in R["cv"][family]]
)
def test_matches_cv_glmnet(family, score):
    y = mj.Surv(R["time"], R["event"]) if family == "cox" else R["y"][family]
    cv = mj.cross_validate(
        X,
        y,
        GRID,
        folds=FOLDS,
        score=score,
        tol=1e-10,
        **{"family": family} | OPTIONS.get(family, {}),
    )
    for field, expected in R["cv"][family][score].items():
        close(getattr(cv, field), expected)
    assert cv.best.lam == cv.lam_min


def test_every_way_to_give_folds_and_scores():
    y = R["y"]["gaussian"]
    expected = mj.cross_validate(X, y, GRID, folds=FOLDS)
    with count_compilations() as events:
        for folds in (
            PredefinedSplit(FOLDS),
            PredefinedSplit(FOLDS).split(),
            np.array([*"_abcde"])[FOLDS],
        ):
            close(
                mj.cross_validate(X, y, GRID, folds=folds, score="deviance").mean,
                expected.mean,
                1e-12,
            )
    assert not events

    def squared_error(eta, y, weights):
        return jnp.average((y - eta) ** 2, weights=weights)

    close(
        mj.cross_validate(X, y, GRID, folds=FOLDS, score=squared_error).mean, expected.mean, 1e-12
    )
    close(
        mj.cross_validate(scipy.sparse.csr_array(X), y, GRID, folds=FOLDS).mean, expected.mean, 1e-4
    )
    close(
        jax.jit(lambda y: mj.cross_validate(X, y, GRID, folds=FOLDS))(y).mean, expected.mean, 1e-4
    )
    assert "lam_1se" in repr(pickle.loads(pickle.dumps(expected)))
    close(expected.to_frame()["se"], expected.se, 0)


def test_a_fold_sees_its_training_rows_alone():
    y, splitter = R["y"]["gaussian"], TimeSeriesSplit(3)
    cv = mj.cross_validate(X, y, GRID, folds=splitter, tol=1e-10)
    train, test = list(splitter.split(X))[1]
    errors = (
        mj.fit_path(X[train], y[train], GRID, tol=1e-10).predict(X[test]) - y[None, test]
    ) ** 2
    close(cv.fold_scores[1], errors.mean(axis=1))


def test_search_finds_the_best_combination(capsys):
    y, search = R["y"]["gaussian"], {"ridge": [3.0, 0.0], "a": [2.0, 30.0]}
    cv = mj.cross_validate(X, y, GRID, penalty="mcp", folds=FOLDS, search=search)
    curves = {
        (ridge, a): mj.cross_validate(X, y, GRID, penalty=mj.MCP(a), ridge=ridge, folds=FOLDS)
        for ridge in search["ridge"]
        for a in search["a"]
    }
    best = min(curves, key=lambda key: curves[key].mean.min())
    assert (cv.chosen["ridge"], cv.chosen["a"]) == best
    close(cv.searched_mean, [curve.mean for curve in curves.values()], 1e-12)
    close(cv.best.coef, curves[best].best.coef, 1e-12)
    with pytest.raises(ValueError, match="Unknown search key 'a'"):
        mj.cross_validate(X, y, GRID, search={"a": [3.0]})
    close(
        mj.cross_validate(
            X, y, GRID, penalty="mcp", folds=FOLDS, search=search, progress=True
        ).mean,
        cv.mean,
    )
    assert "288/288" in capsys.readouterr().err


def test_folds_are_stratified_and_seeded():
    X, _ = data(n=103)
    y = np.arange(103) < 10
    first, again, other = (
        np.asarray(mj.cross_validate(X, y, [0.3], family="binomial", seed=seed).folds)
        for seed in (0, 0, 1)
    )
    assert sorted(first[y]) == list(range(10))
    assert np.ptp(np.bincount(first)) == 1
    assert (first == again).all()
    assert (first != other).any()


def test_a_fold_that_cannot_be_scored_is_reported():
    y = np.arange(60) < 3
    with pytest.warns(mj.ConvergenceWarning, match="2 of 5 folds cannot be scored.*test rows"):
        cv = mj.cross_validate(X, y, GRID, family="binomial", folds=5, score="auc")
    assert np.isnan(cv.fold_scores).all(axis=1).sum() == 2
    assert np.isfinite(cv.mean).all()
    with pytest.warns(mj.ConvergenceWarning, match="1 of 5 folds cannot be scored.*training rows"):
        mj.cross_validate(X, np.arange(60) < 1, GRID, family="binomial", folds=5)


def test_lams_that_saturate_in_some_fold_are_never_chosen():
    X, _ = data()
    y = X[:, 0] > np.median(X[:, 0])
    y[X[:, 0].argmax()] = False  # the one row that keeps the classes from being separable
    X[:, 1:], lams = 0, np.geomspace(0.5, 0.01, 12)
    with pytest.warns(mj.ConvergenceWarning, match="Some folds saturated"):
        cv = mj.cross_validate(X, y, lams, family="binomial", penalty="mcp", folds=5)
    assert cv.path.converged.all()
    assert np.isinf(cv.mean[-1])
    assert np.isfinite(cv.mean[cv.index_min])

"""`cross_validate`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import close, count_compilations, data, r_answers
from sklearn.model_selection import GroupKFold, PredefinedSplit, StratifiedKFold, TimeSeriesSplit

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
    with pytest.warns(mj.ConvergenceWarning, match="edge of what could be fitted"):
        cv = mj.cross_validate(X, y, lams, family="binomial", penalty="mcp", folds=5)
    assert cv.path.converged.all()
    assert np.isinf(cv.mean[-1])
    assert np.isfinite(cv.mean[cv.index_min])


def test_held_out_predictions_folds_and_groups():
    X, y = data()
    patients = np.arange(60) // 4
    cv = mj.cross_validate(X, y, GRID, folds=3, fold_groups=patients, keep=True, tol=1e-10)
    folds = np.asarray(cv.folds)
    assert np.bincount(folds).tolist() == [20, 20, 20]
    assert not np.ptp(folds.reshape(-1, 4), axis=1).any()
    close(
        cv.held_out[:, folds == 1],
        mj.fit_path(X[folds != 1], y[folds != 1], GRID, tol=1e-10).predict(X[folds == 1]),
    )
    close(((np.asarray(cv.held_out) - y) ** 2).mean(axis=1), cv.mean)
    close([*cv.coef, cv.intercept], [*cv.best.coef, cv.best.intercept], 0)
    with pytest.raises(ValueError, match="both training and test"):
        mj.cross_validate(X, y, GRID, folds=np.arange(60) % 3, fold_groups=np.arange(60) % 7)


def test_a_splitter_sees_y_and_the_groups():
    X, y = data()
    levels, groups = np.digitize(y, [0, 4]).astype(float), np.arange(60) % 7
    for splitter, given in ((StratifiedKFold(3), None), (GroupKFold(3), groups)):
        cv = mj.cross_validate(X, levels, GRID, folds=splitter, fold_groups=given)
        expected = [test.tolist() for _, test in splitter.split(X, levels, given)]
        assert [np.flatnonzero(cv.folds == i).tolist() for i in range(3)] == expected
    with pytest.raises(ValueError, match=r"folds: GroupKFold.*fold_groups"):
        mj.cross_validate(X, y, folds=GroupKFold(3))


def test_the_relaxed_lasso_blends_each_fit_with_least_squares():
    (X, y), lams, folds = data(), [1.0, 0.4, 0.1], np.arange(60) % 2
    cv = mj.cross_validate(X, y, lams, folds=folds, relax=[0, 0.25, 1], tol=1e-10)

    def relaxed(rows, gamma):
        for fit in mj.fit_path(X[rows], y[rows], lams, tol=1e-10):
            design = np.column_stack([X[:, np.asarray(fit.support)], np.ones(60)])
            yield (
                gamma * np.asarray(fit.predict(X))
                + (1 - gamma) * design @ np.linalg.lstsq(design[rows], y[rows])[0]
            )

    for gamma, mean in zip([0, 0.25, 1], cv.searched_mean, strict=True):
        errors = [
            [((eta - y)[folds == k] ** 2).mean() for eta in relaxed(folds != k, gamma)]
            for k in (0, 1)
        ]
        close(mean, np.mean(errors, axis=0))
    expected = np.array(list(relaxed(folds >= 0, float(cv.chosen["relax"]))))
    close(cv.path.predict(X), expected)
    close(cv.path.deviance, ((expected - y) ** 2).sum(axis=1))


def test_each_l1_ratio_has_its_own_grid():
    X, y = data()
    cv = mj.cross_validate(X, y, folds=3, n_lams=9, search={"l1_ratio": [0, 0.2, 1]})
    close(
        cv.searched_mean,
        [mj.cross_validate(X, y, folds=3, n_lams=9, l1_ratio=r).mean for r in (0, 0.2, 1)],
        1e-12,
    )


@pytest.mark.parametrize("choose", [mj.cross_validate, mj.leave_one_out])
def test_a_grid_that_ends_too_soon_warns(choose):
    X, y = data()
    with pytest.warns(mj.ConvergenceWarning, match="still improving"):
        choose(X, y, n_lams=10, lam_min_ratio=0.3)
    # Here too the last is best, but the curve has levelled off.
    assert choose(X[:, :1], X[:, 0] + y / 4, [1e-2, 3e-3]).index_min == 1

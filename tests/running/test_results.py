"""Results cannot be changed, and those of a batch are each member's own."""

import copy
import io
import pickle

import jax
import numpy as np
import pytest
from helpers import close, data

import mistjax as mj
from mistjax.sklearn import MISTRegressorCV, MISTSurvival

X, Y = data()


def test_no_result_holds_a_writable_array():
    rows, surv = data("cox")
    cox = MISTSurvival().fit(rows, surv)
    baseline, model = cox.baseline_hazard_, MISTRegressorCV(cv=2, n_lams=3).fit(X, Y)
    mj.save(model.cv_result_, file := io.BytesIO())
    with jax.enable_x64(False):
        loaded = mj.load(file)
    results = [baseline, baseline.survival(rows), model.result_, model.cv_result_, loaded]
    results += [loaded.best, loaded.path[[1, 0]], loaded.path.at(0.1), mj.sis(X, Y)]
    for result in (results, copy.deepcopy(results), pickle.loads(pickle.dumps(results))):
        arrays = [x for x in jax.tree.leaves(result) if isinstance(x, np.ndarray)]
        assert not any(array.flags.writeable for array in arrays)


def test_a_table_is_the_users_to_change():
    cv = mj.cross_validate(X, Y, folds=2, n_lams=3)
    for result in (cv, cv.path, cv.best):
        table, before = result.to_frame(), result.to_frame()
        table.iloc[0, 1] = -7
        assert result.to_frame().equals(before)


@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_each_cross_validation_of_a_batch_has_its_own_choice(shape):
    noise = np.random.default_rng(0).normal(size=len(Y))
    members = [
        mj.cross_validate(X, Y + size * noise, [3, 1, 0.3, 0.1, 0.01], folds=3)
        for size in (0, 2, 6, 30)
    ]
    assert len({int(member.index_min) for member in members}) > 1
    batch = jax.tree.map(lambda *x: np.reshape(x, shape + x[0].shape), *members)

    def choices(cv):
        return cv.lam_min, cv.lam_1se, cv.coef, cv.intercept, cv.best_1se.coef, cv.predict(X)

    expected = [np.reshape(x, shape + x[0].shape) for x in zip(*map(choices, members), strict=True)]
    jax.tree.map(close, list(choices(batch)), expected)
    close(jax.jit(lambda cv: cv.coef)(batch), expected[2])
    close(batch.path[..., 1].coef, batch.path.coef[..., 1, :])
    with pytest.raises(ValueError, match="not a batch"):
        batch.to_frame()


def batch_of(name, values):
    members = [mj.fit(X, Y, 0.1, **{name: value}) for value in values]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


@pytest.mark.parametrize(
    ("name", "values", "call"),
    [
        ("family", [mj.Huber(0.5), mj.Huber(2.0)], mj.refit),
        ("upper", [0.1, np.inf], mj.refit),
        ("ridge", [0.0, 1.0], lambda fits, X, y: fits.criterion("aic", X, y)),
        ("l1_ratio", [1.0, 0.5], mj.false_discovery_rate),
    ],
)
def test_the_first_members_options_are_not_taken_for_all(name, values, call):
    with pytest.raises(ValueError, match=f"differ in '{name}'"):
        call(batch_of(name, values), X, Y)


def test_members_may_differ_in_what_a_refit_does_not_keep():
    for fits, given in (
        (batch_of("ridge", [0.0, 1.0]), {}),
        (batch_of("upper", [0.1, np.inf]), {"upper": 50.0}),
    ):
        columns = np.column_stack([X[:, np.asarray(fits[1].support)], np.ones(len(X))])
        found = mj.refit(fits, X, Y, **given)[1]
        close(found.predict(X), columns @ np.linalg.lstsq(columns, Y)[0])


@pytest.mark.slow
def test_under_jit_members_that_differ_are_flagged():
    refits = jax.jit(lambda fits: mj.refit(fits, X, Y))(batch_of("upper", [0.1, np.inf]))
    assert (refits.status == mj.Status.INVALID_INPUT).all()
    criterion = jax.jit(lambda fits: fits.criterion("aic", X, Y))
    assert np.isnan(criterion(batch_of("ridge", [0.5, 1.0]))).all()
    assert np.isfinite(criterion(batch_of("ridge", [1.0, 1.0]))).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": "mcp"},
        {"l1_ratio": 0.5},
        {"penalty_weights": np.arange(8.0)},
        {"groups": np.arange(8) // 4, "within": 0.5, "penalty_weights": [0, 1]},
    ],
)
def test_above_its_range_a_path_is_the_null_model(options):
    path = mj.fit_path(X, Y, n_lams=4, **options)
    found, expected = path.at([1e6, 2 * path.lam[0]]), mj.fit(X, Y, 1e6, **options)
    assert found.converged.all()
    for name in ("coef", "intercept", "objective", "deviance"):
        close(getattr(found[0], name), getattr(expected, name))
        close(getattr(found[1], name), getattr(expected, name))


def test_but_only_if_it_reaches_the_null_model():
    for path in (mj.fit_path(X, Y, n_lams=4)[1:], mj.fit_path(X, Y, n_lams=4, l1_ratio=0)):
        with pytest.raises(ValueError, match="path's range"):
            path.at(1e6)

"""Missing values that the model fills, against fits of an X that NumPy or scikit-learn has filled."""

import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from helpers import close, data
from jax.experimental.sparse import BCOO
from sklearn.impute import SimpleImputer

import mistjax as mj
from mistjax.sklearn import MISTRegressor, MISTSurvival

WHOLE, Y = data()
RANDOM = np.random.default_rng(0)
GAPS = (RANDOM.random(WHOLE.shape) < 0.2) & np.isin(np.arange(8), [0, 3])
X = np.where(GAPS, np.nan, WHOLE)
NEW = np.where(RANDOM.random((9, 8)) < 0.3, np.nan, WHOLE[:9])  # with gaps in other columns too
WEIGHTS = RANDOM.uniform(0.2, 3, len(X))
TIGHT = {"tol": 1e-11}


def by_hand(rows, rule, weights=WEIGHTS, train=X):
    means = np.ma.average(np.ma.masked_invalid(train), axis=0, weights=weights).data
    filled = np.where(np.isnan(rows), means, rows)
    if rule == "indicator":
        return np.insert(filled, [1, 4], np.isnan(rows[:, [0, 3]]), axis=1)
    return filled


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("rule", ["mean", "indicator"])
def test_a_gap_is_the_weighted_mean_in_the_fit_and_after_loading(rule, form, intercept):
    options = {"sample_weight": WEIGHTS, "fit_intercept": intercept, **TIGHT}
    path = mj.fit_path(form(X), Y, [0.3, 0.02], missing=rule, **options)
    expected = mj.fit_path(by_hand(X, rule), Y, [0.3, 0.02], **options)
    close(path.coef, expected.coef)
    mj.save(path, file := io.BytesIO())
    for model in (path, mj.load(file)):
        close(model.predict(form(NEW)), expected.predict(by_hand(NEW, rule)))
    assert np.isnan(X).sum() == GAPS.sum()


def test_the_default_raises_and_inf_is_never_filled():
    with pytest.raises(ValueError, match="missing='mean'"):
        mj.fit(X, Y, 0.1)
    with pytest.raises(ValueError, match="must be finite"):
        mj.fit(WHOLE, Y, 0.1).predict(NEW)
    with pytest.raises(ValueError, match="must be finite"):
        mj.fit(np.where(X > 2, np.inf, X), Y, 0.1, missing="mean")
    with pytest.raises(ValueError, match="Unknown missing 'median'"):
        mj.fit(X, Y, 0.1, missing="median")
    with pytest.raises(ValueError, match="indicators of gaps included"):
        mj.fit(X, Y, 0.1, missing="indicator", penalty_matrix=mj.differences(X.shape[1]))


def test_each_fold_is_filled_by_its_own_training_rows():
    folds = np.arange(len(X)) % 3
    cv = mj.cross_validate(X, Y, [0.1], missing="mean", folds=folds, keep=True, **TIGHT)
    imputer = SimpleImputer().fit(X[folds > 0])
    own = mj.fit(imputer.transform(X[folds > 0]), Y[folds > 0], 0.1, **TIGHT)
    close(cv.held_out[0, folds == 0], own.predict(imputer.transform(X[folds == 0])))


def test_a_column_with_one_value_or_none_says_nothing_but_where_it_is_missing():
    flags = np.column_stack([WHOLE, np.where(GAPS[:, 0], np.nan, 0.1), np.full(len(X), np.nan)])
    fit = mj.fit(flags, Y + 3 * GAPS[:, 0], 0.0, missing="indicator", sample_weight=WEIGHTS)
    assert fit.feature_names[8:] == ("x8", "x8=(missing)", "x9", "x9=(missing)")
    assert list(fit.support[8:]) == [False, True, False, False]


@pytest.mark.parametrize("library", [pd, pl])
def test_a_missing_level_is_a_level(library):
    def frame(age, site, sex):
        columns = {"age": age, "site": site, "sex": sex}
        if library is pd:
            return pd.DataFrame(columns).astype({"site": "category", "sex": "category"})
        return pl.DataFrame(columns).cast({"site": pl.Categorical, "sex": pl.Categorical})

    site, sex = ["a", "b", None] * 20, ["f"] * 15 + ["m"] * 45
    train = frame(X[:, 0], site, sex)
    fit = mj.fit(train, Y, 0.01, missing="indicator", penalty_weights={"age": 0})
    names = "age", "age=(missing)", "site=a", "site=b", "site=(missing)", "sex=m"
    assert fit.feature_names == names
    new = frame([None, 1.0], [None, "b"], [None, "f"])
    rows = np.array([[np.nanmean(X[:, 0]), 1, 0, 0, 1, 0.75], [1, 0, 0, 1, 0, 0]])
    close(fit.predict(new), rows @ fit.coef + fit.intercept)
    close(
        mj.fit(train, Y, 0.01, missing="indicator", penalty_weights=[0, 1, 1], init=fit).coef,
        fit.coef,
    )
    model = MISTRegressor(0.01, missing="indicator", penalty_weights={"age": 0}).fit(train, Y)
    close(model.predict(new), fit.predict(new))


def test_what_takes_a_finished_fit_fills_as_it_did():
    filled, rows = by_hand(X, "indicator"), {"sample_weight": WEIGHTS / WEIGHTS.mean()}
    fit = mj.fit(X, Y, 0.1, missing="indicator", **rows, **TIGHT)
    plain = mj.fit(filled, Y, 0.1, **rows, **TIGHT)
    close(mj.infer(fit, X, Y, **rows).se, mj.infer(plain, filled, Y, **rows).se)
    close(mj.residuals(fit, X, Y, **rows), mj.residuals(plain, filled, Y, **rows))
    refitted = mj.refit(plain, filled, Y, **rows).predict(by_hand(NEW, "indicator"))
    close(mj.refit(fit, X, Y, **rows).predict(NEW), refitted)
    y = mj.Surv(np.exp(Y), Y < 2)
    curves = MISTSurvival(missing="indicator").fit(X, y, WEIGHTS).predict_survival(NEW)
    expected = MISTSurvival().fit(filled, y, WEIGHTS).predict_survival(by_hand(NEW, "indicator"))
    close(curves.survival, expected.survival)


@pytest.mark.slow
@pytest.mark.parametrize("is_sparse", [False, True])
def test_under_jit_every_column_has_an_indicator(is_sparse, either_solver):
    form = BCOO.fromdense if is_sparse else np.asarray
    plain = mj.fit(X, Y, 0.05, missing="indicator", **TIGHT)
    fit = jax.jit(lambda X: mj.fit(X, Y, 0.05, missing="indicator", **TIGHT))(form(X))
    assert fit.coef.shape == (16,)
    for model in (fit, plain):
        close(jax.jit(mj.Fit.predict)(model, form(NEW)), plain.predict(NEW))


@pytest.mark.slow
def test_members_and_derivatives_follow_their_own_means(either_solver):
    random = np.random.default_rng(1)

    def fitted(X, weights):
        return mj.fit(X, Y, 0.05, missing="mean", sample_weight=weights, **TIGHT)

    def total(X, weights):
        return fitted(X, weights).predict(NEW).sum()

    batch = np.stack([WEIGHTS, WEIGHTS[::-1]])
    close(jax.vmap(fitted, (None, 0))(X, batch).predict(NEW)[1], fitted(X, batch[1]).predict(NEW))
    in_x, in_weights = jax.jit(jax.grad(total, (0, 1)))(X, WEIGHTS)
    assert (np.asarray(in_x)[GAPS] == 0).all()
    step, other = 1e-6 * random.normal(size=X.shape), 1e-6 * random.normal(size=len(X))
    change = (total(X + step, WEIGHTS + other) - total(X - step, WEIGHTS - other)) / 2
    close(((in_x * step).sum() + in_weights @ other) / change, 1, 1e-4)

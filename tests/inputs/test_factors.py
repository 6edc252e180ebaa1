"""Categorical columns, judged by `pandas.get_dummies`."""

import json

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from helpers import close, data

import mistjax as mj
from mistjax._inputs import tables

NUMBERS, _ = data()
RANDOM = np.random.default_rng(0)
STAGES = ["low", "mid", "high"]
FRAME = pd.DataFrame(
    {
        "stage": pd.Categorical(RANDOM.choice(STAGES, 60), STAGES),
        "age": NUMBERS[:, 0],
        "sex": pd.Categorical(RANDOM.choice(["f", "m"], 60)),
        "site": pd.Categorical(RANDOM.choice([1, 2, 3], 60)),
    }
)
NAMES = ("stage=low", "stage=mid", "stage=high", "age", "sex=m", "site=1", "site=2", "site=3")
DUMMIES = pd.get_dummies(FRAME, prefix_sep="=")[list(NAMES)].to_numpy(float)
Y = DUMMIES @ [-2, 0, 3, 1, 2, 0, 0.3, 0] + 0.3 * RANDOM.normal(size=60)
POLARS = pl.DataFrame({name: FRAME[name].tolist() for name in FRAME}).with_columns(
    pl.col("stage").cast(pl.Enum(["none", *STAGES])),
    pl.col("sex", "site").cast(pl.String).cast(pl.Categorical),
)
COLUMN_OF = np.array([0, 0, 0, 1, 2, 3, 3, 3])


def fit(X=FRAME, **options):
    return mj.fit(X, Y, 0.1, **options)


def with_levels(column, levels):
    return FRAME.assign(**{column: FRAME[column].cat.set_categories(levels)})


@pytest.mark.parametrize("frame", [FRAME, POLARS, with_levels("sex", ["f", "other", "m"])])
def test_factors_are_fitted_as_their_dummies(frame):
    result, expected = fit(frame), fit(DUMMIES)
    assert result.feature_names == NAMES
    close(result.coef, expected.coef, 1e-12)
    for rows in (FRAME, POLARS, DUMMIES):
        close(result.predict(rows), expected.predict(DUMMIES), 1e-12)


def test_predict_matches_levels_by_name():
    result, expected = fit(), fit(DUMMIES).predict(DUMMIES)
    reordered = with_levels("sex", ["m", "f"])[FRAME.columns[::-1]].assign(note="text")
    close(result.predict(reordered), expected, 1e-12)
    plain = FRAME.astype({"stage": str, "sex": object, "site": float})
    close(result.predict(plain), expected, 1e-12)
    close(result.predict(plain[:1].astype({"stage": "category"})), expected[:1], 1e-12)


def test_an_unseen_level_is_named_even_if_it_was_declared():
    result = fit(with_levels("stage", [*STAGES, "top"]))
    new = with_levels("stage", [*STAGES, "top"])
    new.loc[7, "stage"] = "top"
    with pytest.raises(ValueError, match="column 'stage' has the level 'top' at row 7"):
        result.predict(new)
    with pytest.raises(ValueError, match="'top', which init was not fitted on"):
        fit(new, init=result)


def test_codes_and_levels_are_never_taken_for_each_other():
    numbered = FRAME[["age"]].assign(sex=DUMMIES[:, 4] + 1)
    categorical = numbered.astype({"sex": "category"})
    with pytest.raises(ValueError, match=r"indicator 'sex=2\.0'"):
        fit(categorical).predict(categorical.to_numpy(float))
    for X in (numbered, numbered.to_numpy()):
        with pytest.raises(ValueError, match="column 'sex' is categorical"):
            fit(X).predict(categorical)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sex": pd.Categorical([*"fm" * 29, None, "m"])}, "missing.*row 58, column 'sex'"),
        ({"sex": pd.Categorical([*"fm" * 29, "", "m"])}, "missing.*row 58, column 'sex'"),
        ({"sex": pd.Categorical([*"fm" * 29, "m ", "m"])}, "'sex'.*only by spaces"),
        ({"sex=m": 1.0}, r"\['sex', 'sex=m'\] would each give"),
    ],
)
def test_untidy_factors_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(FRAME.assign(**changes))


@pytest.mark.parametrize("twin", ["Caf\u00e9", "cafe\u0301"])
def test_levels_that_look_alike_warn(twin):
    with pytest.warns(UserWarning, match="'site'.*only by case or Unicode form"):
        fit(FRAME.assign(site=pd.Categorical(["caf\u00e9", "bar", twin] * 20)))
    fit(FRAME.assign(site=pd.Categorical(["AA", "Aa", "aa"] * 20)))


def test_one_level_is_a_constant_and_intervals_go_by_their_text():
    frame = FRAME.assign(site=pd.Categorical(["a"] * 60), age=pd.cut(FRAME.age, [-99, 0, 99]))
    result = fit(frame)
    assert result.feature_names[3:] == ("age=(0, 99]", "sex=m", "site=a")
    assert result.coef[-1] == 0
    X = np.column_stack([DUMMIES[:, :3], FRAME.age > 0, DUMMIES[:, 4]])
    close(result.predict(frame), fit(X).predict(X))
    assert json.loads(json.dumps(result._encoding))[1][1] == ["(-99, 0]", "(0, 99]"]


def test_many_levels_make_a_sparse_matrix_and_an_identifier_warns(monkeypatch):
    monkeypatch.setattr(tables, "_MOST_DENSE_ENTRIES", 1000)
    frame = FRAME.assign(patient=pd.Categorical(range(60)))
    with pytest.warns(UserWarning, match="'patient' has 60 levels in 60 rows"):
        values = tables.encode_frame(frame).values
    assert scipy.sparse.issparse(values)
    close(values.toarray(), np.hstack([DUMMIES, np.eye(60)]), 0)


@pytest.mark.parametrize(
    "given",
    [
        {"stage": 0, "site": np.inf},
        pd.Series({"site": np.inf, "sex": 1, "age": 1, "stage": 0, "unused": 5}),
        [0, 1, 1, np.inf],
    ],
)
def test_an_option_for_a_column_reaches_all_its_levels(given):
    weights = np.array([0, 1, 1, np.inf])[COLUMN_OF]
    close(
        fit(penalty_weights=given).predict(FRAME),
        fit(DUMMIES, penalty_weights=weights).predict(DUMMIES),
    )


def test_a_level_can_have_an_option_of_its_own():
    result = fit(upper={"stage": 0.0, "stage=high": 0.5}, lower={"stage": -0.25})
    upper, lower = [0, 0, 0.5, *[np.inf] * 5], [*[-0.25] * 3, *[-np.inf] * 5]
    close(result.coef, fit(DUMMIES, upper=upper, lower=lower).coef, 1e-12)
    close([result.coef[0], result.coef[2]], [-0.25, 0.5])


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (FRAME, {"ridge": {"stag": 1}}, "ridge names 'stag'.*Did you mean 'stage'"),
        (FRAME, {"groups": "factor"}, "Did you mean 'factors'"),
        (FRAME, {"groups": "factors", "penalty_weights": {"sex=m": 0}}, "no such group"),
        (DUMMIES, {"groups": "factors"}, "X must be a frame"),
        (DUMMIES, {"lower": {"age": 0}}, "X must be a frame"),
    ],
)
def test_a_name_that_matches_nothing_is_refused(X, options, message):
    with pytest.raises(ValueError, match=message):
        fit(X, **options)


def test_a_factor_is_selected_as_one_group():
    expected = fit(DUMMIES, groups=COLUMN_OF, penalty_weights=[3**0.5, 1, 0, 9])
    assert expected.support.tolist() == [True] * 5 + [False] * 3
    for options in (
        {"groups": "factors", "penalty_weights": {"sex": 0, "site": 9}},
        {"groups": "factors", "penalty_weights": [3**0.5, 1, 0, 9]},
        {"groups": {"site": "z"}, "penalty_weights": {"sex": 0, "z": 9}},
        {"groups": pd.Series([*"abcd"], FRAME.columns)[::-1], "penalty_weights": {"c": 0, "d": 9}},
    ):
        close(fit(**options).coef, expected.coef, 1e-12)
    close(fit(groups={"sex": "age"}).coef, fit(DUMMIES, groups=[0, 0, 0, 1, 1, 2, 2, 2]).coef)


def test_a_start_predicts_the_same_however_the_frame_is_arranged():
    result = fit()
    rows = (FRAME.stage != "mid").to_numpy()  # which leaves two levels, and so one feature
    frame = with_levels("sex", ["m", "f"])[FRAME.columns[::-1]][rows]
    with pytest.warns(mj.ConvergenceWarning):
        started = mj.fit(frame, Y[rows], 0.1, init=result, max_iter=0)
    assert started.feature_names[3:] == ("sex=f", "age", "stage=high")
    close(started.predict(frame), result.predict(frame))
    with pytest.raises(ValueError, match=r"only one has \['age'\]"):
        fit(FRAME.drop(columns="age"), init=result)


def test_refit_reads_a_frame_as_the_fit_did():
    result = fit()
    frame = with_levels("sex", ["m", "f"])[FRAME.columns[::-1]]
    X = np.column_stack([np.ones(60), DUMMIES[:, np.asarray(result.support)]])
    close(mj.refit(result, frame, Y).predict(FRAME), X @ np.linalg.lstsq(X, Y)[0])


def test_curves_match_levels_by_name():
    y, frame = data("cox")[1], with_levels("sex", ["m", "f"])
    curves = [
        mj.baseline_hazard(mj.fit(X, y, 0.02, family="cox"), new, y).survival(new[:3]).survival
        for X, new in ((FRAME, frame), (DUMMIES, DUMMIES))
    ]
    close(*curves)


def test_a_fit_with_factors_passes_through_jit():
    result = fit()
    close(jax.jit(lambda fit: fit.predict(FRAME))(result), result.predict(DUMMIES))

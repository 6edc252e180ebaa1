"""Names and labels are the user's: any of them gives the model that plain integers give."""

import datetime
import decimal
import enum
import io
import warnings
import zoneinfo

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close

import mistjax as mj
from mistjax.sklearn import MISTClassifier, MISTClassifierCV

Text = enum.Enum("Text", {"LOW": "a", "MID": "b", "HIGH": "c"}, type=str)
Count = enum.IntEnum("Count", {"ONE": 1, "TWO": 2, "SEVEN": 7})
Plain = enum.Enum("Plain", {"Z": "z", "A": (1, 2), "M": 0.5})
Share = enum.Enum("Share", {"FEW": 0.1, "HALF": 0.5, "MOST": 0.9}, type=float)

# What the library looks for on an argument, what its tables call their columns, and other markup.
NAMES = (
    *("nse", "tocsr", "sparse", "dtype", "dtypes", "names", "columns", "index", "shape", "iloc"),
    *("values", "split", "mask", "majorizer", "_level_at", "_fingerprint", "feature", "coef"),
    *("lam", "coef_lam", "status", "intercept", "coef_intercept", "(intercept)", "kkt"),
    *("$x_1$", "_hidden", "^a.*$", "*", "a[b]", "a=b", "é", " ", "<b>"),
)


def objects(*labels):
    return np.fromiter(labels, object)


# Three of each kind, in the order of the classes.
LABELS = (
    *(np.array([2, 5, 9], kind) for kind in ("i1", "u2", "<i8", ">i2", ">i8", "f2", ">f4", ">f8")),
    *(np.array([-(2**40), 3, 2**40], kind) for kind in ("<i8", ">i8")),
    np.array([1, 2**63 + 1, 2**63 + 2], "u8"),
    np.array([1.1, 1.1 + 1e-12, 7.3]),
    *(np.array(["bug", "coef_feature", "feature"], kind) for kind in ("<U12", ">U12", "S", "O")),
    *(np.array(["2020", "2021", "2022"], kind) for kind in ("M8[ns]", "M8[D]", ">M8[s]")),
    np.array([0, 1, 2], "m8[ns]"),
    *(objects(*kind) for kind in (Text, Count, Plain)),
    objects((0, "a"), (0, "b"), (1, "a")),
    objects((Count.ONE, "a"), (Count.TWO,), (Count.TWO, "b")),
    objects(*(datetime.date(2020, month, 1) for month in (1, 2, 3))),
    objects(*pd.date_range("2020", periods=3, tz="UTC")),
    objects(*pd.interval_range(0, 3)),
    objects((Plain.A, 1), (Plain.M, 1), (Plain.Z, 1)),
    objects(*map(decimal.Decimal, ("1.5", "2", "2.25"))),
    objects(*Share),
)
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(90, 4))
CODES = np.digitize(X @ [2, -1, 0.6, 0.4] + RANDOM.normal(size=90), [-1, 1])


def reloaded(result):
    mj.save(result, file := io.BytesIO())
    return mj.load(file)


def assert_same_labels(found, expected):
    assert [(type(x), x) for x in found.tolist()] == [(type(x), x) for x in expected.tolist()]
    if expected.dtype != object:
        assert (found.dtype.kind, found.dtype.isnative) == (
            expected.dtype.kind,
            expected.dtype.isnative,
        )


@pytest.mark.parametrize("seed", range(2 * len(LABELS)))
def test_any_names_and_labels_give_the_model_of_plain_integers(seed):
    random, labels = np.random.default_rng(seed), LABELS[seed // 2]
    family, codes = ("multinomial", CODES) if seed % 2 else ("binomial", np.minimum(CODES, 1))
    names, backend = (
        random.choice(NAMES, 4, replace=False).tolist(),
        random.choice(["pandas", "polars"]),
    )
    frame = {"pandas": pd, "polars": pl}[backend].DataFrame(dict(zip(names, X.T, strict=True)))
    y = labels[codes]
    if labels.dtype == object:
        y = [y, y.tolist(), pd.Series(y, dtype=object)][random.integers(3)]

    plain = mj.fit_path(X, codes, [0.1, 0.002], family=family)
    path = mj.fit_path(frame, y, [0.1, 0.002], family=family)
    for found in (path, reloaded(path)):
        close(found.coef, plain.coef, 1e-9)
        assert found.feature_names == tuple(names)
        assert list(found.classes) == list(labels[: codes.max() + 1])
        expected = labels[plain[1].predict(X, kind="class")]
        assert_same_labels(found[1].predict(frame, kind="class"), expected)
        for one, other, n_words in ((found, plain, 7), (found[1], plain[1], 1)):
            table, other_table = one.to_frame(backend).to_numpy(), other.to_frame().to_numpy()
            close(table[:, n_words:].astype(float), other_table[:, n_words:].astype(float), 1e-9)
        assert list(table[:4, 0]) == [x.replace("(", "coef_(") for x in names]
    close(mj.assess(path[1], frame, y).deviance, mj.assess(plain[1], X, codes).deviance)


def test_no_name_of_a_column_or_a_row_changes_the_precision(float32):
    values = np.random.default_rng(1).normal(size=(len(NAMES), len(NAMES)))
    frame = pd.DataFrame(values, columns=NAMES, index=NAMES)
    y, weights = frame.sum(axis=1), pd.Series(1.0, NAMES)
    named = mj.fit(frame, y, 0.5, penalty_weights=weights, sample_weight=weights, tol=1e-10)
    close(named.coef, mj.fit(values, y.to_numpy(), 0.5, tol=1e-10).coef, 0)
    mixed = frame.astype({"nse": "Float64"})
    close(named.predict(mixed[list(NAMES[::-1])]), named.predict(values), 0)


@pytest.mark.parametrize(
    "labels", [objects(*Plain), LABELS[16], objects((0, "a"), (0, "b"), (1, "a"))]
)
@pytest.mark.slow
def test_estimators_folds_groups_and_strata_take_such_labels(labels):
    y = labels[CODES]
    plain = MISTClassifier(class_weight={1: 3}).fit(X, CODES)
    model = MISTClassifier(class_weight={labels[1]: 3}).fit(X, y)
    assert_same_labels(model.predict(X), labels[plain.predict(X)])
    assert model.score(X, y) == plain.score(X, CODES)
    options = {"cv": 2, "n_lams": 3, "lam_min_ratio": 0.1, "scoring": None}
    close(
        MISTClassifierCV(**options).fit(X, y).coef_, MISTClassifierCV(**options).fit(X, CODES).coef_
    )

    by_label, by_code = (
        mj.cross_validate(X, X[:, 0], [0.1], folds=kind[CODES], groups=list(kind[[0, 0, 1, 2]]))
        for kind in (labels, np.arange(3))
    )
    close(by_label.mean, by_code.mean, 0)
    curves = []
    for kind in (labels, np.arange(3)):
        surv = mj.Surv(np.exp(X[:, 0] + X[::-1, 1]), np.ones(90), strata=list(kind[CODES]))
        baseline = reloaded(mj.baseline_hazard(mj.fit(X, surv, 0.1, family="cox"), X, surv))
        curves.append(baseline.survival(X[:2], strata=kind[1]).survival)
    close(*curves, 0)


def test_labels_that_are_only_partly_ordered_stay_whole():
    labels = objects(*map(frozenset, "abc"))
    assert mj.fit(X, labels[CODES], 0.1, family="multinomial").classes == tuple(labels)


def test_polars_times_keep_their_zone():
    zone = zoneinfo.ZoneInfo("UTC")
    labels = objects(*(datetime.datetime(2020, 1, day, tzinfo=zone) for day in (1, 2, 3)))
    expected = labels[mj.fit(X, CODES, 0.1, family="multinomial").predict(X, kind="class")]
    for y in (column := pl.Series(labels[CODES].tolist()), column.to_frame()):
        found = mj.fit(X, y, 0.1, family="multinomial").predict(X, kind="class")
        assert_same_labels(found, expected)


def test_a_level_is_found_by_its_enum():
    frame = pd.DataFrame({"a": pd.Categorical(np.array(list("abc"))[CODES])})
    fit, members = mj.fit(frame, CODES, 0.01), pd.Series(objects(*Text)[CODES], dtype=object)
    close(fit.predict(pd.DataFrame({"a": members})), fit.predict(frame), 0)


def test_jit_tells_an_enum_from_its_value():
    through_jit = jax.jit(lambda fit: fit)
    for labels in (objects("a", "b"), objects(Text.LOW, Text.MID)):
        fit = through_jit(mj.fit(X, labels[np.minimum(CODES, 1)], 0.1, family="binomial"))
        assert type(fit.classes[0]) is type(labels[0])


def test_an_enum_that_is_not_defined_loads_as_its_values(monkeypatch):
    mj.save(mj.fit(X, objects(*Text)[CODES], 0.1, family="multinomial"), file := io.BytesIO())
    monkeypatch.setattr(Text, "__module__", "elsewhere")
    with pytest.warns(UserWarning, match="Text.HIGH is not defined"):
        assert_same_labels(objects(*mj.load(file).classes), objects("a", "b", "c"))


def test_numbers_of_either_byte_order():
    time = np.exp(X[:, 0] + X[::-1, 1])
    for family, make in (("gaussian", lambda t: t), ("cox", lambda t: mj.Surv(t, t > 0.2))):
        swapped = X.astype(">f8"), make(time.astype(">f8"))
        expected = mj.fit(X, make(time), 0.1, family=family).coef
        close(mj.fit(*swapped, 0.1, family=family).coef, expected, 0)
        close(mj.fit(pd.DataFrame(swapped[0]), swapped[1], 0.1, family=family).coef, expected, 1e-9)


def hidden(values):
    return np.ma.array(values, mask=np.arange(len(values)) == 2)


@pytest.mark.parametrize(
    "call",
    [
        lambda: mj.fit(X, hidden(CODES > 0), 0.1, family="binomial"),
        lambda: mj.fit(X, hidden(CODES.astype(str)), 0.1, family="multinomial"),
        lambda: mj.fit(X, list(hidden(CODES)), 0.1, family="multinomial"),
        lambda: mj.fit(X, list(np.ma.column_stack([hidden(CODES), CODES])), 0.1, family="binomial"),
        lambda: mj.fit(X, ["a", "b", np.nan] * 30, 0.1, family="multinomial"),
        lambda: mj.fit(
            X, np.array(["2020", "2021", "NaT"] * 30, "M8[Y]"), 0.1, family="multinomial"
        ),
        lambda: mj.fit(X, mj.Surv(hidden(X[:, 0] ** 2), CODES > 0), 0.1, family="cox"),
        lambda: mj.fit(X, mj.Surv(X[:, 0] ** 2, hidden(CODES > 0)), 0.1, family="cox"),
        lambda: mj.fit(
            X, mj.Surv(X[:, 0] ** 2, CODES > 0, strata=hidden(CODES)), 0.1, family="cox"
        ),
        lambda: mj.fit(X, CODES, 0.1, groups=hidden([0, 0, 1, 1])),
        lambda: mj.cross_validate(X, CODES, folds=hidden(CODES)),
        lambda: mj.cross_validate(X, CODES, folds=2, fold_groups=hidden(CODES)),
        lambda: MISTClassifier().fit(X, hidden(CODES.astype(str))),
    ],
)
def test_masked_and_missing_labels_are_refused(call):
    with pytest.raises(ValueError, match=r"(row|position) 2"):
        call()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({1: X[:, 0], "1": X[:, 1]}, "same name, '1'"),
        ({"a": pd.Categorical(objects(1, "1")[CODES % 2])}, "levels that are written '1'"),
        ({"a": pd.Categorical(CODES), "a=1": pd.Categorical(CODES)}, "'a=1' would name both"),
    ],
)
def test_names_that_collide_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        mj.fit(pd.DataFrame(columns), CODES, 0.1)


@pytest.mark.slow
def test_inference_tells_the_intercept_from_a_column_of_its_name():
    frame = pd.DataFrame(X, columns=["(intercept)", *"abc"])
    result = mj.infer(mj.fit(frame, CODES, 0.0), frame, CODES, intercept=True)
    found = result.to_frame().set_index("feature").estimate[["coef_(intercept)", "(intercept)"]]
    close(found.to_numpy(), np.linalg.lstsq(np.column_stack([X, np.ones(90)]), CODES)[0][[0, -1]])


def test_a_series_is_matched_to_names_that_are_not_text():
    frame, weights = (
        pd.DataFrame(X, columns=[30, 10, 40, 20]),
        pd.Series([0.0, 1, 2, 9], [10, 20, 30, 40]),
    )
    expected = mj.fit(X, CODES, 0.1, penalty_weights=[2, 0, 9, 1])
    close(mj.fit(frame, CODES, 0.1, penalty_weights=weights).coef, expected.coef, 1e-9)


ALIKE = ["north north.", "'f' f", "yes? Yes", "12 12.", "east east-", "_low low", "“a” a"]
DISTINCT = [
    "A A-",
    "Baa Baa-",
    "ER+ ER-",
    "-1 1",
    ".5 5",
    "5% 5",
    "C C#",
    "<5 >5",
    "? .",
    "(0,1] [0,1)",
]


@pytest.mark.parametrize("pair", ALIKE + DISTINCT)
def test_stray_punctuation_is_told_from_signs(pair):
    frame = pd.DataFrame({"a": pd.Categorical(np.array(pair.split())[CODES % 2])})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mj.fit(frame, CODES, 0.1)
    assert ["punctuation" in str(x.message) for x in caught] == [True] * (pair in ALIKE)

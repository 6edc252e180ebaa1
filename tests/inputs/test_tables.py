"""Frames, labels and summaries."""

import io
import pickle
import re

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close, data

import mistjax as mj
from mistjax._inputs.tables import encode_frame

X, Y = data("binomial")
X = (3 * X).round()
X[:, 7] = X[:, 7] > 0
NAMES = ["age", "<b>dose</b>", "lam", *"defgh"]
FRAME = pd.DataFrame(X, columns=NAMES)


def fit(X=X, y=Y, **options):
    return mj.fit(X, y, 0.02, family="binomial", **options)


@pytest.mark.parametrize("labels", [(-1, 1), (1, 2), (False, True), ("no", "yes")])
def test_two_classes_in_any_coding(labels):
    y = np.array(labels)[Y.astype(int)]
    for result in (fit(y=y), fit(y=pd.Series(y, dtype="category")), fit(y=pl.Series(y))):
        close(result.coef, fit().coef, 1e-12)
        assert (
            result.predict(X, kind="class")
            == np.array(labels)[(fit().predict(X) > 0.5).astype(int)]
        ).all()


def test_traced_labels_are_coded_alike():
    traced = jax.jit(lambda y: fit(y=y))
    for y in (Y, 2 * Y - 1, Y + 1):
        close(traced(y).coef, fit().coef, 1e-9)
    assert traced(np.arange(60.0) % 3).status == mj.Status.INVALID_INPUT


def test_proportions_with_trials_as_weights():
    trials, random = np.full(20, 3), np.random.default_rng(0)
    successes = random.binomial(3, 0.2 + 0.6 * Y[:20])
    outcomes = (np.arange(3) < successes[:, None]).ravel()
    padded = fit(
        X, np.pad(successes / 3, (0, 40)), sample_weight=np.pad(trials, (0, 40)), tol=1e-10
    )
    close(padded.coef, fit(np.repeat(X[:20], 3, axis=0), outcomes, tol=1e-10).coef)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype({"age": "Int64", "d": "Float64", "h": "boolean"}),
        pl.DataFrame(X, NAMES).cast({"h": pl.Boolean}),
    ],
)
def test_frames_keep_their_names_and_are_matched_by_them(frame):
    result = fit(frame)
    close(result.coef, fit().coef, 1e-12)
    assert result.feature_names == tuple(NAMES)
    close(result.predict(frame[NAMES[::-1]]), result.predict(X), 1e-12)
    with pytest.raises(ValueError, match=r"lacks 1 .*'age'"):
        result.predict(frame[NAMES[1:]])


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("cell", ["", '"1,5"', "n/a?", "  ", " 4", "4 "])
def test_a_csv_gives_the_clean_result_or_names_the_column(read, cell):
    clean = FRAME.assign(d=np.where(np.arange(60) == 5, 4, X[:, 3]))
    text = FRAME.assign(d=np.where(np.arange(60) == 5, 777, X[:, 3]).astype(int)).to_csv(
        index=False
    )
    frame = read(io.StringIO(text.replace("777", cell)))
    try:
        coef = fit(frame).coef
    except ValueError as error:
        assert "column 'd'" in str(error)  # noqa: PT017
    else:
        assert cell.strip() == "4"
        close(coef, fit(clean).coef, 1e-12)


def test_a_text_column_is_named_with_a_remedy():
    with pytest.raises(ValueError, match=r"column 'e'.*astype\('category'\).*get_dummies"):
        fit(FRAME.assign(e=["u", "v"] * 30))


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, lambda c: np.array([*c.values()]).T])
@pytest.mark.parametrize(
    ("usual", "odd"), [("1.5", "n.d."), ("2", "1,5"), ("<0.1", "?"), ("2", " 4")]
)
def test_a_column_of_numbers_is_refused_with_the_cell_that_is_not_one(make, usual, odd):
    cells = [usual] * 41 + [odd] + [usual] * 18
    with pytest.raises(ValueError, match=f"'{re.escape(odd)}' at row 41") as error:
        fit(make({"dose": cells}))
    assert "dummies" not in str(error.value)


def test_numbers_in_a_column_of_objects_are_numbers():
    close(fit(FRAME.astype(object)).coef, fit().coef, 1e-12)


def test_sparse_columns_are_read_and_stay_sparse():
    fills = {"age": 0.0, "d": 1.0, "e": np.nan}
    dtypes = {name: pd.SparseDtype(float, fill) for name, fill in fills.items()}
    frame = FRAME.astype(dtypes | {"h": pd.SparseDtype(bool)})
    assert encode_frame(frame).values.nnz == np.count_nonzero(X)
    result = fit(frame)
    close(result.coef, fit().coef)
    close(result.predict(frame[NAMES[::-1]]), result.predict(X), 1e-12)
    holes = FRAME.assign(e=FRAME.e.mask(FRAME.e == 0)).astype(dtypes)
    with pytest.raises(ValueError, match=r"'e' is filled with NaN.*fillna\(0\)"):
        fit(holes)
    close(result.predict(holes.fillna(0)), result.predict(X), 1e-12)


@pytest.mark.parametrize(
    ("label", "message"), [("yes ", "only by spaces"), (None, "missing label.*position 0")]
)
def test_untidy_labels_are_not_new_classes(label, message):
    with pytest.raises(ValueError, match=message):
        mj.fit(X, pd.Series([label, *["no", "yes", "maybe"] * 20][:60]), 0.1, family="multinomial")


def test_a_series_of_options_is_matched_by_name():
    upper = pd.Series([0.01, *[np.inf] * 7], NAMES)
    assert fit(FRAME, upper=upper[::-1]).coef[0] == 0.01
    with pytest.raises(ValueError, match="upper is matched by its index, which lacks"):
        fit(FRAME, upper=upper[1:])


def test_a_keyword_from_elsewhere_gets_a_hint():
    with pytest.raises(TypeError, match=r"'nfolds'\. Did you mean 'folds'"):
        mj.cross_validate(X, Y, nfolds=5)


def test_a_survival_frame_is_read_by_its_names():
    X, y = data("cox")
    frame = pd.DataFrame({"status": y.event + 1, "days": y.time})
    close(mj.fit(X, frame, 0.1, family="cox").coef, mj.fit(X, y, 0.1, family="cox").coef, 1e-12)


def test_summaries_and_frames():
    path = mj.fit_path(FRAME, Y, [0.02, 0.1, 0.05], family="binomial")
    assert "3 converged" in repr(path)
    assert "<b>dose</b>" in repr(path[0])
    assert "&lt;b&gt;dose" in path[0]._repr_html_()
    assert "<b>dose" not in path[0]._repr_html_()
    close(path[0].to_frame().set_index("feature").loc[NAMES, "coef"], path.coef[0], 0)
    table = path.to_frame("polars")
    close(
        np.array([table["lam"], table["coef_lam"], table["age"]]),
        [path.lam, path.coef[:, 2], path.coef[:, 0]],
        0,
    )
    assert [float(one.lam) for one in path] == [0.02, 0.1, 0.05]


def test_results_are_immutable_and_pickle():
    result = fit(FRAME, np.where(Y, "yes", "no"))
    with pytest.raises(AttributeError):
        result.coef = None
    before = pickle.loads(pickle.dumps(result))
    expected = result.predict(FRAME)
    for copy in (before, pickle.loads(pickle.dumps(result))):
        close(copy.predict(FRAME), expected, 0)
        assert copy.classes == ("no", "yes")


def test_slips_of_a_newcomer_are_named():
    X, y = data()
    frame, series = pd.DataFrame(X).add_prefix("x"), pd.Series(y)
    fit = mj.fit(frame, series, 0.1, l1_ratio=0.5)
    assert "l1_ratio=0.5" in str(fit)
    with pytest.warns(UserWarning, match="different orders"):
        mj.fit(frame, series[::-1], 0.1)
    with pytest.warns(UserWarning, match="different orders"):
        mj.assess(fit, frame, series[::-1])
    with pytest.raises(ValueError, match="multigaussian"):
        mj.fit(X, X[:, :3], 0.1)
    with pytest.raises(ValueError, match="Did you mean 'binomial'"):
        mj.fit(X, y > 0, 0.1, family="logistic")
    with pytest.raises(TypeError, match="best_1se"):
        mj.cross_validate(X, y, [0.1], folds=2).predict(X, s="lambda.1se")

"""What reads X in blocks, with blocks so small that there are many, against NumPy on the whole."""

import numpy as np
import pytest
from helpers import close

import mistjax as mj

pytestmark = pytest.mark.filterwarnings("ignore:The chosen lam")
LAYOUTS = {
    "by row": np.ascontiguousarray,
    "by column": np.asfortranarray,
    "strided": lambda X: X.repeat(2, axis=1)[:, ::2],
    "reversed": lambda X: np.asfortranarray(X[::-1, ::-1])[::-1, ::-1],
}
each_layout = pytest.mark.parametrize("laid_out", LAYOUTS.values(), ids=LAYOUTS)


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr("mistjax._designs.blocks._ENTRIES", 12)
    monkeypatch.setattr("mistjax._designs.blocks._RUN", 4)
    monkeypatch.setattr("mistjax._selection.screening._SUMMED_COLUMNS", 9)
    monkeypatch.setattr("mistjax._selection.screening._PANEL_COLUMNS", 9)
    monkeypatch.setattr("mistjax._selection.screening._CHUNK_ENTRIES", 4 * 128)


def data():
    random = np.random.default_rng(1)
    X = random.integers(0, 3, (90, 41), np.int8)
    return X, X[:, 5:40:5] @ np.ones(7) + random.normal(size=90), random.integers(0, 4, 90)


@each_layout
@pytest.mark.parametrize("least_lam", [0.35, 0.01])  # a few of the columns, and most
def test_predictions(laid_out, least_lam):
    (X, y, _), lams, folds = data(), [0.6, least_lam], np.arange(90) % 3
    cv = mj.cross_validate(laid_out(X), y, lams, folds=folds, keep=True, tol=1e-10)
    coef, intercept = np.asarray(cv.path.coef), np.asarray(cv.path.intercept)
    assert 4 < coef.any(axis=0).sum() < 20 or least_lam < 0.1
    close(cv.path.predict(laid_out(X)), coef @ X.T + intercept[:, None], 1e-12)
    path = mj.fit_path(X[folds != 1], y[folds != 1], lams, tol=1e-10)
    expected = np.asarray(path.coef) @ X[1::3].T + np.asarray(path.intercept)[:, None]
    close(np.asarray(cv.held_out)[:, 1::3], expected)


@each_layout
@pytest.mark.parametrize("family", ["gaussian", mj.Huber(1e6)], ids=["projected", "fitted"])
def test_marginal_gains(laid_out, family):
    X, y, weights = data()
    X[weights > 0, 2], offset = 1, np.linspace(0, 1, 90)
    screening = mj.sis(
        laid_out(X), y, family=family, max_features=6, sample_weight=weights, offset=offset
    )
    X, y = X.repeat(weights, axis=0), (y - offset).repeat(weights)
    r = [0 if j == 2 else np.corrcoef(X[:, j], y)[0, 1] for j in range(41)]
    close(screening.marginal_gain, len(y) * y.var() * np.square(r))


@each_layout
def test_the_first_value_that_is_not_finite_is_named(laid_out):
    X, y, _ = data()
    fit, X = mj.fit(X, y, 0.3), X.astype(float)
    X[61, 2], X[60, 30], X[60, 33] = np.nan, -np.inf, np.nan
    for call in (lambda X: mj.fit(X, y, 0.3), lambda X: mj.sis(X, y), fit.predict):
        with pytest.raises(ValueError, match="row 60, column 30"):
            call(laid_out(X))


def test_a_large_x_must_be_finite_where_the_model_reads_it(monkeypatch):
    X, y, _ = data()
    path, X = mj.fit_path(X, y, [5.0, 0.4]), X.astype(float)
    expected, is_used = path.predict(X), np.asarray(path.support[1])
    X[7, np.argmin(is_used)] = np.nan
    with pytest.raises(ValueError, match="X must be finite"):
        path.predict(X)
    monkeypatch.setattr("mistjax._results.fit._MOST_ENTRIES_SEARCHED", X.size - 1)
    close(path.predict(X), expected, 0)
    X[3, np.argmax(is_used)] = np.inf
    for call in (path.predict, lambda X: mj.assess(path, X, y)):
        with pytest.raises(ValueError, match=f"row 3, column {np.argmax(is_used)}"):
            call(X)

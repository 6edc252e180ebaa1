"""Few shapes: what compiles, and that padding never shows."""

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import close, count_compilations, data

import mistjax as mj
from mistjax._inputs.read import read_regression
from mistjax._jax import programs
from mistjax._running import loading


@pytest.mark.filterwarnings("ignore:With ridge, the number of nonzero")
@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_like_calls_compile_nothing_new(family):
    X, y = data(family)

    def analyse(X, y, **options):
        cv = mj.cross_validate(X, y, family=family, folds=3, **options)
        (
            cv.predict(X[:7]),
            cv.path.predict(X),
            cv.path.select().n_nonzero,
            cv.lam_1se,
            repr(cv),
            repr(cv.best),
        )

    analyse(X, y)
    random = np.random.default_rng(0)
    with count_compilations() as events:
        analyse(X[:-1], y[:-1], n_lams=7)
        analyse(X[:, :-1], y, lams=np.geomspace(0.3, 0.01, 150))
        analyse(
            X, y, sample_weight=random.uniform(1, 2, 60), offset=random.normal(size=60), n_lams=9
        )
        # A free feature of a GLM may call for the runaway check, which compiles when first needed.
        weights = np.arange(8) + (family != "gaussian")
        analyse(X, y, penalty_weights=weights, ridge=0.5, max_features=5, tol=1e-4)
    assert not events


def test_cross_validation_reuses_the_paths_solver():
    X, y = data("poisson")
    mj.fit_path(X, y, family="poisson")
    with count_compilations() as events:
        mj.cross_validate(X, y, family="poisson")
    assert len(events) <= 1  # the score


def test_a_function_of_each_row_alone_is_padded_too():
    X, y = data()

    def fit(n):
        return mj.fit(X[:n], y[:n], 0.1, family=lambda eta, y: (y - eta) ** 2 / 2).coef

    fit(60)
    with count_compilations() as events:
        shorter = fit(57)
    assert not events
    close(shorter, mj.fit(X[:57], y[:57], 0.1).coef)


def test_a_function_of_all_rows_sees_no_padding():
    X, y = data()
    fit = mj.fit(X, y, 0.1 / 60, family=lambda eta, y: (y - eta) ** 2 / 2 / len(y))
    close(fit.coef, mj.fit(X, y, 0.1).coef)


@pytest.mark.parametrize(
    ("family", "form", "options"),
    [
        ("gaussian", np.asarray, {"groups": np.arange(8) // 3, "lower": 0.0}),
        ("cox", np.asarray, {"offset": np.linspace(0, 1, 60)}),
        ("poisson", scipy.sparse.csr_array, {"fit_intercept": False}),
        ("multinomial", np.asarray, {"standardize": False}),
    ],
)
def test_a_padded_path_is_the_unpadded_one(family, form, options, monkeypatch):
    X, y = data(family)

    def solve():
        return mj.fit_path(form(X), y, family=family, n_lams=9, tol=1e-11, **options)

    padded = solve()
    monkeypatch.setattr(loading, "padded_rows", lambda regression: regression.n_rows)
    bare = solve()
    assert padded.coef.shape[:2] == padded.runaway.shape == (9, 8)
    for field in ("lam", "coef", "intercept", "objective", "deviance", "null_deviance", "n_obs"):
        close(getattr(padded, field), getattr(bare, field), 1e-7)
    close(padded.criterion("ebic"), bare.criterion("ebic"), 1e-7)


def test_five_hundred_sizes_are_few_and_never_much_larger():
    sizes = np.geomspace(80, 100_000, 500).astype(int)
    regressions = (read_regression(np.zeros((n, 1)), np.arange(n)) for n in sizes)
    rows = np.array([loading.padded_rows(regression) for regression in regressions])
    assert (rows >= sizes).all()
    assert len(np.unique(rows)) < 50
    assert (rows / sizes).max() < 2
    assert (rows / sizes)[sizes > 4096].max() < 1.3


def test_loading_leaves_x_alone():
    X, y = data()
    loaded = loading.load(read_regression(X, y))
    assert np.shares_memory(loaded.X, X)
    assert len(loaded.response) == loaded.n_padded > len(y)


def test_compiled_code_in_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 3)
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    double = programs.compiled(lambda x: 2 * x)
    for size in range(1, 7):
        close(double(np.ones(size)), 2)
    assert len(programs._programs) == 3


def test_a_long_paths_settings_take_no_memory_and_pass_through_jit():
    X, y = data(p=120)
    path = mj.fit_path(X, y)
    assert path._settings.per_feature.strides[0] == 0
    close(jax.jit(lambda i: path[i].coef)(40), path.coef[40], 0)

"""What can be done with a fit that has a penalty matrix or SLOPE, and what is refused."""

import functools
import io
import pickle
from pathlib import Path

import convex
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
from helpers import close, data, r_answers, slow_but

import mistjax as mj
import mistjax.optax
import mistjax.plot
import mistjax.sklearn

N, P = 60, 12
X, Y = data(n=N, p=P)
# Second differences of the first half, a grid on the second, and a sum.
D = scipy.linalg.block_diag(mj.differences(6, 2).toarray(), mj.differences((2, 3)).toarray())
D = np.r_[D, np.ones((1, P)), np.zeros((12, P))]
KINDS = {
    "a penalty_matrix": {"penalty_matrix": D, "lower": -np.inf},
    "SLOPE": {"penalty": mj.SLOPE()},
}


@functools.cache
def path_with(kind, **options):
    return mj.fit_path(X, Y, n_lams=4, lam_min_ratio=0.01, **KINDS[kind] | options)


def loaded(result):
    mj.save(result, file := io.BytesIO())
    return mj.load(file)


def bic(path, degrees):
    return N * np.log(np.asarray(path.deviance) / N) + np.log(N) * np.asarray(degrees)


def free_directions(fit, D=D):
    return scipy.linalg.null_space(D[np.asarray(fit.penalty_rows) == 0])


@pytest.mark.parametrize("kind", KINDS)
def test_it_saves_pickles_predicts_and_plots(kind):
    path = path_with(kind)
    for copy in (loaded(path), pickle.loads(pickle.dumps(path))):
        jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), copy, path)
        close(copy.criterion(), path.criterion())
    close(loaded(path[2]).predict(X), X @ np.asarray(path.coef[2]) + np.asarray(path.intercept[2]))
    close(mj.assess(path, X, Y).deviance, path.deviance / N)
    assert len(mj.plot.path(path).lines) >= 8
    plt.close("all")


def test_files_of_version_3_hold_their_solutions():
    folder, given = Path(__file__).parents[1] / "data/saved_v3", r_answers()
    X, y = np.array(given["X"]), np.array(given["y"]["gaussian"])
    path, chain = mj.load(folder / "fused_path.mistjax"), mj.differences(8).toarray()
    close(path.coef[-1], convex.solve(X, y, path.lam[-1], chain, upper=0.5)[0], 1e-5)
    n_levels = 1 + ((path.penalty_rows != 0) & (path.penalty_rows != 0.5)).sum(axis=1)
    close(
        path.criterion("bic") - path.criterion("aic"), np.asarray(n_levels) * (np.log(len(y)) - 2)
    )
    fit = mj.load(folder / "slope.mistjax")
    assert "SLOPE" in repr(fit)
    close(fit.deviance, ((y - np.asarray(fit.predict(X))) ** 2).sum())


def test_it_prints_its_rows():
    path = path_with("a penalty_matrix")
    assert "penalty rows" in repr(path).splitlines()[1]
    assert f"{np.count_nonzero(path.penalty_rows[2])} of 24 penalty rows" in repr(path[2])


def test_rows_are_interpolated_with_the_coefficients_and_the_null_model_goes_on():
    path = path_with("a penalty_matrix")
    between = path.at(path.lam[1:3].mean())
    close(between.penalty_rows, D @ np.asarray(between.coef), 1e-12)
    close(path.at(10 * path.lam[0]).coef, path.coef[0])
    with pytest.raises(ValueError, match="range"):
        path[1:].at(10 * path.lam[0])


def test_criteria_count_the_dimension_that_the_zeros_leave_free():
    path = path_with("a penalty_matrix")
    dimensions = [free_directions(fit).shape[1] for fit in path]
    assert dimensions[0] == 2 < dimensions[-1]
    close(path.criterion("bic"), bic(path, dimensions))
    close(jax.jit(lambda path: path.criterion("bic"))(path), bic(path, dimensions))


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
def test_with_ridge_they_take_the_trace_of_the_hat_matrix(l1_ratio):
    path, traces = path_with("a penalty_matrix", l1_ratio=l1_ratio), []
    for fit in path:
        basis = free_directions(fit)
        columns, rows = (X - X.mean(axis=0)) @ basis, D @ basis
        gram = columns.T @ columns / N
        traces += [
            np.trace(np.linalg.solve(gram + float(fit.lam) * (1 - l1_ratio) * rows.T @ rows, gram))
        ]
    close(path.criterion("bic", X, Y), bic(path, traces))
    if l1_ratio == 0:
        close(jax.jit(lambda path: path.criterion("bic", X, Y))(path), bic(path, traces))
        with pytest.raises(ValueError, match="hat matrix"):
            path.select()


@pytest.mark.slow
def test_a_traced_matrix_must_be_given_again():
    path = jax.jit(lambda D: mj.fit_path(X, Y, n_lams=4, lam_min_ratio=0.01, penalty_matrix=D))(D)
    with pytest.raises(ValueError, match="again as penalty_matrix"):
        loaded(path).criterion()
    close(path.criterion(penalty_matrix=D), path_with("a penalty_matrix").criterion(), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_exported(kind):
    exported = jax.export.export(jax.jit(lambda y: mj.fit(X, y, 0.2, **KINDS[kind])))(Y)
    found, expected = (
        jax.export.deserialize(exported.serialize()).call(Y),
        mj.fit(X, Y, 0.2, **KINDS[kind]),
    )
    close(found.coef, expected.coef)
    close(found.criterion(), expected.criterion())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_cross_validation_scores_the_fits_of_each_fold(kind):
    lams, folds = path_with(kind).lam, np.arange(N) % 2
    cv = loaded(mj.cross_validate(X, Y, lams, folds=folds, score="mse", **KINDS[kind]))
    for fold in (0, 1):
        path = mj.fit_path(X, Y, lams, sample_weight=1.0 * (folds != fold), **KINDS[kind])
        close(
            cv.fold_scores[fold],
            ((np.asarray(path.predict(X)) - Y)[:, folds == fold] ** 2).mean(axis=1),
        )
    close(cv.path.coef, path_with(kind).coef, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "search"),
    [("SLOPE", {"q": [0.05, 0.5]}), ("a penalty_matrix", {"l1_ratio": [0.5, 1]})],
)
def test_estimators_search_and_fit_them(kind, search):
    model = mistjax.sklearn.MISTRegressorCV(n_lams=4, cv=2, search=search, **KINDS[kind]).fit(X, Y)
    ((name, value),) = model.cv_result_.chosen.items()
    chosen = {"penalty": mj.SLOPE(value)} if name == "q" else {name: value}
    expected = mj.fit(X, Y, model.lam_, **KINDS[kind] | chosen).coef
    close(model.coef_, expected)
    close(
        mistjax.sklearn.MISTRegressor(model.lam_, **KINDS[kind] | chosen).fit(X, Y).coef_, expected
    )


OF_FIT = "refit", "infer", "false_discovery_rate"
OF_DATA = {
    "stability_selection": lambda **options: mj.stability_selection(X, Y, **options),
    "adaptive_lasso": lambda **options: mj.adaptive_lasso(X, Y, **options),
    "one-step": lambda **options: mj.one_step(X, Y, 0.1, **options),
    "leave_one_out": lambda **options: mj.leave_one_out(X, Y, **options),
    "relax": lambda **options: mj.cross_validate(X, Y, relax=True, **options),
    "MIST": lambda **options: mj.fit(X, Y, 0.1, solver=mj.MIST(), **options),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", slow_but({*OF_FIT, *OF_DATA} - {"one-step"}, [*OF_FIT, *OF_DATA]))
def test_what_assumes_a_plain_lasso_refuses_by_name(name, kind):
    call = OF_DATA.get(name) or (lambda **_: getattr(mj, name)(loaded(path_with(kind)[2]), X, Y))
    with pytest.raises(ValueError, match=f"{name}.* does not cover {kind}"):
        call(**KINDS[kind])


def test_optax_refuses_slope():
    with pytest.raises(ValueError, match="does not cover SLOPE"):
        mistjax.optax.threshold(0.1, 0.1, penalty=mj.SLOPE()).init(jnp.ones(3))

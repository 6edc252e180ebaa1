"""Each public entry point gives one result plainly, and under each transformation that it claims."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, data
from jax.experimental.sparse import BCOO

import mistjax as mj

X, Y = data(p=4)
LABELS, TIMES = np.where(Y > 1, 1, -1), data("cox", p=4)[1]
LAMS, TIGHT = np.array([0.3, 0.1, 0.03]), {"tol": 1e-11}
FIT, PATH = mj.fit(X, Y, 0.1), mj.fit_path(X, Y, LAMS)


def squares(w, X):
    return jnp.mean((X @ w - Y) ** 2)


# A function of X, and the number in its result to differentiate, if it claims a derivative.
CASES = {
    "fit": (
        lambda X: mj.fit(
            X, LABELS * jnp.sign(X[0, 0] ** 2).astype(int), 0.05, family="binomial", **TIGHT
        ),
        "coef",
    ),
    "predict": (lambda X: {"eta": PATH.predict(X)}, "eta"),
    "assess": (lambda X: mj.assess(PATH, X, Y), "mse"),
    "residuals": (lambda X: {"r": mj.residuals(FIT, X, Y), "l": mj.log_likelihood(FIT, X, Y)}, "l"),
    "concordance": (lambda X: {"c": mj.concordance(TIMES, X[:, 0])}, None),
    "minimize": (lambda X: mj.minimize(squares, np.zeros(4), 0.1, args=(X,), **TIGHT), "params"),
    "fit_path": (
        lambda X: mj.fit_path(X, Y, n_lams=4, lam_min_ratio=0.05, l1_ratio=0.5, **TIGHT).at(0.5),
        "coef",
    ),
    "refit": (lambda X: mj.refit(FIT, X, Y, **TIGHT), "coef"),
}
SLOW_CASES = {
    "cross_validate": (
        lambda X: mj.cross_validate(X, Y, LAMS, folds=2, keep=True, **TIGHT),
        "mean",
    ),
    "relax": (lambda X: mj.cross_validate(X, Y, LAMS, folds=2, relax=[0, 0.5], **TIGHT), "mean"),
    "leave_one_out": (lambda X: mj.leave_one_out(X, Y, LAMS, **TIGHT), "mean"),
    "adaptive_lasso": (lambda X: mj.adaptive_lasso(X, Y, 0.05, pilot=0.1, **TIGHT), "coef"),
    "one_step": (lambda X: mj.one_step(X, Y, 0.1, penalty="log", **TIGHT), "coef"),
    "multistart": (lambda X: mj.multistart(X, Y, 0.1, (None, FIT), penalty="mcp", **TIGHT), "coef"),
    "stability_selection": (lambda X: mj.stability_selection(X, Y, LAMS, n_subsamples=2), None),
    "multigaussian": (
        lambda X: mj.fit(X, np.c_[Y, Y**2], 0.5, family="multigaussian", **TIGHT),
        "coef",
    ),
    "within": (lambda X: mj.fit(X, Y, 0.3, groups=[0, 1, 1, 0], within=0.6, **TIGHT), "coef"),
    "quantile": (lambda X: mj.fit(X, Y, 0.02, family=mj.Quantile(0.7), **TIGHT), "coef"),
    "rescale": (
        lambda X: mj.fit(X, LABELS, 0.05, family="binomial", penalty="mcp", rescale=True, **TIGHT),
        None,
    ),
}


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    chex.assert_trees_all_equal_shapes_and_dtypes(actual, expected)
    for (path, a), b in zip(
        jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True
    ):
        if "n_iter" not in jax.tree_util.keystr(path):
            close(a, b, 1e-5)


@pytest.mark.parametrize(
    "name", [*CASES, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_CASES)]
)
@pytest.mark.slow
def test_plain_jit_vmap_and_grad_agree(name):
    function, field = (CASES | SLOW_CASES)[name]
    direction = np.random.default_rng(0).normal(size=X.shape)

    def number(X):
        result = function(X)
        if field is None:
            return 0.0, result
        return jnp.sum(
            jnp.sin(result[field] if isinstance(result, dict) else getattr(result, field))
        ), result

    # One compiled program holds all three transformations.
    transformed = jax.grad(number, has_aux=True) if field else number
    gradients, batch = jax.jit(jax.vmap(transformed))(np.stack([X, X + direction / 10]))
    for i, plain in enumerate((function(X), function(X + direction / 10))):
        assert_same(jax.tree.map(lambda leaf, i=i: leaf[i], batch), plain)
    if field:
        up, down = (number(X + step * direction)[0] for step in (1e-5, -1e-5))
        close(np.vdot(gradients[0], direction), (up - down) / 2e-5, 1e-4)


def test_labels_survive_tracing_and_a_fit_follows_one_with_other_options_through_scan():
    def step(previous, y):
        fit = mj.fit(
            X, y, 0.05, family="binomial", init=previous, penalty_weights=jnp.ones(4), lower=-9.0
        )
        return fit, fit.predict(X, kind="class")

    first = mj.fit(X, LABELS, 0.05, family="binomial")
    last, predicted = jax.lax.scan(step, first, np.stack([LABELS, LABELS + 4]))
    expected = first.predict(X, kind="class")
    assert set(expected) == {-1, 1}
    assert np.asarray(predicted).tolist() == [expected.tolist(), (expected + 4).tolist()]
    assert last.classes == (3, 5)


@pytest.mark.slow
def test_a_warning_under_grad_without_jit():
    with pytest.warns(mj.ConvergenceWarning, match="ran out"):
        slope = jax.grad(
            lambda lam: mj.minimize(squares, np.zeros(4), lam, args=(X,), max_iter=3).params.sum()
        )(0.1)
    assert np.isnan(slope)


def test_predict_is_a_function_of_coef_and_intercept_in_float32(float32):
    stamped = X + np.array([1.7e9, 0, 0, 0])
    fit, expected = mj.fit(stamped, Y, 0.1), np.asarray(FIT.coef) @ X.T + float(FIT.intercept)
    close(fit.predict(stamped), expected, 1e-4)
    close(jax.jit(lambda offset: fit.predict(stamped, offset=offset))(np.zeros(60)), expected, 1e-2)
    fit = mj.fit(X, Y, 0.1)
    moved = dataclasses.replace(fit, coef=2 * fit.coef, intercept=fit.intercept + 10)
    for predict in (mj.Fit.predict, jax.jit(mj.Fit.predict)):
        close(predict(moved, X), X @ np.asarray(moved.coef) + float(moved.intercept), 1e-5)
    slopes = jax.grad(lambda fit: fit.predict(X).mean(), allow_int=True)(fit)
    close([*slopes.coef, slopes.intercept], [*X.mean(axis=0), 1], 1e-5)


@pytest.mark.slow
def test_the_derivative_in_a_bound_of_zero_is_that_of_lowering_it():
    def outcome(lower):
        fit = mj.fit(X, Y, 0.1, lower=lower, **TIGHT)
        return jnp.append(fit.coef, fit.objective)

    expected = (outcome(0.0) - outcome(-1e-7)) / 1e-7
    assert np.isclose(expected, 1).any()
    close(jax.jit(jax.jacfwd(outcome))(0.0), expected, 1e-4)


@pytest.mark.slow
def test_the_derivative_in_a_stored_zero():
    rows, cols = np.nonzero(np.arange(X.size).reshape(X.shape) % 3)

    def first(values):
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            matrix = BCOO((values, np.c_[rows, cols]), shape=X.shape)
        return mj.fit(matrix, Y, 0.1, **TIGHT).coef[0]

    values, nudge = X[rows, cols] * (np.arange(len(rows)) > 0), 1e-6 * np.eye(len(rows))[0]
    close(
        jax.jit(jax.grad(first))(values)[0],
        (first(values + nudge) - first(values - nudge)) / 2e-6,
        1e-4,
    )


@pytest.mark.slow
def test_a_member_that_is_masked_out_adds_nothing():
    def size(scale, X, y):
        fit = mj.fit(X, y, 0.1 * scale, **TIGHT)
        return jnp.where(fit.converged, (fit.coef**2).sum(), 0)

    Xs, ys = np.stack([X, X * np.nan, X]), np.stack([Y, Y, Y * np.inf])
    slope = jax.jit(jax.grad(lambda scale: jax.vmap(size, (None, 0, 0))(scale, Xs, ys).sum()))(1.0)
    close(slope, (size(1 + 1e-5, X, Y) - size(1 - 1e-5, X, Y)) / 2e-5, 1e-5)


def test_objects_with_jax_array_are_arrays():
    @dataclasses.dataclass
    class Boxed:
        value: object

        def __jax_array__(self):
            return jnp.asarray(self.value)

    close(
        mj.fit(Boxed(X), Boxed(Y), Boxed(0.1), offset=Boxed(0 * Y)).predict(Boxed(X)),
        FIT.predict(X),
    )


def test_predict_exports_for_any_number_of_rows_and_results_serialize():
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 4"), X.dtype)
    exported = jax.export.export(jax.jit(lambda fit, X: (fit.predict(X), fit)))(FIT, rows)
    predicted, fit = jax.export.deserialize(exported.serialize()).call(FIT, X[:7])
    close(predicted, FIT.predict(X[:7]))
    assert_same(fit, FIT)

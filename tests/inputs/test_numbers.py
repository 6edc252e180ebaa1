"""Awkward numbers give the right answer, and wrong ones a clear error."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from helpers import close, data, named

import mistjax as mj

X, Y = data()
X.flags.writeable = Y.flags.writeable = False


def in_precision(x64, X=X):
    """Only float32 data are computed in float32."""
    return X.astype(np.float64 if x64 else np.float32)


def with_column(j, values, X=X):
    changed = X.copy()
    changed[:, j] = values
    return changed


@pytest.mark.parametrize("x64", [True, False])
def test_constant_columns_get_exactly_zero_also_within_a_fold(x64):
    weights = np.arange(60) % 3 == 1
    constant = with_column(
        5, 0, with_column(6, 0.1, with_column(7, np.where(weights, 1 / 3, X[:, 7])))
    )
    with jax.enable_x64(x64):
        coef = np.asarray(mj.fit(in_precision(x64, constant), Y, 0.0, sample_weight=weights).coef)
    assert not coef[5:].any()
    close(
        coef[:5],
        np.linalg.lstsq(np.column_stack([X[:, :5], np.ones(60)])[weights], Y[weights])[0][:5],
        2e-3,
    )


def test_a_column_of_ones_can_stand_in_for_the_intercept():
    fit = mj.fit(
        with_column(7, 2.0), Y, 0.1, fit_intercept=False, penalty_weights=[1] * 7 + [0], tol=1e-10
    )
    expected = mj.fit(with_column(7, 2.0), Y, 0.1, tol=1e-10)
    close(fit.coef, [*expected.coef[:7], expected.intercept / 2])


@pytest.mark.parametrize("penalty", ["lasso", "mcp"])
def test_duplicate_columns_and_full_dummies_reach_the_optimal_objective(penalty):
    dummy = X[:, 2] > X[:, 2].mean()
    plain = with_column(6, 0, with_column(7, 0, with_column(2, dummy)))
    redundant = with_column(6, X[:, 0], with_column(7, ~dummy, plain))
    lams = np.geomspace(1.2, 0.05, 40)
    expected = mj.fit_path(plain, Y, lams, penalty=penalty).objective
    close(mj.fit_path(redundant, Y, lams, penalty=penalty).objective, expected)


@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-5), (False, 2e-3)])
@pytest.mark.parametrize("y_unit", [1e-8, 1e8])
def test_units_do_not_matter(x64, tol, y_unit):
    units = np.logspace(-8, 8, 8)
    with jax.enable_x64(x64):
        expected, scaled = (
            mj.fit(X, Y, 0.05),
            mj.fit(in_precision(x64, X * units), Y * y_unit, 0.05 * y_unit),
        )
        close(np.asarray(scaled.coef) * units / y_unit, expected.coef, tol)


def test_badly_scaled_columns_converge_without_standardizing():
    scaled = X * np.logspace(-8, 8, 8)
    fit = mj.fit(scaled, Y, 0.05, standardize=False, ridge=0.5)
    assert oracle.kkt(fit, scaled, Y, standardize=False, ridge=0.5) < 1.1e-6
    assert fit.n_iter < 200


def test_a_timestamp_is_centred_before_it_is_narrowed(float32):
    stamped, expected = with_column(0, X[:, 0] + 1.7e9), mj.fit(X, Y, 0.05)
    fit = mj.fit(stamped, Y, 0.05)
    close(fit.coef, expected.coef, 1e-3)
    close(fit.predict(stamped), expected.predict(X), 1e-3)
    close(mj.fit(X, Y + 1e9, 0.05).coef, expected.coef, 1e-3)


def test_containers_and_layouts():
    whole = (3 * X).round()
    expected = mj.fit(whole, Y, 0.05).coef
    for matrix in (
        whole.astype(int),
        whole.astype(np.int8),
        whole.tolist(),
        np.asfortranarray(whole),
        jnp.asarray(whole),
    ):
        close(mj.fit(matrix, Y[:, None], 0.05).coef, expected, 1e-12)
    close(mj.fit(X > 0, list(Y), 0.05).coef, mj.fit(1.0 * (X > 0), Y, 0.05).coef, 1e-12)
    assert mj.fit(X.astype(np.float32), Y, 0.05).coef.dtype == np.float32


def test_degenerate_problems():
    flat = mj.fit_path(X, np.full(60, 0.1), n_lams=3)
    assert flat.converged.all()
    assert (flat.lam > 0).all()
    close([flat.coef.any(), *flat.intercept], [0, 0.1, 0.1, 0.1], 1e-12)
    close(mj.fit(X, np.full(60, 3), 0.0, family="poisson").predict(X), 3)
    above = mj.fit(X, Y, 1e3)
    close([above.coef.any(), above.intercept], [0, Y.mean()])
    close(mj.fit([[0.0], [2.0]], [1.0, 5.0], 0.5).coef, [1.5])


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_a_path_saturates_quickly_and_its_earlier_fits_stay_good(x64, penalty):
    y = (X[:, 0] - X[:, 1] > np.median(X[:, 0] - X[:, 1])).astype(float)
    with jax.enable_x64(x64), pytest.warns(mj.ConvergenceWarning, match="saturated.*larger lam"):
        path = jax.device_get(
            mj.fit_path(
                in_precision(x64),
                y,
                family="binomial",
                penalty=penalty,
                n_lams=50,
                lam_min_ratio=0.01,
            )
        )
    end = np.argmin(path.converged)
    assert end >= 1
    assert (path.status[end:] == mj.Status.SATURATED).all()
    assert np.isfinite(path.coef).all()
    assert path.n_iter[end] < 2000
    assert not path.n_iter[end + 1 :].any()
    assert max(oracle.kkt(path[i], X, y, "binomial", penalty) for i in range(end)) < (
        1.1e-6 if x64 else 1.2e-4
    )


@pytest.mark.parametrize("x64", [True, False])
def test_separation_is_told_from_a_steep_but_finite_fit(x64):
    _, y = data("binomial")
    X = in_precision(x64)
    steep = (X[:, 0] > np.median(X[:, 0])).astype(float)
    with jax.enable_x64(x64):
        with pytest.warns(mj.ConvergenceWarning, match="partly saturated.*'x7'"):
            mj.fit(with_column(7, (y == 1) & (np.arange(60) < 8), X), y, 0.0, family="binomial")
        with pytest.warns(mj.ConvergenceWarning, match="near perfect"):
            fit = mj.fit(X, steep, 0.0, family="binomial")
        assert fit.kkt > (1e-6 if x64 else 1e-4)
        assert mj.fit(X, steep, 1e-3, family="binomial").converged
        steep[np.argsort(X[:, 0])[[28, 31]]] = 1, 0
        assert mj.fit(X * np.eye(8, dtype=X.dtype)[0], steep, 0.0, family="binomial").converged


@pytest.mark.parametrize("x64", [True, False])
def test_huge_counts_and_linear_predictors(x64):
    _, counts = data("poisson")
    X, offset = in_precision(x64), np.zeros(60)
    with jax.enable_x64(x64):
        expected = mj.fit(X, counts, 0.1, family="poisson", offset=offset).coef
        close(mj.fit(X, 1e6 * counts, 1e5, family="poisson", offset=offset).coef, expected, 1e-3)
        close(mj.fit(X, counts, 0.1, family="poisson", offset=offset + 300).coef, expected, 1e-3)


@pytest.mark.parametrize("family", ["gaussian", "breslow"])
def test_whole_weights_are_repeated_rows(family):
    X, y = data(family)
    counts = np.random.default_rng(0).permutation(np.arange(60) % 3)
    rows, options = (
        np.repeat(np.arange(60), counts),
        {"family": named(family), "n_lams": 3, "tol": 1e-10},
    )
    weighted, repeated = (
        mj.fit_path(X, y, sample_weight=counts, **options),
        mj.fit_path(X[rows], y[rows], **options),
    )
    for field in ("lam", "coef", "objective", "deviance"):
        close(getattr(weighted, field), getattr(repeated, field), 1e-8)


def test_an_unreachable_tol_ends_promptly(float32):
    with pytest.warns(mj.ConvergenceWarning, match="stalled.*float64"):
        fit = mj.fit(in_precision(False), Y > 1, 0.01, family="binomial", tol=1e-12)
    assert fit.status == mj.Status.STALLED
    assert fit.n_iter < 500
    assert fit.kkt < 1e-5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"X": with_column(3, np.where(np.arange(60) == 7, np.nan, 1))},
            "X must be finite.*row 7, column 3",
        ),
        ({"X": jnp.asarray(with_column(2, np.inf))}, "row 0, column 2"),
        ({"X": X[:, 0]}, "reshape"),
        ({"y": ["a", "b"] * 30}, "row 0. For class labels"),
        ({"penalty": "ridge"}, "with ridge="),
        ({"X": X[:0], "y": Y[:0]}, "no rows"),
        ({"X": X + 1j}, "complex"),
        ({"y": Y[:-1]}, "y must have one entry for each of the 60 rows"),
        ({"y": np.where(np.arange(60) == 4, np.inf, Y)}, "y must be finite.*row 4"),
        ({"lam": -1.0}, "lam must not be negative"),
        ({"lam": [0.1, 0.2]}, "fit_path"),
        ({"ridge": np.nan}, "ridge must be finite"),
        ({"sample_weight": np.arange(60) - 1}, "sample_weight must not be negative.*row 0"),
        ({"sample_weight": np.zeros(60)}, "zero in every row"),
        ({"offset": np.ones(3)}, "offset must have one entry"),
        ({"penalty_weights": -np.ones(8)}, "penalty_weights must not be negative"),
        ({"penalty_weights": np.ones(8), "groups": np.arange(8) // 2}, "each of the 4 groups"),
        ({"penalty": mj.SCAD(a=2)}, "SCAD's a must be greater than 2"),
        ({"penalty": mj.MCP(a=1.0)}, "MCP's a must be greater than 1"),
        ({"penalty": "SCAD"}, "Did you mean 'scad'"),
        ({"penalty": lambda r, lam: lam * r**2}, "concave"),
        ({"penalty": lambda r, lam: lam * jnp.sqrt(r)}, "finite slope"),
        ({"family": "binomal"}, "Did you mean 'binomial'"),
        ({"family": "poisson"}, "y must not be negative"),
        ({"family": "binomial"}, "two classes"),
        ({"family": "binomial", "y": np.ones(60)}, "only one class"),
        ({"family": mj.Tweedie(power=2.5)}, "less than 2"),
        ({"family": lambda eta, y: jnp.mean(eta - y)}, "one loss for each"),
        ({"init": np.zeros(3)}, "init must have coefficients of shape"),
        ({"init": "ols"}, "Unknown init"),
        ({"solver": "mist"}, "solver must be"),
        ({"solver": mj.MIST(majorizer="separable")}, "Poisson"),
    ],
)
def test_errors_name_the_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        mj.fit(**{"X": X, "y": Y, "lam": 0.1} | changes)

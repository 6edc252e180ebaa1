"""The default stop: right by an exact solver, or flagged."""

import warnings
from types import SimpleNamespace

import exact
import jax
import numpy as np
import oracle
import pytest
import statsmodels.api as sm
from helpers import close, data, response, slow_but
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lars_path
from sklearn.preprocessing import PolynomialFeatures

import mistjax as mj

FAMILIES = {name: name for name in (*exact.ROWWISE, "aft")} | {
    "cox": mj.Cox("breslow"),
    "multinomial": mj.Multinomial(n_classes=3),
    "quantile": mj.Quantile(0.5, exact.BANDWIDTH),
}
JUDGED = (1, 5, 8, 11)


def judge(family, X, y, path, i):
    intercept = np.asarray(path.intercept[i], float) + np.asarray(path._intercept_rest[i])
    return exact.judge(family, X, y, float(path.lam[i]), path.coef[i], intercept)


@pytest.mark.parametrize("family", FAMILIES)
def test_awkward_problems_are_right_in_a_plain_call(family):
    for seed in range(5):
        X, y = exact.awkward(family, seed)
        path = jax.device_get(mj.fit_path(X, response(y), family=FAMILIES[family], n_lams=12))
        assert path.converged.all()
        for i in JUDGED:
            found = judge(family, X, y, path, i)
            assert found.distance < 1e-3
            assert found.residual < 1e-3 * path.lam[i]


@pytest.mark.parametrize("family", slow_but(("gaussian", "binomial"), FAMILIES))
def test_awkward_problems_are_right_or_flagged_under_jit_in_float32(family, float32):
    solve, n_converged = (
        jax.jit(lambda X, y: mj.fit_path(X, y, family=FAMILIES[family], n_lams=12)),
        0,
    )
    for seed in range(5):
        X, y = exact.awkward(family, seed)
        X = X.astype(np.float32).astype(float)
        path = jax.device_get(solve(X, response(y)))
        n_converged += path.converged.sum()
        for i in (i for i in JUDGED if path.converged[i]):
            found = judge(family, X, y, path, i)
            # Coefficients that are right to a few roundings can do no better.
            assert found.residual < path.lam[i] / 3 or found.distance < 1e-6
            # float32 cannot tell columns apart that differ by 1e-4. The objective hardly can.
            assert found.distance < 0.05 or found.excess < 1e-5 * abs(found.objective)
    assert n_converged >= (30 if family == "huber" else 50)


def test_the_whole_default_path_of_a_collinear_design_is_that_of_lars(float32):
    X, y = load_diabetes(return_X_y=True)
    X = np.delete(PolynomialFeatures(2, include_bias=False).fit_transform(X), 20, 1)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    path = mj.fit_path(X, y)
    assert path.coef.dtype == path.predict(X).dtype == np.float32
    assert not jax.config.jax_enable_x64
    knots, _, coef = lars_path(X, y - y.mean(), method="lasso", max_iter=5000)
    expected = np.array([np.interp(path.lam[1:], knots[::-1], row[::-1]) for row in coef]).T
    assert (
        abs(np.asarray(path.coef[1:]) - expected).max(axis=1) < 1e-3 * abs(expected).max(axis=1)
    ).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_powers_of_the_year_at_lam_zero_are_the_mle(family):
    X, y = oracle.make_data(family)
    year = np.random.default_rng(0).integers(2010, 2021, 60)
    X, centred = (np.column_stack([X[:, :3], t, t**2]) for t in (year, year - 2015))
    if family == "cox":
        expected = centred @ sm.PHReg(y.time, centred, y.event, ties="efron").fit().params
    else:
        model = sm.GLM(y, sm.add_constant(centred), getattr(sm.families, family.title())())
        expected = model.exog @ model.fit(tol=1e-13).params
    fit = mj.fit(X, response(y), 0.0, family=family)
    for result in (fit, mj.refit(fit, X, response(y))):
        eta = np.asarray(result.predict(X, kind="link"))
        close(eta - eta[0], expected - expected[0])


def test_a_step_that_rounding_refuses_does_not_undo_a_solved_fit():
    for seed in range(20):
        random = np.random.default_rng(seed)
        year, noise = random.integers(2010, 2021, 200), random.normal(size=200)
        y = (year - 2010) ** 2 / 10 + noise
        fit = mj.fit(np.column_stack([year, year**2]), y, 0.0)
        assert fit.converged
        close(fit.coef[1], np.polyfit(year - 2015, y, 2)[0])


def test_a_dominant_feature_hides_no_other(float32):
    X, y = data()
    fit, expected = mj.fit(X, y + 1e5 * X[:, 7], 0.05), mj.fit(X, y + 10 * X[:, 7], 0.05)
    close(fit.coef[:7], expected.coef[:7], 1e-5)


def test_a_blocked_gradient_does_not_inflate_the_scale():
    X, y = data()
    X = np.linalg.qr(X - X.mean(axis=0))[0] * 60**0.5
    y = y - 1e7 * X[:, 7]
    fit = mj.fit(X, y, 0.0, lower=0.0, tol=1e-4)
    close(fit.coef, nnls(X, y - y.mean())[0], 1e-3)
    assert fit.coef.max() > 0.05


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("log_exposure", [-23.0, -690.0, -np.inf])
def test_rows_of_negligible_exposure_do_no_harm(log_exposure, dtype):
    X, y = data("poisson")
    y[:20], offset = 0, np.where(np.arange(60) < 20, log_exposure, 0.3)
    fit = mj.fit(X.astype(dtype), y, 0.0, family="poisson", offset=offset)
    close(
        fit.coef,
        sm.GLM(y[20:], sm.add_constant(X[20:]), sm.families.Poisson()).fit().params[1:],
        1e-3,
    )


def test_an_offset_of_minus_infinity_needs_an_empty_row():
    X, y = data("poisson")
    y[0], offset = 2, np.append(-np.inf, np.zeros(59))
    with pytest.raises(ValueError, match=r"offset must be finite.*row 0"):
        mj.fit(X, y, 0.1, family="poisson", offset=offset)
    dropped = mj.fit(X, y, 0.1, family="poisson", offset=offset, sample_weight=np.arange(60) > 0)
    close(dropped.coef, mj.fit(X[1:], y[1:], 0.1, family="poisson").coef)


def test_a_column_that_is_constant_but_for_rounding_is_constant():
    X, y = data()
    X[:, 7] = np.random.default_rng(0).dirichlet(np.ones(5), 60).sum(axis=1)
    assert np.ptp(X[:, 7]) > 0
    assert mj.fit(X, y, 1e-4).coef[7] == 0


@pytest.mark.parametrize("scale", [1e-6, 1e4, 1e7])
def test_huber_works_at_any_scale_of_y(scale):
    X, y = data()
    fit = mj.fit(X, scale * y, 0.01 * min(scale, 1), family="huber")
    assert (
        exact.judge("huber", X, scale * y, float(fit.lam), fit.coef, fit.intercept).distance < 1e-3
    )


def test_huber_does_not_feel_the_size_of_an_outlier_in_float32():
    X, y = data()
    near, far = (
        mj.fit(X.astype("float32"), np.append(y0, y[1:]), 0.01, family="huber") for y0 in (100, 1e8)
    )
    close(far.coef, near.coef, 1e-3)


@pytest.mark.parametrize(("dtype", "outlier"), [(np.float32, 20), (np.float64, 300)])
def test_a_late_entrant_with_an_outlying_value(dtype, outlier):
    X, y = exact.awkward("cox", 1)
    X = (
        np.random.default_rng(0).normal(size=X.shape)
        - np.log(y.time - y.start)[:, None] * np.eye(10)[0]
    )
    X[0, 0], y.start[0], y.time[0], y.event[0] = outlier, 1.5, 1.52, True
    fit = mj.fit(X.astype(dtype), response(y), 0.001, family=mj.Cox("breslow"))
    assert exact.judge("cox", X, y, 0.001, fit.coef, 0).distance < 2e-3


def test_times_that_differ_by_rounding_are_ties():
    X, y = oracle.make_data("cox")
    age = np.random.default_rng(0).uniform(40, 80, 60).round(1)
    noisy = (age + y.time / 10) - age
    assert len(set(noisy)) > len(set(y.time))
    close(
        mj.fit(X, mj.Surv(noisy, y.event), 0.0, family="cox").coef,
        mj.fit(X, response(y), 0.0, family="cox").coef,
        1e-9,
    )


@pytest.mark.parametrize("seed", range(3))
def test_risk_sets_with_starts_strata_ties_and_weights(seed):
    (X, y), random = oracle.make_data("cox", seed=seed), np.random.default_rng(seed)
    start, weights = (
        random.integers(0, 12, 60),
        random.integers(0, 3, 60) * random.uniform(0.5, 1, 60),
    )
    y = SimpleNamespace(
        time=start + y.time, event=y.event, start=start, strata=random.integers(0, 3, 60)
    )
    assert (
        oracle.kkt(
            mj.fit(X, response(y), 0.02, family="cox", sample_weight=weights),
            X,
            y,
            "cox",
            sample_weight=weights,
        )
        < 1e-7
    )


def test_the_lasso_never_saturates_above_lam_zero():
    X, _ = data()
    with warnings.catch_warnings(action="error"):
        path = mj.fit_path(X, X[:, 0] > 0, np.geomspace(0.1, 1e-9, 9), family="binomial")
    assert path.converged.all()
    assert (np.diff(path.coef[:, 0]) > 0).all()


def test_float32_does_not_claim_a_lam_that_it_cannot_resolve():
    X, y = data()
    with pytest.warns(mj.ConvergenceWarning, match="stalled.*float32.*pass X as float64"):
        fit = mj.fit(X.astype("float32"), y + 1e6 * X[:, 7], 0.02)
    assert fit.n_iter < 2000


def test_a_loss_with_no_way_down_ends_promptly():
    with pytest.warns(mj.ConvergenceWarning, match="stalled"):
        fit = mj.fit(*data(), 0.01, family=lambda eta, y: abs(y - eta))
    assert fit.n_iter < 100_000


@pytest.mark.parametrize("p", [3, 200])
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_tiny_coefficients_just_below_lam_max_and_a_support_near_n(p, l1_ratio):
    options = {"family": "binomial", "l1_ratio": l1_ratio}
    for seed in range(8):
        X, y = oracle.make_data("binomial", n=32, p=p, seed=seed)
        shares = np.array([0.9999, 0.999, 0.99, 0.5, 0.1, 0.01, 0.003])
        path = mj.fit_path(X, y, shares * mj.fit_path(X, y, n_lams=2, **options).lam[0], **options)
        assert path.converged.all()
        for fit in (path[1], path[-1]):
            found = exact.judge("binomial", X, y, float(fit.lam), fit.coef, fit.intercept, l1_ratio)
            assert found.distance < 1e-3


def test_free_levels_that_add_up_to_the_intercept_do_not_drift():
    for seed in range(4):
        X, y = oracle.make_data("binomial", n=60, p=5, seed=seed)
        X = np.column_stack([X, np.eye(3)[np.arange(60) % 3]])
        path = mj.fit_path(X, y, family="binomial", penalty_weights=[1] * 5 + [0] * 3)
        assert path.converged.all()
        assert np.abs(path.coef[:, 5:].mean(axis=1)).max() < 1


def test_float32_classes_do_not_drift_along_their_common_shift(float32):
    for seed in range(10):
        random = np.random.default_rng(seed)
        X = random.normal(size=(480, 5)).astype("float32")
        y, options = random.permutation(480) % 3, {"groups": np.arange(5) // 2, "within": 0.5}
        assert mj.fit_path(X, y, family="multinomial", n_lams=3, **options).converged.all()


def test_float32_leaves_a_saddle(float32):
    """Each feature enters a logistic MCP from one, with gains far below the loss's rounding."""
    for seed in range(20):
        X, y = oracle.make_data("binomial", n=120, p=12, seed=seed)
        options = {"family": "binomial", "penalty": "mcp"}
        path = mj.fit_path(X.astype("float32"), y, lam_min_ratio=0.01, **options)
        assert path.converged.all()
        assert oracle.kkt(path[-1], X, y, **options) < 2e-4

"""Criteria, two-stage estimators, stability selection and screening."""

import jax
import numpy as np
import oracle
import pytest
import statsmodels.api as sm
from helpers import close, data, response
from scipy.optimize import nnls
from scipy.special import comb
from sklearn.linear_model import Lasso
from SurvSet.data import SurvLoader

import mistjax as mj

PAPER_GENES = {1188, 1456, 1825, 2109, 3821, 4131, 4317, 5639, 5654, 6956, 7357}


def test_refit_and_criteria_match_statsmodels():
    X, y = data()
    path = mj.fit_path(X, y, [0.8, 0.3, 0.02])
    refits = mj.refit(path, X, y, tol=1e-10)
    peers = [
        sm.OLS(y, sm.add_constant(X[:, np.asarray(support)])).fit() for support in path.support
    ]
    for fit, peer in zip(refits, peers, strict=True):
        close(fit.predict(X), peer.fittedvalues)
        close(fit.deviance_explained, peer.rsquared)
    for name in ("aic", "bic"):
        expected = np.array([getattr(peer, name) for peer in peers])
        close(np.diff(refits.criterion(name)), np.diff(expected))
        close(refits.select(name).coef, refits.coef[expected.argmin()], 0)
    close(
        path.criterion("ebic", gamma=0.5) - path.criterion("bic"), np.log(comb(8, path.n_nonzero))
    )


def test_one_step_solves_the_weighted_lasso_on_the_expansion_at_the_mle():
    X, y = data("binomial")
    mle = sm.Logit(y, sm.add_constant(X)).fit(disp=False, tol=1e-12)
    curvature, tau = (
        mle.predict() * (1 - mle.predict()),
        oracle.SLOPES["log"](np.abs(mle.params[1:]), 0.05),
    )
    peer = Lasso(60 / curvature.sum(), tol=1e-14).fit(
        X / tau, mle.fittedvalues, sample_weight=curvature
    )
    fit = mj.one_step(X, y, 0.05, family="binomial", penalty="log", standardize=False, tol=1e-11)
    close(fit.coef, peer.coef_ / tau)
    loss = oracle.loss("binomial", np.asarray(fit.predict(X, kind="link")), y).real
    close(fit.objective, loss + 0.05 * np.log1p(np.abs(fit.coef)).sum())


def test_multistart_keeps_the_lowest_of_its_starts():
    X, y, _ = mj.simulate.linear(6, rho=0.75)
    objectives = [
        mj.fit(X, y, 1.0, penalty="scad", init=init).objective
        for init in (np.zeros(35), "mle", "one_step")
    ]
    assert np.ptp(objectives) > 0.01
    close(mj.multistart(X, y, 1.0, penalty="scad").objective, min(objectives))


def test_starts_that_need_an_mle_say_when_there_is_none():
    with pytest.raises(ValueError, match="No unique MLE exists with 70 features and 30 rows"):
        mj.fit(*data(n=30, p=70), 0.1, init="one_step")
    X, _ = data()
    with pytest.raises(ValueError, match=r"No MLE exists.*separation"):
        mj.fit(X, X[:, 0] > 0, 0.1, family="binomial", init="mle")


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_adaptive_weights_come_from_the_standardized_pilot(ridge):
    X, y = data()
    for pilot, first in (
        (0.2, mj.fit(X, y, 0.2, ridge=ridge)),
        (None, mj.fit_path(X, y, ridge=ridge).select("bic", X, y)),
    ):
        with np.errstate(divide="ignore"):
            weights = np.abs(np.asarray(first.coef) * X.std(axis=0)) ** -2.0
        assert np.isinf(weights).any()
        fit = mj.adaptive_lasso(X, y, 0.05, gamma=2, pilot=pilot, ridge=ridge)
        assert oracle.kkt(fit, X, y, penalty_weights=weights, ridge=ridge) < 2e-6


def test_stability_selection_finds_the_true_features():
    X, y = data(n=120, p=40)
    result = mj.stability_selection(X, y, n_subsamples=20, max_features=5)
    assert result.selected.tolist() == [0, 1, 2]
    assert result.frequency.sum(axis=1).max() <= 5
    close(np.asarray(result.frequency) * 20 % 1 % (1 - 1e-9), 0)
    assert "3 of 40" in repr(result)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_marginal_gains_are_those_of_statsmodels(family):
    X, y = oracle.make_data(family, n=100, p=30)
    hits = mj.sis(X, response(y), family=family, max_features=5)
    if family == "cox":
        models = [sm.PHReg(y.time, x[:, None], y.event, ties="efron") for x in X.T]
        gains = np.array([2 * (model.fit().llf - model.loglike(np.zeros(1))) for model in models])
    else:
        peer = getattr(sm.families, family.title())()
        fits = [sm.GLM(y, sm.add_constant(x), peer).fit() for x in X.T]
        gains = np.array([fit.null_deviance - fit.deviance for fit in fits])
    close(hits.marginal_gain, gains, 1e-5)
    assert hits.screened.tolist() == sorted(np.argsort(-gains)[:5])
    assert hits.selected.tolist() == np.flatnonzero(hits.fit.coef).tolist()


def test_isis_finds_a_feature_that_is_marginally_invisible():
    random = np.random.default_rng(0)
    hidden = random.normal(size=100)
    X = random.normal(size=(100, 30)) + hidden[:, None]
    X[:, 29] = hidden
    y = X[:, :2].sum(axis=1) - 2 * hidden + 0.1 * random.normal(size=100)
    assert 29 not in mj.sis(X, y, max_features=5).selected
    hits = mj.isis(X, y, max_features=5)
    assert {0, 1, 29} <= set(hits.selected.tolist())
    assert np.std(hits.fit.predict(X) - y) < 0.12


@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")  # from SurvSet's pickles
@pytest.mark.slow
def test_isis_finds_the_papers_lymphoma_genes():
    table = SurvLoader().load_dataset("DLBCL")["df"]
    genes = table.filter(regex="^num_gene")
    hits = mj.isis(genes, mj.Surv(table["time"], table["event"]), family="cox", penalty=mj.MCP(3.7))
    found = {int(genes.columns[j].rsplit("_", 1)[1]) for j in hits.selected.tolist()}
    assert len(found) <= 10
    assert len(found & PAPER_GENES) >= 8


def test_refit_keeps_the_fits_options_unless_told_otherwise():
    X, y = data()
    fit = mj.fit(X, y, 0.05, fit_intercept=False, lower=0.0)
    used = np.asarray(fit.support)
    kept = mj.refit(fit, X, y)
    assert kept.intercept == 0
    close(kept.coef[used], nnls(X[:, used], y)[0])
    freed = mj.refit(fit, X, y, fit_intercept=True, lower=None)
    close(freed.predict(X), sm.OLS(y, sm.add_constant(X[:, used])).fit().fittedvalues)


def test_criteria_warn_of_weights_that_cannot_be_counts():
    X, y = data()
    with pytest.warns(UserWarning, match="sum to 1 over 60 rows"):
        mj.fit_path(X, y, sample_weight=np.full(60, 1 / 60)).select("bic")


def hat_trace(X, curvature, ridge):
    """With an intercept, which is not counted."""
    Z = np.column_stack([np.ones(len(X)), X])
    gram = Z.T @ (curvature[:, None] * Z)
    return np.trace(np.linalg.solve(gram + np.diag(np.append(0, ridge)), gram)) - 1


@pytest.mark.parametrize(
    ("family", "shape", "l1_ratio", "free"),
    [("gaussian", (60, 8), 0, 0), ("gaussian", (20, 50), 0, 2), ("binomial", (60, 8), 0.4, 1)],
)
def test_with_ridge_criteria_count_the_trace_of_the_hat_matrix(family, shape, l1_ratio, free):
    (n, p), (X, y) = shape, data(family, n=shape[0], p=shape[1])
    weights, is_penalized = 1.0 + np.arange(n) % 3, np.arange(p) >= free
    options = {"family": family, "l1_ratio": l1_ratio, "penalty_weights": 1.0 * is_penalized}
    path = mj.fit_path(X, y, [1.0, 0.1, 0.01], sample_weight=weights, **options)
    aic, bic = (path.criterion(name, X, y, sample_weight=weights) for name in ("aic", "bic"))
    share, expected = weights / weights.sum(), []
    variance = share @ (X - share @ X) ** 2
    for fit in path:
        mean, support = np.asarray(fit.predict(X)), np.asarray(fit.support)
        ridge = float(fit.lam) * (1 - l1_ratio) * variance * is_penalized
        curvature = share * (mean * (1 - mean) if family == "binomial" else 1)
        expected.append(hat_trace(X[:, support], curvature, ridge[support]))
    close((bic - aic) / (np.log(weights.sum()) - 2), expected, 1e-5)
    assert path.select("bic", X, y, sample_weight=weights).lam == path.lam[bic.argmin()]


def test_criteria_with_ridge_ask_for_the_rows():
    X, y = data()
    ridge, net = (mj.fit_path(X, y, [1.0, 0.1, 0.0], l1_ratio=ratio) for ratio in (0, 0.5))
    with pytest.raises(ValueError, match="hat matrix"):
        ridge.select("aic")
    with pytest.warns(UserWarning, match="hat matrix"):
        close(net.criterion("aic")[2], net.criterion("aic", X, y)[2])
    with pytest.raises(ValueError, match="total weight"):
        ridge.select("aic", X[:50], y[:50])
    close(jax.jit(lambda path: path.criterion("aic", X, y))(net), net.criterion("aic", X, y))

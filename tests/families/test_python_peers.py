"""Agreement with scikit-learn, skglm, statsmodels and scikit-survival."""

import numpy as np
import oracle
import pytest
import skglm
import statsmodels.api as sm
from helpers import close, data
from sklearn import linear_model
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

import mistjax as mj

RAW = {"standardize": False, "tol": 1e-11}
links = sm.families.links


def test_sklearn_elastic_net():
    X, y = data()
    for l1_ratio in (1.0, 0.3):
        peer = linear_model.ElasticNet(0.2, l1_ratio=l1_ratio, tol=1e-14).fit(X, y)
        fit = mj.fit(X, y, 0.2 * l1_ratio, ridge=(1 - l1_ratio) / (2 * l1_ratio), **RAW)
        close([*fit.coef, fit.intercept], [*peer.coef_, peer.intercept_])
        close(fit.predict(X), peer.predict(X))


def test_sklearn_logistic():
    X, y = data("binomial")
    peer = linear_model.LogisticRegression(
        C=0.4, l1_ratio=1, solver="saga", tol=1e-13, max_iter=10**5
    ).fit(X, y)
    fit = mj.fit(X, y, 1 / (0.4 * 60), family="binomial", **RAW)
    close(fit.coef, peer.coef_[0])
    close(fit.predict(X), peer.predict_proba(X)[:, 1])


@pytest.mark.parametrize(
    ("name", "family", "peer"),
    [
        ("poisson", "poisson", sm.families.Poisson()),
        ("gamma", "gamma", sm.families.Gamma(links.Log())),
        ("tweedie", mj.Tweedie(1.3), sm.families.Tweedie(var_power=1.3)),
        ("negative_binomial", mj.NegativeBinomial(0.4), sm.families.NegativeBinomial(alpha=0.4)),
        ("probit", "probit", sm.families.Binomial(links.Probit())),
    ],
)
def test_statsmodels_mle(name, family, peer):
    X, y = data(name)
    expected = sm.GLM(y, sm.add_constant(X), peer).fit(
        tol=1e-12, tol_criterion="params", maxiter=500
    )
    fit = mj.fit(X, y, 0.0, family=family, tol=1e-11)
    close([fit.intercept, *fit.coef], expected.params)
    close(fit.predict(X), expected.fittedvalues)
    close(fit.deviance, expected.deviance)
    close(fit.null_deviance, expected.null_deviance)


def test_scikit_survival_coxnet():
    X, y = oracle.make_data("cox")
    records = Surv.from_arrays(y.event == 1, y.time)
    peer = CoxnetSurvivalAnalysis(alphas=[0.2, 0.05], l1_ratio=1.0, tol=1e-20, max_iter=10**7).fit(
        X, records
    )
    close(mj.fit_path(X, records, [0.2, 0.05], family=mj.Cox("breslow"), **RAW).coef, peer.coef_.T)


@pytest.mark.filterwarnings("ignore::numba.NumbaPerformanceWarning")
@pytest.mark.slow
class TestSkglm:
    def test_huber(self):
        X, y = data()
        solver = skglm.solvers.AndersonCD(tol=1e-12)
        peer = skglm.GeneralizedLinearEstimator(
            skglm.datafits.Huber(0.7), skglm.penalties.L1(0.1), solver
        ).fit(X, y)
        close(mj.fit(X, y, 0.1, family=mj.Huber(0.7), **RAW).coef, peer.coef_)

    def test_group_lasso(self):
        X, y = data()
        peer = skglm.GroupLasso(
            [[0, 3], [1, 2, 7], [4, 5, 6]], 0.2, np.array([1.0, 0.5, 2.0]), tol=1e-12
        ).fit(X, y)
        fit = mj.fit(X, y, 0.2, groups=[0, 1, 1, 0, 2, 2, 2, 1], penalty_weights=[1, 0.5, 2], **RAW)
        close(fit.coef, peer.coef_)

    @pytest.mark.parametrize("name", ["mcp", "scad"])
    def test_concave_paths_are_as_low(self, name):
        penalty = (
            skglm.penalties.MCPenalty(1.0, 3.0) if name == "mcp" else skglm.penalties.SCAD(1.0, 3.7)
        )
        ours, theirs = [], []
        for seed in range(5):
            X, y, _ = mj.simulate.linear(seed, p=81, rho=0.75, sigma=3)
            X, y = np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0)), y - y.mean()
            path = mj.fit_path(X, y, penalty=name, lam_min_ratio=0.001)
            lams, solver = (
                np.asarray(path.lam),
                skglm.solvers.AndersonCD(tol=1e-6, fit_intercept=False),
            )
            coefs = solver.path(X, y, skglm.datafits.Quadratic(), penalty, lams)[1].T
            for lam, coef in zip(lams, coefs, strict=True):
                theirs.append(
                    ((y - X @ coef) ** 2).mean() / 2 + type(penalty)(lam, penalty.gamma).value(coef)
                )
            ours.extend(np.asarray(path.objective))
        assert np.mean(ours) <= 1.005 * np.mean(theirs)

"""Scores, log-likelihoods, residuals and medians, against R, statsmodels and scikit-learn."""

import functools
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, count_compilations, data, r_answers, slow_but
from scipy import stats
from sklearn import metrics
from sksurv.metrics import concordance_index_censored

import mistjax as mj

R = r_answers()
ANSWERS = json.loads((Path(__file__).parents[1] / "data" / "r_assessment.json").read_text())
X, WEIGHTS, OFFSET = R["X"], R["weights"], R["offset"]
Y = R["y"] | {
    "cox": mj.Surv(R["time"], R["event"]),
    "mgaussian": np.column_stack([R["y"]["gaussian"], R["y"]["poisson"]]),
}
POSITIVE = np.exp(Y["gaussian"] / 3)
TRAIN, TEST = slice(40), slice(40, None)


@functools.cache
def gaussian_path():
    return mj.fit_path(X, Y["gaussian"], ANSWERS["lams"])


def as_family(family, fit=None):
    """Coefficients that are judged under another family, which spares compiling its solver."""
    fit = gaussian_path()[0] if fit is None else fit
    family = jax.tree.map(lambda x: jnp.full(fit.lam.shape, x), family)
    return fit._replace(family=family, coef=fit.coef / 4, intercept=fit.intercept / 4)


@pytest.mark.parametrize("name", ANSWERS["assess"])
def test_scores_on_test_rows_are_those_of_assess_glmnet(name):
    family = {"cox": mj.Cox(ties="breslow"), "mgaussian": "multigaussian"}.get(name, name)
    has_offset = name in ("gaussian", "binomial", "poisson")
    train, test = (OFFSET[rows] if has_offset else None for rows in (TRAIN, TEST))
    path = mj.fit_path(
        X[TRAIN], Y[name][TRAIN], ANSWERS["lams"], family=family, offset=train, tol=1e-10
    )
    scores = mj.assess(path, X[TEST], Y[name][TEST], sample_weight=WEIGHTS[TEST], offset=test)
    for measure, expected in ANSWERS["assess"][name].items():
        close(
            scores[{"class": "misclassification", "C": "concordance"}.get(measure, measure)],
            expected,
        )


@pytest.mark.parametrize("labels", [("no", "yes"), (-1, 1), (False, True), (0.1, 7.3)])
def test_labels_are_matched_to_the_fits_classes(labels):
    codes = Y["binomial"]
    y = np.array(labels)[codes]
    fit = mj.fit(X, y, 0.05, family="binomial")
    chance, scores = np.asarray(fit.predict(X)), mj.assess(fit, X, y)
    close(scores.auc, metrics.roc_auc_score(codes, chance))
    close(scores.deviance, 2 * metrics.log_loss(codes, chance))

    one_class = mj.assess(fit, X[codes == 1], y[codes == 1])
    close(one_class.misclassification, np.mean(chance[codes == 1] < 0.5))
    assert np.isnan(one_class.auc)
    with pytest.raises(ValueError, match=r"fit's classes.*got 5 at row 0"):
        mj.assess(fit, X, np.full(60, 5))


def test_multinomial_rows_may_lack_a_class():
    codes = Y["multinomial"]
    y, rows = np.array(["a", "b", "c"])[codes], codes > 0
    fit = mj.fit(X, y, 0.05, family="multinomial")
    chance, one_hot = np.asarray(fit.predict(X[rows])), np.eye(3)[codes[rows]]
    log_densities = stats.multinomial.logpmf(one_hot, 1, chance)
    close(mj.log_likelihood(fit, X[rows], y[rows]), log_densities.sum())
    shuffled = pd.DataFrame(one_hot, columns=list("abc"))[list("cab")]
    close(mj.residuals(fit, X[rows], shuffled) ** 2, -2 * log_densities)
    chi_squared = (mj.residuals(fit, X[rows], y[rows], kind="pearson") ** 2).sum(axis=1)
    close(chi_squared, stats.chisquare(one_hot, chance, axis=1).statistic)


def test_several_responses_are_matched_by_name_and_share_a_variance():
    y = pd.DataFrame(Y["mgaussian"], columns=["a", "b"])
    fit = mj.fit(X, y, 0.1, family="multigaussian")
    errors = y.to_numpy() - np.asarray(fit.predict(X))
    close(mj.residuals(fit, X, y[["b", "a"]]), errors)
    close(mj.log_likelihood(fit, X, y), stats.norm.logpdf(errors, 0, errors.std()).sum())


GLMS = {
    "gaussian": (mj.Gaussian(), sm.families.Gaussian(), Y["gaussian"]),
    "poisson": (mj.Poisson(), sm.families.Poisson(), Y["poisson"]),
    "probit": (mj.Probit(), sm.families.Binomial(sm.families.links.Probit()), Y["binomial"]),
    "gamma": (mj.Gamma(), sm.families.Gamma(sm.families.links.Log()), POSITIVE),
    "tweedie": (mj.Tweedie(1.3), sm.families.Tweedie(var_power=1.3), POSITIVE * Y["binomial"]),
    "negative_binomial": (mj.NegativeBinomial(0.4), sm.families.NegativeBinomial(alpha=0.4), Y["poisson"]),
    "counts": (mj.Binomial(), sm.families.Binomial(), np.c_[Y["poisson"], 1 + Y["multinomial"]]),
}  # fmt: skip


@pytest.mark.parametrize("name", GLMS)
def test_log_likelihood_and_residuals_are_those_of_statsmodels(name):
    family, peer_family, y = GLMS[name]
    repeats = np.ceil(WEIGHTS)
    peer = sm.GLM(y, sm.add_constant(X), peer_family, offset=OFFSET, freq_weights=repeats).fit()
    fit = as_family(family, mj.fit(X, Y["binomial"], 0.1, family="binomial"))
    fit = fit._replace(intercept=jnp.asarray(peer.params[0]), coef=jnp.asarray(peer.params[1:]))
    close(mj.log_likelihood(fit, X, y, offset=OFFSET, sample_weight=repeats), peer.llf)
    close(mj.residuals(fit, X, y, offset=OFFSET), peer.resid_deviance)
    pearson = mj.residuals(fit, X, y, kind="pearson", offset=OFFSET, sample_weight=repeats)
    close(pearson, np.sqrt(repeats) * peer.resid_pearson)
    response = mj.residuals(fit, X, y, kind="response", offset=OFFSET)
    close(response, peer.model.endog - peer.mu)


@pytest.mark.parametrize(
    ("power", "dispersion"), [(1.05, 0.01), (1.5, 1e-3), (1.5, 0.2), (1.95, 3)]
)
def test_tweedie_density_is_a_poisson_mixture_of_gammas(power, dispersion):
    fit = as_family(mj.Tweedie(power))
    mean, counts = np.asarray(fit.predict(X)), np.arange(1, 12_000)[:, None]
    rate, scale = mean ** (2 - power) / (2 - power), (power - 1) * mean ** (power - 1)
    terms = stats.poisson.logpmf(counts, rate / dispersion) + stats.gamma.logpdf(
        POSITIVE, counts * (2 - power) / (power - 1), scale=scale * dispersion
    )
    expected = np.logaddexp.reduce(terms, axis=0).sum()
    close(mj.log_likelihood(fit, X, POSITIVE, dispersion=dispersion), expected, 1e-9)


@pytest.mark.parametrize(("ties", "design"), [("breslow", "plain"), ("efron", "strata_start")])
def test_cox_log_likelihood_and_residuals_are_those_of_coxph(ties, design):
    y = Y["cox"] if design == "plain" else mj.Surv(R["time"], R["event"], R["start"], R["strata"])
    rows, expected = {"sample_weight": WEIGHTS, "offset": OFFSET}, ANSWERS["coxph"][ties][design]
    fit = mj.fit(X, y, 0.0, family=mj.Cox(ties), tol=1e-10, **rows)
    close(mj.log_likelihood(fit, X, y, **rows), expected["log_likelihood"])
    for kind in ("martingale", "deviance"):
        close(mj.residuals(fit, X, y, kind=kind, **rows), expected[kind])


@pytest.mark.parametrize("design", ["plain", "strata"])
def test_median_survival_is_that_of_survfit(design):
    strata = R["strata"] if design == "strata" else None
    y = mj.Surv(R["time"], R["event"], strata=strata)
    baseline = mj.baseline_hazard(mj.fit(X, y, 0.0, family="cox", tol=1e-10), X, y)
    close(baseline.median_survival(X, strata=strata), np.array(ANSWERS["median"][design], float))


def test_a_cross_validation_stands_for_its_best_fit():
    y = Y["cox"]
    cv = mj.cross_validate(X, y, R["grid"], family="cox", folds=3)
    assert cv.index_min != cv.index_1se
    risk = np.asarray(cv.best.predict(X))
    close(mj.assess(cv, X, y).concordance, concordance_index_censored(y.event > 0, y.time, risk)[0])
    expected = mj.baseline_hazard(cv.best, X, y, sample_weight=WEIGHTS).cumulative_hazard
    close(cv.baseline_hazard(X, y, sample_weight=WEIGHTS).cumulative_hazard, expected, 0)


def test_families_without_a_likelihood_have_scores():
    y, surv = Y["gaussian"], Y["cox"]
    eta = np.asarray(as_family(mj.Gaussian()).predict(X))
    quantile, aft = as_family(mj.Quantile(0.8, 0.5)), as_family(mj.AFT())
    scores = mj.assess(quantile, X, y, sample_weight=WEIGHTS)
    close(scores.pinball, metrics.mean_pinball_loss(y, eta, alpha=0.8, sample_weight=WEIGHTS))
    close(np.sign(mj.residuals(quantile, X, y)), np.sign(y - eta + 0.5 * stats.norm.ppf(0.8)))
    close(mj.assess(as_family(mj.Huber()), X, y).deviance, 2 * oracle.loss("huber", eta, y).real)

    scores = mj.assess(aft, X, surv)
    close(scores.deviance, 2 * oracle.loss("aft", eta, surv).real)
    close(scores.concordance, concordance_index_censored(surv.event > 0, surv.time, -eta)[0])
    close(mj.residuals(aft, X, surv, kind="response"), np.log(surv.time) - eta)
    with pytest.raises(ValueError, match="Quantile family"):
        mj.log_likelihood(quantile, X, y)
    with pytest.raises(ValueError, match=r"kind='deviance' does not suit the AFT.*'response'"):
        mj.residuals(aft, X, surv)


def test_a_users_loss_is_passed_again():
    def loss(eta, y):
        return jnp.log(jnp.cosh(y - eta))

    X, y = data("log_cosh")
    fit = mj.fit(X, y, 0.1, family=loss)
    expected = 2 * oracle.loss("log_cosh", np.asarray(fit.predict(X[:9])), y[:9]).real
    close(mj.assess(fit, X[:9], y[:9], family=loss).deviance, expected)
    with pytest.raises(ValueError, match="family="):
        mj.assess(fit, X, y)


def test_scores_read_as_a_mapping_attributes_a_table_and_a_frame():
    path, y = gaussian_path(), Y["gaussian"]
    scores = pickle.loads(pickle.dumps(mj.assess(path, X, y)))
    mae = np.abs(y - np.asarray(path.predict(X))).mean(axis=1)
    assert list(scores) == ["deviance", "mse", "mae"]
    close([scores.mae, dict(scores)["mae"], scores.to_frame()["mae"]], [mae] * 3)
    assert repr(scores).splitlines()[-1].split()[-1] == f"{mae[-1]:.4g}"
    assert repr(mj.assess(path[0], X, y)).split()[-1] == f"{mae[0]:.4g}"
    assert scores.get("auc") is None
    with pytest.raises(AttributeError, match="deviance, mse, mae"):
        _ = scores.auc


@pytest.mark.slow
def test_jit_vmap_and_grad():
    y = 2 * Y["binomial"] - 1
    path = mj.fit_path(X, y, ANSWERS["lams"], family="binomial")

    def judge(fit, X, y):
        return mj.assess(fit, X, y), mj.log_likelihood(fit, X, y), mj.residuals(fit, X, y)

    plain, jitted = judge(path, X, y), jax.jit(judge)
    jax.tree.map(close, jitted(path, X, y), plain)
    jax.tree.map(close, jax.jit(jax.vmap(judge, (0, None, None)))(path, X, y), plain)
    invalid = jitted(path, X, 2 * y)
    assert all(np.isnan(x).all() for x in (invalid[0].misclassification, *invalid[1:]))

    def both(coef):
        scores, log_likelihood, _ = judge(path[1]._replace(coef=coef), X, y)
        return scores.deviance + log_likelihood

    score = X.T @ (Y["binomial"] - np.asarray(path[1].predict(X)))
    close(jax.jit(jax.grad(both))(path.coef[1]), score * (1 - 2 / 60))


def test_other_rows_and_lams_compile_nothing():
    path, y = gaussian_path(), Y["gaussian"]
    mj.assess(path, X, y), mj.residuals(path, X, y)
    with count_compilations() as compilations:
        mj.assess(path[:2], X[:23], y[:23]), mj.residuals(path[0], X[:7], y[:7])
    assert not compilations


def test_rows_without_weight_or_exposure_do_not_count():
    fit, y = as_family(mj.Poisson()), Y["poisson"]
    counts = y > 0
    expected = stats.poisson.logpmf(y, np.asarray(fit.predict(X)))[counts].sum()
    unexposed, overflowing = np.where(counts, 0, -np.inf), np.where(counts, 0, 1e4)
    close(mj.log_likelihood(fit, X, y, offset=unexposed), expected)
    close(mj.log_likelihood(fit, X, y, offset=overflowing, sample_weight=counts), expected)
    close(mj.residuals(fit, X, y, kind="pearson", offset=unexposed)[~counts], 0)


@pytest.mark.parametrize(
    ("ties", "case"),
    slow_but(
        [("efron", "plain")], [("efron", "plain"), ("efron", "strata_start"), ("breslow", "plain")]
    ),
)
def test_schoenfeld_residuals_are_those_of_coxph(ties, case):
    answers = Path(__file__).parents[1] / "data" / "glm_nb_and_schoenfeld.json"
    expected = json.loads(answers.read_text())["schoenfeld"][ties][case]
    y = Y["cox"] if case == "plain" else mj.Surv(R["time"], R["event"], R["start"], R["strata"])
    rows = {"sample_weight": WEIGHTS, "offset": OFFSET}
    path = mj.fit_path(X, y, [0.1, 0.0], family=mj.Cox(ties=ties), **rows)
    residuals = mj.residuals(path, X, y, kind="schoenfeld", **rows)
    assert residuals.shape == (2, 60, 8)
    close(residuals[1, :, :2], expected)
    close(WEIGHTS @ residuals[1], 0)  # the score, at its maximum

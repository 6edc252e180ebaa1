"""A quantile's default bandwidth, and an estimated negative binomial dispersion."""

import io
import json
from pathlib import Path

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import close, data, r_answers

import mistjax as mj

R = r_answers()
ANSWERS = Path(__file__).parents[1] / "data" / "glm_nb_and_schoenfeld.json"
GLM_NB = json.loads(ANSWERS.read_text())["glm_nb"]
X, COUNTS = R["X"], np.array(GLM_NB["y"], float)
ROWS = {"sample_weight": R["weights"], "offset": R["offset"]}
ESTIMATED = mj.NegativeBinomial("estimate")


def test_an_estimated_dispersion_gives_glm_nb():
    fit = mj.fit(X, COUNTS, 0.0, family=ESTIMATED, **ROWS)
    close(1 / fit.family.dispersion, GLM_NB["theta"])
    close(np.append(fit.intercept, fit.coef), GLM_NB["coef"])
    close(mj.log_likelihood(fit, X, COUNTS, **ROWS), GLM_NB["log_likelihood"])

    path = mj.fit_path(X, COUNTS, [0.2, 0.0], family=ESTIMATED, **ROWS)
    close(path.family.dispersion, [fit.family.dispersion] * 2)
    close(path.coef[1], fit.coef)
    mj.save(path, file := io.BytesIO())
    close(mj.load(file).family.dispersion, path.family.dispersion, 0)


def test_a_refit_keeps_the_dispersion_unless_it_is_asked_to_estimate_it():
    fit = mj.fit(X, COUNTS, 0.2, family=ESTIMATED)
    assert 0 < fit.n_nonzero < 8
    assert mj.refit(fit, X, COUNTS).family.dispersion == fit.family.dispersion
    model = sm.NegativeBinomial(COUNTS, sm.add_constant(X[:, np.asarray(fit.support)]))
    theirs = model.fit(model.fit(disp=0, maxiter=200).params, method="newton", disp=0)
    close(mj.refit(fit, X, COUNTS, family=ESTIMATED).family.dispersion, theirs.params[-1])


def test_the_dispersion_of_wide_data_and_of_counts_that_have_none():
    random = np.random.default_rng(0)
    wide = random.normal(size=(120, 400))
    y = random.poisson(np.exp(2 + wide[:, 0]) * random.gamma(2, 0.5, 120))
    assert 0.35 < mj.fit(wide, y, 0.1, family=ESTIMATED).family.dispersion < 0.7

    y = random.binomial(6, 0.5, 60)
    fit = mj.fit(X, y, 0.0, family=ESTIMATED)
    close(fit.family.dispersion * 1e8, 1)
    poisson = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit()
    close(fit.coef, poisson.params[1:])
    close(mj.log_likelihood(fit, X, y), poisson.llf)
    with pytest.raises(ValueError, match="'estimate'"):
        mj.NegativeBinomial("auto")


@pytest.mark.parametrize(("signal", "outlier"), [(0, 0), (1e3, 0), (1e3, 1e9)])
def test_the_bandwidth_follows_the_residuals(signal, outlier):
    random = np.random.default_rng(0)
    X, noise = random.normal(size=(120, 3)), random.normal(size=120)
    y = signal * X[:, 0] + noise + outlier * (np.arange(120) < 4)
    fit = mj.fit(X, y, 0.0, family=mj.Quantile(0.9))
    close(20 * fit.family.bandwidth / np.median(np.abs(noise)), 1, 0.1)
    assert abs(np.mean(y < fit.predict(X)) - 0.9) < 4 / 120


def test_the_bandwidth_where_most_of_y_is_one_value():
    X, y = data()
    y = np.maximum(y - np.quantile(y, 0.7), 0)
    fit = mj.fit(X, y, 0.01, family=mj.Quantile(0.9))
    assert 0.1 < 20 * fit.family.bandwidth / np.median(y[y > 0]) < 2
    assert mj.fit(X, 0 * y, 0.01, family="quantile").converged


@pytest.mark.parametrize("family", [ESTIMATED, mj.Quantile(0.7)], ids=["dispersion", "bandwidth"])
def test_weights_are_repeats_and_all_folds_share_the_estimate(family):
    repeats = np.arange(60) % 3
    weighted = mj.fit(X, COUNTS, 0.05, family=family, sample_weight=repeats)
    repeated = mj.fit(X.repeat(repeats, axis=0), COUNTS.repeat(repeats), 0.05, family=family)
    close(jax.tree.leaves(weighted.family), jax.tree.leaves(repeated.family), 1e-4)

    held = mj.fit(X, COUNTS, 0.05, family=family).family
    ours, theirs = (
        mj.cross_validate(X, COUNTS, [0.1, 0.01], folds=3, family=f) for f in (family, held)
    )
    close(ours.fold_scores, theirs.fold_scores)


@pytest.mark.parametrize("family", [ESTIMATED, mj.Quantile(0.7)], ids=["dispersion", "bandwidth"])
def test_the_scale_of_the_weights_leaves_the_estimate_on_wide_data(family):
    random = np.random.default_rng(0)
    wide = np.column_stack([X, random.normal(size=(60, 40))])
    for weights in (random.uniform(0.5, 2, 60), np.arange(60) % 3):
        small, large = (
            mj.fit(wide, COUNTS, 0.3, family=family, sample_weight=scale * weights).family
            for scale in (0.37, 1e3)
        )
        close(jax.tree.leaves(small), jax.tree.leaves(large), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", [ESTIMATED, mj.Quantile(0.7)], ids=["dispersion", "bandwidth"])
def test_estimates_under_jit_vmap_and_grad(family):
    def outcome(offset):
        fit = mj.fit(X[:, :2], COUNTS, 0.05, family=family, offset=offset, tol=1e-11)
        return fit.coef[0] + 10 * jax.tree.leaves(fit.family)[-1]

    offsets = np.stack([R["offset"], -R["offset"]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(outcome)))(offsets)
    close(values, [outcome(offset) for offset in offsets])
    step = 1e-5 * np.random.default_rng(0).normal(size=60)
    slope = (outcome(offsets[0] + step) - outcome(offsets[0] - step)) / 2e-5
    close(gradients[0] @ step / 1e-5, slope, 1e-3)

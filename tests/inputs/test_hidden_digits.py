"""Values whose difference, or sameness, lies where a narrower or a literal reading would miss it."""

import jax
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import close, data, slow_but

import mistjax as mj


def with_any_bytes(flags):
    """True as NumPy reads it: any byte but 0."""
    return (
        (flags * np.random.default_rng(0).integers(1, 256, flags.shape)).astype("uint8").view(bool)
    )


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    "either_solver", slow_but(["kernel"], ["kernel", "portable"]), indirect=True
)
def test_true_is_1_in_x_whatever_its_byte(order, either_solver):
    X, y = data(n=70, p=300)
    X = X - np.median(X, axis=0)
    odd = np.asarray(with_any_bytes(X > 0), order=order)
    path = mj.fit_path(odd, y, n_lams=5, lam_min_ratio=0.2)
    assert max(oracle.kkt(fit, 1.0 * (X > 0), y) for fit in path) < 2e-6
    close(path.predict(odd), path.predict(1.0 * (X > 0)))


def test_true_is_1_in_every_other_argument():
    X, y = data()
    flags = {"y": y > 0, "sample_weight": X[:, 0] > -1, "folds": X[:, 1] > 0, "groups": X[0] > 0}
    plain, odd = (
        mj.cross_validate(X, lams=[0.1], family="binomial", **jax.tree.map(make, flags))
        for make in (np.asarray, with_any_bytes)
    )
    close(odd.fold_scores, plain.fold_scores, 0)

    cox = jax.jit(lambda y: mj.fit(X, y, 0.01, family="cox").coef)
    plain, odd = (
        cox(mj.Surv(y**2, make(y > 0), strata=make(X[:, 0] > 0)))
        for make in (np.asarray, with_any_bytes)
    )
    close(odd, plain, 0)


@pytest.mark.parametrize("family", ["gaussian", pytest.param("binomial", marks=pytest.mark.slow)])
def test_a_sparse_date_that_is_blank_only_where_it_has_no_weight(family, either_solver):
    X, y = data(family)
    options = {"family": family, "sample_weight": 1.0 * (np.arange(60) % 3 > 0)}
    days = np.round(3 * X[:, 0])
    X[:, 0] = (20240300 + days) * options["sample_weight"]
    path = mj.fit_path(scipy.sparse.csr_array(X), y, [0.1, 0.01], **options)
    X[:, 0] = days
    for fit in path:
        fit = fit._replace(intercept=fit.intercept + 20240300 * fit.coef[0])
        assert oracle.kkt(fit, X, y, **options) < 2e-6


def test_a_sparse_date_that_is_blank_where_it_has_almost_none():
    X, y = data()
    weights = np.append(1e-15, np.ones(59))
    X[:, 0] = np.append(0, 20240300 + np.round(3 * X[1:, 0]))
    fit = mj.fit(scipy.sparse.csr_array(X), y, 0.05, sample_weight=weights)
    assert oracle.kkt(fit, X, y, sample_weight=weights) < 2e-6


@pytest.mark.parametrize(
    "labels",
    [lambda k: 202400001.0 + k, lambda k: 1 + k * 2.0**-52, lambda k: k << 32],
    ids=["nine digits", "neighbouring floats", "integers beyond 32 bits"],
)
def test_strata_stay_apart_under_jit(labels, float32):
    X, y = data("cox")
    strata = np.arange(60) % 10
    traced = jax.jit(lambda y: mj.fit(X, y, 0.01, family="cox").coef)
    expected = mj.fit(X, mj.Surv(y.time, y.event, strata=strata), 0.01, family="cox").coef
    close(traced(mj.Surv(y.time, y.event, strata=labels(strata))), expected, 1e-3)

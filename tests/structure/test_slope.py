"""SLOPE, against sortedl1, CVXPY and closed forms."""

import convex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from helpers import close, data, slow_but
from sklearn.isotonic import isotonic_regression
from sortedl1 import Slope

import mistjax as mj
from mistjax._penalties import slope

N, P = 60, 12
X, Y = data(n=N, p=P)


def sequence(p, q=0.1):
    return scipy.stats.norm.ppf(1 - q * np.arange(1, p + 1) / (2 * p))


def by_cvxpy(loss, sizes, lam, weights):
    convex.minimize(loss + lam * cp.dotsort(sizes, weights))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_proximal_map_is_an_isotonic_regression(dtype):
    shrink = jax.jit(slope.shrink)
    for seed in range(20):
        random = np.random.default_rng(seed)
        sizes = (
            random.exponential(size=70).round(seed % 4) * 10.0 ** random.integers(-9, 9)
        ).astype(dtype)
        sizes += (sizes * np.finfo(dtype).eps * random.integers(0, 9, 70)).astype(dtype)
        weights = (np.sort(random.random(70))[::-1] * sizes.max() * random.random()).astype(dtype)
        order = np.argsort(-sizes)
        np.testing.assert_array_equal(sizes[slope.falling_order(sizes)], sizes[order])
        expected = isotonic_regression(
            np.float64(sizes[order]) - weights, y_min=0, increasing=False
        )
        atol = 8 * np.finfo(dtype).eps * sizes.max()
        np.testing.assert_allclose(np.asarray(shrink(sizes, weights))[order], expected, atol=atol)


CASES = [("gaussian", N, P), ("gaussian", 40, 400), ("binomial", 40, 400), ("poisson", N, P)]


@pytest.mark.parametrize(("family", "n", "p"), slow_but(CASES[:1], CASES))
def test_a_path_is_sortedl1s(family, n, p):
    X, y = data(family, n=n, p=p)
    path = mj.fit_path(X, y, n_lams=4, lam_min_ratio=0.02, family=family, penalty=mj.SLOPE(0.2))
    assert path.converged.all()
    loss = {"gaussian": "quadratic", "binomial": "logistic"}.get(family, family)
    standardized = (X - X.mean(axis=0)) / X.std(axis=0)
    for fit in path[1:]:
        peer = Slope(alpha=float(fit.lam), q=0.2, loss=loss, tol=1e-9).fit(standardized, y)
        close(np.asarray(fit.coef) * X.std(axis=0), np.ravel(peer.coef_), 1e-3)
    pulls = np.sort(np.abs(standardized.T @ (y - y.mean())))[::-1] / n
    close(path.lam[0], (pulls.cumsum() / sequence(p, 0.2).cumsum()).max())
    assert np.abs(path.coef[0]).max() < 1e-12


def test_criteria_count_the_distinct_sizes():
    twins = np.c_[X[:, :-3], 3 * X[:, :3] + 0.01 * X[:, -3:]]
    path = mj.fit_path(twins, Y, n_lams=4, lam_min_ratio=0.02, penalty=mj.SLOPE())
    sizes = np.abs(np.asarray(path.coef) * twins.std(axis=0)).round(9)
    distinct = np.array([len(set(row) - {0}) for row in sizes])
    assert (distinct < path.n_nonzero)[1:].all()
    close(path.criterion("bic") - path.criterion("aic"), distinct * (np.log(N) - 2))


@pytest.mark.slow
def test_equal_weights_are_the_lasso_with_penalty_weights_and_a_sparse_x():
    options = {
        "penalty_weights": np.r_[0, np.inf, np.linspace(0.5, 2, P - 2)],
        "n_lams": 4,
        "tol": 1e-9,
    }
    sparse = scipy.sparse.csr_array(X * (X > 0))
    found, expected = (
        mj.fit_path(sparse, Y, penalty=x, **options)
        for x in (mj.SLOPE(weights=np.ones(P)), "lasso")
    )
    close(found.lam, expected.lam)
    close(found.coef, expected.coef)


@pytest.mark.slow
def test_it_acts_on_raw_coefficients_on_entries_and_on_rows_of_a_matrix():
    coef, intercept, chain = cp.Variable(P), cp.Variable(), mj.differences(P).toarray()
    loss = convex.loss_of("gaussian", X @ coef + intercept, Y)
    by_cvxpy(loss, cp.abs(coef), 0.1, sequence(P))
    close(mj.fit(X, Y, 0.1, penalty=mj.SLOPE(), standardize=False).coef, coef.value, 1e-4)

    def centred(w):
        return jnp.var(Y - X @ w) / 2

    close(mj.minimize(centred, np.zeros(P), 0.1, penalty=mj.SLOPE()).params, coef.value, 1e-4)
    by_cvxpy(loss, cp.abs(chain @ coef), 0.1, sequence(P - 1))
    close(mj.fit(X, Y, 0.1, penalty=mj.SLOPE(), penalty_matrix=chain).coef, coef.value, 1e-4)


@pytest.mark.slow
def test_with_several_responses_it_sorts_the_norms_of_rows():
    responses, coef = np.c_[Y, data(n=N, p=P, seed=1)[1]], cp.Variable((P, 2))
    by_cvxpy(
        cp.sum_squares(responses - X @ coef) / (2 * N), cp.norm(coef, axis=1), 0.2, sequence(P)
    )
    options = {"family": "multigaussian", "fit_intercept": False, "standardize": False}
    close(mj.fit(X, responses, 0.2, penalty=mj.SLOPE(), **options).coef, coef.value, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": mj.SLOPE(1.5)}, "q must be greater than 0 and less than 1"),
        ({"penalty": mj.SLOPE(weights=np.ones(3))}, "each of the 12"),
        ({"penalty": mj.SLOPE(weights=np.arange(P))}, "never rise"),
        ({"penalty": mj.SLOPE(weights=np.zeros(P))}, "positive"),
        ({"ridge": 0.1}, "SLOPE takes no ridge"),
        ({"groups": np.arange(P)}, "SLOPE takes no groups"),
        ({"lower": 0}, "SLOPE takes no lower"),
    ],
)
def test_bad_input_is_an_error_that_says_so(options, message):
    options = {"penalty": mj.SLOPE()} | options
    with pytest.raises(ValueError, match=message):
        mj.fit(X, Y, 0.1, **options)
    with pytest.raises(ValueError, match=message):
        mj.minimize(jnp.sum, np.zeros(P), 0.1, **options)

"""What a step reads of a likelihood, in its serial and its parallel form, against NumPy."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from helpers import close, response

import mistjax as mj
from mistjax._families.expansion import Expansion
from mistjax._jax.numerics import library_settings
from mistjax._jax.reductions import total

N = 40
SURVIVAL = {"cox": mj.Cox(), "breslow": mj.Cox("breslow"), "aft": mj.AFT(oracle.BANDWIDTH)}


@pytest.fixture(autouse=True)
def _as_inside_a_fit():
    with library_settings():
        yield


def survival(has_start=False, has_strata=False):
    """With ties and weights of 0."""
    random = np.random.default_rng(0)
    start = random.integers(0, 6, N) * 1.0
    y = SimpleNamespace(
        time=start + random.integers(1, 6, N),
        event=random.random(N) < 0.7,
        start=start if has_start else None,
        strata=random.integers(0, 3, N) if has_strata else None,
    )
    return y, random.integers(0, 4, N) * random.uniform(0.5, 1, N), random.normal(size=N)


def both_forms(family, y, weights, eta):
    @jax.jit
    def run(y, weights, eta):
        likelihood = family.bind(family.encode(y, eta.dtype), weights)
        lanes = jax.vmap(likelihood.serial().derivatives)(jnp.stack([0 * eta, eta]))
        return likelihood.derivatives(eta), jax.tree.map(lambda x: x[1], lanes)

    return jax.device_get(run(y, weights, eta.reshape(len(eta), -1, 1)))


@pytest.mark.parametrize(
    ("name", "has_start", "has_strata"),
    [("cox", 0, 0), ("cox", 0, 1), ("cox", 1, 1), ("breslow", 0, 0), ("breslow", 1, 0)],
)
@pytest.mark.slow
def test_the_curvature_of_cox_is_the_expected_events(name, has_start, has_strata):
    y, weights, eta = survival(has_start, has_strata)
    for spread in (1, 1000):
        # The oracle scales by the largest η of any weight, so it must not see those of weight 0.
        counted = np.where(weights > 0, spread * eta, -1e5)
        gradient = oracle.row_gradient(name, counted, y, weights)
        for found in both_forms(SURVIVAL[name], response(y), weights, spread * eta):
            close(found.terms.sum(), oracle.loss(name, counted, y, weights).real, 1e-10)
            close(found.gradient.ravel(), gradient, 1e-12)
            close(found.curvature.ravel(), gradient + weights * y.event / weights.sum(), 1e-12)
            assert (found.curvature >= 0).all()


@pytest.mark.parametrize("has_start", [False, True])
@pytest.mark.parametrize("has_strata", [False, True])
def test_traced_risk_sets_are_those_of_the_host(has_start, has_strata):
    y, _, eta = survival(has_start, has_strata)
    y.time *= 1 + 1e-14 * eta  # still tied
    y, family = response(y), mj.Cox()
    host, traced = family.encode(y, float), jax.jit(lambda y: family.encode(y, float))(y)
    for name in ("order", "place", "is_event", "tie_first", "tie_last", "reads", "continues"):
        assert np.array_equal(getattr(host, name), getattr(traced, name)), name


def test_the_curvature_of_aft_is_the_diagonal_of_its_hessian():
    y, weights, eta = survival()
    eta[:10] = 0  # equal residuals
    residual, share = np.log(y.time) - eta, weights / weights.sum()
    pairs = np.outer(share * y.event, share) * (1 - np.eye(N))
    pairs *= np.exp(-abs(residual - residual[:, None]) / oracle.BANDWIDTH) / (2 * oracle.BANDWIDTH)
    for found in both_forms(SURVIVAL["aft"], response(y), weights, eta):
        close(found.gradient.ravel(), oracle.row_gradient("aft", eta, y, weights), 1e-12)
        close(found.curvature.ravel(), pairs.sum(axis=0) + pairs.sum(axis=1), 1e-12)


@pytest.mark.parametrize("name", ["cox", "aft"])
@pytest.mark.slow
def test_the_serial_form_has_the_same_hessian_and_expansion(name):
    y, weights, eta = survival()
    family, eta = SURVIVAL[name], eta[:, None, None]

    @jax.jit
    def measure(likelihood):
        expansion = likelihood.derivatives(eta / 2)
        return likelihood.exact.hessian(eta)(eta**2), expansion.gradient, expansion.curvature

    exact = family.bind(family.encode(response(y), float), weights)
    expansion = Expansion(exact.weights, exact, eta)
    close(np.array(measure(expansion.serial())), np.array(measure(expansion)), 1e-12)


@pytest.mark.parametrize(
    "family", [mj.Gaussian(), mj.Binomial(), mj.Poisson(), mj.Huber(), mj.Multinomial()], ids=repr
)
def test_shared_work_changes_nothing(family):
    _, weights, eta = survival()
    random = np.random.default_rng(1)
    y = random.integers(0, 2, N) * 1.0
    if family.has_columns:
        y, eta = random.dirichlet(np.ones(3), N), random.normal(size=(N, 3))
    eta[weights == 0] = 1e4

    @jax.jit
    def separately(eta):
        likelihood = family.bind(y, jnp.asarray(weights))
        gradient = jax.grad(lambda eta: likelihood(eta).sum())(eta)
        return likelihood(eta), gradient, likelihood.curvature(eta), likelihood.coupling(eta)

    found, expected = both_forms(family, y, weights, eta)[1], separately(eta.reshape(N, -1, 1))
    found = found._replace(terms=found.terms.sum(axis=0))
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        close(*pair, 1e-12)


def test_long_serial_sums_keep_their_digits(float32):
    n = 100_000
    y = mj.Surv(np.arange(n, 0.0, -1), np.ones(n, bool))
    found = both_forms(mj.Cox(), y, np.ones(n, "float32"), np.zeros(n, "float32"))[1]
    expected = np.cumsum(1 / np.arange(n, 0, -1))[::-1] / n
    assert abs(found.curvature.ravel() / expected - 1).max() < 1e-6


def test_a_total_keeps_its_digits_and_its_infinities(float32):
    assert abs(jax.jit(total)(np.full(4000, 0.1, "float32")) - 400) < 1e-4
    assert jax.jit(total)(np.float32([1, np.inf, 1])) == np.inf


@pytest.mark.parametrize("name", ["cox", "breslow"])
def test_the_diagonal_of_the_hessian_of_cox(name):
    y, weights, eta = survival(has_strata=True)
    steps = 1e-5 * np.eye(N)
    ahead, behind = (
        np.array([oracle.loss(name, eta + step * (sign + 1e-20j), y, weights) for step in steps])
        for sign in (1, -1)
    )
    family = SURVIVAL[name]
    likelihood = family.bind(family.encode(response(y), float), weights)
    found = jax.jit(type(likelihood).hessian_diagonal)(likelihood, eta[:, None, None])
    close(found.ravel(), (ahead - behind).imag / 2e-30, 1e-9)

"""Every family and penalty, judged by the NumPy residual."""

import jax
import numpy as np
import oracle
import pytest
from helpers import MINOR_FAMILIES, PENALTIES, AnyPenalty, response, sharing_code, slow_but

import mistjax as mj

FAMILIES = (
    "gaussian",
    "binomial",
    "poisson",
    "cox",
    "aft",
    "multinomial",
    "log_cosh",
    *MINOR_FAMILIES,
)


@pytest.mark.parametrize("family", slow_but(("gaussian", "binomial", "cox"), FAMILIES))
@pytest.mark.parametrize(("n", "p"), [(60, 8), (30, 70)], ids=["tall", "wide"])
@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-6), (False, 1e-4)], ids=["float64", "float32"])
def test_every_penalty_is_stationary(family, n, p, x64, tol):
    X, y = oracle.make_data(family, n, p)
    lam, ridge = 0.08, 0.3 * (p > n)  # without a ridge, 30 rows are soon separated
    for index, penalty in enumerate(PENALTIES):
        with jax.enable_x64(x64):
            fit = mj.fit(
                X if x64 else X.astype(np.float32),
                response(y),
                lam,
                family=sharing_code(family),
                penalty=AnyPenalty(index),
                ridge=ridge,
            )
            assert fit.coef.dtype == (np.float64 if x64 else np.float32)
            fit = jax.device_get(fit)
        residual = oracle.kkt(fit, X, y, family, penalty, ridge=ridge)
        assert fit.converged
        assert fit.coef.any()
        assert residual <= 1.1 * tol
        assert residual == pytest.approx(fit.kkt, abs=tol / 10)

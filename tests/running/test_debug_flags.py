"""Healthy calls pass under JAX's debug flags and transfer guards."""

import jax
import jax.numpy as jnp
import pytest
from helpers import close, data

import mistjax as mj

X, Y = data()


@pytest.mark.parametrize(
    ("flag", "value"),
    [(jax.debug_nans, True), (jax.debug_infs, True), (jax.transfer_guard, "disallow")],
)
def test_plain_calls(flag, value):
    rows, surv = data("cox")
    on_device = jax.tree.map(jnp.asarray, surv)

    def calls():
        cv = mj.cross_validate(X, Y, folds=2, n_lams=3)
        cox = mj.fit(rows, mj.Surv(on_device.time, on_device.event), 0.1, family="cox")
        curves = mj.baseline_hazard(cox, rows, surv).survival(rows)
        return cv.path.at(0.1).predict(X), curves.survival, mj.concordance(surv, cox.predict(rows))

    with flag(value):
        found = calls()
    jax.tree.map(close, found, calls())


@pytest.mark.parametrize("flag", [jax.debug_nans, jax.debug_infs])
@pytest.mark.slow
def test_a_gradient_and_the_users_own_operations(flag):
    path = mj.fit_path(X, Y, [0.2, 0.1])
    with flag(True):
        slope = jax.grad(lambda lam: path.at(lam).coef.sum())(0.15)
        with pytest.raises(FloatingPointError):
            jnp.log(jnp.array([-1.0, 0.0]))
    close(slope, (path.coef[0] - path.coef[1]).sum() / 0.1)

"""Agreement with R's glmnet, coxph and survfit."""

import numpy as np
import pytest
from helpers import close, r_answers

import mistjax as mj

R = r_answers()
X, Y, W, OFFSET = R["X"], R["y"], R["weights"], R["offset"]
PLAIN = mj.Surv(R["time"], R["event"])
COUNTING = mj.Surv(R["time"], R["event"], R["start"], R["strata"])
BRESLOW = mj.Cox(ties="breslow")
CASES = {
    "gaussian": (Y["gaussian"], {"sample_weight": W, "offset": OFFSET}),
    "binomial": (Y["binomial"], {"family": "binomial", "sample_weight": W, "offset": OFFSET}),
    "poisson": (Y["poisson"], {"family": "poisson", "sample_weight": W, "offset": OFFSET}),
    "cox": (PLAIN, {"family": BRESLOW, "sample_weight": W, "offset": OFFSET}),
    "cox_strata": (
        mj.Surv(R["time"], R["event"], strata=R["strata"]),
        {"family": BRESLOW, "sample_weight": W},
    ),
    "cox_start": (
        mj.Surv(R["time"], R["event"], R["start"]),
        {"family": BRESLOW, "sample_weight": W},
    ),
    "elastic_net": (Y["binomial"], {"family": "binomial", "ridge": 0.6 / 0.8}),
    "gaussian_elastic_net": (Y["gaussian"], {"ridge": 0.6 / 0.8 / Y["gaussian"].std()}),
    "factors": (Y["gaussian"], {"penalty_weights": R["factors"]}),
    "bounds": (
        Y["binomial"],
        {"family": "binomial", "lower": -0.1, "upper": [0.2, *[np.inf] * 6, 0]},
    ),
    "no_intercept": (Y["gaussian"], {"fit_intercept": False}),
    "multinomial": (Y["multinomial"], {"family": "multinomial"}),
    "grouped": (Y["multinomial"], {"family": mj.Multinomial(grouped=True)}),
}


@pytest.mark.parametrize("case", CASES)
def test_glmnet(case):
    (y, options), expected = CASES[case], R["glmnet"][case]
    path = mj.fit_path(X, y, R["lams"] * (0.4 if "elastic" in case else 1), tol=1e-11, **options)
    close(path.coef, expected["coef"])
    close(path.intercept, 0 if "cox" in case else expected["intercept"])
    if case != "factors":  # there our null model has the unpenalized feature in it
        close(path.deviance_explained, expected["explained"])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("case", ["offset", "strata_start"])
def test_coxph_survfit_and_concordance(ties, case):
    expected, y = R["coxph"][ties][case], PLAIN if case == "offset" else COUNTING
    data = {"sample_weight": W, "offset": OFFSET if case == "offset" else None}
    fit = mj.fit_path(X, y, np.zeros(4), family=mj.Cox(ties), tol=1e-11, **data)[0]
    close(fit.coef, expected["coef"])
    close(-fit.objective * W.sum(), expected["loglik"])

    new = {"offset": OFFSET[:3]} if case == "offset" else {"strata": R["strata"][:3]}
    curves = mj.baseline_hazard(fit, X, y, **data).survival(X[:3], expected["times"], **new)
    close(curves.survival, expected["survival"])
    close(
        mj.concordance(y, fit.predict(X, offset=data["offset"]), sample_weight=W),
        expected["concordance"],
    )

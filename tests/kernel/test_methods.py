"""Each of the kernel's methods is forced to run, and barred from running, on a problem that suits it."""

import fuzz
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import close, response

import mistjax as mj
from mistjax._kernel import library, methods

BY_SWEEPS = {"active_set", "row_space"}
BY_COLUMNS = {*BY_SWEEPS, "stored_hessian", "gram"}
# The family, the options, and the methods that would otherwise take its place.
SUITS = {
    "gram": ("gaussian", {}, set()),
    "screening": ("poisson", {}, set()),
    "sketch": ("binomial", {}, set()),
    "copies": ("binomial", {}, set()),
    "active_set": ("multinomial", {"ridge": 0.1}, set()),
    "gram_rounds": ("gaussian", {"lower": np.zeros(90), "ridge": 0.01}, set()),
    "concave_steps": ("gaussian", {"penalty": "scad", "ridge": 1.0}, set()),
    "row_space": ("poisson", {"l1_ratio": 0.0}, set()),
    "thresholding": ("huber", {}, BY_SWEEPS),
    "stored_hessian": ("binomial", {"groups": np.arange(90) // 3}, set()),
    "packed_columns": ("poisson", {}, BY_COLUMNS),
    "direct_solve": ("gaussian", {"groups": np.arange(90) // 3, "within": 0.5}, set()),
    "kept_factor": ("binomial", {"groups": np.arange(90) // 3}, set()),
    "anderson": ("gaussian", {"l1_ratio": 0.3}, BY_COLUMNS),
    "forecast": ("gamma", {}, set()),
    "quasi_newton": ("binomial", {}, set()),
    "differences": ("cox", {}, set()),
}


def test_every_method_has_a_problem():
    assert list(SUITS) == library.in_use().methods


def solved(name, is_sparse, force, bar):
    family, options, others = SUITS[name]
    X, y = oracle.make_data(family, 50, 90)
    X = scipy.sparse.csr_array(X * (abs(X) > 1)) if is_sparse else X
    options = {"family": family, "penalty": "lasso", **options}
    force = {*force, "gram"} if name == "gram_rounds" else force
    n_lams = 3 if name == "gram_rounds" else 25  # so that each λ starts far off
    with methods.watch(force, {*bar, *others}) as counts:
        path = mj.fit_path(X, response(y), n_lams=n_lams, lam_min_ratio=0.05, **options)
    assert path.converged.all()
    judge, coef = fuzz.Judge(X, y, options), np.asarray(path.coef[-1])
    eta = judge.X @ coef + np.asarray(path.intercept[-1])
    assert judge.residual(coef, eta, float(path.lam[-1])) < 2e-6
    return path, counts[name]


@pytest.mark.parametrize("name", SUITS)
@pytest.mark.parametrize("is_sparse", [False, True], ids=["dense", "sparse"])
def test_a_method_and_its_absence_give_one_answer(name, is_sparse):
    forced, count = solved(name, is_sparse, {name}, ())
    is_for_dense = name in ("sketch", "copies", "row_space")
    assert (count > 0) == (not (is_sparse and is_for_dense))
    barred, count = solved(name, is_sparse, (), {name})
    assert count == 0
    close(forced.objective, barred.objective, 1e-6)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="grum"), methods.watch(force=["grum"]):
        pass

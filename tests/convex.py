"""Problems with a penalty matrix, as CVXPY states them; and their residual, in NumPy."""

import warnings

import cvxpy as cp
import numpy as np
import oracle
import scipy.sparse


def dense(D):
    return D.toarray() if scipy.sparse.issparse(D) else np.asarray(D)


def loss_of(family, eta, y):
    if family == "gaussian":
        return cp.sum_squares(y - eta) / (2 * len(y))
    cumulant = {"binomial": cp.logistic, "poisson": cp.exp}[family](eta)
    return cp.sum(cumulant - cp.multiply(y, eta)) / len(y)


def penalty_of(rows, penalty_weights=1.0, groups=None, l1_ratio=1.0, lower=None, upper=None):
    """At λ = 1, and the constraints."""
    constraints = [] if lower is None else [rows >= lower]
    constraints += [] if upper is None else [rows <= upper]
    ridge = (1 - l1_ratio) * cp.sum_squares(rows) / 2
    if groups is not None:
        members = [np.flatnonzero(groups == label) for label in np.unique(groups)]
        norms = sum(len(own) ** 0.5 * cp.norm(rows[own]) for own in members)
        return l1_ratio * norms + ridge, constraints
    weights = np.broadcast_to(penalty_weights, rows.shape)
    constraints += [rows[i] == 0 for i in np.flatnonzero(np.isinf(weights))]
    return l1_ratio * np.where(np.isinf(weights), 0, weights) @ cp.abs(rows) + ridge, constraints


def solve(X, y, lam, penalty_matrix, family="gaussian", fit_intercept=True, **options):
    """The coefficients and the intercept."""
    coef, intercept = cp.Variable(X.shape[1]), cp.Variable()
    penalty, constraints = penalty_of(penalty_matrix @ coef, **options)
    objective = loss_of(family, X @ coef + intercept, y) + float(lam) * penalty
    constraints += [] if fit_intercept else [intercept == 0]
    minimize(objective, constraints)
    return coef.value, intercept.value


def minimize(objective, constraints=()):
    with warnings.catch_warnings():  # it may end a little short of so tight a tolerance
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem = cp.Problem(cp.Minimize(objective), list(constraints))
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def residual(X, y, fit, D, family="gaussian", penalty="lasso"):
    """The largest breach of ∇g + Dᵀy = 0, and of y being a subgradient at Dβ; over λ."""
    coef, rows, multipliers = map(np.asarray, (fit.coef, fit.penalty_rows, fit.multipliers))
    slopes, lam = (
        oracle.row_gradient(family, X @ coef + np.asarray(fit.intercept), y),
        float(fit.lam),
    )
    tau = oracle.SLOPES[penalty](np.abs(rows), lam)
    at_rows = np.where(
        rows == 0, np.abs(multipliers) - tau, np.abs(multipliers - tau * np.sign(rows))
    )
    breaches = X.T @ slopes + D.T @ multipliers, slopes.sum(axis=0), D @ coef - rows
    return max(at_rows.max(), *(np.abs(x).max() for x in breaches)) / lam

"""The objective and its stationarity residual in plain NumPy, written from the definitions.

Nothing here imports the library. Gradients come from the complex step, which is exact to
rounding, and the survival losses enumerate all pairs of rows.
"""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import erfc

HUBER_DELTA, BANDWIDTH = 1.345, 0.1


def _log_normal_cdf(eta):
    x = eta.real
    cdf = erfc(-x / np.sqrt(2)) / 2
    return np.log(cdf) + 1j * eta.imag * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) / cdf


def _huber(eta, y):
    r = (y - eta) * np.sign(y - eta.real)
    return np.where(r.real <= HUBER_DELTA, r**2 / 2, HUBER_DELTA * (r - HUBER_DELTA / 2))


ROW_LOSSES = {
    "gaussian": lambda eta, y: (y - eta) ** 2 / 2,
    "binomial": lambda eta, y: np.log(1 + np.exp(eta)) - y * eta,
    "poisson": lambda eta, y: np.exp(eta) - y * eta,
    "huber": _huber,
    "gamma": lambda eta, y: y * np.exp(-eta) + eta,
    "tweedie": lambda eta, y: 2 * np.exp(eta / 2) + 2 * y * np.exp(-eta / 2),
    "negative_binomial": lambda eta, y: (y + 1) * np.log(1 + np.exp(eta)) - y * eta,
    "probit": lambda eta, y: -y * _log_normal_cdf(eta) - (1 - y) * _log_normal_cdf(-eta),
    "log_cosh": lambda eta, y: np.log(np.cosh(y - eta)),
    "multinomial": lambda eta, y: np.log(np.exp(eta).sum(axis=1)) - eta[np.arange(len(y)), y],
}


def _cox(eta, y, w, efron):
    """Of a vector η, or of each column."""
    start = np.full(len(w), -np.inf) if y.start is None else y.start
    strata = np.zeros(len(w)) if y.strata is None else y.strata
    is_event, total = (y.event == 1) & (w > 0), 0
    for stratum, time in set(zip(strata[is_event], y.time[is_event], strict=True)):
        tied = is_event & (strata == stratum) & (y.time == time)
        at_risk = (strata == stratum) & (start < time) & (time <= y.time)
        peak = eta.real[at_risk].max()
        risk, own = (w[rows] @ np.exp(eta[rows] - peak) for rows in (at_risk, tied))
        removed = efron * np.arange(tied.sum()) / tied.sum()
        log_risks = np.log(risk - np.multiply.outer(removed, own)) + peak
        total += w[tied].mean() * log_risks.sum(axis=0) - w[tied] @ eta[tied]
    return total / w.sum()


def cox_gradient(eta, y, w, efron):
    """In η, for weights that sum to 1. It is quicker than the complex step, and takes any η."""
    start = np.full(len(w), -np.inf) if y.start is None else y.start
    strata = np.zeros(len(w)) if y.strata is None else y.strata
    is_event = (y.event == 1) & (w > 0)
    time, is_near = y.time[is_event, None], (strata == strata[is_event, None]) & (w > 0)
    at_risk = is_near & (start < time) & (time <= y.time)
    tied = is_near & is_event & (y.time == time)
    removed = efron * np.tril(tied[:, is_event], -1).sum(axis=1) / tied.sum(axis=1)
    logs = np.where(at_risk, eta, -np.inf)
    risks = w * np.exp(logs - logs.max(axis=1, keepdims=True)) * (1 - removed[:, None] * tied)
    return (tied @ w / tied.sum(axis=1) / risks.sum(axis=1)) @ risks - w * is_event


def _gehan(eta, y, w):
    residual = np.log(y.time) - eta
    u = residual[None, :] - residual[:, None]
    smoothed = np.where(u.real > 0, u, 0) + BANDWIDTH / 2 * np.exp(
        -np.where(u.real > 0, u, -u) / BANDWIDTH
    )
    return (w * y.event) @ smoothed @ w / w.sum() ** 2


def loss(family, eta, y, w=None):
    eta, w = eta + 0j, np.ones(len(eta)) if w is None else w
    if family in ("cox", "breslow"):
        return _cox(eta, y, w, efron=family == "cox")
    return _gehan(eta, y, w) if family == "aft" else w @ ROW_LOSSES[family](eta, y) / w.sum()


def row_gradient(family, eta, y, w=None):
    if family in ROW_LOSSES:  # whose rows can all take their step at once
        w = np.ones(len(eta)) if w is None else w
        steps = 1e-30j * np.eye(eta[0].size)
        columns = [w * ROW_LOSSES[family](eta + step, y).imag for step in steps]
        return np.transpose(columns).reshape(eta.shape) * 1e30 / w.sum()
    steps = 1e-30j * np.eye(eta.size).reshape(-1, *eta.shape)
    if family in ("cox", "breslow"):
        return loss(family, eta[:, None] + steps, y, w).imag * 1e30
    return np.reshape([loss(family, eta + step, y, w).imag * 1e30 for step in steps], eta.shape)


SLOPES = {
    "lasso": lambda r, lam: lam + 0 * r,
    "scad": lambda r, lam: np.where(r <= lam, lam, np.maximum(3.7 * lam - r, 0) / 2.7),
    "mcp": lambda r, lam: np.maximum(lam - r / 3, 0),
    "geman": lambda r, lam: lam / (1 + r) ** 2,
    "log": lambda r, lam: lam / (1 + r),
    "exponential": lambda r, lam: lam * np.exp(-r),
}


def penalty_value(penalty, r, lam):
    """The integral of the slope."""
    grid = np.linspace(0, 1, 20001)[:, None] * np.ravel(r)
    return np.trapezoid(SLOPES[penalty](grid, lam), grid, axis=0).sum()


def kkt(
    fit, X, y, family="gaussian", penalty="lasso", *, ridge=0.0, penalty_weights=None, sample_weight=None,
    offset=0.0, standardize=True, groups=None, across_classes=False, lower=-np.inf, upper=np.inf,
):  # fmt: skip
    """The largest residual of one fit, over the largest gradient of the intercept-only model."""
    n, p = X.shape
    w = np.ones(n) if sample_weight is None else sample_weight
    coef, lam = np.asarray(fit.coef, float), float(fit.lam)
    centred = X - w @ X / w.sum()
    sd = np.sqrt(w @ centred**2 / w.sum())[:, None]
    rows = row_gradient(family, X @ coef + np.asarray(fit.intercept, float) + offset, y, w).reshape(
        n, -1
    )
    coef, unit = coef.reshape(p, -1), sd if standardize else np.ones_like(sd)
    gradient = centred.T @ rows / unit  # in the penalty's units
    labels, worst = np.arange(p) if groups is None else np.asarray(groups), 0
    at_lower, at_upper = (coef == np.reshape(bound, (-1, 1)) for bound in (lower, upper))
    for g, label in enumerate(np.unique(labels)):
        members = labels == label
        omega = np.sqrt(members.sum()) if penalty_weights is None else penalty_weights[g]
        for classes in [slice(None)] if across_classes else np.arange(coef.shape[1])[:, None]:
            b, grad, low, high = (
                x[members][:, classes] for x in (coef * unit, gradient, at_lower, at_upper)
            )
            size = np.linalg.norm(b)
            if np.isinf(omega):
                assert size == 0
                continue
            tau = SLOPES[penalty](size, lam * omega)
            force = grad + 2 * lam * ridge * (omega > 0) * b + tau * b / (size or 1)
            force = np.where((low & (force > 0)) | (high & (force < 0)), 0, force)
            if size == 0:
                force = force * max(0, 1 - tau / (np.linalg.norm(force) or 1))
            worst = max(worst, np.linalg.norm(force * (unit / sd)[members]))
    worst = max(worst, np.abs(rows.sum(axis=0)).max())
    return worst / np.abs(centred.T @ _null_gradient(family, y, w, offset, rows.shape) / sd).max()


def _null_gradient(family, y, w, offset, shape):
    eta = np.zeros(shape if family == "multinomial" else shape[0]) + offset
    if family == "multinomial":
        eta = eta + np.log(np.bincount(y, w))
    elif family in ROW_LOSSES:
        eta = eta + minimize_scalar(lambda b: loss(family, eta + b, y, w).real, (-0.1, 0.1)).x
    return row_gradient(family, eta, y, w).reshape(shape)


def make_data(family, n=60, p=8, seed=0):
    """Correlated columns of unequal means and scales, three of which matter."""
    random = np.random.default_rng(seed)
    Z = random.standard_normal((n, p)) + 0.6 * random.standard_normal((n, 1))
    X, eta = (
        Z * random.uniform(0.5, 2, p) + random.normal(size=p),
        Z[:, :3] @ [0.8, -0.6, 0.4][: min(p, 3)],
    )
    if family in ("cox", "breslow", "aft"):
        time = np.ceil(8 * random.exponential(np.exp(-eta)))  # with ties
        return X, SimpleNamespace(
            time=time, event=(random.random(n) < 0.75).astype(int), start=None, strata=None
        )
    if family in ("binomial", "probit"):
        return X, (eta + random.logistic(size=n) > 0).astype(float)
    if family == "multinomial":
        return X, (np.outer(eta, [1, -1, 0]) + random.gumbel(size=(n, 3))).argmax(axis=1)
    if family in ("poisson", "negative_binomial", "tweedie"):
        return X, random.poisson(np.exp(eta)).astype(float)
    return X, random.gamma(
        3, np.exp(eta) / 3
    ) if family == "gamma" else 1 + 2 * eta + random.standard_normal(n)

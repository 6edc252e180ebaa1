"""An exact lasso solver in plain NumPy, and awkward problems to try it on.

Nothing here imports the library. It is Newton's method on an active set, with dense Hessians.
"""

from types import SimpleNamespace

import numpy as np
from scipy.special import expit, log_ndtr, logsumexp, ndtr, softmax

HUBER_DELTA, BANDWIDTH = 1.345, 0.1


def _probit(eta, y):
    sign = 2 * y - 1
    hazard = np.exp(-(eta**2) / 2 - log_ndtr(sign * eta)) / np.sqrt(2 * np.pi)
    return -log_ndtr(sign * eta), -sign * hazard, hazard * (hazard + sign * eta)


def _huber(eta, y):
    slope = np.clip(eta - y, -HUBER_DELTA, HUBER_DELTA)
    return slope * (eta - y - slope / 2), slope, 1.0 * (abs(eta - y) <= HUBER_DELTA)


def _median(eta, y):
    u = (eta - y) / BANDWIDTH
    density = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
    return BANDWIDTH * (u * (ndtr(u) - 0.5) + density), ndtr(u) - 0.5, density / BANDWIDTH


def _logistic(eta, y):
    return np.logaddexp(0, eta) - y * eta, expit(eta) - y, expit(eta) * expit(-eta)


def _negative_binomial(eta, y):
    loss = y * np.logaddexp(0, -eta) + np.logaddexp(0, eta)
    return loss, expit(eta) - y * expit(-eta), (y + 1) * expit(eta) * expit(-eta)


def _tweedie(eta, y):
    up, down = np.exp(eta / 2), y * np.exp(-eta / 2)
    return 2 * (up + down), up - down, (up + down) / 2


# Each row's loss, and its first two derivatives in η.
ROWWISE = {
    "gaussian": lambda eta, y: ((y - eta) ** 2 / 2, eta - y, 1 + 0 * eta),
    "binomial": _logistic,
    "negative_binomial": _negative_binomial,
    "poisson": lambda eta, y: (np.exp(eta) - y * eta, np.exp(eta) - y, np.exp(eta)),
    "gamma": lambda eta, y: (y * np.exp(-eta) + eta, 1 - y * np.exp(-eta), y * np.exp(-eta)),
    "tweedie": _tweedie,
    "probit": _probit,
    "huber": _huber,
    "quantile": _median,
}


def derivatives(family, Z, y, coef):
    """The mean loss, its gradient and its Hessian, for `coef` of shape (columns, classes)."""
    n, eta = len(Z), Z @ coef
    if family == "multinomial":
        share = softmax(eta, axis=1)
        inner = share[:, :, None] * (np.eye(eta.shape[1]) - share[:, None])
        hessian = np.einsum("ij,ikl,im->jkml", Z, inner, Z, optimize=True).reshape(coef.size, -1)
        loss = (logsumexp(eta, axis=1) - eta[np.arange(n), y]).sum()
        return loss / n, (Z.T @ (share - np.eye(eta.shape[1])[y])).ravel() / n, hessian / n
    eta = eta[:, 0]
    if family in ("cox", "efron"):  # "cox" has Breslow's ties
        events, start = y.time[y.event][:, None], -np.inf if y.start is None else y.start
        risks = np.where((y.time >= events) & (start < events), eta, -np.inf)
        if family == "efron":
            is_tied = (y.time == events) & y.event
            removed = np.tril(events == events.T, -1).sum(axis=1) / is_tied.sum(axis=1)
            risks += np.log1p(-removed[:, None] * is_tied)
        share = softmax(risks, axis=1)
        loss, slope = (logsumexp(risks, axis=1) - eta[y.event]).sum(), share.sum(axis=0) - y.event
        means = share @ Z
        return loss / n, Z.T @ slope / n, (Z.T * share.sum(axis=0) @ Z - means.T @ means) / n
    if family == "aft":
        residual = np.log(y.time) - eta
        u = residual[None] - residual[:, None]
        tail, counts = np.exp(-abs(u) / BANDWIDTH) / 2, y.event[:, None] / n**2
        slope, bend = counts * np.where(u > 0, 1 - tail, tail), counts * tail / BANDWIDTH
        inner = np.diag(bend.sum(axis=0) + bend.sum(axis=1)) - bend - bend.T
        loss = (counts * (np.maximum(u, 0) + BANDWIDTH * tail)).sum()
        return loss, Z.T @ (slope.sum(axis=1) - slope.sum(axis=0)), Z.T @ inner @ Z
    loss, slope, bend = ROWWISE[family](eta, y)
    return loss.mean(), Z.T @ slope / n, Z.T * bend @ Z / n


def net_force(gradient, coef, tau):
    at_zero = np.sign(gradient) * np.maximum(abs(gradient) - tau, 0)
    return np.where(coef != 0, gradient + tau * np.sign(coef), at_zero)


@np.errstate(all="ignore")
def solve(family, Z, y, tau, start, ridge=0.0):
    """Minimize loss + Σ τ|β| + ridge·β²/2 from `start`. Returns β, its objective and its residual."""
    shape, coef = start.shape, start.ravel().copy()
    tau, ridge = (np.broadcast_to(np.reshape(x, (-1, 1)), shape).ravel() for x in (tau, ridge))

    def at(coef):
        loss, gradient, hessian = derivatives(family, Z, y, coef.reshape(shape))
        force = net_force(gradient + ridge * coef, coef, tau)
        return loss + tau @ abs(coef) + ridge @ coef**2 / 2, force, hessian + np.diag(ridge)

    objective, force, hessian = at(coef)
    for _ in range(300):
        free = (coef != 0) | (tau == 0)
        if abs(force[~free]).max(initial=0) > abs(force[free]).max(initial=0):
            free[np.argmax(abs(force) * ~free)] = True
        block, step = hessian[np.ix_(free, free)], np.zeros_like(coef)
        shift = 1e-14 * np.diag(np.diag(block) + np.trace(hessian) / len(coef) + 1e-30)
        step[free] = -np.linalg.solve(block + shift, force[free])
        if abs(step).max() <= 1e-10 * abs(coef).max() and not force[~free].any():
            break
        room = np.where((tau > 0) & (coef * step < 0), -coef / step, np.inf)
        for length in min(1, room.min()) * 0.25 ** np.arange(30):
            trial = np.where(room <= length, 0, coef + length * step)
            found = at(trial)
            slack = 1e-14 * abs(objective)
            if found[0] < objective - slack or (
                found[0] <= objective + slack and abs(found[1]).max() < 0.9 * abs(force).max()
            ):
                break
        else:
            break
        coef, (objective, force, hessian) = trial, found
    return coef.reshape(shape), objective, abs(force).max()


def judge(family, X, y, lam, coef, intercept, l1_ratio=1.0):
    """How far a fit is from the exact one: in its standardized coefficients over the largest, in its
    objective, and by its own residual. A solution that is not unique has the distance 0.
    """
    spread = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1)
    coef = np.asarray(coef, float).reshape(X.shape[1], -1)
    Z, start = (X - X.mean(axis=0)) / spread, coef * spread[:, None]
    is_slope = np.ones(len(coef))
    if family not in ("cox", "efron", "aft"):
        Z, is_slope = np.column_stack([Z, np.ones(len(Z))]), np.append(is_slope, 0)
        start = np.vstack([start, np.asarray(intercept, float) + X.mean(axis=0) @ coef])
    tau, ridge = lam * l1_ratio * is_slope, lam * (1 - l1_ratio) * is_slope
    loss, gradient, _ = derivatives(family, Z, y, start)
    own = loss + (tau @ abs(start) + ridge @ start**2 / 2).sum()
    force = net_force(gradient.reshape(start.shape) + ridge[:, None] * start, start, tau[:, None])

    exact, objective, _ = solve(family, Z, y, tau, start, ridge)
    _, gradient, hessian = derivatives(family, Z, y, exact)
    is_tight = (abs(gradient) >= (1 - 1e-9) * np.repeat(tau, exact.shape[1])) & np.repeat(
        Z.any(axis=0), exact.shape[1]
    )
    if family == "multinomial":
        is_tight[-1] = False  # one intercept is arbitrary
    eigenvalues = np.linalg.eigvalsh(
        (hessian + np.diag(np.repeat(ridge, exact.shape[1])))[np.ix_(is_tight, is_tight)]
    )
    is_unique = not len(eigenvalues) or eigenvalues[0] > 1e-12 * eigenvalues[-1]
    slopes, largest = slice(len(coef)), abs(exact[: len(coef)]).max()
    distance = (
        abs(exact - start)[slopes].max() / largest
        if is_unique and largest > 1e-9 * abs(force).max() + 1e-12 * lam
        else 0.0
    )
    return SimpleNamespace(
        distance=distance, excess=own - objective, residual=abs(force).max(), objective=objective
    )


def awkward(family, seed, n=120, p=10):
    """Collinear, skewed and mostly-zero columns; signals of wide scales; huge counts, rare events and late entry."""
    random = np.random.default_rng([seed, len(family)])
    Z = random.normal(size=(n, p)) + random.choice([0, 1, 5]) * random.normal(size=(n, 1))
    if random.random() < 0.6:
        Z[:, 1] = Z[:, 0] + 10 ** random.uniform(-4, -1) * random.normal(size=n)
    if random.random() < 0.4:
        Z[:, 2] = random.integers(2000, 2020, n)
        Z[:, 3] = Z[:, 2] ** 2
    if random.random() < 0.6:
        Z[:, 4] = np.exp(2 * random.normal(size=n))
        Z[:, 5] = (np.arange(n) % 20 == 1) * random.lognormal(size=n)
    X = Z * 10 ** random.uniform(-3, 3, p)
    signal = random.normal(size=p) * (random.random(p) < 0.6) * 10 ** random.uniform(-2, 0, p)
    signal[0] += 0.5
    eta = ((Z - Z.mean(axis=0)) / Z.std(axis=0) @ signal).clip(-4, 4)
    is_extreme = random.random() < 0.5
    if family in ("cox", "aft"):
        time, start = (
            random.exponential(np.exp(-eta)) + 1e-3,
            random.uniform(0, 2, n) * (family == "cox"),
        )
        event = (random.random(n) < (0.1 if is_extreme else 0.7)) | (np.arange(n) < 3)
        return X, SimpleNamespace(
            time=np.float32(start + time).astype(float),
            event=event,
            start=np.float32(start).astype(float) if family == "cox" else None,
            strata=None,
        )
    if family in ("binomial", "probit"):
        return X, 1.0 * ((eta - 3 * is_extreme + random.logistic(size=n) > 0) | (np.arange(n) < 3))
    if family == "multinomial":
        y = (
            np.outer(eta, [1, -1, 0]) - [0, 0, 2 * is_extreme] + random.gumbel(size=(n, 3))
        ).argmax(axis=1)
        return X, np.append([0, 1, 2], y[3:])
    if family in ("poisson", "negative_binomial", "tweedie"):
        return X, 1.0 * random.poisson(np.exp(eta) * (1e6 if is_extreme else 1))
    if family == "gamma":
        return X, random.gamma(3, np.exp(eta) / 3) * (1e6 if is_extreme else 1)
    y = eta + random.standard_t(3, n) / 3
    if is_extreme and family == "gaussian":
        y += 1e3 * Z[:, -1]
    return X, y * 10.0 ** random.integers(-2, 5 if family == "huber" else 2)

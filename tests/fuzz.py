"""Seeded problems for the kernel, judged by a residual in NumPy.

A long campaign: python tests/fuzz.py FIRST_SEED COUNT
"""

import collections
import contextlib
import sys
import warnings
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import oracle
import scipy.sparse
from helpers import named, response
from scipy.optimize import minimize_scalar

import mistjax as mj

# Rows and features: degenerate ones, and some on each side of the kernel's thresholds.
SMALL = [(2, 1), (2, 7), (3, 3), (5, 40), (7, 1), (9, 2), (31, 33), (60, 8), (64, 17), (100, 130)]
LARGE = [
    (127, 64), (129, 300), (90, 700), (101, 2600), (513, 97), (400, 330), (1030, 140), (2100, 30),
    (700, 650), (8300, 9), (17_000, 64),
]  # fmt: skip
FAMILIES = (
    ["gaussian"] * 4 + ["binomial"] * 2 + ["poisson", "huber", "multinomial", "cox", "breslow"]
)
FAMILIES += ["gamma", "aft"]
DTYPES = ["f8"] * 6 + ["f4", "f4", "f2", "?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"]
LAYOUTS = ["by row", "by column", "strided", "reversed", "sparse"]
MOST_ROWS_OF_PAIRS = {"cox": 520, "breslow": 520, "aft": 130}  # the judge goes through all pairs


def draw(seed):
    random = np.random.default_rng(seed)

    def pick(options):
        return options[random.integers(len(options))]

    def chance(p):
        return random.random() < p

    family, (n, p) = pick(FAMILIES), pick(LARGE if chance(0.3) else SMALL)
    n = min(n, MOST_ROWS_OF_PAIRS.get(family, n))
    X, y = oracle.make_data(family, n, p, seed)
    if family in MOST_ROWS_OF_PAIRS and chance(0.5):
        y.time = y.time + random.random(n)
    if family in ("cox", "breslow"):
        y.strata = random.integers(0, 3, n) if chance(0.3) else None
        y.start = y.time * random.uniform(0, 0.9, n) if chance(0.2) else None
    if family == "multinomial":
        y = np.unique(y, return_inverse=True)[1]

    options = {"family": family, "penalty": pick(["lasso"] * 5 + list(oracle.SLOPES))}
    if chance(0.4):
        weights = [
            random.integers(0, 4, n),
            random.exponential(size=n) ** 3,
            random.random(n) < 0.5,
        ]
        options["sample_weight"] = pick(weights).astype(float)
    if chance(0.2) and family != "multinomial":
        options["offset"] = random.normal(0, 0.3, n)
    options |= {name: False for name in ("fit_intercept", "standardize") if chance(0.2)}
    n_blocks = p
    if chance(0.25):
        options["groups"] = np.unique(random.integers(0, 1 + p // 3, p), return_inverse=True)[1]
        n_blocks = options["groups"].max() + 1
        if chance(0.4):
            options["within"] = pick([0.3, 1.0])
    if chance(0.35):
        shares = pick([[0, 0, 1], [0, 0.3, 0.7], [min(0.2, 2 / p), 0, 1], [0, 1, 0]])
        kinds = random.choice(3, n_blocks, p=np.divide(shares, sum(shares)))
        options["penalty_weights"] = np.choose(kinds, [0, np.inf, random.uniform(0.3, 3, n_blocks)])
    if chance(0.2):
        options["l1_ratio"] = pick([0.0, 0.05, 0.5])
    elif chance(0.15):
        options["ridge"] = pick([0.3, random.exponential(size=p) * (random.random(p) < 0.8)])
    for name, sign in (("lower", -1), ("upper", 1)):
        if chance(0.12):
            bounds = [0, np.inf] if "groups" in options else [0, 0.125, np.inf]
            options[name] = sign * random.choice(bounds, p)

    grid = {"n_lams": pick([1, 2, 7, 21]), "lam_min_ratio": pick([0.02, 0.1, 0.5])}
    if n * p < 20_000 and chance(0.3):
        grid = pick([{"n_lams": 30}, {"lams": [10.0, 0.05, 0.05, 0.2]}, {"lams": [0.1, 0.0]}])
    if chance(0.1):
        grid["max_features"] = pick([0, 3, 50])
    if chance(0.1):
        grid["init"] = random.normal(0, 0.01, (p, y.max() + 1) if family == "multinomial" else p)
    X = stored(spoilt(X, random, options.get("sample_weight")), pick(DTYPES), pick(LAYOUTS))
    return SimpleNamespace(X=X, y=y, options=options, grid=grid, n_slabs=pick([1, 1, 1, 3]))


def spoilt(X, random, weights):
    """With some of: many zeros; a constant, a copied and a date's column; unequal units."""
    (n, p), column = X.shape, lambda: random.integers(X.shape[1])
    if random.random() < 0.3:
        X *= random.random((n, p)) < random.choice([0.02, 0.2])
    if random.random() < 0.2:
        X[:, column()] = random.choice([0, 1, 3])
    if random.random() < 0.2:
        X[:, column()] = X[:, column()]
    if random.random() < 0.15:
        X[:, column()] = (2e4 + random.integers(0, 7, n)) * (
            True if weights is None else weights > 0
        )
    if random.random() < 0.1:
        X *= 10 ** random.uniform(-1, 1, p)
    return X


def stored(X, dtype, layout):
    kind = np.dtype(dtype).kind
    if kind == "b":  # of which any byte but 0 is true
        X = (
            ((X > 0.5) * np.arange(1, X.size + 1).reshape(X.shape).clip(1, 255))
            .astype("u1")
            .view("?")
        )
    elif kind == "f":
        X = X.clip(-6e4, 6e4).astype(dtype)
    else:
        X = np.round(X).clip(np.iinfo(dtype).min, min(np.iinfo(dtype).max, 1e9)).astype(dtype)
    if layout == "sparse" and dtype != "f2":
        return scipy.sparse.csr_array(X)
    if layout == "strided":
        return X.repeat(2, axis=0).repeat(3, axis=1)[::2, ::3]
    if layout == "reversed":
        return X[::-1, ::-1].copy()[::-1, ::-1]
    return np.asfortranarray(X) if layout == "by column" else X


def row_gradient(family, eta, y, w):
    if family == "aft":
        u = np.subtract.outer(*2 * [np.log(y.time) - eta]).T / oracle.BANDWIDTH
        slopes = np.outer(w * y.event, w) * np.where(
            u > 0, 1 - np.exp(-abs(u)) / 2, np.exp(-abs(u)) / 2
        )
        return slopes.sum(axis=1) - slopes.sum(axis=0)
    if family in ("cox", "breslow"):
        return oracle.cox_gradient(eta, y, w, efron=family == "cox")
    if family == "multinomial":
        shares = np.exp(eta - eta.max(axis=1, keepdims=True))
        return w[:, None] * (shares / shares.sum(axis=1, keepdims=True) - np.eye(eta.shape[1])[y])
    return oracle.row_gradient(family, np.where(w > 0, eta, 0).clip(-700, 700), y, w)


class Judge:
    """The residuals of docs/objective.md, over a bound on the null model's gradient."""

    def __init__(self, X, y, options):
        X = (X.toarray() if scipy.sparse.issparse(X) else X).astype(float)
        (n, p), given = X.shape, options.get
        self.X, self.y, self.family, self.given = X, y, given("family"), given
        self.w = given("sample_weight", np.ones(n)) / given("sample_weight", np.ones(n)).sum()
        self.has_intercept = given("fit_intercept", True) and self.family in oracle.ROW_LOSSES
        is_centred = self.has_intercept or self.family not in oracle.ROW_LOSSES
        mean = self.w @ X
        sd = np.sqrt(self.w @ (X - mean) ** 2)
        is_constant = np.ptp(X[self.w > 0], axis=0) == 0
        self.sd = np.where(is_constant, np.where(mean == 0, 1, abs(mean)), sd)
        self.Z = (X - mean * is_centred) / self.sd
        self.unit = self.sd if given("standardize", True) else np.ones(p)

        self.groups = given("groups", np.arange(p))
        self.omega = given("penalty_weights", np.sqrt(np.bincount(self.groups)))[self.groups]
        is_void = is_centred | (mean == 0) | (given("standardize", True) & (self.omega > 0))
        self.held = np.isinf(self.omega) | (is_constant & is_void)
        ridge = given("ridge", (1 - given("l1_ratio", 1)) / 2)
        self.ridge = ridge if np.ndim(ridge) else ridge * (self.omega > 0)
        self.scale = self.null_scale()

    def null_scale(self):
        n, offset = len(self.w), self.given("offset", 0)
        eta = np.zeros((n, self.y.max() + 1) if self.family == "multinomial" else n) + offset
        if self.has_intercept and self.family != "multinomial":
            eta += minimize_scalar(
                lambda b: oracle.loss(self.family, eta + b, self.y, self.w).real
            ).x
        rows = row_gradient(self.family, eta, self.y, self.w).reshape(n, -1)[self.w > 0]
        norm = np.sqrt((rows**2 / self.w[self.w > 0, None]).sum())
        return max(norm, 1e-3) * np.sqrt((self.w @ self.Z**2).max(initial=1))

    def residual(self, coef, eta, lam):
        given, p = self.given, len(self.sd)
        rows = row_gradient(self.family, eta, self.y, self.w).reshape(len(eta), -1)
        coef = coef.reshape(p, -1)
        lower, upper = (
            given(x, np.full(p, y))[:, None] for x, y in (("lower", -np.inf), ("upper", np.inf))
        )
        assert ((lower <= coef) & (coef <= upper)).all(), "a bound is broken"
        assert not coef[self.held].any(), "a held coefficient has moved"

        def norms(x):
            return np.sqrt([np.bincount(self.groups, column**2)[self.groups] for column in x.T]).T

        slope, within = oracle.SLOPES[given("penalty")], given("within", 0)
        level = lam * given("l1_ratio", 1) * np.where(self.held, 0, np.ones(p))[:, None]
        omega = np.where(np.isinf(self.omega), 0, self.omega)[:, None]
        per_sd = (self.unit / self.sd)[:, None]
        b = coef * self.unit[:, None]
        size = norms(b)
        tau, own = (
            slope(size, level * omega * (1 - within)),
            slope(abs(b), level * within * (omega > 0)),
        )
        force = self.Z.T @ rows / per_sd + 2 * lam * self.ridge[:, None] * b
        force += tau * b / np.where(size > 0, size, 1) + own * np.sign(b)
        force[self.held[:, None] | np.where(force > 0, coef == lower, coef == upper)] = 0
        force -= np.where(b == 0, force.clip(-own, own), 0)
        force *= np.where(size > 0, 1, (1 - tau / np.maximum(norms(force), 1e-300)).clip(0))
        of_intercept = abs(rows.sum(axis=0)).max() * self.has_intercept
        return max(norms(force * per_sd).max(), of_intercept) / self.scale


def is_refusable(case):
    """Whether the rows that have weight leave nothing to fit."""
    w, family = case.options.get("sample_weight", np.ones(case.X.shape[0])), case.options["family"]
    if family in MOST_ROWS_OF_PAIRS:
        return not (w * case.y.event).any()
    if family in ("binomial", "multinomial"):
        return len(set(case.y[w > 0])) < max(2, case.y.max() + 1)
    return not (w * case.y if family == "poisson" else w).any()


def check(seed):
    """Fit a case, and assert that what it calls converged is. Returns each λ's status by name."""
    case = draw(seed)
    options = case.options | {name: named(case.options[name]) for name in ("family", "penalty")}
    slabs = mock.patch("mistjax._running.memory.n_slabs", return_value=case.n_slabs)
    with warnings.catch_warnings(action="ignore"), contextlib.ExitStack() as stack:
        if not scipy.sparse.issparse(case.X):
            stack.enter_context(slabs)
        try:
            path = jax.device_get(mj.fit_path(case.X, response(case.y), **options, **case.grid))
        except ValueError:
            if not is_refusable(case):
                raise
            return ["REFUSED"]
        assert np.isfinite(path.coef).all()
        judge, offset = Judge(case.X, case.y, case.options), options.get("offset")
        etas = path.predict(case.X, offset=offset, kind="link")
        most = 2e-6 if path.coef.dtype == float else 1e-3
        # The first and the last few, since the judge is slower than the fit.
        for i in np.flatnonzero(path.converged)[:: -max(1, len(path) // 4)]:
            coef, lam = path.coef[i].astype(float), float(path.lam[i])
            eta = judge.X @ coef + path.intercept[i] + (0 if offset is None else offset)
            found = judge.residual(
                coef, eta if path.coef.dtype == float else etas[i].astype(float), lam
            )
            assert found < most, f"seed {seed}: the residual at λ number {i} is {found:.1e}"
    return [mj.Status(status).name for status in path.status]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    first, count = map(int, sys.argv[1:])
    counts = collections.Counter()
    for seed in range(first, first + count):
        try:
            statuses = check(seed)
        except Exception as error:
            statuses = ["FAILED"]
            print(seed, repr(error)[:200], flush=True)
        if short := {"STALLED", "MAX_ITER"} & set(statuses):
            print(seed, *short, flush=True)
        counts.update(statuses)
    print(f"{count} problems; of their λ:", dict(counts))
    sys.exit(counts["FAILED"] > 0)

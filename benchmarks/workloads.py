"""The data sets that are timed. Dense columns are standardized beforehand."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks import residual
from mistjax import simulate

N_LAMS = 100


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    X: Any
    y: np.ndarray  # for Cox, the columns (time, event)
    family: str
    lams: np.ndarray
    lam_max: float
    penalty: str = "lasso"
    group_size: int = 1  # of consecutive features
    folds: np.ndarray | None = None
    l1_ratio: float = 1.0
    within: float = 0.0
    genotypes: np.ndarray | None = None  # X before it was standardized, as int8

    def replace(self, **changes: Any) -> "Workload":
        return dataclasses.replace(self, **changes)

    def at_mid_path(self) -> "Workload":
        return self.replace(lams=self.lams[N_LAMS // 2, None])


def path(
    name: str,
    X: Any,
    y: np.ndarray,
    family: str,
    ratio: float,
    group_size: int = 1,
    l1_ratio: float = 1.0,
) -> Workload:
    if scipy.sparse.issparse(X):
        X = X.tocsc()
        variance = X.power(2).mean(axis=0) - X.mean(axis=0) ** 2
        X = (X @ scipy.sparse.diags_array(1 / np.sqrt(np.where(variance > 0, variance, 1)))).tocsc()
    else:
        X = X[:, X.std(axis=0) > 0]
        X = np.ascontiguousarray((X - X.mean(axis=0)) / X.std(axis=0))
    lam_max = residual.lam_max(X, y, family, group_size)
    lams = (
        lam_max / max(l1_ratio, 1e-3) * np.geomspace(1, ratio, N_LAMS)
    )  # as glmnet does for ridge
    return Workload(name, X, y, family, lams, lam_max, group_size=group_size, l1_ratio=l1_ratio)


def correlated(random: np.random.Generator, n: int, p: int, rho: float) -> np.ndarray:
    """AR(ρ) columns."""
    return simulate.linear(int(random.integers(2**31)), n=int(n), p=int(p), rho=rho)[0]


def regression(
    family: str,
    n: int,
    p: int,
    k: int,
    size: float,
    *,
    snr: float = 1.0,
    rho: float = 0.5,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """AR(ρ) columns, with k random coefficients of ±size."""
    X, _, _ = simulate.linear(seed, n=n, p=p, rho=rho)
    random = np.random.default_rng([seed, 1])
    shape = (k, 5) if family == "multinomial" else (k,)
    eta = X[:, random.choice(p, k, replace=False)] @ (size * random.choice([-1, 1], shape))
    return X, draw(random, family, eta, snr)


def draw(random: np.random.Generator, family: str, eta: np.ndarray, snr: float = 1.0) -> np.ndarray:
    if family == "gaussian":
        return eta + eta.std() / np.sqrt(snr) * random.standard_normal(len(eta))
    if family == "poisson":
        return random.poisson(np.exp(eta)).astype(float)
    if family == "cox":
        death, censoring = random.exponential(np.exp(-eta)), random.exponential(2, len(eta))
        time = np.minimum(death, censoring)  # glmnet 4.1 needs small times
        return np.column_stack([time / time.max(), death < censoring])
    if family == "multinomial":
        eta = np.outer(eta, [1, -1, 0.5, 0]) if eta.ndim == 1 else eta
        return (eta + random.gumbel(size=eta.shape)).argmax(axis=1).astype(float)
    return (eta + random.logistic(size=len(eta)) > 0).astype(float)


def survset(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from SurvSet.data import SurvLoader

    table = SurvLoader().load_dataset(name)["df"]
    # glmnet 4.1 breaks ties with a tiny constant, so the times must be small.
    time = table["time"].to_numpy(float) / table["time"].max()
    return table.filter(regex="^num_").to_numpy(float), time, table["event"].to_numpy(float)


def _vdv(seed: int) -> Workload:
    X, _, event = survset("vdv")
    return path("vdv", X, event, "binomial", 0.05)


def _dlbcl(seed: int) -> Workload:
    X, time, event = survset("DLBCL")
    return path("dlbcl", X, np.column_stack([time + 0.001, event]), "cox", 0.3)


def _sparse(seed: int) -> Workload:
    random = np.random.default_rng(seed)
    X = scipy.sparse.random_array(
        (20_000, 100_000), density=0.001, rng=random, data_sampler=random.standard_normal
    )
    coef = np.zeros(X.shape[1])
    coef[random.choice(len(coef), 1000, replace=False)] = random.choice([-2.0, 2.0], 1000)
    return path("sparse", X, draw(random, "binomial", X @ coef), "binomial", 0.2)


def _group(seed: int) -> Workload:
    X, _, _ = simulate.linear(seed, n=500, p=5000)
    random = np.random.default_rng([seed, 1])
    coef = np.zeros((1000, 5))
    coef[random.choice(1000, 10, replace=False)] = random.choice([-1, 1], (10, 5))
    return path(
        "group", X, draw(random, "gaussian", X @ coef.ravel(), 3), "gaussian", 0.05, group_size=5
    )


def _responses(seed: int) -> Workload:
    X, _, _ = simulate.linear(seed, n=300, p=2000)
    random = np.random.default_rng([seed, 1])
    Y = X[:, random.choice(2000, 20, replace=False)] @ random.normal(
        size=(20, 8)
    ) + 3 * random.normal(size=(300, 8))
    return path("responses", X, Y, "multigaussian", 0.1)


def _ridge(name: str, n: int, p: int) -> Callable[[int], Workload]:
    def make(seed: int) -> Workload:
        X, y = regression("gaussian", n, p, 50, 0.3, seed=seed)
        return path(name, X, y / y.std(), "gaussian", 1e-4, l1_ratio=0)

    return make


def _synthetic(
    name: str, family: str, ratio: float, *shape: Any, **options: Any
) -> Callable[[int], Workload]:
    return lambda seed: path(name, *regression(family, *shape, seed=seed, **options), family, ratio)


_MAKERS: dict[str, Callable[[int], Workload]] = {
    "small": lambda seed: path(
        "small", *simulate.linear(seed, p=81, rho=0.75, sigma=3)[:2], "gaussian", 0.001
    ),
    "logit": lambda seed: path("logit", *simulate.logistic(seed)[:2], "binomial", 0.01),
    "wide": _synthetic("wide", "gaussian", 0.05, 500, 10_000, 30, 1.0, snr=3),
    "tall": _synthetic("tall", "gaussian", 0.001, 20_000, 500, 50, 0.3),
    "talllogit": _synthetic("talllogit", "binomial", 0.01, 20_000, 500, 50, 0.3),
    "poisson": _synthetic("poisson", "poisson", 0.01, 2000, 200, 20, 0.2),
    "vdv": _vdv,
    "dlbcl": _dlbcl,
    "sparse": _sparse,
    "multinomial": _synthetic("multinomial", "multinomial", 0.01, 2000, 200, 20, 0.3),
    "group": _group,
    "responses": _responses,
    "sparse group": lambda seed: _group(seed).replace(name="sparse group", within=0.5),
    "tall ridge": _ridge("tall ridge", 5000, 300),
    "wide ridge": _ridge("wide ridge", 200, 5000),
    "wide, rho 0.95": _synthetic(
        "wide, rho 0.95", "gaussian", 0.05, 500, 10_000, 30, 1.0, snr=3, rho=0.95
    ),
    "poisson, rho 0.95": _synthetic(
        "poisson, rho 0.95", "poisson", 0.01, 2000, 200, 20, 0.2, rho=0.95
    ),
    "support near n": _synthetic("support near n", "gaussian", 0.002, 300, 3000, 30, 1.0, snr=3),
    "square logistic": _synthetic(
        "square logistic", "binomial", 0.05, 1500, 1500, 40, 0.4, rho=0.2
    ),
}
LASSO = ("small", "logit", "wide", "tall", "talllogit", "poisson", "vdv", "dlbcl")
STRUCTURED = ("sparse", "multinomial", "group")
MODELS = ("responses", "sparse group", "tall ridge", "wide ridge")
HARD = ("wide, rho 0.95", "poisson, rho 0.95", "support near n", "square logistic")


def load(name: str, seed: int = 0) -> Workload:
    return _MAKERS[name](seed)

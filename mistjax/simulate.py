"""The paper's two simulation designs, as seeded generators of NumPy arrays."""

import numpy as np

__all__ = ["linear", "logistic"]

_Sample = tuple[np.ndarray, np.ndarray, np.ndarray]


def linear(
    seed: int = 0, *, n: int = 100, p: int = 35, rho: float = 0.5, sigma: float = 1.0
) -> _Sample:
    """Example 1: returns X, y and the true coefficients.

    Columns j and k correlate ρ^|j−k|. The first 3⌊p/9⌋ coefficients are 3, the others 0, and
    the noise has standard deviation σ.

    >>> X, y, coef = mj.simulate.linear(seed=0, p=81)
    >>> X.shape, int((coef != 0).sum())
    ((100, 81), 27)
    """
    if not -1 < rho < 1:
        raise ValueError(f"rho must be in (-1, 1), not {rho}.")
    random = np.random.default_rng(seed)
    X = random.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    coef = np.where(np.arange(p) < 3 * (p // 9), 3.0, 0.0)
    return X, X @ coef + sigma * random.standard_normal(n), coef


def logistic(
    seed: int = 0, *, n: int = 1000, p: int = 100, q: int = 25, rho: float = 0.5
) -> _Sample:
    """Example 2: returns X, y in {0, 1} and the true coefficients.

    Columns have variance 1/9, and every pair correlates ρ. Coefficient j is
    3(−1)ʲ exp(−2(j − 1)/200) for j = 1, …, q, and 0 after that.

    >>> X, y, coef = mj.simulate.logistic(seed=0)
    >>> X.shape, float(coef[0])
    ((1000, 100), -3.0)
    """
    if not 0 <= rho < 1:
        raise ValueError(f"rho must be in [0, 1), not {rho}.")
    random = np.random.default_rng(seed)
    own, common = random.standard_normal((n, p)), random.standard_normal((n, 1))
    X = (np.sqrt(1 - rho) * own + np.sqrt(rho) * common) / 3
    j = np.arange(1, p + 1)
    coef = np.where(j <= q, 3 * (-1.0) ** j * np.exp(-2 * (j - 1) / 200), 0.0)
    return X, (random.random(n) < 1 / (1 + np.exp(-X @ coef))).astype(float), coef

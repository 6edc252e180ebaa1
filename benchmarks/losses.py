"""Losses for `minimize`, each with its penalty as mistjax takes it and as a proximal map."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import mistjax as mj

Random = np.random.Generator


class Case(NamedTuple):
    loss: Callable[..., Array]
    start: np.ndarray
    args: tuple[Any, ...]
    options: dict[str, Any]  # of `minimize`, with `lam`
    prox: Callable[[Array, Array], Array]  # of the whole penalty, λ included
    levels: np.ndarray | None = None  # of a lasso, which split variables can state
    is_nonnegative: bool = False


def lasso(
    loss: Any, start: np.ndarray, args: Any, lam: float, weights: Any = None, lower: Any = None
) -> Case:
    levels = lam * np.ones(start.shape) * (1 if weights is None else weights)

    def prox(x: Array, t: Array) -> Array:
        shrunk = jnp.sign(x) * jnp.maximum(jnp.abs(x) - t * levels, 0)
        return shrunk if lower is None else jnp.maximum(shrunk, 0)

    options = {"lam": lam, "penalty_weights": weights, "lower": lower}
    return Case(loss, start, args, options, prox, levels, lower is not None)


def chain(random: Random, n: int, p: int, rho: float) -> np.ndarray:
    """Columns with the correlation rho^|i − j|."""
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return random.normal(size=(n, p)) @ np.linalg.cholesky(rho**lags).T


def squares(w: Array, X: Array, y: Array) -> Array:
    return jnp.mean(jnp.abs(X @ w - y) ** 2) / 2


def least_squares(random: Random, rho: float, spread: float = 1) -> Case:
    Z = chain(random, 400, 100, rho)
    y = Z[:, ::10].sum(axis=1) + random.normal(size=400)
    X = Z * np.geomspace(spread**-0.5, spread**0.5, 100)
    return lasso(squares, np.zeros(100), (X, y), 0.01)


def logistic(random: Random) -> Case:
    def loss(w: Array, X: Array, signs: Array) -> Array:
        return jnp.mean(jax.nn.softplus(-signs * (X @ w)))

    X = chain(random, 400, 100, 0.999)
    signs = np.sign(X[:, ::25] @ [2, -2, 2, -1] + random.logistic(size=400))
    return lasso(loss, np.zeros(100), (X, signs), 2e-4)


def deconvolution(random: Random) -> Case:
    def blur(x: Array, gains: Array) -> Array:
        return jnp.fft.irfft2(gains * jnp.fft.rfft2(x))

    def loss(x: Array, gains: Array, image: Array) -> Array:
        return jnp.sum((blur(x, gains) - image) ** 2) / 2

    frequencies = np.hypot(np.fft.fftfreq(128)[:, None], np.fft.rfftfreq(128))
    gains = np.exp(-((2 * np.pi * 1.5 * frequencies) ** 2) / 2)
    stars = random.uniform(1, 2, (128, 128)) * (random.random((128, 128)) < 0.01)
    image = blur(stars, gains) + random.normal(0, 0.002, stars.shape)
    return lasso(loss, np.zeros(stars.shape), (gains, image), 1e-3)


def graphical_lasso(random: Random) -> Case:
    def loss(precision: Array, covariance: Array) -> Array:
        factor = jnp.linalg.cholesky(
            precision
        )  # of its symmetric part; NaN unless that is positive
        return jnp.vdot(covariance, precision) - 2 * jnp.log(jnp.diag(factor)).sum()

    covariance = np.corrcoef(chain(random, 150, 50, 0.7).T)
    return lasso(loss, np.eye(50), (covariance,), 0.01, 1 - np.eye(50))


def network(random: Random) -> Case:
    def loss(w: Array, X: Array, y: Array) -> Array:
        return squares(w[-1], jnp.tanh(X @ w[:-1]), y)

    X = random.normal(size=(300, 20))
    y = np.tanh(X[:, 0] - X[:, 1]) + np.tanh(2 * X[:, 2]) + random.normal(0, 0.1, 300)
    return lasso(loss, random.normal(0, 0.3, (21, 8)), (X, y), 2e-3)


def low_rank(random: Random) -> Case:
    def loss(matrix: Array, is_seen: Array, table: Array) -> Array:
        return jnp.sum(is_seen * (matrix - table) ** 2) / 2

    def prox(matrix: Array, t: Array) -> Array:
        u, s, vt = jnp.linalg.svd(matrix, full_matrices=False)
        return u * jnp.maximum(s - t, 0) @ vt

    table = random.normal(size=(60, 3)) @ random.normal(size=(3, 40)) + random.normal(
        0, 0.1, (60, 40)
    )
    is_seen = 1.0 * (random.random(table.shape) < 0.35)
    options = {"lam": 1.0, "penalty": mj.Proximal(prox, lambda x: jnp.linalg.norm(x, "nuc"))}
    return Case(loss, np.zeros(table.shape), (is_seen, table), options, prox)


TUNED: dict[str, Callable[[Random], Case]] = {
    "least squares, AR(0.5)": lambda random: least_squares(random, 0.5),
    "least squares, AR(0.99)": lambda random: least_squares(random, 0.99),
    "least squares, units over 1,000×": lambda random: least_squares(random, 0.5, 1000),
    "logistic, AR(0.999)": logistic,
    "deconvolution, 128 × 128": deconvolution,
    "graphical lasso, 50 × 50": graphical_lasso,
    "a network of 168 weights": network,
    "matrix completion, by `Proximal`": low_rank,
}


def poisson(random: Random) -> Case:
    def loss(w: Array, X: Array, counts: Array) -> Array:
        return jnp.mean(jnp.exp(X @ w) - counts * (X @ w))

    X = np.column_stack(
        [np.ones(800), chain(random, 800, 80, 0.8) + random.normal(0, 0.5, (800, 1))]
    )
    counts = 1.0 * random.poisson(np.exp(2 + X[:, 1::16] @ random.normal(0, 0.3, 5)))
    return lasso(loss, np.zeros(81), (X, counts), 0.05, np.append(0, np.ones(80)))


def logistic_in_units(random: Random) -> Case:
    case, Z = logistic(random), chain(random, 600, 100, 0.6)
    signs = np.sign(Z[:, ::20].sum(axis=1) + random.logistic(size=600))
    return lasso(case.loss, np.zeros(100), (Z * 10 ** random.uniform(-1.5, 1.5, 100), signs), 2e-3)


def wide(random: Random) -> Case:
    X = random.normal(size=(200, 1000))
    return lasso(
        squares,
        np.zeros(1000),
        (X, X[:, :20] @ random.normal(size=20) + random.normal(0, 0.2, 200)),
        0.03,
    )


def unmixing(random: Random) -> Case:
    peaks = np.exp(-((np.subtract.outer(np.linspace(0, 1, 500), random.random(120)) / 0.02) ** 2))
    spectrum = peaks[:, :10] @ random.uniform(1, 3, 10) + random.normal(0, 0.05, 500)
    return lasso(squares, np.zeros(120), (peaks, spectrum), 3e-4, lower=0.0)


def ising(random: Random) -> Case:
    def loss(couplings: Array, spins: Array) -> Array:
        fields = spins @ ((couplings + couplings.T) * (1 - np.eye(40)))
        return jax.nn.softplus(-spins * fields).sum(axis=1).mean()

    return lasso(loss, np.zeros((40, 40)), (np.sign(chain(random, 500, 40, 0.85)),), 0.02)


def cauchy(random: Random) -> Case:
    def loss(w: Array, X: Array, y: Array) -> Array:
        return jnp.mean(jnp.log1p((X @ w - y) ** 2))

    X = chain(random, 500, 100, 0.9)
    return lasso(
        loss, np.zeros(100), (X, X[:, ::20].sum(axis=1) + random.standard_cauchy(500) / 2), 0.01
    )


def grouped_classes(random: Random) -> Case:
    def loss(W: Array, X: Array, is_class: Array) -> Array:
        return -(is_class * jax.nn.log_softmax(X @ W)).sum(axis=1).mean()

    def prox(W: Array, t: Array) -> Array:
        return W * jnp.maximum(
            1 - t * 0.005 * 6**0.5 / jnp.linalg.norm(W, axis=1, keepdims=True), 0
        )

    X = chain(random, 600, 80, 0.8)
    classes = np.argmax(
        X[:, ::10] @ random.normal(size=(8, 6)) + random.gumbel(size=(600, 6)), axis=1
    )
    options = {"lam": 0.005, "groups": np.arange(80)[:, None]}
    return Case(loss, np.zeros((80, 6)), (X, np.eye(6)[classes]), options, prox)


def portfolio(random: Random) -> Case:
    def loss(w: Array, covariance: Array, gains: Array) -> Array:
        return w @ covariance @ w - gains @ w

    def prox(w: Array, _: Array) -> Array:
        return optax.projections.projection_simplex(w)

    returns = random.normal(size=(500, 5)) @ random.normal(size=(5, 200)) + random.normal(
        0, 0.5, (500, 200)
    )
    args = np.cov(returns.T), random.normal(0, 0.02, 200)
    return Case(loss, np.eye(200)[0], args, {"lam": 1.0, "penalty": mj.Proximal(prox)}, prox)


# Written after the solver's constants were settled.
HELD_OUT: dict[str, Callable[[Random], Case]] = {
    "Poisson, with a free intercept": poisson,
    "logistic, units over 1,000×": logistic_in_units,
    "least squares, 200 × 1,000": wide,
    "non-negative unmixing": unmixing,
    "an Ising model, 40 × 40": ising,
    "Cauchy regression": cauchy,
    "six classes, in groups": grouped_classes,
    "a portfolio on the simplex": portfolio,
}

"""A fit as a layer, under `jit`: batches, and what a gradient adds."""

import functools
import itertools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mistjax as mj
from benchmarks import workloads
from benchmarks.race import milliseconds
from benchmarks.tables import show, summarize, times
from benchmarks.transforms import seconds_of

_FAMILIES = "gaussian", "binomial", "cox"
_N_CODED, _N_TRAINED, _N_ATOMS, _N_MEMBERS, _N_LAMS = 4000, 600, 256, 16, 40
_IDLE = 0.2  # seconds, after which the threads of a peer's BLAS have stopped spinning


def interleaved(*jobs: Callable[[], Any], pause: float = 0.0) -> list[float]:
    """Each job's median time after a warm-up. They take turns, since the host's speed drifts."""
    jax.block_until_ready([job() for job in jobs])
    rounds: list[list[float]] = []
    while len(rounds) < 3 or (len(rounds) < 25 and np.sum(rounds) < 1.5):
        rounds.append([])
        for job in jobs:
            time.sleep(pause)
            rounds[-1].append(seconds_of(job))
    return list(map(statistics.median, zip(*rounds, strict=True)))


def codes(seed: int) -> None:
    """Sparse codes of 8 × 8 patches of a photograph, in a dictionary of other patches."""
    import spams
    from sklearn.datasets import load_sample_image
    from sklearn.feature_extraction.image import extract_patches_2d

    image = load_sample_image("china.jpg").mean(axis=2)
    patches = extract_patches_2d(image, (8, 8), max_patches=6000, random_state=seed).reshape(-1, 64)
    patches = patches[patches.std(axis=1) > 0.1]
    patches -= patches.mean(axis=1, keepdims=True)
    patches /= np.linalg.norm(patches, axis=1, keepdims=True)
    D, coded, trained = patches[-_N_ATOMS:].T, patches[:_N_CODED], patches[:_N_TRAINED]

    def encode(D: Any, Y: Any, lam: float) -> Any:
        fit = functools.partial(mj.fit, fit_intercept=False, standardize=False)
        return jax.vmap(lambda y: fit(D, y, lam / len(D)).coef)(Y)

    def error(D: Any, Y: Any, lam: float) -> Any:
        return ((encode(D, Y, lam) @ D.T - Y) ** 2).sum()

    def encode_by_spams(Y: np.ndarray, lam: float) -> Any:
        return spams.lasso(Y.T, D=np.asfortranarray(D), lambda1=lam).T

    def closed_form(Y: np.ndarray, lam: float) -> np.ndarray:
        codes, gram = encode_by_spams(Y, lam).toarray(), D.T @ D
        residuals = codes @ D.T - Y
        solved = np.zeros_like(codes)
        for code, pull, out in zip(codes, 2 * residuals @ D, solved, strict=True):
            used = np.flatnonzero(code)
            out[used] = np.linalg.solve(gram[np.ix_(used, used)], pull[used])
        return residuals.T @ (2 * codes - solved) - D @ (solved.T @ codes)

    def row(name: str, ours: Any, theirs: Any, Y: np.ndarray, lam: float) -> list[object]:
        jobs = (
            functools.partial(jax.jit(ours), jnp.asarray(D), jnp.asarray(Y), lam),
            functools.partial(theirs, Y, lam),
        )
        found, expected = (job() for job in jobs)
        expected = expected.toarray() if hasattr(expected, "toarray") else expected
        assert np.abs(found - expected).max() < 1e-6 * np.abs(expected).max()
        used, seconds = encode_by_spams(Y, lam).nnz / len(Y), interleaved(*jobs, pause=_IDLE)
        name = f"{name} {len(Y):,} patches, {used:.0f} atoms each"
        return [name, *map(milliseconds, seconds), f"**{times(seconds[1] / seconds[0])}**"]

    def rows() -> Iterator[list[object]]:
        for lam in (0.15, 0.05):
            yield row("the codes of", encode, encode_by_spams, coded, lam)
            yield row("the dictionary's gradient on", jax.grad(error), closed_form, trained, lam)

    show(f"A dictionary of 64 × {_N_ATOMS}, ms", ["", "mistjax", "SPAMS", "ratio"], rows())


def _data(family: str, n: int, p: int, seed: int) -> tuple[Any, Any, float]:
    """X, the responses of all members, and a λ at which a few dozen features are in use."""
    X, random = (
        workloads.correlated(np.random.default_rng(seed), n, p, 0.5),
        np.random.default_rng([seed, 1]),
    )
    signal = X[:, random.choice(p, 15, replace=False)] @ random.choice([-0.5, 0.5], 15)
    Y = np.array([workloads.draw(random, family, signal, 3) for _ in range(_N_MEMBERS)])
    lam_max = workloads.path("", X, Y[0], family, 0.1).lam_max
    return jnp.asarray(X), jnp.asarray(Y), lam_max / (10 if n > p else 3)


def _response(family: str, y: Any) -> Any:
    return mj.Surv(y[:, 0], y[:, 1]) if family == "cox" else y


def _size(kind: str, family: str, lam: Any, weights: Any, X: Any, Y: Any) -> Any:
    """Σ coef² of one fit at λ, a path that ends there, or a batch of responses."""

    def of_response(y: Any) -> Any:
        shares = np.geomspace(5, 1, _N_LAMS) if kind == "path" else 1.0
        fit = mj.fit_path if kind == "path" else mj.fit
        options: Any = {"family": family, "penalty_weights": weights}
        return (fit(X, _response(family, y), lam * shares, **options).coef ** 2).sum()

    return jax.vmap(of_response)(Y).sum() if kind == "batch" else of_response(Y[0])


def backward(seed: int) -> None:
    """The time of a value with its gradient, over that of the value alone."""
    ratios = []

    def row(kind: str, family: str, n: int, p: int) -> list[object]:
        X, Y, lam = _data(family, n, p, seed)
        size = functools.partial(_size, kind, family)
        functions = size, *(jax.value_and_grad(size, place) for place in range(3))
        arguments = jnp.asarray(lam), jnp.ones(p), X, Y
        forward, *both = interleaved(
            *(functools.partial(jax.jit(f), *arguments) for f in functions)
        )
        ratios.extend(forward / seconds for seconds in both)
        cells = (times(seconds / forward) for seconds in both)
        return [f"{kind}, {family}, {n:,} × {p:,}", milliseconds(forward), *cells]

    cases = itertools.product(("fit", "path", "batch"), _FAMILIES, ((1000, 100), (200, 2000)))
    header = ["", "forward, ms", "in λ", "in the penalty's weights", "in X"]
    rows = (row(kind, family, *shape) for kind, family, shape in cases)
    show("A value and its gradient, over the value", header, rows)
    summarize("The value's time over that with its gradient", ratios)


def batches(seed: int) -> None:
    """`vmap` over a loop of the same jitted fit."""

    def row(family: str, n: int, p: int) -> list[object]:
        X, Y, lam = _data(family, n, p, seed)
        counts = np.random.default_rng(seed).poisson(1.0, (_N_MEMBERS, n)).astype(float)
        members = {"l1_ratio": np.linspace(0.2, 1, _N_MEMBERS), "sample_weight": counts, "y": Y}

        def ratio(name: str) -> str:
            def fit(X: Any, y: Any, value: Any) -> Any:
                options = {"y": y, name: value}
                y = _response(family, options.pop("y"))
                return mj.fit(X, y, lam, family=family, **options).coef

            one, batched = jax.jit(fit), jax.jit(jax.vmap(fit, (None, None, 0)))
            y, stacked = Y[0], jnp.asarray(members[name])
            each = list(stacked)
            seconds = interleaved(
                lambda: batched(X, y, stacked), lambda: [one(X, y, value) for value in each]
            )
            return f"{seconds[0] / seconds[1]:.2f}"

        return [f"{family}, {n:,} × {p:,}", *map(ratio, members)]

    rows = (row(family, *shape) for family in _FAMILIES for shape in ((1000, 100), (200, 2000)))
    header = ["", "`l1_ratio`", "`sample_weight`", "y"]
    show(f"A batch of {_N_MEMBERS} fits, over a loop of jitted ones", header, rows)


def first_gradients(seed: int) -> None:
    def first(family: str, place: int) -> float:
        command = [sys.executable, "-m", "benchmarks.layers", family, str(place), str(seed)]
        return float(subprocess.check_output(command))

    def row(family: str) -> list[object]:
        fit, *gradients = (first(family, place) for place in (-1, 0, 1, 2))
        return [family, f"{fit:.2f}", *(times(seconds / fit) for seconds in gradients)]

    header = ["", "fit, s", "in λ", "in the penalty's weights", "in X"]
    show("The first gradient in a new process, over the first fit", header, map(row, _FAMILIES))


def _first_call(family: str, place: int, seed: int) -> float:
    """Of the gradient in that argument of `_size`, or for −1 of the value."""
    jax.config.update("jax_enable_x64", True)
    X, Y, lam = _data(family, 1000, 100, seed)
    weights = np.ones(100) if place == 1 else None

    def size(lam: Any, weights: Any, X: Any, Y: Any) -> Any:
        return _size("fit", family, lam, weights, X, Y)

    function = jax.jit(size if place < 0 else jax.value_and_grad(size, place))
    return seconds_of(lambda: function(lam, weights, X, Y))


if __name__ == "__main__":
    print(_first_call(sys.argv[1], *map(int, sys.argv[2:])))

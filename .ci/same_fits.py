"""Write the kernel's answers to a file on one machine, and compare them with it on another."""

import platform
import sys
from collections.abc import Iterator

import jax
import numpy as np
import scipy.sparse

import mistjax as mj


def answers() -> Iterator[tuple[str, jax.Array]]:
    random = np.random.default_rng(0)
    wide, tall = random.integers(-2, 3, (150, 4000), np.int8), random.normal(size=(3000, 60))
    y, z = (X[:, :5].sum(axis=1) + random.normal(size=len(X)) for X in (wide, tall))
    problems = {
        "signed bytes": (wide, y, {}),
        "wide floats": (wide / 3, y, {"l1_ratio": 0.5}),
        "ridge": (wide / 3, y, {"l1_ratio": 0}),
        "groups": (wide / 3, y, {"groups": np.arange(4000) // 4}),
        "tall MCP": (tall, z, {"penalty": "mcp"}),
        "sparse logistic": (scipy.sparse.csr_array(wide == 2), y > 0, {"family": "binomial"}),
        "Cox": (tall, mj.Surv(np.exp(-z / 4), z > -2), {"family": "cox"}),
    }
    for name, (X, response, options) in problems.items():
        path = mj.fit_path(X, response, n_lams=20, lam_min_ratio=0.1, tol=1e-10, **options)
        assert path.converged.all(), name
        yield name, path.coef

    def deviances(lam: float) -> jax.Array:
        return jax.vmap(lambda y: mj.fit(tall, y, lam, tol=1e-10).deviance)(np.stack([z, z**2]))

    yield "a batch's gradient", jax.jit(jax.grad(lambda lam: deviances(lam).sum()))(0.1)


if __name__ == "__main__":
    action, file = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    assert mj.kernel_info()
    print(f"{platform.machine()}: {mj.kernel_info()}")
    if action == "write":
        np.savez(file, **dict(answers()))
        sys.exit()
    for name, found in answers():
        expected = np.load(file)[name]
        gap = np.abs(found - expected).max() / np.abs(expected).max()
        print(f"{name}: {gap:.1e}", flush=True)
        assert gap < 1e-7

"""Run every Python example in the README, the docs and the docstrings."""

import doctest
import importlib
import os
import pkgutil
import re
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp

import mistjax as mj

ROOT = Path(__file__).parents[1]


def run_page(page: Path) -> int:
    """A page's blocks share one namespace."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    namespace = {"__name__": "__main__"}
    for block in blocks:
        exec(compile(block, str(page), "exec"), namespace)
    jax.config.update("jax_enable_x64", False)
    jax.clear_caches()
    return len(blocks)


def run_docstrings() -> int:
    modules = [
        importlib.import_module(module.name)
        for module in pkgutil.walk_packages(mj.__path__, "mistjax.")
    ]
    results = [doctest.testmod(module, extraglobs={"mj": mj, "jnp": jnp}) for module in modules]
    if any(result.failed for result in results):
        sys.exit("A docstring's example failed.")
    return sum(result.attempted for result in results)


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    warnings.simplefilter("error", mj.ConvergenceWarning)
    for page in [*map(Path, sys.argv[1:])] or [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/**/*.md")),
    ]:
        print(f"{page.name}: ran {run_page(page)} examples", flush=True)
    if len(sys.argv) == 1:
        print(f"docstrings: ran {run_docstrings()} examples")

"""Fail unless the installed wheel has a kernel that loads, needs no C++ runtime and fits.

Run it with `python -I`, so that a checkout cannot stand in for the wheel.
"""

import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import mistjax as mj

warnings.simplefilter("error")
assert mj.kernel_info(), "The wheel has no kernel, or it does not load."
if sys.platform == "linux":
    kernel = Path(mj.__file__).parent / "_kernel" / "libmistjax.cpu.so"
    needs = subprocess.run(["readelf", "-d", kernel], capture_output=True, text=True, check=True)
    assert "libc.so" in needs.stdout, needs.stdout
    assert not any(name in needs.stdout for name in ("libstdc++", "libgcc_s")), needs.stdout

X, y, _ = mj.simulate.linear(seed=0)
assert mj.fit_path(X, y > 0, family="binomial", lam_min_ratio=0.05).converged.all()
least_squares = np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), y)[0][:-1]
np.testing.assert_allclose(mj.fit(X, y, 0.0).coef, least_squares, atol=1e-4)
assert jax.grad(lambda lam: mj.fit(X, y, lam).deviance)(0.5) > 0
print(f"mistjax {mj.__version__} on JAX {jax.__version__}: {mj.kernel_info()}")

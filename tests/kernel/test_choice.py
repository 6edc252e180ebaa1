"""When the kernel runs, and what happens when it cannot."""

import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import close, data

import mistjax as mj
from mistjax._jax import lowering
from mistjax._kernel import library


def test_the_tests_run_on_the_kernel():
    assert "instructions" in mj.kernel_info()


def test_it_can_be_turned_off(portable):
    assert mj.kernel_info() is None
    assert "mistjax_m_step" not in jax.jit(mj.fit).lower(*data(), 0.1).as_text()


CALLS = {
    "own family and penalty": lambda X, y: mj.fit(
        X, y, 0.1, family=lambda eta, y: jnp.cosh(eta - y), penalty=lambda r, lam: lam * jnp.tanh(r)
    ),
    "cox, rescaled": lambda X, y: mj.fit_path(
        X, mj.Surv(y**2, y > 0), family="cox", penalty="mcp", rescale=True
    ),
    "sparse groups": lambda X, y: mj.fit(
        scipy.sparse.csr_array(data()[0]), y, 0.1, groups=np.arange(8) // 2, within=0.5, lower=0.0
    ),
    "one step": lambda X, y: mj.one_step(X, y > 0, 0.1, family="binomial"),
    "vmap of grad": lambda X, y: jax.vmap(jax.grad(lambda lam: mj.fit(X, y, lam).deviance))(y**2),
    "scan": lambda X, y: jax.lax.map(lambda lam: mj.fit(X, y, lam).coef, y**2),
    "cross_validate": lambda X, y: mj.cross_validate(X, y, folds=3),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_portable_solver_is_not_even_traced_on_one_cpu(name, monkeypatch):
    monkeypatch.setattr("mistjax._running.portable.solve", None)
    assert "mistjax_m_step" in jax.jit(CALLS[name]).lower(*data()).as_text()


@pytest.mark.slow
def test_an_export_runs_without_the_kernel():
    X, y = data()
    exported = jax.export.export(jax.jit(jax.vmap(lambda y: mj.fit(X, y, 0.1).coef)))(y[None])
    assert "custom_call @mistjax" not in exported.mlir_module()
    close(exported.call(y[None])[0], mj.fit(X, y, 0.1).coef)


def test_nested_batches_with_and_without_an_x_of_their_own():
    X, y = data()
    weights, lams = np.random.default_rng(0).uniform(size=(2, 60)), np.array([0.5, 0.2, 0.05])

    def coef(weights, lam):
        return mj.fit(X, y, lam, sample_weight=weights).coef

    expected = np.array([[coef(row, lam) for lam in lams] for row in weights])
    close(jax.vmap(jax.vmap(coef, (None, 0)), (0, None))(weights, lams), expected)
    close(jax.vmap(jax.vmap(coef, (1, None)), (None, 0), 1)(weights.T, lams), expected)


def test_equal_fits_in_a_loop_each_have_their_own_state():
    X, y = data()

    def twice(total, _):
        return total + mj.fit(X, y, 0.1).coef + mj.fit(X, y, 0.1).coef, None

    close(jax.lax.scan(twice, np.zeros(8), length=3)[0], 6 * mj.fit(X, y, 0.1).coef)


@pytest.mark.slow
def test_without_jit():
    X, y = data()
    with jax.disable_jit():
        plain, mapped = mj.fit(X, y, 0.1), jax.vmap(lambda y: mj.fit(X, y, 0.1).coef)(y[None])
    close([plain.coef, mapped[0]], [mj.fit(X, y, 0.1).coef] * 2)


def _refuse(*_):
    raise jax.errors.JaxRuntimeError("XLA FFI API version is incompatible")


@pytest.mark.parametrize(
    ("place", "replacement", "reason"),
    [
        ("mistjax._kernel.library._FILE", "none.so", "none was built.*compiler"),
        ("mistjax._jax.source.of_kernel", str, "other source.*restart"),
        ("jax.ffi.register_ffi_target", _refuse, "refused it.*incompatible"),
    ],
)
def test_without_a_kernel_it_says_so_once_and_still_fits(place, replacement, reason, monkeypatch):
    X, y = data()
    expected = mj.fit(X, y, 0.1).coef
    monkeypatch.setattr(place, replacement)
    monkeypatch.setattr(library, "_load", library._load.__wrapped__)
    monkeypatch.setattr(library, "_warned", set())
    assert mj.kernel_info() is None
    with pytest.warns(RuntimeWarning, match=f"will be slower.*{reason}") as caught:
        fits = [mj.fit(X, y, 0.1).coef for _ in range(2)]
    assert len(caught) == 1
    close(fits, [expected] * 2)


def test_a_lowering_context_of_another_form_means_the_portable_solver():
    assert not lowering._is_one_cpu(object())


@pytest.mark.parametrize("name", ["baseline", "avx2"])
@pytest.mark.slow
def test_narrower_instruction_sets_give_the_same_path(name, tmp_path):
    script = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import mistjax as mj
X, y, _ = mj.simulate.linear(seed=0, n=77, p=531)
classes = np.digitize(y, np.quantile(y, np.arange(1, 7) / 7))
coef = mj.fit_path(X, classes, family="multinomial", n_lams=9, tol=1e-11).coef
for bytes_ in ((20 * X).astype("int8"), (20 * X + 128).astype("uint8")):
    path = mj.fit_path(np.asfortranarray(bytes_), y, n_lams=9, tol=1e-11)
    coef = np.append(coef, path.coef)
"""
    saving = "np.save(sys.argv[1], coef); print(mj.kernel_info()); import scipy.linalg; scipy.linalg.cython_blas"
    command = [sys.executable, "-c", script + saving, tmp_path / "coef.npy"]
    info = subprocess.check_output(command, env=os.environ | {"MISTJAX_KERNEL": name}, text=True)
    assert name in info or "baseline" in mj.kernel_info()
    exec(script, here := {})
    close(np.load(tmp_path / "coef.npy"), here["coef"], 1e-7)


def test_the_library_is_not_mistaken_for_a_module():
    file = Path(library.in_use().functions._name)
    found = {module.name for module in pkgutil.iter_modules([str(file.parent)])}
    assert "loop" in found
    assert not any(name.startswith("libmistjax") for name in found)

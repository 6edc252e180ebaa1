"""The result of `minimize`."""

import dataclasses
from typing import Any, cast

import jax
import numpy as np

from mistjax._jax.arrays import xp
from mistjax._jax.pytree import PyTree, static
from mistjax._results.diagnostics import Diagnosed
from mistjax._results.display import Summary, count_statuses, status_name


class _Passed(PyTree):
    """A leaf of `init` that `jit` cannot return, such as a function; or that NumPy cannot hold."""

    value: Any = static()  # or a random key's kind,
    key_data: Any = None  # with its bits


def _is_passed(node: Any) -> bool:
    return isinstance(node, _Passed)


def _unwrapped(node: Any) -> Any:
    if not _is_passed(node):
        return node
    if node.key_data is None:
        return node.value
    return jax.random.wrap_key_data(node.key_data, impl=node.value)


def as_leaf(passed: Any, shape: tuple[int, ...]) -> Any:
    """What passes through, as a result with λ of this shape holds it."""
    if not isinstance(passed, np.ndarray | jax.Array):
        return _Passed(passed)
    if jax.dtypes.issubdtype(passed.dtype, jax.dtypes.prng_key):
        return _Passed(jax.random.key_impl(passed), as_leaf(jax.random.key_data(passed), shape))
    return xp.broadcast_to(passed, shape + passed.shape)


class Minimum(Diagnosed):
    """`params`, shaped like `init`, with a `Fit`'s diagnostics.

    These are `lam`, `objective`, `kkt`, `n_iter`, `status`, `converged` and `history`. For a
    vector of λ every leaf has a leading λ axis, and `result[i]` is one minimum.
    `aux` is None without `has_aux`, and `penalty_rows` and `multipliers` without a `penalty_matrix`.
    """

    params: Any = dataclasses.field(metadata={"read_by": "_params"})
    aux: Any = None
    penalty_rows = multipliers = cast(Any, None)  # a subclass has them

    @property
    def _params(self) -> Any:
        """As JAX sees them, with what has passed through still wrapped."""
        return vars(self)["params"]

    def __getattribute__(self, name: str) -> Any:
        found = super().__getattribute__(name)
        return jax.tree.map(_unwrapped, found, is_leaf=_is_passed) if name == "params" else found

    def _remedy_for_stall(self, is_narrow: bool) -> str:
        remedy = "Centre and scale the data that the loss reads, or loosen tol"
        return remedy + ". It ran in float32, so enabling jax_enable_x64 may help too" * is_narrow

    def _summary(self) -> Summary:
        if np.ndim(self.lam):
            statuses = count_statuses(np.asarray(self.status))
            return Summary(f"Minimum: {np.size(self.lam)} values of lam; {statuses}")
        rows = [
            (jax.tree_util.keystr(at) or "params", np.count_nonzero(x), np.size(x))
            for at, x in jax.tree.leaves_with_path(self._params)
            if jax.dtypes.issubdtype(x.dtype, np.inexact)
        ]
        outcome = f"{status_name(self.status)}, kkt={self.kkt:.1e}"
        title = f"Minimum(lam={self.lam:.4g}): objective {self.objective:.6g}; {outcome}"
        return Summary(title, ("leaf", "nonzero", "size"), rows)

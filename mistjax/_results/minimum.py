"""The result of `minimize`."""

from typing import Any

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

    def leaf(self) -> Any:
        if self.key_data is None:
            return self.value
        return jax.random.wrap_key_data(self.key_data, impl=self.value)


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
    `aux` is None without `has_aux`.
    """

    _params: Any
    aux: Any = None

    @property
    def params(self) -> Any:
        """The solution, in the tree of `init`."""

        def is_passed(node: Any) -> bool:
            return isinstance(node, _Passed)

        return jax.tree.map(
            lambda x: x.leaf() if is_passed(x) else x, self._params, is_leaf=is_passed
        )

    def _summary(self) -> Summary:
        if np.ndim(self.lam):
            statuses = count_statuses(np.asarray(self.status))
            return Summary(f"Minimum: {np.size(self.lam)} values of lam; {statuses}")
        leaves = (
            (jax.tree_util.keystr(at), x) for at, x in jax.tree.leaves_with_path(self._params)
        )
        floats = ((name, x) for name, x in leaves if jax.dtypes.issubdtype(x.dtype, np.inexact))
        rows = [(name or "params", np.count_nonzero(x), np.size(x)) for name, x in floats]
        outcome = f"{status_name(self.status)}, kkt={self.kkt:.1e}"
        title = f"Minimum(lam={self.lam:.4g}): objective {self.objective:.6g}; {outcome}"
        return Summary(title, ("leaf", "nonzero", "size"), rows)

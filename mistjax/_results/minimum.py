"""The result of `minimize`."""

from typing import Any

import jax
import numpy as np

from mistjax._results.diagnostics import Diagnosed
from mistjax._results.display import Summary, count_statuses, status_name


class Minimum(Diagnosed):
    """`params`, shaped like `init`, with a `Fit`'s diagnostics.

    These are `lam`, `objective`, `kkt`, `n_iter`, `status`, `converged` and `history`. For a
    vector of λ every leaf has a leading λ axis, and `result[i]` is one minimum.
    """

    params: Any

    def _summary(self) -> Summary:
        if np.ndim(self.lam):
            statuses = count_statuses(np.asarray(self.status))
            return Summary(f"Minimum: {np.size(self.lam)} values of lam; {statuses}")
        leaves = ((jax.tree_util.keystr(at), x) for at, x in jax.tree.leaves_with_path(self.params))
        rows = [(name or "params", np.count_nonzero(x), np.size(x)) for name, x in leaves]
        outcome = f"{status_name(self.status)}, kkt={self.kkt:.1e}"
        title = f"Minimum(lam={self.lam:.4g}): objective {self.objective:.6g}; {outcome}"
        return Summary(title, ("leaf", "nonzero", "size"), rows)

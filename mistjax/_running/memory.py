"""What a fit on the host will take, and whether the machine has it."""

import math

import numpy as np

from mistjax._inputs.regression import Lams, Regression
from mistjax._running import limits

_SLAB = 2**26  # bytes of X that are read between two turns of Python, and shared by folds
_FEWEST_SLABS = 4  # a smaller X is read in one go
_WORTH_ASKING = 2**26  # bytes; asking the system takes as long as a small fit's solver
_UNKNOWN = 2**31  # what folds may take together where the system does not say
# Numbers that the kernel keeps for each coefficient and for each row, and a typical working set.
_PER_COEFFICIENT, _PER_ROW, _WORKING_SET = 60, 40, 2048
_PER_ENTRY = 48  # bytes for one of a sparse X: by column, by row, and packed for sweeps
# The members of a batch that run together: enough to keep the cores level and to share a call's
# cost, and no more than fit in the cache, or else in memory.
_FEW_MEMBERS, _MOST_MEMBERS, _CACHE, _OF_MEMBERS = 8, 256, 2**25, 2**30


def n_slabs(regression: Regression) -> int:
    """More than 1 for a large dense X, which may lie on a disk."""
    X = regression.X
    count = X.nbytes // _SLAB if isinstance(X, np.ndarray) else 0
    return count if count >= _FEWEST_SLABS else 1


def spare_for(regression: Regression, lams: Lams) -> float:
    """The bytes that a fit may add for its working set. Raises if it cannot even begin."""
    least = _least(regression, lams)
    if max(least, 8 * regression.n_rows * regression.n_features) < _WORTH_ASKING:
        return math.inf
    if least > (free := limits.free_memory()):
        raise MemoryError(
            f"{lams.count:,} values of λ on {regression.n_features:,} features need "
            f"{least / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free. Lower n_lams, or pass fewer "
            "features: mj.sis screens them."
        )
    return free - least


def room_for_fits(regression: Regression, lams: Lams) -> int:
    """How many fits may run together. They leave half of the memory to the pages of a file."""
    n, order = regression.n_rows, math.prod(regression.coef_shape)
    X = regression.X
    if regression.is_sparse:
        copies = _PER_ENTRY * X.size
    else:
        copies = n * min(regression.n_features, _WORKING_SET) * X.dtype.itemsize
    each = _least(regression, lams) + copies + 4 * 8 * min(order, 2 * n, _WORKING_SET) ** 2
    free = limits.free_memory() / 2 if each >= _WORTH_ASKING else math.inf
    return int((_UNKNOWN if math.isinf(free) else free) // each)


def members_at_once(regression: Regression, has_own_matrix: bool) -> int:
    """Of a batch, by its shapes alone. A shared X is copied for them, so a large one takes turns."""
    X, n, p = regression.X, regression.n_rows, regression.n_features
    copies = _PER_ENTRY * X.size if regression.is_sparse else 8 * n * p
    if not regression.is_sparse and X.size * X.dtype.itemsize > _SLAB:
        return 1
    each = _vectors(regression) + has_own_matrix * copies
    factors = 4 * 8 * min(p * regression.n_classes, 2 * n, _WORKING_SET) ** 2
    cached = min(max(_CACHE // each, _FEW_MEMBERS), _MOST_MEMBERS)
    return max(1, min(cached, _OF_MEMBERS // (each + factors)))


def _least(regression: Regression, lams: Lams) -> int:
    """The results, and the solver's own vectors."""
    p, n_classes = regression.n_features, regression.n_classes
    results = lams.count * p * (n_classes * regression.dtype.itemsize + 1)
    return results + _vectors(regression)


def _vectors(regression: Regression) -> int:
    per_class = _PER_COEFFICIENT * regression.n_features + _PER_ROW * regression.n_rows
    return 8 * regression.n_classes * per_class

"""Telling a path from a batch whose members have options of their own."""

from collections.abc import Iterable
from typing import Any

import jax

from mistjax._inputs.checks import Checks
from mistjax._jax.host import is_concrete, to_numpy
from mistjax._results.settings import PER_FEATURE


def require_alike(fit: Any, options: Iterable[str]) -> Checks:
    """For a function that reads these options from the first fit, and applies them to all."""
    checks, settings = Checks(), fit._settings
    if not fit.lam.ndim:
        return checks
    kept = fit.family, settings.penalty, settings.per_feature, settings.numbers
    family, penalty, rows, numbers = to_numpy(kept) if is_concrete(kept) else kept
    whole = {"family": family, "penalty": penalty, "l1_ratio": numbers[..., 0]}
    for name in options:
        values = whole[name] if name in whole else rows[..., PER_FEATURE.index(name), :]
        for leaf in jax.tree.leaves(values):
            first = leaf[(0,) * fit.lam.ndim]
            checks.require(
                (leaf == first) | ((leaf != leaf) & (first != first)),
                f"The fits of this batch differ in {name!r}. Take them one at a time",
            )
    return checks

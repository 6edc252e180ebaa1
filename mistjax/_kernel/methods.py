"""Seeing into the kernel, for tests and benchmarks. `src/policy.h` lists its methods."""

import collections
import contextlib
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from mistjax._kernel import library


class Watch(NamedTuple):
    overrides: np.ndarray
    counts: collections.Counter[str]


watches: list[Watch] = []


@contextlib.contextmanager
def watch(
    force: Collection[str] = (), bar: Collection[str] = ()
) -> Iterator[collections.Counter[str]]:
    """Count how often plain calls choose each method. A forced one runs wherever it is valid."""
    kernel = library.in_use()
    if kernel is None or not {*force, *bar} <= {*kernel.methods}:
        raise ValueError(f"No kernel in use has all of the methods {[*force, *bar]}.")
    overrides = np.array([(name in force) - (name in bar) for name in kernel.methods])
    watches.append(Watch(overrides, collections.Counter()))
    try:
        yield watches[-1].counts
    finally:
        watches.pop()

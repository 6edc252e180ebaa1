"""Folds and subsamples: which rows each has, and fitting them all as weights on one X."""

import numbers
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mistjax import _pipeline
from mistjax._inputs.checks import as_count, one_per_row
from mistjax._inputs.read import Inputs, Source
from mistjax._jax.host import is_concrete, is_eager
from mistjax._labels import encode_labels
from mistjax._pipeline import Grid, Request
from mistjax._requests import for_solver


def strata_of(inputs: Inputs, source: Source) -> np.ndarray:
    """What every fold should share out evenly: classes, events, or counts that are not 0."""
    y, n = source.y, len(inputs.weights)
    strata = np.zeros(n, int)
    if is_concrete(y):
        match inputs.family._response:
            case "survival":
                strata = np.asarray(y.event, int)
            case "classes":
                strata = np.argmax(y, axis=1)
            case "binary" | "nonnegative":
                strata = np.asarray(y > 0, int)
    return (
        np.where(np.asarray(inputs.weights) > 0, strata, -1)
        if is_concrete(inputs.weights)
        else strata
    )


def deal(random: np.random.Generator, strata: np.ndarray) -> np.ndarray:
    """Each row's turn, when the strata are shuffled and dealt out one after another."""
    return np.argsort(np.lexsort((random.permutation(len(strata)), strata)))


def read_folds(folds: Any, strata: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """For each fold and row, how often the row is trained on and whether it is tested."""
    n = len(strata)
    if isinstance(folds, numbers.Number):
        if as_count("folds", folds, 2) > n:
            raise ValueError(f"folds is {folds}, but there are only n_samples={n} rows.")
        folds = deal(np.random.default_rng(seed), strata) % folds
    elif hasattr(folds, "split"):
        folds = list(folds.split(np.zeros((n, 1)), np.maximum(strata, 0)))
    elif not hasattr(folds, "__len__"):
        folds = list(folds)
    if not is_concrete(folds):
        raise ValueError("folds must not be traced: the number of folds is a shape.")
    if isinstance(folds, list | tuple) and folds and isinstance(folds[0], list | tuple):
        counts = np.array(
            [[np.bincount(np.arange(n)[rows], minlength=n) for rows in pair] for pair in folds]
        )
        return counts[:, 0], counts[:, 1] > 0
    labels, codes = encode_labels("folds", one_per_row("folds", np.asarray(folds), n))
    if len(labels) < 2:
        raise ValueError("folds must have at least two distinct labels.")
    is_tested = codes == np.arange(len(labels))[:, None]
    return (~is_tested).astype(int), is_tested


def with_fixed_lams(inputs: Inputs, request: Request) -> Request:
    """Every fold takes the grid of the whole data."""
    if not isinstance(request.lams, Grid):
        return request
    lams = _pipeline.default_lams(for_solver(inputs), request.lams)
    return request._replace(lams=lams, places=np.arange(len(lams), dtype=np.int32))


def map_fits(function: Callable[..., Any], members: tuple[Any, ...], shared: Any, bar: Any) -> Any:
    """`vmap(function)(*members)`, for a function that fits paths on the `shared` inputs.

    A CPU is as fast taking the members in turn, and that reuses the code already compiled for
    one path. So it does, outside `jit`; and so does any device that shows a progress bar.
    """
    if not is_eager((members, shared)) or (bar.disable and jax.default_backend() != "cpu"):
        return jax.vmap(function)(*members)
    size = len(jax.tree.leaves(members)[0])
    results = [function(*jax.tree.map(operator.itemgetter(i), members)) for i in range(size)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)

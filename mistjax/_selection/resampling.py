"""Folds and subsamples: which rows each has."""

import numbers
from typing import Any

import numpy as np

from mistjax._designs.sparse import Sparse
from mistjax._inputs.checks import as_count, one_per_row
from mistjax._inputs.matrix import as_scipy
from mistjax._inputs.regression import Regression
from mistjax._jax.host import is_concrete, is_on_host
from mistjax._labels import as_labels, encode_labels


def strata_of(regression: Regression) -> np.ndarray:
    """What every fold should share out evenly: classes, events, or counts that are not 0."""
    y, weights = regression.y, regression.weights
    strata = np.zeros(regression.n_rows, int)
    if is_concrete(y):
        match regression.family.response_kind:
            case "survival":
                strata = np.asarray(y.event, int)
            case "classes":
                strata = np.argmax(y, axis=1)
            case "binary" | "nonnegative":
                strata = np.asarray(y > 0, int)
    return np.where(np.asarray(weights) > 0, strata, -1) if is_concrete(weights) else strata


def deal(random: np.random.Generator, strata: np.ndarray) -> np.ndarray:
    """Each row's turn, when the strata are shuffled and dealt out one after another."""
    return np.argsort(np.lexsort((random.permutation(len(strata)), strata)))


def read_folds(
    regression: Regression, folds: Any, groups: Any, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each fold and row, how often the row is trained on and whether it is tested."""
    n, strata = regression.n_rows, strata_of(regression)
    if not is_concrete(groups if hasattr(groups, "shape") else None):
        raise ValueError("fold_groups must not be traced: the size of a fold is a shape.")
    if groups is not None:
        groups = encode_labels("fold_groups", one_per_row("fold_groups", as_labels(groups), n))[1]
    if folds is None or isinstance(folds, str):
        raise ValueError(
            f"folds must be a number, a label for each row, a splitter or pairs of indices, not {folds!r}."
        )
    if isinstance(folds, numbers.Number):
        count = as_count("folds", folds, 2)
        if count > n:
            raise ValueError(f"folds is {folds}, but there are only n_samples={n} rows.")
        random = np.random.default_rng(seed)
        folds = (
            deal(random, strata) % count
            if groups is None
            else _deal_groups(random, strata, groups, count)
        )
    elif hasattr(type(folds), "split"):
        folds = _split(folds, regression, strata, groups)
    elif not hasattr(folds, "__len__"):
        folds = list(folds)
    if not is_concrete(folds):
        raise ValueError("folds must not be traced: the number of folds is a shape.")
    if isinstance(folds, list | tuple) and folds and isinstance(folds[0], list | tuple):
        counts = np.array(
            [[np.bincount(np.arange(n)[rows], minlength=n) for rows in pair] for pair in folds]
        )
        train, is_tested = counts[:, 0], counts[:, 1] > 0
    else:
        labels, codes = encode_labels("folds", one_per_row("folds", as_labels(folds), n))
        if len(labels) < 2:
            raise ValueError("folds must have at least two distinct labels.")
        is_tested = codes == np.arange(len(labels))[:, None]
        train = (~is_tested).astype(int)
    if groups is not None and any(
        np.isin(groups[test], groups[own > 0]).any()
        for own, test in zip(train, is_tested, strict=True)
    ):
        raise ValueError(
            "folds puts rows of one of the fold_groups in both training and test. Pass a number of "
            "folds, or a splitter that heeds groups, such as GroupKFold."
        )
    return train, is_tested


def _deal_groups(
    random: np.random.Generator, strata: np.ndarray, groups: np.ndarray, count: int
) -> np.ndarray:
    """Largest first, each group joins the fold that is shortest of the strata that it brings."""
    members = np.zeros((groups.max() + 1, strata.max() + 2))
    if count > len(members):
        raise ValueError(f"folds is {count}, but fold_groups has only {len(members)} groups.")
    np.add.at(members, (groups, strata + 1), 1)
    shares = members / np.maximum(members.sum(axis=0), 1)
    held, fold_of = np.zeros((count, shares.shape[1])), np.zeros(len(shares), int)
    for group in np.lexsort((random.permutation(len(shares)), -shares.sum(axis=1))):
        fold_of[group] = np.lexsort((held.sum(axis=1), held @ shares[group]))[0]
        held[fold_of[group]] += shares[group]
    return fold_of[groups]


def _split(
    splitter: Any, regression: Regression, strata: np.ndarray, groups: np.ndarray | None
) -> list[Any]:
    """A splitter sees X and a numeric y. For classes and survival times it sees classes and events."""
    X, y, kind = regression.X, regression.y, regression.family.response_kind
    if not is_on_host(X):
        X = np.zeros((regression.n_rows, 1))
    is_numeric = kind not in ("binary", "classes", "survival") and isinstance(y, np.ndarray)
    target = y if is_numeric else np.maximum(strata, 0)
    arguments = (
        (as_scipy(X) if isinstance(X, Sparse) else X),
        target,
        *([] if groups is None else [groups]),
    )
    try:
        try:
            return list(splitter.split(*arguments))
        except ValueError:
            if not is_numeric:
                raise
            # A stratified splitter refuses a continuous y, but can share out the rows that are not 0.
            return list(splitter.split(arguments[0], np.maximum(strata, 0), *arguments[2:]))
    except ValueError as error:
        hint = (
            " Pass each row's group as fold_groups=."
            if groups is None and "groups" in str(error)
            else ""
        )
        raise ValueError(
            f"folds: {type(splitter).__name__} cannot split these rows. {error}{hint}"
        ) from None

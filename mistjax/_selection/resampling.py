"""Folds and subsamples: which rows each has."""

import itertools
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mistjax._designs.columns import on_host
from mistjax._inputs.checks import as_count, one_per_row
from mistjax._inputs.regression import Regression
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_concrete, is_on_host
from mistjax._labels import as_labels, encode_labels
from mistjax._status import warn_of_input


class Fold(NamedTuple):
    train: Any  # weights, for all rows
    test: Any
    rows: Any  # the test rows, padded to one length with rows that do not count
    row_weights: Any


class Folds(NamedTuple):
    """Only the test rows are listed, so that many folds take no more memory than few."""

    tested: np.ndarray  # each fold's rows in turn
    starts: np.ndarray  # where each begins in `tested`, and where the last ends
    train: np.ndarray | None = None  # (folds, rows): how often each is trained on, if not the rest

    @classmethod
    def of_labels(cls, codes: np.ndarray) -> "Folds":
        return cls(np.argsort(codes, kind="stable"), np.append(0, np.bincount(codes).cumsum()))

    @classmethod
    def of_pairs(cls, pairs: Iterable[Any], n: int) -> "Folds":
        tested, others = [], {}
        for k, pair in enumerate(pairs):
            train, test = (np.bincount(np.arange(n)[rows], minlength=n) for rows in pair)
            tested.append(np.flatnonzero(test))
            if (train != (test == 0)).any():
                others[k] = train.astype(np.min_scalar_type(train.max()))
        if not any(map(len, tested)):
            raise ValueError("folds has no test rows.")
        folds = cls(np.concatenate(tested), np.cumsum([0, *map(len, tested)]), None)
        if not others:
            return folds
        counts = [others.get(k, ~folds.is_tested(k, n)) for k in range(len(tested))]
        return folds._replace(train=np.stack(counts))

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @property
    def longest(self) -> int:
        return int(np.diff(self.starts).max())

    def rows_of(self, k: int) -> np.ndarray:
        return self.tested[self.starts[k] : self.starts[k + 1]]

    def is_tested(self, k: int, n: int) -> np.ndarray:
        return np.bincount(self.rows_of(k), minlength=n) > 0

    def first_places(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The first fold that tests each row, or −1; and the row's place among that fold's."""
        rows, places = np.unique(self.tested, return_index=True)
        fold, place = np.full(n, -1), np.zeros(n, int)
        fold[rows] = np.searchsorted(self.starts, places, side="right") - 1
        place[rows] = places - self.starts[fold[rows]]
        return fold, place

    def at(self, k: Any, weights: Any) -> Fold:
        """Fold k, which may be traced, as weights."""
        n, dtype = len(weights), weights.dtype
        first, end = xp.rows(self.starts, k), xp.rows(self.starts, k + 1)
        places = first + np.arange(self.longest)
        is_own = places < end
        rows = xp.rows(self.tested, xp.where(is_own, places, 0)).astype("int32")
        is_tested = xp.segment_sum(is_own.astype("int32"), rows, n) > 0
        train = ~is_tested if self.train is None else xp.rows(self.train, k)
        test = weights * is_tested.astype(dtype)
        row_weights = xp.where(is_own, xp.rows(weights, rows), 0)
        return Fold(weights * train.astype(dtype), test, rows, row_weights)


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


def halves(regression: Regression, count: int, groups: Any, seed: int) -> np.ndarray:
    """As (count, rows), in complementary pairs. A group of rows has the highest of their strata."""
    n, random = regression.n_rows, np.random.default_rng(seed)
    groups = np.arange(n) if groups is None else _read_groups(groups, n)
    if groups.max() == 0:
        raise ValueError("Halves need two rows or more, and as many fold_groups.")
    strata = np.full(groups.max() + 1, -1)
    np.maximum.at(strata, groups, strata_of(regression))
    splits = (deal(random, strata)[groups] % 2 == 0 for _ in range((count + 1) // 2))
    return np.array([half for split in splits for half in (split, ~split)])[:count]


def _read_groups(groups: Any, n: int) -> Any:
    if groups is None:
        return None
    if not is_concrete(groups if hasattr(groups, "shape") else None):
        raise ValueError("fold_groups must not be traced: the size of a fold is a shape.")
    return encode_labels("fold_groups", one_per_row("fold_groups", as_labels(groups), n))[1]


def read_folds(regression: Regression, folds: Any, groups: Any, seed: int) -> Folds:
    n, strata = regression.n_rows, strata_of(regression)
    groups = _read_groups(groups, n)
    if folds is None or isinstance(folds, str):
        raise ValueError(
            f"folds must be a number, a label for each row, a splitter or pairs of indices, not {folds!r}."
        )
    if isinstance(folds, numbers.Number):
        count = as_count("folds", folds, 2)
        if count > n:
            raise ValueError(f"folds is {folds}, but there are only n_samples={n} rows.")
        random = np.random.default_rng(seed)
        if groups is None:
            folds = _from_list(deal(random, strata) % count, n)
        else:
            folds = _from_list(_deal_groups(random, strata, groups, count), n)
    elif hasattr(type(folds), "split"):
        folds = _split(folds, regression, strata, groups)
    elif not isinstance(folds, Folds):
        folds = _from_list(folds, n)
    each = (folds.at(k, np.ones(n, np.float32)) for k in range(folds.size))
    leaks = (np.isin(groups[fold.test > 0], groups[fold.train > 0]).any() for fold in each)
    if groups is not None and any(leaks):
        raise ValueError(
            "folds puts rows of one of the fold_groups in both training and test. Pass a number of "
            "folds, or a splitter that heeds groups, such as GroupKFold."
        )
    return folds


def _from_list(folds: Any, n: int) -> Folds:
    """From a label for each row, or from pairs of indices, which may come one at a time."""
    is_iterator = not hasattr(folds, "__len__")
    if not (is_iterator or is_concrete(folds)):
        raise ValueError("folds must not be traced: the number of folds is a shape.")
    if is_iterator or isinstance(folds, list | tuple):
        rest = iter(folds)
        first = list(itertools.islice(rest, 1))
        if first and isinstance(first[0], list | tuple):
            return Folds.of_pairs(itertools.chain(first, rest), n)
        folds = [*first, *rest]
    labels, codes = encode_labels("folds", one_per_row("folds", as_labels(folds), n))
    if labels[0] == -1:
        warn_of_input(
            "folds has the label -1, whose rows are tested as one more fold. To keep them for "
            "training alone, as cv.folds means, pass scikit-learn's PredefinedSplit(folds)."
        )
    if len(labels) < 2:
        raise ValueError("folds must have at least two distinct labels.")
    return Folds.of_labels(codes)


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
) -> Folds:
    """A splitter sees X and a numeric y. For classes and survival times it sees classes and events."""
    X, y, kind = regression.X, regression.y, regression.family.response_kind
    X = on_host(X) if is_on_host(X) else np.zeros((regression.n_rows, 1))
    is_numeric = kind not in ("binary", "classes", "survival") and isinstance(y, np.ndarray)
    target = y if is_numeric else np.maximum(strata, 0)
    arguments = X, target, *([] if groups is None else [groups])
    try:
        try:
            return Folds.of_pairs(splitter.split(*arguments), len(strata))
        except ValueError:
            if not is_numeric:
                raise
            # A stratified splitter refuses a continuous y, but can share out the rows that are not 0.
            pairs = splitter.split(arguments[0], np.maximum(strata, 0), *arguments[2:])
            return Folds.of_pairs(pairs, len(strata))
    except ValueError as error:
        lacks_groups = groups is None and "groups" in str(error)
        problem = f"folds: {type(splitter).__name__} cannot split these rows. {error}"
        hint = " Pass each row's group as fold_groups=." if lacks_groups else ""
        raise ValueError(problem + hint) from None

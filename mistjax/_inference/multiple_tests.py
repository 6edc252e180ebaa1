"""p-values adjusted for the number of tests."""

import numpy as np


def _bonferroni(p: np.ndarray) -> np.ndarray:
    return np.minimum(len(p) * p, 1)


def _holm(p: np.ndarray) -> np.ndarray:
    order = np.argsort(p)
    rising = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(rising, 1)[np.argsort(order)]


def _benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    order = np.argsort(-p)
    falling = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return falling[np.argsort(order)]


def _benjamini_yekutieli(p: np.ndarray) -> np.ndarray:
    return np.minimum(_benjamini_hochberg(p) * (1 / np.arange(1, len(p) + 1)).sum(), 1)


CORRECTIONS = {
    "holm": _holm,
    "bonferroni": _bonferroni,
    "bh": _benjamini_hochberg,
    "by": _benjamini_yekutieli,
}

"""scikit-learn's scorers, which need an estimator and cannot be compiled."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer, get_scorer_names

from mistjax._inputs.checks import did_you_mean
from mistjax._results.fit import Fit
from mistjax._selection.scores import APPLIES_TO

# From a fold's path, its training weights and its test rows, the score at each λ.
PathScorer = Callable[[Fit, np.ndarray, np.ndarray], list[float]]


def read_scorer(scoring: Any) -> Callable[..., float] | None:
    """`scorer(estimator, X, y)`, or None for a score that `mj.cross_validate` takes."""
    if scoring is None:
        return _own_score
    if isinstance(scoring, str):
        if scoring in APPLIES_TO:
            return None
        if scoring in get_scorer_names():
            return get_scorer(scoring)
        hint = did_you_mean(scoring, [*APPLIES_TO, *get_scorer_names()])
        raise ValueError(
            f"Unknown scoring {scoring!r}.{hint} The names are {', '.join(map(repr, APPLIES_TO))} "
            "and those of sklearn.metrics.get_scorer_names()."
        )
    if not callable(scoring):
        raise ValueError(f"scoring must be one name, scorer or function, not {scoring!r}.")
    first, second, *_ = *inspect.signature(scoring).parameters, "", ""
    if first == "y_true":
        raise ValueError("scoring is a metric. Wrap it in sklearn.metrics.make_scorer.")
    # Both kinds of function take three arguments, so only the names tell them apart.
    is_scorer = first in ("estimator", "est", "model", "clf") or second.startswith(("X", "x"))
    return scoring if is_scorer else None


def takes_weights(scorer: Callable[..., float]) -> bool:
    return "sample_weight" in inspect.signature(getattr(scorer, "_score_func", scorer)).parameters


def _own_score(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    return estimator.score(X, y, sample_weight=sample_weight)

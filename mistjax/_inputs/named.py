"""Options that are given by the name of a column, a feature or a group."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mistjax._inputs.checks import as_label_array, did_you_mean, look_up
from mistjax._inputs.factors import as_level
from mistjax._labels import Encoding, as_objects, encode_labels, listed

_DEFAULTS = {"ridge": 0.0, "lower": -math.inf, "upper": math.inf, "penalty_weights": 1.0}


def in_feature_order(
    options: dict[str, Any], names: tuple[str, ...] | None, encoding: Encoding | None
) -> dict[str, Any]:
    """The options with one entry for each feature, however they were given.

    If the groups have become codes, "labels" has what the user called them.
    """
    options, groups = dict(options), options["groups"]
    if isinstance(groups, str):
        look_up("groups", groups, {"factors": None})
    if names is None:
        # With groups, the keys of penalty_weights are their labels.
        for key in options.keys() - ({"penalty_weights"} if groups is not None else set()):
            if isinstance(options[key], Mapping) or (key == "groups" and isinstance(groups, str)):
                raise ValueError(f"{key} goes by the names of columns, so X must be a frame.")
        return options

    encoding = encoding or Encoding.of_numbers(names)
    for key, default in _DEFAULTS.items():
        if key != "penalty_weights" or groups is None:
            options[key] = _for_features(key, options[key], encoding, [default] * len(names))
    if isinstance(groups, str | Mapping):
        labels, codes = _complete_groups({} if isinstance(groups, str) else groups, encoding)
        weights = for_groups(options["penalty_weights"], labels, codes)
        by_feature = None if isinstance(groups, str) else as_objects(labels)[codes]
        return options | {"groups": codes, "penalty_weights": weights, "labels": by_feature}
    return options | {"groups": _for_features("groups", groups, encoding, ())}


def read_group_labels(labels: Any, dtype: Any) -> tuple[Any, tuple[Any, ...] | None]:
    """Integers as an array, which may be traced. Or else any others, in order of appearance."""
    if labels is None:
        return None, None
    labels = as_label_array(labels)
    if not isinstance(labels, np.ndarray):
        return labels.astype(dtype), None
    if labels.dtype.kind in "iuf" and (labels.astype(np.float32).round() == labels).all():
        return labels.astype(dtype), None
    return None, tuple(map(as_level, dict.fromkeys(listed(labels))))


def refuse_names(options: dict[str, Any]) -> None:
    """With a penalty matrix. Weights may still go by the labels of groups."""
    for key, value in options.items():
        is_by_group = key == "penalty_weights" and options["groups"] is not None
        if isinstance(value, Mapping | str) and not is_by_group:
            raise ValueError(f"{key} goes by the rows of penalty_matrix, not by X's columns.")


def for_groups(weights: Any, labels: Sequence[Any], codes: np.ndarray) -> Any:
    """`penalty_weights` in the order of the groups' labels."""
    if isinstance(weights, Mapping):
        _require_known("penalty_weights", weights, labels, "group")
        defaults = np.sqrt(np.bincount(codes)).tolist()
        return [weights.get(*pair) for pair in zip(labels, defaults, strict=True)]
    if not _is_indexed_by_name(weights, labels):
        return weights
    _require_all("penalty_weights", [label for label in labels if label not in weights.index])
    by_label = dict(weights.items())
    return [by_label[label] for label in labels]


def _for_features(key: str, values: Any, encoding: Encoding, defaults: Sequence[Any]) -> Any:
    """A dict may leave columns at their defaults. A Series has all, and may have others too."""
    is_dict = isinstance(values, Mapping)
    if not (is_dict or _is_indexed_by_name(values, encoding.columns)):
        may_be_by_column = (encoding.has_factors or encoding.marked) and values is not None
        if may_be_by_column and np.shape(as_label_array(values)) == (len(encoding.columns),):
            return as_label_array(values)[encoding.owners]
        return values

    given = {str(name): value for name, value in values.items()}
    if len(given) < len(values):
        raise ValueError(f"{key} has several entries of the same name.")
    features = encoding.feature_names
    # A single level's entry comes before that of its factor.
    columns = zip(features, (encoding.columns[owner] for owner in encoding.owners), strict=True)
    keys = [feature if feature in given else column for feature, column in columns]
    if is_dict:
        _require_known(key, given, (*encoding.columns, *features), "column")
        return [given.get(*pair) for pair in zip(keys, defaults, strict=True)]
    _require_all(key, [name for name in dict.fromkeys(keys) if name not in given])
    return [given[name] for name in keys]


def _complete_groups(given: Mapping[Any, Any], encoding: Encoding) -> tuple[list[Any], np.ndarray]:
    """Labels and codes. A column without a label is a group of its own name, after the others."""
    columns = [encoding.columns[owner] for owner in encoding.owners]
    by_feature = _for_features("groups", given, encoding, columns)
    ordered = (*encode_labels("groups", as_objects(given.values()))[0], *columns)
    used = set(by_feature)
    labels = [label for label in dict.fromkeys(ordered) if label in used]
    code = {label: i for i, label in enumerate(labels)}
    return labels, np.array([code[label] for label in by_feature])


def _is_indexed_by_name(values: Any, names: Sequence[Any]) -> bool:
    """Whether it is a Series whose index is text, or has these names and is no mere numbering."""
    if not hasattr(values, "iloc"):
        return False
    if all(isinstance(key, str) for key in values.index):
        return True
    is_numbered = type(values.index).__name__ == "RangeIndex"
    return not is_numbered and set(map(str, names)) <= set(map(str, values.index))


def _require_known(key: str, given: Mapping[Any, Any], known: Sequence[Any], what: str) -> None:
    allowed = set(known)
    if unknown := [name for name in given if name not in allowed]:
        hint = did_you_mean(unknown[0], map(str, known))
        raise ValueError(f"{key} names {unknown[0]!r}, but there is no such {what}.{hint}")


def _require_all(key: str, absent: list[Any]) -> None:
    if absent:
        raise ValueError(
            f"{key} is matched by its index, which lacks {absent[:5]}. To set only some, pass a dict."
        )

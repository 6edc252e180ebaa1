"""A fit, a path or a batch as named fields. Only this file knows both the format and `Fit`'s layout."""

from typing import Any

import numpy as np

from mistjax._families.ordinal import Ordinal
from mistjax._jax.host import unrepeated
from mistjax._labels import Classes, Encoding
from mistjax._results.fit import Fit
from mistjax._results.settings import NO_LABEL, PER_FEATURE, PER_TERM, Settings
from mistjax._results.structured import KeptMatrix, StructuredFit
from mistjax._status import Status
from mistjax._storage import models
from mistjax._storage.archive import Archive
from mistjax._storage.batches import Batch, collapsed
from mistjax._storage.labels import describe_labels, rebuild_labels
from mistjax._traits import Scope, Trait

# One number for each fit, and its kind.
_NUMBERS = dict.fromkeys(("objective", "kkt", "deviance", "null_deviance", "n_obs"), "f")
_NUMBERS |= {"n_iter": "iu", "status": "iu"}
_FLAGS = ("fit_intercept", "standardize", "rescale")
# The file's names for what `Settings` packs together.
_SETTINGS_NUMBERS = ("l1_ratio", "within", "n_rows", "had_weights", "had_offset")
_RENAMED = {
    "center": "feature_mean",
    "spread": "feature_sd",
    "leader": "group",
    "label": "group_label",
}
_OPTIONAL = {"had_weights": 0.0, "had_offset": 0.0, "group_label": NO_LABEL}  # and their defaults
_SINCE_VERSION_3 = {Trait.FREE_PARAMETERS, Trait.SLOPE, Trait.PENALTY_MATRIX}
_SETTINGS_PER_FEATURE = {name: _RENAMED.get(name, name) for name in PER_FEATURE}
_GROUPS = "group", "rows/group"
_ENTRY_COST = 80  # bytes for an entry of a penalty matrix, while it is copied into text


def describe_fit(fit: Any) -> models.Described:
    """For a `Fit` whose leaves are NumPy's."""
    Scope("The file format", also=_SINCE_VERSION_3).require(fit._traits)
    settings, classes, n_axes = fit._settings, fit._classes, fit.lam.ndim
    family, family_arrays = models.describe_family(fit.family)
    penalty, penalty_arrays = models.describe_penalty(settings)
    description = {
        "family": family,
        "penalty": penalty,
        **{flag: bool(getattr(settings, flag)) for flag in _FLAGS},
        "feature_names": None if fit.feature_names is None else list(fit.feature_names),
        "columns": _describe_encoding(fit._encoding),
        **describe_labels("classes", "the classes", classes.others),
    }
    if fit._missing:
        description["missing"] = fit._missing
    if fit._group_labels:
        description |= describe_labels("group_labels", "the groups", fit._group_labels)
    if classes.counted:
        description["counted"] = list(classes.counted)
    if classes.is_swapped:
        description["classes_swapped"] = True
    arrays = {
        "intercept": fit.intercept,
        "intercept_correction": fit._intercept_rest,
        "runaway": fit.runaway,
        "history": fit.history,
        "classes": classes.numbers,
        "level_shares": settings.means,
        **{name: getattr(fit, name) for name in _NUMBERS},
        **dict(zip(_SETTINGS_NUMBERS, np.moveaxis(settings.numbers, -1, 0), strict=False)),
        **family_arrays,
        **penalty_arrays,
    }
    per_feature = np.moveaxis(settings.per_feature, -2, 0)
    arrays |= zip(_SETTINGS_PER_FEATURE.values(), per_feature, strict=False)
    for name, default in _OPTIONAL.items():
        if name in arrays and (unrepeated(arrays[name]) == default).all():
            del arrays[name]
    if fit._traits & _SINCE_VERSION_3 or fit._missing or family["name"] == "fine_gray":
        description["version"] = 3
    if isinstance(fit, StructuredFit):
        arrays |= {f"rows/{_SETTINGS_PER_FEATURE[name]}": fit._option(name) for name in PER_TERM}
    arrays = {name: collapsed(x, n_axes) for name, x in arrays.items() if x is not None}
    with np.errstate(invalid="ignore"):
        arrays |= {name: x.astype(np.int32) for name, x in arrays.items() if name in _GROUPS}
    if isinstance(fit, StructuredFit):
        arrays |= {"rows/values": fit.penalty_rows, "rows/multipliers": fit.multipliers}
        entries = {} if fit._matrix is None else fit._matrix.entries
        arrays |= {f"penalty_matrix/{name}": x for name, x in entries.items()}
    return description, {"lam": fit.lam, "coef": fit.coef, **arrays}


def rebuild_fit(archive: Archive, given_family: Any) -> Fit:
    """With NumPy's leaves."""
    lam = archive.array("lam", "f", more_axes=True)
    batch = Batch(archive, lam.shape)
    family = models.rebuild_family(batch, given_family)
    coef = archive.array("coef", "f", lam.shape + (None,) * (2 if family.has_columns else 1))
    archive.require(coef.itemsize >= 4, "'coef' is narrower than float32")
    p, columns = coef.shape[lam.ndim], coef.shape[lam.ndim + 1 :]

    fields: dict[str, Any] = {name: batch.array(name, kind) for name, kind in _NUMBERS.items()}
    archive.require(_are_below(fields["status"], len(Status)), "a status is unknown")
    fields |= {
        "lam": lam,
        "coef": coef,
        "intercept": batch.array("intercept", "f", columns),
        "_intercept_rest": batch.array("intercept_correction", "f", columns),
        "runaway": batch.array("runaway", "b", (p,)),
        "history": batch.array("history", "f", (None,)) if archive.has("history") else None,
    }
    if "group_labels" in archive.description:
        fields["_group_labels"] = rebuild_labels(archive, archive.description, "group_labels")
    if "missing" in archive.description:
        fields["_missing"] = rule = archive.entry(archive.description, "missing", str)
        archive.require(rule in ("mean", "indicator"), f"missing={rule!r} is unknown")
        archive.require(archive.has("level_shares"), "it lacks the means for missing values")
    n_classes = columns[0] if columns else 2
    if isinstance(family, Ordinal):
        n_classes = family.thresholds.shape[-1] + 1
    has_rows = archive.has("rows/values")
    fields |= _rebuild_rows(batch, p, columns, coef.dtype) if has_rows else {}
    return (StructuredFit if has_rows else Fit)(
        **fields,
        family=family,
        feature_names=_rebuild_names(archive, p),
        _encoding=_rebuild_encoding(archive),
        _classes=_rebuild_classes(batch, n_classes),
        _settings=_rebuild_settings(batch, p, coef.dtype),
    )


def _rebuild_rows(batch: Batch, p: int, columns: Any, dtype: np.dtype) -> dict[str, Any]:
    """What a penalty matrix adds."""
    archive, matrix = batch.archive, None
    values = archive.array("rows/values", "f", (*batch.shape, None, *columns))
    m = values.shape[len(batch.shape)]
    if archive.has("penalty_matrix/values"):
        entries = archive.array("penalty_matrix/values", "f", (None,))
        rows, cols = (
            archive.array(f"penalty_matrix/{x}", "i", entries.shape) for x in ("rows", "cols")
        )
        archive.reserve(_ENTRY_COST * len(entries))
        is_inside = not len(entries) or (_are_below(rows, m) and _are_below(cols, p))
        archive.require(is_inside, "an entry of its penalty matrix is out of range")
        matrix = KeptMatrix.of_entries(rows, cols, entries)
    return {
        "penalty_rows": values,
        "multipliers": archive.array("rows/multipliers", "f", values.shape),
        "_per_row": _rebuild_options(batch, "rows/", PER_TERM, m, dtype),
        "_matrix": matrix,
    }


def _rebuild_options(
    batch: Batch, folder: str, names: Any, size: int, dtype: np.dtype
) -> np.ndarray:
    rows = {name: _stored(batch, folder + _SETTINGS_PER_FEATURE[name], (size,)) for name in names}
    batch.archive.require(_are_below(rows["leader"], size), "a group is out of range")
    return batch.stacked(list(rows.values()), dtype)


def _stored(batch: Batch, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
    if name in _OPTIONAL and not batch.archive.has(name):
        return np.broadcast_to(_OPTIONAL[name], (1,) * len(batch.shape) + shape)
    return batch.stored(name, "i" if name in _GROUPS else "f", shape)


def _are_below(codes: np.ndarray, count: int) -> bool:
    distinct = unrepeated(codes)
    return bool(distinct.min() >= 0 and distinct.max() < count)


def _rebuild_settings(batch: Batch, p: int, dtype: np.dtype) -> Settings:
    archive = batch.archive
    penalty, penalty_name = models.rebuild_penalty(batch)
    shares = batch.array("level_shares", "f", (p,)) if archive.has("level_shares") else None
    return Settings(
        per_feature=_rebuild_options(batch, "", PER_FEATURE, p, dtype),
        numbers=batch.stacked([_stored(batch, name) for name in _SETTINGS_NUMBERS], dtype),
        means=shares,
        penalty=penalty,
        penalty_name=penalty_name,
        **{flag: archive.entry(archive.description, flag, bool) for flag in _FLAGS},
    )


def _rebuild_names(archive: Archive, p: int) -> tuple[str, ...] | None:
    if archive.entry(archive.description, "feature_names", list, None) is None:
        return None
    names = archive.names(archive.description, "feature_names")
    archive.require(len(names) == p, f"it has {len(names)} names for {p} features")
    return names


def _rebuild_classes(batch: Batch, size: int) -> Classes:
    archive = batch.archive
    is_swapped = archive.description.get("classes_swapped") is True
    has_counts = "counted" in archive.description
    counted = archive.names(archive.description, "counted") if has_counts else None
    archive.require(counted is None or len(counted) == 2, "'counted' is not two names")
    if archive.has("classes"):
        return Classes(batch.array("classes", "biuf", (size,)), None, counted, is_swapped)
    labels = rebuild_labels(archive, archive.description, "classes")
    archive.require(labels is None or len(labels) == size, f"it should have {size} classes")
    return Classes(None, labels, counted, is_swapped)


def _describe_encoding(encoding: Encoding | None) -> list[dict[str, Any]] | None:
    if encoding is None:
        return None
    columns = [
        {"name": name, **describe_labels("levels", f"the levels of column {name!r}", levels)}
        for name, levels in zip(encoding.columns, encoding.levels, strict=True)
    ]
    for i in encoding.marked:
        columns[i]["has_indicator"] = True
    return columns


def _rebuild_encoding(archive: Archive) -> Encoding | None:
    if (columns := archive.entry(archive.description, "columns", list, None)) is None:
        return None
    return Encoding(
        columns=tuple(archive.entry(column, "name", str) for column in columns),
        levels=tuple(rebuild_labels(archive, column, "levels") for column in columns),
        marked=tuple(i for i, column in enumerate(columns) if column.get("has_indicator") is True),
    )

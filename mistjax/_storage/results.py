"""`save` and `load`, and what a cross-validation and a baseline hazard add to a fit."""

import numbers
from typing import Any

import jax
import numpy as np

from mistjax._jax.host import default_float, is_concrete, read_only, unrepeated
from mistjax._jax.publishing import publish
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.curves import BaselineHazard
from mistjax._results.fit import Fit
from mistjax._storage import archive as archives
from mistjax._storage.archive import Archive
from mistjax._storage.fits import describe_fit, rebuild_fit
from mistjax._storage.labels import describe_labels, rebuild_labels
from mistjax._storage.models import Described
from mistjax._storage.streams import File

_CROSS_VALIDATION_ARRAYS = (
    "mean", "se", "fold_scores", "index_min", "index_1se", "searched_mean", "folds", "held_out",
)  # fmt: skip


def save(result: Fit | CrossValidation | BaselineHazard, file: File) -> None:
    """Write a model as arrays and JSON in one file, which later versions can read.

    Args:
        result: A fit, a path, a batch of either, a cross-validation or a baseline hazard. Its
            names, levels, classes and options go with it; a user's own code does not.
        file: A path, used as given, or any binary file. A path holds its old content until the new
            is complete.

    >>> import io
    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> fit, file = mj.fit(X, y, 0.5), io.BytesIO()
    >>> mj.save(fit, file)
    >>> bool((mj.load(file).predict(X) == fit.predict(X)).all())
    True
    """
    if not isinstance(result, Fit | CrossValidation | BaselineHazard):
        hint = " Of an estimator, pass its result_." if hasattr(result, "get_params") else ""
        raise TypeError(
            "result must be a fit, a path, a cross-validation or a baseline hazard, not "
            f"{type(result).__name__}.{hint}"
        )
    if not is_concrete(result):
        raise ValueError("result is traced, or held by other processes. Save it outside jit.")
    result = jax.tree.map(np.asarray, result)
    if isinstance(result, CrossValidation):
        fit, (description, arrays) = result.path, _describe_cross_validation(result)
    elif isinstance(result, BaselineHazard):
        fit, (description, arrays) = result.fit, _describe_baseline(result)
    else:
        fit, description, arrays = result, {"kind": "fit"}, {}
    if not fit.lam.size:
        raise ValueError("result is an empty path.")
    fit_description, fit_arrays = describe_fit(fit)
    # Of two versions, a fit's is the later.
    archives.write(file, description | fit_description, fit_arrays | arrays)


def load(file: File, *, family: Any = None, max_bytes: float = 2**30) -> Any:
    """Read what `save` wrote. It runs no code from the file.

    The result holds JAX arrays. A float64 model holds NumPy's while `jax_enable_x64` is off, so
    that it loses no digit.

    Args:
        file: A path or any binary file, which is read from its start if it can seek.
        family: For a model of a user's own subclass of `Family`, an instance of it. Its parameters
            are replaced by the saved ones.
        max_bytes: The most memory that loading may take, the result included.

    Raises:
        ValueError: If the file is damaged, of a newer version, or too large.
    """
    if not (isinstance(max_bytes, numbers.Real) and max_bytes > 0):
        raise ValueError(f"max_bytes must be a positive number, not {max_bytes!r}.")
    with archives.read(file, max_bytes) as archive:
        kind = archive.entry(archive.description, "kind", str)
        is_known = kind in ("fit", "cross_validation", "baseline_hazard")
        archive.require(is_known, f"the kind {kind!r} is unknown")
        fit = rebuild_fit(archive, family)
        if kind == "baseline_hazard":
            return _rebuild_baseline(archive, _finished(archive, fit, fit))
        result = fit if kind == "fit" else _rebuild_cross_validation(archive, fit)
        return _finished(archive, result, fit)


def _finished(archive: Archive, result: Any, fit: Fit) -> Any:
    """In JAX's arrays if they can hold the fit, and then with what its members share in full."""
    if fit.coef.itemsize > default_float().itemsize:
        return read_only(result)
    for leaf in jax.tree.leaves(result):
        if leaf is fit._settings.per_feature and fit._settings.stays_a_view:
            archive.reserve(unrepeated(leaf).nbytes)
            continue
        has_dtype = leaf.dtype == jax.dtypes.canonicalize_dtype(leaf.dtype)
        is_ready = leaf.flags.c_contiguous and has_dtype
        archive.reserve(leaf.nbytes * (1 if is_ready else 2))  # else it is converted first
    return publish(result)


def _describe_cross_validation(cv: Any) -> Described:
    arrays = {name: getattr(cv, name) for name in _CROSS_VALIDATION_ARRAYS}
    for name in cv.searched:
        arrays |= {f"chosen/{name}": cv.chosen[name], f"searched/{name}": cv.searched[name]}
    description = {"kind": "cross_validation", "score": cv.score, "searched": list(cv.searched)}
    return description, {f"cv/{name}": x for name, x in arrays.items() if x is not None}


def _rebuild_cross_validation(archive: Archive, path: Fit) -> CrossValidation:
    archive.require(path.lam.ndim, "its cross-validation has no path")
    batch, n_lams = path.lam.shape[:-1], path.lam.shape[-1]

    def read(name: str, kinds: str, *shape: int | None) -> Any:
        return archive.array(f"cv/{name}", kinds, batch + shape)

    choices = {name: read(name, "i") for name in ("index_min", "index_1se")}
    for name, index in choices.items():
        archive.require(0 <= index.min() <= index.max() < n_lams, f"{name!r} is out of range")
    searched = archive.names(archive.description, "searched")
    searched_mean, folds = read("searched_mean", "f", None, n_lams), read("folds", "i", None)
    held_out = None
    if archive.has("cv/held_out"):
        columns = path.coef.shape[path.lam.ndim + 1 :]
        held_out = read("held_out", "f", n_lams, folds.shape[-1], *columns)
    return CrossValidation(
        mean=read("mean", "f", n_lams),
        se=read("se", "f", n_lams),
        fold_scores=read("fold_scores", "f", None, n_lams),
        path=path,
        chosen={name: read(f"chosen/{name}", "f") for name in searched},
        searched={
            name: read(f"searched/{name}", "f", searched_mean.shape[-2]) for name in searched
        },
        searched_mean=searched_mean,
        folds=folds,
        held_out=held_out,
        score=archive.entry(archive.description, "score", str),
        **choices,
    )


def _describe_baseline(baseline: BaselineHazard) -> Described:
    description = {
        "kind": "baseline_hazard",
        **describe_labels("strata", "the strata", baseline.strata),
    }
    arrays = {"times": baseline.times, "log_cumulative_hazard": baseline._log_hazard[None]}
    if baseline._n_strata > 1:
        description["version"] = 2
        arrays |= {"steps": baseline._steps, "log_cumulative_hazard": baseline._log_hazard}
    return description, {f"baseline/{name}": array for name, array in arrays.items()}


def _rebuild_baseline(archive: Archive, fit: Fit) -> BaselineHazard:
    archive.require(fit.coef.ndim == 1, "its baseline hazard is not of one fit")
    strata = rebuild_labels(archive, archive.description, "strata")
    times = archive.array("baseline/times", "f", (None,))
    archive.reserve(len(times))
    archive.require((times[1:] > times[:-1]).all(), "its times are out of order")
    n_strata = 1 if strata is None else len(strata)
    if archive.has("baseline/steps"):
        steps = archive.array("baseline/steps", "i", (None,))
        archive.reserve(len(steps))
        is_inside = steps[0] >= 0 and steps[-1] < n_strata * len(times)
        archive.require(is_inside and (steps[1:] > steps[:-1]).all(), "its steps are out of order")
        log_hazard = archive.array("baseline/log_cumulative_hazard", "f", (len(steps),))
    else:  # version 1 has a step at every time in every stratum
        log_hazard = archive.array("baseline/log_cumulative_hazard", "f", (n_strata, len(times)))
        archive.reserve(2 * log_hazard.size * np.dtype(int).itemsize)
        steps, log_hazard = np.arange(log_hazard.size), log_hazard.ravel()
    return BaselineHazard(times, fit, steps, log_hazard, strata)

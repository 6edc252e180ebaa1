"""Checks that raise where values can be read, and set a flag where they are traced."""

import difflib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from mistjax._inputs.text import NUMBERS_AS_TEXT, is_number, spoiling_cell
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_concrete
from mistjax._jax.reductions import are_all
from mistjax._labels import as_labels, in_native_order, is_missing, unmasked

Choice = TypeVar("Choice")


class Checks:
    """`valid` is False if a check on traced values has failed."""

    def __init__(self) -> None:
        self.valid: Any = np.True_

    def require(self, ok: Any, message: str, values: Any = None, where: str = "row") -> None:
        """Require all of `ok`. The error adds the first offender among `values`, and its place."""
        if ok is np.True_:
            return
        if not is_concrete(ok):
            self.valid = are_all(ok) & self.valid
            return
        if (ok := np.asarray(ok)).all():
            return
        if values is not None and is_concrete(values):
            place = np.unravel_index(np.argmin(ok), ok.shape)
            message += f"; got {np.asarray(values)[place]}"
            message += f" at {where} {place[0]}" if place else ""
        raise ValueError(message + ".")

    def finite(self, name: str, values: Any, where: str = "row") -> None:
        self.require(xp.isfinite(values), f"{name} must be finite, not NaN or inf", values, where)

    def nonnegative(self, name: str, values: Any, where: str = "row") -> None:
        self.finite(name, values, where)
        self.require(values >= 0, f"{name} must not be negative", values, where)


def unwrapped(values: Any) -> Any:
    """The JAX array that an object such as Flax's `Param` stands for, or else the object."""
    if isinstance(values, np.ndarray | jax.Array):
        return values
    if isinstance(values, list | tuple) and values and hasattr(values[0], "__jax_array__"):
        return [unwrapped(value) for value in values]
    return values.__jax_array__() if hasattr(values, "__jax_array__") else values


def as_array(values: Any) -> Any:
    """A NumPy array, unless the values are traced or held by other processes."""
    values = unwrapped(values)
    if isinstance(values, list | tuple) and values and not is_concrete(values):
        return jax.numpy.asarray(values)
    if isinstance(values, jax.Array) and not is_concrete(values):
        return values
    return in_native_order(np.asarray(unmasked(values)))


def as_label_array(values: Any) -> Any:
    """`as_array`, for labels of any kind."""
    values = unwrapped(values)
    is_traced = isinstance(values, list | tuple | jax.Array) and not is_concrete(values)
    return as_array(values) if is_traced else as_labels(values)


def as_numbers(name: str, values: Any) -> Any:
    """`as_array`, for real numbers. Missing entries become NaN."""
    if hasattr(type(values), "tocsr"):
        raise ValueError(f"{name} must not be sparse. Pass {name}.toarray().")
    try:
        array = as_array(values)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths.") from None
    if array.dtype.kind in "biufV" and array.dtype.names is None:  # V covers bfloat16
        return array
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, not complex.")
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations. Convert them to numbers, such as days.")
    array = array.astype(object)
    for place, entry in np.ndenumerate(array):
        if not (is_number(entry) or is_missing(entry)):
            raise ValueError(_describe_text(name, array, place))
    for place, entry in np.ndenumerate(array):
        if is_missing(entry):
            array[place] = np.nan
    return array.astype(np.float64)


def _describe_text(name: str, array: np.ndarray, place: tuple[int, ...]) -> str:
    """`place` is that of the first text. One bad cell can have made text of all the others."""
    remedy = _TEXT_REMEDIES.get(name, "")
    if place and (first := spoiling_cell(array.ravel().tolist())) is not None:
        place = tuple(map(int, np.unravel_index(first, array.shape)))
        column = array.reshape(len(array), -1)[:, first % (array.size // len(array))]
        if spoiling_cell(column.tolist()) is not None:
            remedy = NUMBERS_AS_TEXT
    at = ", ".join(f"{axis} {i}" for axis, i in zip(("row", "column"), place, strict=False))
    return f"{name} must hold numbers; got {array[place]!r}{at and ' at '}{at}. {remedy}".strip()


_TEXT_REMEDIES = {
    "X": "Pass a frame whose categories have a categorical dtype, or encode them as 0/1 columns, "
    "as with pandas.get_dummies.",
    "y": "For class labels, use family='binomial' or 'multinomial'.",
}


def as_floats(name: str, values: Any, dtype: Any) -> Any:
    with np.errstate(over="ignore"):
        return as_numbers(name, values).astype(dtype)


def as_scalar(name: str, value: Any, dtype: Any) -> Any:
    array = as_floats(name, value, dtype)
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, not shape {array.shape}. Use jax.vmap for a batch."
        )
    return array


def as_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, not {value!r}.")
    return int(value)


def one_per_row(name: str, array: Any, n: int) -> Any:
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (n,):
        raise ValueError(
            f"{name} must have one entry for each of the {n} rows of X, not shape {array.shape}."
        )
    return array


_SYNONYMS = {
    "logistic": "binomial",
    "linear": "gaussian",
    "normal": "gaussian",
    "mgaussian": "multigaussian",
}


def look_up(name: str, key: Any, options: Mapping[str, Choice]) -> Choice:
    if isinstance(key, str) and key in options:
        return options[key]
    hint = did_you_mean(_SYNONYMS.get(str(key), key), options)
    names = ", ".join(map(repr, options))
    raise ValueError(f"Unknown {name} {key!r}.{hint} The names are {names}.")


def one_of(name: str, key: Any, *allowed: str) -> None:
    look_up(name, key, dict.fromkeys(allowed))


def did_you_mean(word: Any, options: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(word).lower(), list(options), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""

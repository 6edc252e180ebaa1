"""Running sums and maxima down the rows, in a serial form and a parallel one.

XLA compiles a scan with a tiny body into one kernel on a CPU. With many lanes, or on another
device, each of its steps is a launch of its own, so there the rows are taken in blocks.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mistjax._families import recurrences
from mistjax._jax.numerics import is_narrow


def running_count(flags: Any) -> Any:
    """How many of a vector of booleans are true, up to and including each."""
    if isinstance(flags, np.ndarray):
        return np.cumsum(flags, dtype="int32")

    def serial(ones: Array) -> Array:
        return lax.scan(lambda count, one: (count + one,) * 2, _zero_row(ones), ones)[1]

    return lax.platform_dependent(flags.astype("int32"), cpu=serial, default=lax.cumsum)


def plain_running_sum(values: Array) -> Array:
    """`running_sum` in its serial form, without the passes that decay would take."""

    def scan(values: Array, reverse: bool) -> Array:
        zero = _zero_row(values)
        return lax.scan(lambda total, x: (total + x,) * 2, zero, values, reverse=reverse)[1]

    return lax.custom_linear_solve(
        lambda sums: sums - _shifted_down(sums),
        values,
        solve=lambda _, values: scan(values, False),
        transpose_solve=lambda _, values: scan(values, True),
    )


def running_max(values: Array, continues: Array | None, is_serial: bool) -> Array:
    """Begun anew wherever `continues`, of shape (rows,), is False."""
    if not is_serial:
        if continues is None:
            return lax.cummax(values)
        return recurrences.segmented_cummax(values, continues[:, None])

    def step(peak: Array, row: tuple[Array, Array | None]) -> tuple[Array, Array]:
        value, goes_on = row
        is_lower = value < peak if goes_on is None else (value < peak) & goes_on
        peak = lax.select(is_lower, peak, value)
        return peak, peak

    return lax.scan(step, jnp.full_like(values[0], -jnp.inf), (values, continues))[1]


def running_sum(values: Array, decay: Array, is_serial: bool) -> Array:
    """Solve `s[i] = decay[i] * s[i - 1] + values[i]`."""
    if not is_serial:
        return recurrences.decayed_cumsum(values, decay)
    # As a linear solve its transpose is compensated too, and JAX need not differentiate a loop.
    return lax.custom_linear_solve(
        lambda sums: sums - decay * _shifted_down(sums),
        values,
        solve=lambda _, values: _scan(values, decay, is_transposed=False),
        transpose_solve=lambda _, values: _scan(values, decay, is_transposed=True),
    )


def _scan(values: Array, decay: Array, is_transposed: bool) -> Array:
    def step(carried: list[Array], row: tuple[Array, Array]) -> tuple[list[Array], Array]:
        value, factor = row
        before = carried if is_transposed else [factor * part for part in carried]
        after = [before[0] + value]
        if len(before) == 2:
            after.append(before[1] + ((before[0] - after[0]) + value))
        total = functools.reduce(lax.add, after)
        return [factor * part for part in after] if is_transposed else after, total

    # In float32 the roundings of so long a sum would show, so a second part collects them.
    first = [_zero_row(values)] * (2 if is_narrow(values) else 1)
    return lax.scan(step, first, (values, decay), reverse=is_transposed)[1]


def _zero_row(x: Array) -> Array:
    return lax.full_like(x, 0, shape=x.shape[1:])


def _shifted_down(x: Array) -> Array:
    return lax.pad(x, _zero_row(x.ravel()), [(1, -1, 0)] + [(0, 0, 0)] * (x.ndim - 1))

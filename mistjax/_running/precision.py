"""Which precision a call computes in, and which it returns."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from mistjax._inputs.matrix import is_host_float64
from mistjax._jax.devices import arrays_in, default_platform, on_inputs_device
from mistjax._jax.host import has_x64, is_on_host, is_outermost
from mistjax._jax.numerics import library_settings
from mistjax._jax.programs import recheck_user_code
from mistjax._jax.publishing import publish

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a public function of a matrix `X`.

    On a CPU and outside JAX's transformations, host data that are not float32 are computed in
    float64. The result is JAX arrays of the dtype that the global setting gives, on the device of
    the inputs.
    """
    place = list(inspect.signature(function).parameters).index("X")

    @functools.wraps(function)
    @on_inputs_device
    @library_settings()
    def call(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        recheck_user_code()
        X = args[place] if len(args) > place else options.get("X")
        if not _widens(X, (args, tuple(options.values()))):
            return publish(function(*args, **options))
        try:
            with jax.enable_x64(True):
                result = function(*args, **options)
        except TypeError as error:
            if "float32" not in str(error) or not any(map(_is_code, options.values())):
                raise
            result = function(*args, **options)  # a user's function that takes float32 alone
        return publish(result)

    return call


def _widens(X: Any, arguments: Any) -> bool:
    if has_x64() or default_platform() != "cpu" or not is_outermost():
        return False
    return is_host_float64(X) and is_on_host(arrays_in(arguments))


def _is_code(option: Any) -> bool:
    return callable(option) or hasattr(option, "_fingerprint") or hasattr(option, "majorizer")

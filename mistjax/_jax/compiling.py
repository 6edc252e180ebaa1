"""`jax.jit`, as the library's entry points need it."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from mistjax._jax.numerics import library_settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    import os, json
    return jax.jit(library_settings()(function), compiler_options=json.loads(os.environ.get("T_opts","null")))

"""Imports the mistjax that a process is meant to time, and no other."""

import importlib
import importlib.machinery
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

CHECKOUT = Path(__file__).resolve().parents[1]
VARIABLE = "BENCHMARK_MISTJAX"  # a folder that pip installed into; by default, this checkout


class _ByPathAlone:
    """An editable install has a finder of its own, which would come before `sys.path`."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> Any:
        if name.partition(".")[0] != "mistjax":
            return None
        if (spec := importlib.machinery.PathFinder.find_spec(name, path)) is None:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        return spec


def import_mistjax() -> ModuleType:
    root = Path(os.environ.get(VARIABLE, CHECKOUT)).resolve()
    sys.path.insert(0, str(root))
    if VARIABLE in os.environ:
        sys.meta_path.insert(0, _ByPathAlone)
    module = importlib.import_module("mistjax")
    if Path(str(module.__file__)).resolve().parents[1] != root:
        raise ImportError(f"mistjax came from {module.__file__}, not from {root}.")
    return module

"""The addresses of SciPy's BLAS and LAPACK, in the order of `blas::bind`."""

import ctypes
import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

_ROUTINES = ("dgemm", "dsyrk", "dpotrf")
_THREAD_CONTROLS = (
    ("scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"),
    ("openblas_get_num_threads", "openblas_set_num_threads"),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
)


def routines() -> ctypes.Array[ctypes.c_void_p]:
    blas, lapack = _linalg_module("cython_blas"), _linalg_module("cython_lapack")
    capsules = blas.__pyx_capi__ | lapack.__pyx_capi__
    addresses = [_address_in(capsules[name]) for name in _ROUTINES]
    linked = ctypes.CDLL(blas.__file__)  # which finds the names of what it links to
    for names in _THREAD_CONTROLS:
        if all(hasattr(linked, name) for name in names):
            addresses += [
                ctypes.cast(getattr(linked, name), ctypes.c_void_p).value for name in names
            ]
            break
    return (ctypes.c_void_p * (len(_ROUTINES) + 2))(*addresses)


def _linalg_module(name: str) -> ModuleType:
    """Without the rest of `scipy.linalg`, whose import would be half of a first call."""
    import scipy

    full_name, folder = f"scipy.linalg.{name}", Path(scipy.__file__).with_name("linalg")
    spec = importlib.machinery.PathFinder.find_spec(full_name, [str(folder)])
    if "scipy.linalg" in sys.modules or spec is None or spec.loader is None:
        return importlib.import_module(full_name)
    try:
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    except ImportError:
        return importlib.import_module(full_name)
    if "scipy.linalg" not in sys.modules:  # so that a later import binds it to its package
        sys.modules.pop(full_name, None)
    return module


def _address_in(capsule: object) -> int | None:
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    return pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)

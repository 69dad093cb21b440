"""LAPACK on arrays in place. Unlike SciPy's own wrappers, these calls let other threads run."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def call(name: str, option: bytes, *arguments: int | np.ndarray) -> int:
    """The arguments are LAPACK's, but for its last one, `info`, which is returned."""
    info = ctypes.c_int()
    pointers = [
        each.ctypes.data if isinstance(each, np.ndarray) else ctypes.byref(ctypes.c_int(each))
        for each in arguments
    ]
    _routine(name, len(pointers) + 2)(option, *pointers, ctypes.byref(info))
    return info.value

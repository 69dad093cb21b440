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
    """The arguments are LAPACK's, but for its last one, `info`, which is returned.

    SciPy may be built for integers of 32 or 64 bits. On a little-endian machine a 64-bit number
    serves both, as in `gemm`; so a workspace of integers must be of `np.int64`.
    """
    info = ctypes.c_int64()
    pointers = [
        each.ctypes.data if isinstance(each, np.ndarray) else ctypes.byref(ctypes.c_int64(each))
        for each in arguments
    ]
    _routine(name, len(pointers) + 2)(option, *pointers, ctypes.byref(info))
    return ctypes.c_int32(info.value).value

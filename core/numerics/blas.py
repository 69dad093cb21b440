"""BLAS for compiled loops, and LAPACK on arrays in place. Both let other threads run."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

PLAIN, ADJOINT = ord("N"), ord("C")

_ROUTINES = {
    types.float32: "sgemm",
    types.float64: "dgemm",
    types.complex64: "cgemm",
    types.complex128: "zgemm",
}
# Calling by name, not by address, lets the compiled code be cached.
for _name in _ROUTINES.values():
    _address = get_cython_function_address("scipy.linalg.cython_blas", _name)
    binding.add_symbol(f"adanrg_{_name}", _address)


@intrinsic
def gemm(
    typing: Any, alpha: Any, a: Any, a_form: Any, b: Any, b_form: Any, beta: Any, c: Any
) -> Any:
    """c = alpha a b + beta c, where each form is PLAIN or ADJOINT. Rows must be contiguous."""
    if not a.dtype == b.dtype == c.dtype:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def scalar(index: int, target: Any) -> Any:
            return context.cast(builder, values[index], signature.args[index], target)

        def constant(number: int) -> Any:
            return context.get_constant(types.intp, number)

        def matrix(index: int) -> tuple[Any, Any, Any]:
            array = context.make_array(signature.args[index])(context, builder, values[index])
            stride = builder.sdiv(builder.extract_value(array.strides, 0), array.itemsize)
            leading = builder.select(
                builder.icmp_signed(">", stride, constant(0)), stride, constant(1)
            )
            return array.data, on_stack(leading), cgutils.unpack_tuple(builder, array.shape)

        def on_stack(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        (*left, left_shape), (*right, _), (*result, shape) = matrix(1), matrix(3), matrix(6)
        is_plain = builder.icmp_signed("==", scalar(2, types.intp), constant(PLAIN))
        inner = builder.select(is_plain, left_shape[1], left_shape[0])
        # Fortran sees every matrix transposed, so the two factors change places.
        forms = [scalar(index, types.uint8) for index in (4, 2)]
        numbers = [*forms, shape[1], shape[0], inner, scalar(0, c.dtype)]
        pointers = [*map(on_stack, numbers), *right, *left, on_stack(scalar(5, c.dtype)), *result]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        name = f"adanrg_{_ROUTINES[c.dtype]}"
        routine = cgutils.get_or_insert_function(builder.module, kind, name)
        builder.call(routine, [builder.bitcast(each, cgutils.voidptr_t) for each in pointers])
        return context.get_dummy_value()

    return types.none(alpha, a, a_form, b, b_form, beta, c), generate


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

"""Views for lean loops. Unlike slices they check nothing, and so cost little to compile."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


def view(context: Any, builder: Any, kind: Any, source: Any, offset: Any, *shape: Any) -> Any:
    """Code for an array of this `kind`, `offset` items into the array `source`.

    A matrix that is not contiguous has the strides of its source.
    """
    size, result = source.itemsize, context.make_array(kind)(context, builder)
    strides = [*(builder.mul(length, size) for length in shape[1:]), size]
    populate_array(
        result,
        data=builder.gep(source.data, [offset]),
        shape=list(shape),
        strides=strides if kind.layout == "C" else source.strides,
        itemsize=size,
        meminfo=None,
    )
    return result._getvalue()


@intrinsic
def matrix_at(typing: Any, flat: Any, offset: Any, rows: Any, columns: Any) -> Any:
    """The matrix that begins at this item of a contiguous array."""
    kind = types.Array(flat.dtype, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(flat)(context, builder, values[0])
        return view(context, builder, kind, source, *values[1:])

    return kind(flat, types.intp, types.intp, types.intp), generate


@intrinsic
def vector_at(typing: Any, flat: Any, offset: Any, length: Any) -> Any:
    """The same for a vector."""
    kind = types.Array(flat.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(flat)(context, builder, values[0])
        return view(context, builder, kind, source, *values[1:])

    return kind(flat, types.intp, types.intp), generate


@intrinsic
def row_of(typing: Any, matrix: Any, row: Any) -> Any:
    """matrix[row], which must be contiguous."""
    kind = types.Array(matrix.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(matrix)(context, builder, values[0])
        offset = builder.mul(values[1], _row_stride(builder, source))
        return view(context, builder, kind, source, offset, builder.extract_value(source.shape, 1))

    return kind(matrix, types.intp), generate


@intrinsic
def rows_of(typing: Any, matrix: Any, start: Any, stop: Any) -> Any:
    """matrix[start:stop]"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(matrix)(context, builder, values[0])
        offset = builder.mul(values[1], _row_stride(builder, source))
        shape = builder.sub(values[2], values[1]), builder.extract_value(source.shape, 1)
        return view(context, builder, matrix, source, offset, *shape)

    return matrix(matrix, types.intp, types.intp), generate


@intrinsic
def columns_of(typing: Any, matrix: Any, start: Any, stop: Any) -> Any:
    """matrix[:, start:stop]"""
    kind = types.Array(matrix.dtype, 2, "A")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(matrix)(context, builder, values[0])
        shape = builder.extract_value(source.shape, 0), builder.sub(values[2], values[1])
        return view(context, builder, kind, source, values[1], *shape)

    return kind(matrix, types.intp, types.intp), generate


def _row_stride(builder: Any, matrix: Any) -> Any:
    return builder.sdiv(cgutils.unpack_tuple(builder, matrix.strides)[0], matrix.itemsize)

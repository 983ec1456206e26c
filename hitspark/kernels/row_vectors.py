"""Arithmetic on rows, so that one kernel serves one right-hand side or `LANES` of them.

A row of an array of shape (n,) is a float, and a row of one of shape (n, LANES) is a SIMD vector.
The operators +, - and * work on both, and a float may multiply a vector from the left.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.simd import LANES, LanesType, fill_lanes

_LANES_TYPE = LanesType("lanes")


def _get_row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the LLVM pointer to row `arguments[1]` of the C-contiguous array `arguments[0]`."""
    array_type = signature.args[0]
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    if array_type.ndim == 1:
        return builder.gep(data, [arguments[1]])
    offset = builder.mul(arguments[1], ir.IntType(64)(LANES))
    vector_type = ir.VectorType(ir.DoubleType(), LANES)
    return builder.bitcast(builder.gep(data, [offset]), vector_type.as_pointer())


@intrinsic
def load_row(_: Any, array: Any, index: Any) -> Any:
    """Return `array[index]`."""

    def generate_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_get_row_pointer(context, builder, signature, arguments), align=8)

    row_type = types.float64 if array.ndim == 1 else _LANES_TYPE
    return row_type(array, types.int64), generate_code


@intrinsic
def store_row(_: Any, array: Any, index: Any, row: Any) -> Any:
    """Set `array[index]` to `row`."""

    def generate_code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _get_row_pointer(context, builder, signature, arguments)
        builder.store(arguments[2], pointer, align=8)

    return types.void(array, types.int64, row), generate_code


def _register_operator(python_operator: Callable[..., Any], instruction: str) -> None:
    """Make `python_operator` emit the LLVM `instruction` where its right operand is a vector."""

    @intrinsic
    def apply_instruction(_: Any, left: Any, right: Any) -> Any:
        def generate_code(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return right(left, right), generate_code

    @overload(python_operator)
    def select_implementation(left: Any, right: Any):  # type: ignore[no-untyped-def]
        def apply_to_vectors(left: Any, right: Any):  # type: ignore[no-untyped-def]
            return apply_instruction(left, right)

        def apply_to_scalar(left: Any, right: Any):  # type: ignore[no-untyped-def]
            return apply_instruction(fill_lanes(left), right)

        if isinstance(right, LanesType):
            return apply_to_vectors if isinstance(left, LanesType) else apply_to_scalar
        return None


_register_operator(operator.add, "fadd")
_register_operator(operator.sub, "fsub")
_register_operator(operator.mul, "fmul")


@compile_kernel(fastmath=True)
def compute_column_dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the dot product of each column of `x` with that of `y`, as an array of one row."""
    dots = np.zeros_like(x[:1])
    total = load_row(dots, 0)
    for index in range(len(x)):
        total = total + load_row(x, index) * load_row(y, index)
    store_row(dots, 0, total)
    return dots


@compile_kernel
def add_scaled_columns(x: np.ndarray, factors: np.ndarray, y: np.ndarray) -> None:
    """Set `x` to x + factors * y, where `factors` has one row."""
    factor = load_row(factors, 0)
    for index in range(len(x)):
        store_row(x, index, load_row(x, index) + factor * load_row(y, index))


@compile_kernel
def take_rows(x: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to x[indices], several times faster than NumPy and without the GIL."""
    for index in range(len(indices)):
        store_row(out, index, load_row(x, indices[index]))


@compile_kernel
def put_rows(x: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    """Set out[indices] to `x`."""
    for index in range(len(indices)):
        store_row(out, indices[index], load_row(x, index))

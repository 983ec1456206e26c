"""SIMD intrinsics on eight float64 lanes, since Numba does not vectorize such short loops.

LLVM lowers each operation to the vector instructions that the CPU has. Arrays are flat and
contiguous, and offsets are not bounds-checked. Each intrinsic returns its signature and its code
generator, as Numba requires; its docstring describes the call in compiled code.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8  # one cache line

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class LanesType(types.Type):
    """Numba's type for a vector of floats in one register."""


_LANES = LanesType("lanes")
register_model(LanesType)(
    lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, _VECTOR)
)


def _emit_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a vector pointer to `array[offset]`, for `arguments` that begin (array, offset)."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load_lanes(_: Any, array: Any, offset: Any) -> Any:
    """Return `array[offset : offset + LANES]`."""

    def generate_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_emit_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.int64), generate_code


@intrinsic
def store_lanes(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Set `array[offset : offset + LANES] = value`."""

    def generate_code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _emit_address(context, builder, signature, arguments), align=8)

    return types.void(array, types.int64, _LANES), generate_code


@intrinsic
def fill_lanes(_: Any, value: Any) -> Any:
    """Return a vector with the scalar `value` in every lane."""

    def generate_code(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return _LANES(types.float64), generate_code


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return `a * b + c` per lane. It is not fused, so it rounds twice on every CPU."""

    def generate_code(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fadd(builder.fmul(arguments[0], arguments[1]), arguments[2])

    return _LANES(_LANES, _LANES, _LANES), generate_code


@intrinsic
def divide_lanes(_: Any, a: Any, b: Any) -> Any:
    """Return `a / b` per lane."""

    def generate_code(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fdiv(*arguments)

    return _LANES(_LANES, _LANES), generate_code


@intrinsic
def take_maximum(_: Any, a: Any, b: Any) -> Any:
    """Return `a if a > b else b` per lane."""

    def generate_code(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _LANES(_LANES, _LANES), generate_code


@intrinsic
def has_nonzero_above(_: Any, a: Any, b: Any) -> Any:
    """Return whether any lane has `a != 0 and a > b`."""

    def generate_code(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        nonzero = builder.fcmp_ordered("!=", arguments[0], ir.Constant(_VECTOR, None))
        lanes = builder.and_(builder.fcmp_ordered(">", *arguments), nonzero)
        mask = ir.IntType(LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(lanes, mask), mask(0))

    return types.boolean(_LANES, _LANES), generate_code


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start loading `array[offset]` into the CPU cache. An out-of-range `offset` is safe."""

    def generate_code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _emit_address(context, builder, signature, arguments)
        int32 = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        # read access, highest locality, data cache
        builder.call(function, [address, int32(0), int32(3), int32(1)])

    return types.void(array, types.int64), generate_code

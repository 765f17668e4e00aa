"""A SIMD vector for Numba, of any width. LLVM splits it into the registers that the processor has.

A kernel takes a tuple, made by `lanes_for`, whose length and element type choose the vector at compile time.
Offsets count elements from the start of an array's memory, and nothing checks them.
"""

import operator
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from dtomo.kernels.compiling import helper, inline, processor_features

WIDTHS = (1, 4, 16, 32, 64)
CACHE_LINE = 64
CAN_PICK = "avx512f" in processor_features()
_INT = ir.IntType(32)


@cache
def lanes_for(count: int, dtype: Any = np.float32) -> tuple[Any, ...]:
    """The narrowest vector that holds `count` values, or else the widest, which is 256 bytes."""
    widest = WIDTHS[-1] * 4 // np.dtype(dtype).itemsize
    return (np.dtype(dtype).type(0),) * next(width for width in WIDTHS if width >= min(count, widest))


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype} x {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), pointee.as_pointer())


def _spread(builder: Any, scalar: Any, vector: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), scalar, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, vector.count), None))


@intrinsic
def zeros(_: Any, lanes: Any) -> Any:
    kind = Lanes(lanes.dtype, lanes.count)
    return kind(lanes), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def load(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    kind = Lanes(array.dtype, lanes.count)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, context.get_value_type(kind)), align=4)

    return kind(array, types.intp, lanes), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=4)

    return types.void(array, types.intp, value), emit


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    return _spread(builder, context.cast(builder, value, given, wanted.dtype), context.get_value_type(wanted))


def _llvm(builder: Any, name: str, kind: Lanes, *operands: Any) -> Any:
    vector = operands[0].type
    full_name = f"llvm.{name}.v{kind.count}f{kind.dtype.bitwidth}"
    signature = ir.FunctionType(vector, [vector] * len(operands))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), operands)


def _lanewise(build: Any, *given: Any) -> Any:
    """Type and emit `build(builder, kind, *vectors)`. Scalars among the arguments are spread over the lanes."""
    kind = next(argument for argument in given if isinstance(argument, Lanes))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = (_as_lanes(context, builder, *pair, kind) for pair in zip(arguments, signature.args, strict=True))
        return build(builder, kind, *vectors)

    return kind(*given), emit


def _define_operator(symbol: Any, instruction: str) -> None:
    def build(builder: Any, kind: Lanes, left: Any, right: Any) -> Any:
        return getattr(builder, f"f{instruction}" if isinstance(kind.dtype, types.Float) else instruction)(left, right)

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _lanewise(build, left, right)

    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba wants both signatures alike
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: apply(left, right)
        return None


for _symbol in (operator.add, operator.sub, operator.mul):
    _define_operator(_symbol, _symbol.__name__)


@intrinsic
def ramp(_: Any, lanes: Any) -> Any:
    """0, 1, 2, …"""
    kind = Lanes(lanes.dtype, lanes.count)
    return kind(lanes), lambda context, *_: ir.Constant(context.get_value_type(kind), list(range(kind.count)))


@intrinsic
def floor(_: Any, value: Any) -> Any:
    return _lanewise(lambda builder, kind, vector: _llvm(builder, "floor", kind, vector), value)


@intrinsic
def magnitude(_: Any, value: Any) -> Any:
    return _lanewise(lambda builder, kind, vector: _llvm(builder, "fabs", kind, vector), value)


@intrinsic
def if_above(_: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    def build(builder: Any, _: Lanes, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", value, limit), then, otherwise)

    return _lanewise(build, value, limit, then, otherwise)


@intrinsic
def convert(_: Any, value: Any, dtype: Any) -> Any:
    """Floating-point lanes as int32, rounded towards zero, or as float32."""
    kind = Lanes(dtype.instance_type, value.count)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        instruction = builder.fptosi if isinstance(kind.dtype, types.Integer) else builder.fptrunc
        return instruction(arguments[0], context.get_value_type(kind))

    return kind(value, dtype), emit


@intrinsic
def multiply_add(_: Any, weight: Any, value: Any, total: Any) -> Any:
    """total + weight · value, rounded once where the processor can."""
    return _lanewise(lambda builder, kind, *vectors: _llvm(builder, "fmuladd", kind, *vectors), weight, value, total)


@intrinsic
def pick(_: Any, low: Any, high: Any, index: Any) -> Any:
    """Lane k gets element index[k] of `low` followed by `high`. Where `CAN_PICK`, sixteen take one instruction."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first, second, indices = arguments
        if CAN_PICK and (low.count, low.dtype) == (16, types.float32):
            signature = ir.FunctionType(first.type, [first.type, indices.type, first.type])
            permute = cgutils.get_or_insert_function(builder.module, signature, "llvm.x86.avx512.vpermi2var.ps.512")
            return builder.call(permute, [first, indices, second])
        both = builder.shuffle_vector(first, second, ir.VectorType(_INT, 2 * low.count)(list(range(2 * low.count))))
        for lane in map(_INT, range(low.count)):
            value = builder.extract_element(both, builder.extract_element(indices, lane))
            first = builder.insert_element(first, value, lane)
        return first

    return low(low, high, index), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line ahead of its use. An offset outside the array is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])

    return types.void(array, types.intp), emit


@inline
def prefetch_lanes(array: Any, offset: int, width: int) -> None:
    for lane in range(0, width, CACHE_LINE // array.itemsize):
        prefetch(array, offset + lane)


@helper
def aligned_zeros(size: int) -> Any:
    """float32 zeros that start on a cache line, so that no vector load straddles two."""
    padded = np.zeros(size + CACHE_LINE // 4, np.float32)
    start = (CACHE_LINE - np.intp(padded.ctypes.data) % CACHE_LINE) // 4
    return padded[start : start + size]

"""The LLVM instructions behind `lanes.py`, which says what each operation does.

Each public function here is the definition of a Numba intrinsic. It runs at compile time and gets the *types* of
the arguments. It returns the signature of the operation, and a function that emits its instructions.
"""

import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

from dtomo.kernels.compiling import processor_features

CAN_PICK = "avx512f" in processor_features()

_INT32 = ir.IntType(32)
_ALIGNMENT = 4  # bytes: a vector may start at any element of an array

Values = Sequence[ir.Value]
Emitter = Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value | None]
Definition = tuple[Signature, Emitter]


class LanesType(types.Type):
    """Numba's type for `count` numbers that are computed on at once."""

    def __init__(self, dtype: types.Number, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(name=f"Lanes({dtype} x {count})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba to hold lanes in an LLVM vector."""

    def __init__(self, manager: DataModelManager, kind: LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


# Constants


def zeros(_: TypingContext, lanes: types.UniTuple) -> Definition:
    kind = LanesType(lanes.dtype, lanes.count)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return ir.Constant(context.get_value_type(kind), None)

    return kind(lanes), emit


def ramp(_: TypingContext, lanes: types.UniTuple) -> Definition:
    kind = LanesType(lanes.dtype, lanes.count)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return ir.Constant(context.get_value_type(kind), list(range(kind.count)))

    return kind(lanes), emit


# Memory


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values, pointee: ir.Type
) -> ir.Value:
    """A pointer to `pointee`, for an operation whose first two arguments are an array and an offset."""
    array, offset = arguments[:2]
    data = context.make_array(signature.args[0])(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), pointee.as_pointer())


def load(_: TypingContext, array: types.Array, offset: types.Integer, lanes: types.UniTuple) -> Definition:
    kind = LanesType(array.dtype, lanes.count)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        address = _address(context, builder, signature, arguments, context.get_value_type(kind))
        return builder.load(address, align=_ALIGNMENT)

    return kind(array, types.intp, lanes), emit


def store(_: TypingContext, array: types.Array, offset: types.Integer, value: LanesType) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> None:
        vector = arguments[-1]
        address = _address(context, builder, signature, arguments, vector.type)
        builder.store(vector, address, align=_ALIGNMENT)

    return types.void(array, types.intp, value), emit


def prefetch(_: TypingContext, array: types.Array, offset: types.Integer) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> None:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading = _INT32(0)
        locality = _INT32(2)  # from 0, for what is used once, to 3, for what should stay nearest
        into_data_cache = _INT32(1)
        builder.call(function, [address, for_reading, locality, into_data_cache])

    return types.void(array, types.intp), emit


# Arithmetic, lane by lane


def _as_lanes(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, given: types.Type, wanted: LanesType
) -> ir.Value:
    """`value` itself if it is a vector, or else a vector that holds it in every lane."""
    if isinstance(given, LanesType):
        return value
    scalar = context.cast(builder, value, given, wanted.dtype)
    undefined = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    in_first_lane = builder.insert_element(undefined, scalar, _INT32(0))
    all_from_first_lane = ir.Constant(ir.VectorType(_INT32, wanted.count), None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first_lane)


def _lanewise(build: Callable[[ir.IRBuilder, LanesType, Values], ir.Value], *given: types.Type) -> Definition:
    """Type and emit `build(builder, kind, vectors)`. Scalars among the arguments are spread over the lanes."""
    kind = next(argument for argument in given if isinstance(argument, LanesType))

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        vectors = [
            _as_lanes(context, builder, value, value_type, kind)
            for value, value_type in zip(arguments, signature.args, strict=True)
        ]
        return build(builder, kind, vectors)

    return kind(*given), emit


def _llvm_function(name: str, *given: types.Type) -> Definition:
    """One of LLVM's own functions of floating-point vectors."""

    def build(builder: ir.IRBuilder, kind: LanesType, vectors: Values) -> ir.Value:
        vector_type = vectors[0].type
        function_type = ir.FunctionType(vector_type, [vector_type] * len(vectors))
        full_name = f"llvm.{name}.v{kind.count}f{kind.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, function_type, full_name), vectors)

    return _lanewise(build, *given)


def floor(_: TypingContext, value: LanesType) -> Definition:
    return _llvm_function("floor", value)


def magnitude(_: TypingContext, value: LanesType) -> Definition:
    return _llvm_function("fabs", value)


def square_root(_: TypingContext, value: LanesType) -> Definition:
    return _llvm_function("sqrt", value)


def reciprocal(_: TypingContext, value: LanesType) -> Definition:
    def build(builder: ir.IRBuilder, kind: LanesType, vectors: Values) -> ir.Value:
        return builder.fdiv(ir.Constant(vectors[0].type, [1.0] * kind.count), vectors[0])

    return _lanewise(build, value)


def multiply_add(_: TypingContext, weight: types.Type, value: types.Type, total: types.Type) -> Definition:
    return _llvm_function("fmuladd", weight, value, total)


def if_above(
    _: TypingContext, value: types.Type, limit: types.Type, then: types.Type, otherwise: types.Type
) -> Definition:
    def build(builder: ir.IRBuilder, kind: LanesType, vectors: Values) -> ir.Value:
        value, limit, then, otherwise = vectors
        return builder.select(builder.fcmp_ordered(">", value, limit), then, otherwise)

    return _lanewise(build, value, limit, then, otherwise)


def _define_operator(name: str) -> None:
    """Let kernels write the operator that Python and LLVM both call `name`, with lanes on either side."""

    def build(builder: ir.IRBuilder, kind: LanesType, vectors: Values) -> ir.Value:
        instruction = f"f{name}" if isinstance(kind.dtype, types.Float) else name
        return getattr(builder, instruction)(*vectors)

    @intrinsic
    def apply(_: TypingContext, left: types.Type, right: types.Type) -> Definition:
        return _lanewise(build, left, right)

    # Numba wants the arguments of these two alike, down to their annotations.
    def implementation(left: types.Type, right: types.Type) -> LanesType:
        return apply(left, right)

    @overload(getattr(operator, name))
    def choose(left: types.Type, right: types.Type) -> Callable[[types.Type, types.Type], LanesType] | None:
        if isinstance(left, LanesType) or isinstance(right, LanesType):
            return implementation
        return None


_define_operator("add")
_define_operator("sub")
_define_operator("mul")


# Changes of type and of order


def convert(_: TypingContext, value: LanesType, dtype: types.NumberClass) -> Definition:
    kind = LanesType(dtype.instance_type, value.count)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        wanted = context.get_value_type(kind)
        if isinstance(value.dtype, types.Integer):
            return builder.sitofp(arguments[0], wanted)
        if isinstance(kind.dtype, types.Integer):
            return builder.fptosi(arguments[0], wanted)
        if kind.dtype.bitwidth > value.dtype.bitwidth:
            return builder.fpext(arguments[0], wanted)
        return builder.fptrunc(arguments[0], wanted)

    return kind(value, dtype), emit


def _shuffled(order: Sequence[int], *given: LanesType) -> Definition:
    """Lane k of the result is element order[k] of the given vectors, one after the other."""
    kind = LanesType(given[0].dtype, len(order))

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        indices = ir.Constant(ir.VectorType(_INT32, len(order)), list(order))
        return builder.shuffle_vector(arguments[0], arguments[-1], indices)

    return kind(*given), emit


def interleave(_: TypingContext, first: LanesType, second: LanesType) -> Definition:
    return _shuffled([lane // 2 + lane % 2 * first.count for lane in range(2 * first.count)], first, second)


def joined(_: TypingContext, first: LanesType, second: LanesType) -> Definition:
    return _shuffled(range(2 * first.count), first, second)


def first_half(_: TypingContext, value: LanesType) -> Definition:
    return _shuffled(range(value.count // 2), value)


def second_half(_: TypingContext, value: LanesType) -> Definition:
    return _shuffled(range(value.count // 2, value.count), value)


def lane_of(_: TypingContext, value: LanesType, lane: types.Integer) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return builder.extract_element(*arguments)

    return value.dtype(value, types.intp), emit


def even_lanes(_: TypingContext, value: LanesType) -> Definition:
    return _shuffled(range(0, value.count, 2), value)


def odd_lanes(_: TypingContext, value: LanesType) -> Definition:
    return _shuffled(range(1, value.count, 2), value)


def swap_pairs(_: TypingContext, value: LanesType) -> Definition:
    return _shuffled([lane ^ 1 for lane in range(value.count)], value)


def pick(_: TypingContext, low: LanesType, high: LanesType, index: LanesType) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        first, second, indices = arguments
        if CAN_PICK and low.count == 16 and low.dtype == types.float32:
            kind = ir.FunctionType(first.type, [first.type, indices.type, first.type])
            permute = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.vpermi2var.ps.512")
            return builder.call(permute, [first, indices, second])

        # Every processor can join the two vectors, and fetch from them one lane at a time.
        in_order = ir.Constant(ir.VectorType(_INT32, 2 * low.count), list(range(2 * low.count)))
        both = builder.shuffle_vector(first, second, in_order)
        picked = first
        for lane in map(_INT32, range(low.count)):
            value = builder.extract_element(both, builder.extract_element(indices, lane))
            picked = builder.insert_element(picked, value, lane)
        return picked

    return low(low, high, index), emit

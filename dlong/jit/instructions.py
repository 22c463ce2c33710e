"""The LLVM behind each `instruction`. Where one is declared, its docstring says what it does."""

from __future__ import annotations

import functools
import math
import operator
import sys
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from dlong.jit.processor import WIDTH

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
# log 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 0.693145751953125, 1.4286068203094172e-06
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the lowest bits
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_INTEGERS = ir.VectorType(_INT64, WIDTH)
_MANTISSA_BITS = ir.Constant(_INTEGERS, [52] * WIDTH)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"dlong.vector{WIDTH}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


class _Arithmetic(ConcreteTemplate):
    cases = (signature(_vector, _vector, _vector),)


def _define(operation: Any, instruction: str) -> None:
    infer_global(operation)(type(instruction, (_Arithmetic,), {"key": operation}))
    lower_builtin(operation, _vector, _vector)(
        lambda context, builder, call, operands: getattr(builder, instruction)(*operands)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _integers(context: Any, builder: Any, values: Any, kinds: Any) -> list[Any]:
    pairs = zip(cgutils.unpack_tuple(builder, values), kinds, strict=True)
    return [context.cast(builder, value, kind, types.intp) for value, kind in pairs]


def _address(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    array_type, index_type = call.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = _integers(context, builder, arguments[1], index_type)
    element = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(element, _DOUBLES.as_pointer())


def _is_place(array: Any, index: Any) -> bool:
    return bool(array.layout == "C" and array.dtype == types.float64 and array.ndim == len(index))


def _shuffle(builder: Any, value: Any, lanes: list[int], sequel: Any = None) -> Any:
    return builder.shuffle_vector(value, sequel or value, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), [0] * WIDTH)


def _call(builder: Any, name: str, operands: Any) -> Any:
    function_type = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, operands)


def _constant(number: float) -> Any:
    return ir.Constant(_DOUBLES, [number] * WIDTH)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """By Horner's rule. The constant comes first."""
    result = _constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = _call(builder, "fmuladd", [result, x, _constant(coefficient)])
    return result


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, call, arguments), align=8)

    return (_vector(array, index), generate) if _is_place(array, index) else None


@intrinsic
def load_at(typing_context: Any, address: Any, element: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        place = builder.inttoptr(arguments[0], ir.VectorType(context.get_value_type(element.dtype), WIDTH).as_pointer())
        return _as_doubles(builder, builder.load(place, align=1), element)

    return _vector(types.int64, element), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, call, arguments), align=8)

    return (types.void(array, index, _vector), generate) if _is_place(array, index) else None


@intrinsic
def fill(typing_context: Any, scalar: Any) -> Any:
    return _vector(types.float64), lambda context, builder, call, arguments: _broadcast(builder, *arguments)


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    return _vector(a, b, c), lambda context, builder, call, arguments: _call(builder, "fmuladd", arguments)


@intrinsic
def sqrt(typing_context: Any, value: Any) -> Any:
    return _vector(value), lambda context, builder, call, arguments: _call(builder, "sqrt", arguments)


@intrinsic
def exp(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        def multiply_add(*operands: Any) -> Any:
            return _call(builder, "fmuladd", operands)

        x, rounder = arguments[0], _constant(_ROUNDER)
        shifted = multiply_add(x, _constant(1 / math.log(2)), rounder)
        k = builder.fsub(shifted, rounder)
        r = multiply_add(k, _constant(-_LOG2_LOW), multiply_add(k, _constant(-_LOG2_HIGH), x))
        series = _polynomial(builder, r, [1 / math.factorial(order) for order in range(14)])
        exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _MANTISSA_BITS)
        result = builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent), _DOUBLES)
        in_range = builder.fcmp_ordered("<=", _call(builder, "fabs", [x]), _constant(700.0))
        return builder.select(in_range, result, _constant(math.nan))

    return _vector(value), generate


@intrinsic
def log(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        def bits(vector: Any) -> Any:
            return builder.bitcast(vector, _INTEGERS)

        x, one, rounder = arguments[0], _constant(1.0), _constant(_ROUNDER)
        exponent = builder.ashr(builder.sub(bits(x), bits(_constant(0.5**0.5))), _MANTISSA_BITS)
        m = builder.bitcast(builder.sub(bits(x), builder.shl(exponent, _MANTISSA_BITS)), _DOUBLES)
        k = builder.fsub(builder.bitcast(builder.add(bits(rounder), exponent), _DOUBLES), rounder)
        f = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
        series = _polynomial(builder, builder.fmul(f, f), [2 / order for order in range(1, 22, 2)])
        result = _call(builder, "fmuladd", [k, _constant(_LOG2_LOW), builder.fmul(f, series)])
        result = _call(builder, "fmuladd", [k, _constant(_LOG2_HIGH), result])
        least, most = builder.fcmp_ordered(">=", x, _constant(1e-300)), builder.fcmp_ordered("<=", x, _constant(1e300))
        return builder.select(builder.and_(least, most), result, _constant(math.nan))

    return _vector(value), generate


@intrinsic
def at_least(typing_context: Any, value: Any, limit: Any) -> Any:
    return _vector(value, limit), functools.partial(_limited, "<")


@intrinsic
def at_most(typing_context: Any, value: Any, limit: Any) -> Any:
    return _vector(value, limit), functools.partial(_limited, ">")


def _limited(beyond: str, context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    return builder.select(builder.fcmp_ordered(beyond, *arguments), arguments[1], arguments[0])


@intrinsic
def above(typing_context: Any, value: Any, threshold: Any, result: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        chosen = builder.fcmp_ordered(">", arguments[0], arguments[1])
        return builder.select(chosen, arguments[2], _constant(0.0))

    return _vector(value, threshold, result), generate


@intrinsic
def total(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        part, width = arguments[0], WIDTH
        while width > 1:
            width //= 2
            lanes = list(range(2 * width))
            part = builder.fadd(_shuffle(builder, part, lanes[:width]), _shuffle(builder, part, lanes[width:]))
        return builder.extract_element(part, _INT32(0))

    return types.float64(value), generate


@intrinsic
def add_totals(typing_context: Any, array: Any, index: Any, count: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> None:
        def paired(left: Any, right: Any, span: int) -> Any:
            """The sums of lanes that are `span` apart: the left's in the lower of the two, the right's in the upper."""
            lower = [k + (WIDTH - span) * bool(k & span) for k in range(WIDTH)]
            return builder.fadd(*(_shuffle(builder, left, [k + step for k in lower], right) for step in (0, span)))

        sums = paired(paired(arguments[3], arguments[4], 1), paired(arguments[5], arguments[5], 1), 2)
        halves = [_shuffle(builder, sums, list(range(k, k + 4))) for k in range(0, WIDTH, 4)]
        sums, first = functools.reduce(builder.fadd, halves), _address(context, builder, call, arguments)
        for k in range(3):
            with builder.if_then(builder.icmp_signed(">", arguments[2], _INT64(k)), likely=True):
                place = builder.gep(builder.bitcast(first, ir.DoubleType().as_pointer()), [_INT64(k)])
                builder.store(builder.fadd(builder.load(place), builder.extract_element(sums, _INT32(k))), place)

    return (types.void(array, index, types.int64, a, b, c), generate) if _is_place(array, index) else None


@intrinsic
def gather(typing_context: Any, address: Any, element: Any, index: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        scalar = context.get_value_type(element.dtype)
        column = builder.inttoptr(arguments[0], scalar.as_pointer())
        places = builder.gep(context.make_array(index)(context, builder, arguments[2]).data, [arguments[3]])
        values = ir.Constant(ir.VectorType(scalar, WIDTH), ir.Undefined)
        for lane in range(WIDTH):
            place = builder.load(builder.gep(places, [_INT64(lane)]))
            value = builder.load(builder.gep(column, [place]), align=1)
            values = builder.insert_element(values, value, _INT32(lane))
        return _as_doubles(builder, values, element)

    return _vector(types.int64, element, index, types.int64), generate


@intrinsic
def gather_four(typing_context: Any, address: Any, element: Any, index: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        scalar = context.get_value_type(element.dtype)
        column = builder.inttoptr(arguments[0], scalar.as_pointer())
        places = builder.gep(context.make_array(index)(context, builder, arguments[2]).data, [arguments[3]])
        parts = []
        for lane in range(WIDTH):
            first = builder.gep(column, [builder.load(builder.gep(places, [_INT64(lane)]))])
            parts.append(builder.load(builder.bitcast(first, ir.VectorType(scalar, 4).as_pointer()), align=1))
        # Lanes that are four apart go side by side, and two rounds of shuffles transpose each half.
        joined = [_shuffle(builder, parts[k], list(range(WIDTH)), parts[(k + 4) % WIDTH]) for k in range(4)]
        joined = [_as_doubles(builder, part, element) for part in joined]
        for span in (1, 2):
            lower = [k + (WIDTH - span) * bool(k & span) for k in range(WIDTH)]
            joined = [
                _shuffle(builder, joined[k & ~span], [lane + (k & span) for lane in lower], joined[k | span])
                for k in range(4)
            ]
        return context.make_tuple(builder, call.return_type, joined)

    return types.UniTuple(_vector, 4)(types.int64, element, index, types.int64), generate


def _as_doubles(builder: Any, values: Any, element: Any) -> Any:
    if element.dtype == types.float64:
        return values
    return (builder.fpext if element.dtype == types.float32 else builder.uitofp)(values, _DOUBLES)


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> None:
        place = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())
        function_type = ir.FunctionType(ir.VoidType(), [place.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        for_reading, second_level, data = _INT32(0), _INT32(2), _INT32(1)
        builder.call(function, [place, for_reading, second_level, data])

    return types.void(types.int64), generate


def array_at(context: Any, builder: Any, kind: Any, address: Any, shape: Sequence[Any], owner: Any) -> Any:
    """A contiguous array whose data is at an address. Without an `owner`, its references are not counted."""
    array, element = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    strides = [size := _INT64(context.get_abi_sizeof(element))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(address, element.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=owner)
    return array._getvalue()


@intrinsic
def allocate(typing_context: Any, shape: Any, element: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        lengths = _integers(context, builder, arguments[0], shape)
        owner = context.nrt.meminfo_alloc_aligned(builder, functools.reduce(builder.mul, lengths, _INT64(8)), 64)
        address = builder.ptrtoint(context.nrt.meminfo_data(builder, owner), _INT64)
        return array_at(context, builder, call.return_type, address, lengths, owner)

    return types.Array(element.dtype, len(shape), "C")(shape, element), generate


@intrinsic
def view(typing_context: Any, array: Any, shape: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        whole = context.make_array(array)(context, builder, arguments[0])
        address, lengths = builder.ptrtoint(whole.data, _INT64), _integers(context, builder, arguments[1], shape)
        result = array_at(context, builder, call.return_type, address, lengths, whole.meminfo)
        if context.enable_nrt:
            context.nrt.incref(builder, call.return_type, result)
        return result

    return (array.copy(ndim=len(shape))(array, shape), generate) if array.layout == "C" else None


@intrinsic
def out_of_line(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> None:
        builder.function.attributes.add("noinline")
        builder.function.attributes.add("optsize")

    return types.void(), generate


@intrinsic
def value_at(typing_context: Any, address: Any, element: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], context.get_value_type(element.dtype).as_pointer()), align=1)

    return element.dtype(types.int64, element), generate


@intrinsic
def put(typing_context: Any, address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> None:
        builder.store(arguments[1], builder.inttoptr(arguments[0], arguments[1].type.as_pointer()), align=1)

    return types.void(types.int64, value), generate


@intrinsic
def copy(typing_context: Any, to: Any, source: Any, length: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> None:
        places = (builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2])
        cgutils.raw_memcpy(builder, *places, arguments[2], 1)

    return types.void(types.int64, types.int64, types.int64), generate


@intrinsic
def read_at(typing_context: Any, descriptor: Any, to: Any, length: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        if sys.platform == "win32":
            return _INT64(-1)
        function_type = ir.FunctionType(_INT64, [_INT32, cgutils.voidptr_t, _INT64, _INT64])
        given = [arguments[0], builder.inttoptr(arguments[1], cgutils.voidptr_t), *arguments[2:]]
        return builder.call(cgutils.get_or_insert_function(builder.module, function_type, "pread"), given)

    return types.int64(types.int32, types.int64, types.int64, types.int64), generate

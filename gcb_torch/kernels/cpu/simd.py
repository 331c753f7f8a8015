"""Explicit vectors for Numba, so that sums stay in registers whatever the auto-vectoriser thinks.

A vector is `BYTES` of floats (or twice that, from the `wide_` functions). LLVM splits it into the
registers that the processor has. Vectors take `+ - * /` with each other and with scalars, and a
product that is added becomes a fused multiply-add. A comparison gives an integer with one bit a
lane. Indices are tuples with one entry an axis, never negative, of C-contiguous arrays.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

# Callers do not pass an intrinsic's first argument, which a type checker cannot know.
intrinsic: Any = extending.intrinsic

BYTES = 64
_FLAGS = ("contract", "nsz")


class Vector(types.Type):
    """`count` floats of one type."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _pointer(context: Any, builder: Any, kinds: Any, values: Any, vector: Vector) -> Any:
    """The address of the vector at `array[index]`, checked if Numba's bounds checking is on."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    ]
    if context.enable_boundscheck:
        end = builder.add(index[-1], index[-1].type(vector.count - 1))
        cgutils.get_item_pointer(
            context, builder, kinds[0], array, [*index[:-1], end], boundscheck=True
        )
    pointer = cgutils.get_item_pointer(
        context, builder, kinds[0], array, index, boundscheck=context.enable_boundscheck
    )
    return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())


def _shuffle(builder: Any, value: Any, order: Any) -> Any:
    lanes = list(order)
    return builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """The value as a vector: a scalar goes to every lane."""
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(context.get_value_type(vector)(None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * vector.count)


def _family(size: int) -> tuple[Any, Any, Any]:
    def vector_of(array: Any) -> Vector:
        return Vector(array.dtype, 8 * size // array.dtype.bitwidth)

    @intrinsic
    def lanes(_: Any, array: Any) -> Any:
        """How many of the array's floats a vector holds."""
        return types.intp(array), lambda context, *_: context.get_constant(
            types.intp, vector_of(array).count
        )

    @intrinsic
    def zeros(_: Any, array: Any) -> Any:
        """A vector of zeros of the array's type."""
        vector = vector_of(array)
        return vector(array), lambda context, *_: context.get_value_type(vector)(None)

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        """The vector that starts at `array[index]`."""
        vector = vector_of(array)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_pointer(context, builder, signature.args, values, vector), align=4)

        return vector(array, index), generate

    return lanes, zeros, load


lanes, zeros, load = _family(BYTES)
wide_lanes, wide_zeros, wide_load = _family(2 * BYTES)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the vector from `array[index]` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            values[2], _pointer(context, builder, signature.args, values, vector), align=4
        )

    return (types.void(array, index, vector), generate) if array.dtype == vector.dtype else None


@intrinsic
def load_complex(_: Any, array: Any, row: Any, start: Any) -> Any:
    """The real and the imaginary parts of `array[row, start:]`, with zeros past the row's end."""
    real = array.dtype.underlying_float
    vector = Vector(real, 8 * BYTES // real.bitwidth)
    both = Vector(real, 2 * vector.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        matrix = context.make_array(array)(context, builder, values[0])
        first = cgutils.get_item_pointer(
            context, builder, array, matrix, values[1:], boundscheck=context.enable_boundscheck
        )
        left = builder.sub(builder.extract_value(matrix.shape, 1), values[2])
        places = Vector(types.int32, both.count)
        numbers = context.get_value_type(places)([lane // 2 for lane in range(both.count)])
        inside = builder.icmp_signed(
            "<", numbers, _spread(context, builder, left, types.intp, places)
        )
        kind = context.get_value_type(both)
        arguments = [
            builder.bitcast(first, kind.as_pointer()),
            ir.IntType(32)(4),
            inside,
            kind(None),
        ]
        masked_load = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(kind, [argument.type for argument in arguments]),
            f"llvm.masked.load.v{both.count}f{real.bitwidth}.p0",
        )
        pairs = builder.call(masked_load, arguments)
        parts = [_shuffle(builder, pairs, range(part, both.count, 2)) for part in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 2)(array, types.intp, types.intp), generate


@intrinsic
def reverse(_: Any, vector: Any) -> Any:
    """The lanes in the opposite order."""
    return vector(vector), lambda _, builder, __, values: _shuffle(
        builder, values[0], range(vector.count - 1, -1, -1)
    )


@intrinsic
def first_bit(_: Any, mask: Any) -> Any:
    """The first lane in which a comparison held; 64 if it held in none."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.cttz(
        values[0], ir.IntType(1)(0)
    )


def _lanewise(function: Callable[..., Any], emit: Callable[..., Any], result: Any = None) -> None:
    """Teach Numba a function of two vectors, or of a vector and a scalar."""

    def result_type(left: Any, right: Any) -> Any:
        vectors = {kind for kind in (left, right) if isinstance(kind, Vector)}
        return (result or vectors.pop()) if len(vectors) == 1 else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = next(kind for kind in signature.args if isinstance(kind, Vector))
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair, vector) for pair in pairs))

    type_callable(function)(lambda _: result_type)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(generate)


def _reduction(emit: Callable[..., Any]) -> Any:
    """An intrinsic that folds a vector in halves, down to a scalar."""

    @intrinsic
    def apply(_: Any, vector: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
            value, count = values[0], vector.count
            while count > 1:
                count //= 2
                halves = (_shuffle(builder, value, range(at, at + count)) for at in (0, count))
                value = emit(builder, *halves)
            return builder.extract_element(value, ir.IntType(32)(0))

        return vector.dtype(vector), generate

    return apply


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=_FLAGS)


def _choice(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.select(
        builder.fcmp_ordered(symbol, left, right), left, right
    )


def _comparison(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(
            builder.fcmp_ordered(symbol, left, right), ir.IntType(left.type.count)
        )
        return builder.zext(bits, ir.IntType(64))

    return emit


def minimum(left: Any, right: Any) -> Any:
    """The lesser of each lane; `right` where either is NaN."""
    raise TypeError("minimum works in compiled code only")


def maximum(left: Any, right: Any) -> Any:
    """The greater of each lane; `right` where either is NaN."""
    raise TypeError("maximum works in compiled code only")


total, lowest, highest = map(_reduction, (_arithmetic("fadd"), _choice("<"), _choice(">")))

_lanewise(minimum, _choice("<"))
_lanewise(maximum, _choice(">"))
_lanewise(operator.gt, _comparison(">"), types.int64)
_lanewise(operator.ge, _comparison(">="), types.int64)
_lanewise(operator.truediv, _arithmetic("fdiv"))
for _name in ("add", "sub", "mul"):
    _lanewise(getattr(operator, _name), _arithmetic(f"f{_name}"))
    _lanewise(getattr(operator, f"i{_name}"), _arithmetic(f"f{_name}"))

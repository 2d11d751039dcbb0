"""A vector of WIDTH numbers as a numba type, so that a kernel says outright what runs side by side.

Vectors take the usual operators, and a plain number beside one takes its type. LLVM splits them into whatever
registers the processor has. Its automatic vectoriser reached about half this speed: it neither overlaps long
polynomial chains nor turns a gather of neighbouring cells into loads and shuffles.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
_I32 = ir.IntType(32)
_LANE_BITS = ir.IntType(WIDTH)


class Vector(types.Type):  # type: ignore[misc]
    """The numba type of a SIMD vector of WIDTH lanes."""

    def __init__(self, dtype: Any, element: Any, suffix: str) -> None:
        self.dtype = dtype
        self.ir = ir.VectorType(element, WIDTH)
        self.suffix = f"v{WIDTH}{suffix}"
        super().__init__(name=f"Vector({dtype})")


FLOATS = Vector(types.float32, ir.FloatType(), "f32")
INTS = Vector(types.int32, _I32, "i32")
MASK = Vector(types.boolean, ir.IntType(1), "i1")
register_model(Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.ir))


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """Emit the vector of the lanes of `first` and then `second` that `order` names."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(order)), order))


def call(builder: Any, name: str, result: Any, arguments: list[Any], fastmath: tuple[str, ...] = ()) -> Any:
    """Emit a call to the LLVM intrinsic `name`."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, fastmath=fastmath)


def widen(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """Emit the value itself if it is a vector, and otherwise a vector with it in every lane."""
    if isinstance(kind, Vector):
        return value
    one = builder.insert_element(vector.ir(None), context.cast(builder, value, kind, vector.dtype), _I32(0))
    return shuffle(builder, one, one, [0] * WIDTH)


def _vector_among(*kinds: Any) -> Vector | None:
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _define(operators: list[Any], on_floats: str, on_ints: str, comparison: str = "") -> None:
    def typer(_: Any) -> Any:
        return lambda left, right: _vector_among(left, right) and (MASK if comparison else _vector_among(left, right))

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector: Any = _vector_among(*signature.args)
        both = [widen(context, builder, *pair, vector) for pair in zip(arguments, signature.args, strict=True)]
        emit = getattr(builder, on_floats if vector == FLOATS else on_ints)
        if comparison:
            return emit(comparison, *both)
        return emit(*both, flags=("contract",)) if vector == FLOATS else emit(*both)

    for symbol in operators:
        type_callable(symbol)(typer)
        for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(symbol, *pair)(lower)


for _name, _floats, _ints in (
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and_", "", "and_"),
    ("or_", "", "or_"),
    ("xor", "", "xor"),
    ("lshift", "", "shl"),
    ("rshift", "", "lshr"),  # fills with zeros
):
    _define([getattr(operator, _name), getattr(operator, f"i{_name.rstrip('_')}")], _floats, _ints)
for _name, _sign in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _define([getattr(operator, _name)], "fcmp_ordered", "icmp_signed", _sign)


def _unary(source: Vector, result: Any, emit: Callable[[Any, Any], Any]) -> Any:
    def typed(_: Any, value: Any) -> Any:
        return result(source), lambda context, builder, signature, arguments: emit(builder, arguments[0])

    return intrinsic(typed)


def _rounding(name: str) -> Any:
    return _unary(FLOATS, FLOATS, lambda builder, x: call(builder, f"llvm.{name}.{FLOATS.suffix}", x.type, [x]))


magnitude, sqrt, rint, floor, ceil = map(_rounding, ("fabs", "sqrt", "rint", "floor", "ceil"))
to_int = _unary(FLOATS, INTS, lambda builder, x: builder.fptosi(x, INTS.ir))
to_float = _unary(INTS, FLOATS, lambda builder, x: builder.sitofp(x, FLOATS.ir))
bits_of = _unary(FLOATS, INTS, lambda builder, x: builder.bitcast(x, INTS.ir))
from_bits = _unary(INTS, FLOATS, lambda builder, x: builder.bitcast(x, FLOATS.ir))
any_lane = _unary(
    MASK,
    types.boolean,
    lambda builder, mask: builder.icmp_unsigned("!=", builder.bitcast(mask, _LANE_BITS), _LANE_BITS(0)),
)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    compare = builder.fcmp_ordered if a.type == FLOATS.ir else builder.icmp_signed
    return builder.select(compare(">", a, b), a, b)


def _scan(builder: Any, x: Any, combine: Callable[[Any, Any], Any], identity: Any) -> Any:
    """Emit a prefix scan: within groups of four lanes first, since shuffles there are the cheapest."""
    blank = x.type([identity] * WIDTH)
    for by in (1, 2):
        x = combine(x, shuffle(builder, x, blank, [i - by if i % 4 >= by else WIDTH for i in range(WIDTH)]))
    for by in (4, 8):
        x = combine(x, shuffle(builder, x, blank, [i // by * by - 1 if i & by else WIDTH for i in range(WIDTH)]))
    return x


running_sum = _unary(FLOATS, FLOATS, lambda builder, x: _scan(builder, x, builder.fadd, 0.0))
running_maximum = _unary(INTS, INTS, lambda builder, x: _scan(builder, x, lambda a, b: _larger(builder, a, b), 0))


@intrinsic  # type: ignore[untyped-decorator]
def lane(_: Any, vector: Any, index: Any) -> Any:
    """Return one lane of a vector."""
    return vector.dtype(vector, index), lambda context, builder, signature, arguments: builder.extract_element(
        *arguments
    )


@intrinsic  # type: ignore[untyped-decorator]
def full(_: Any, number: Any) -> Any:
    """Return a vector of floats or of integers with this number in every lane."""
    vector = FLOATS if isinstance(number, types.Float) else INTS
    return vector(number), lambda context, builder, signature, arguments: widen(
        context, builder, arguments[0], number, vector
    )


@intrinsic  # type: ignore[untyped-decorator]
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Return `chosen` in the lanes where the mask is set, and `other` in the rest."""
    vector = _vector_among(chosen, other) or FLOATS

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = [widen(context, builder, *pair, vector) for pair in zip(arguments[1:], signature.args[1:], strict=True)]
        return builder.select(arguments[0], *both)

    return vector(mask, chosen, other), generate

"""A number type for compiled code that holds one value for each of `LANES` draws.

It is an LLVM vector, which becomes the widest vector instructions that the CPU has. Code that is
written for one draw thus solves all of them, with its sums in registers. Operators work lane by
lane, a plain number stands for itself in every lane, and a comparison gives 1 or 0.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from jcc_networks.kernel.compiling import inner

LANES = 16

#: For annotations: a value in each lane, and an array of such values.
Lanes: TypeAlias = np.ndarray
Block: TypeAlias = np.ndarray

_VECTOR, _BYTES = ir.VectorType(ir.DoubleType(), LANES), 8 * LANES
_ZERO, _ONE = _VECTOR([0.0] * LANES), _VECTOR([1.0] * LANES)
_FUSED = ("contract",)  # a product and a sum may become one instruction


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")
_BLOCK = types.Array(_LANES, 1, "C")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _lane_by_lane(emit: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """Numba's code generator for ``emit(builder, *vectors)``."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        def vector(value: ir.Value, kind: types.Type) -> ir.Value:
            if kind == _LANES:
                return value
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_ZERO, number, cgutils.int32_t(0))
            return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))

        # A sparse row has few entries. Unrolling its loop would only slow it, and the compiler.
        builder.function.attributes.add("optsize")
        return emit(builder, *map(vector, values, signature.args))

    return generate


def _define(operation: Callable[..., Any], emit: Callable[..., ir.Value]) -> None:
    """Let a Python operator take `Lanes` on one side or both."""
    type_callable(operation)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
    for kinds in [(_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)]:
        lower_builtin(operation, *kinds)(_lane_by_lane(emit))


def _arithmetic(name: str) -> Callable[..., ir.Value]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FUSED)


def _comparison(sign: str) -> Callable[..., ir.Value]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), _ONE, _ZERO)


def _llvm(name: str) -> Callable[..., ir.Value]:
    def emit(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, vectors)

    return emit


def _extreme(sign: str) -> Callable[..., ir.Value]:
    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        is_nan = builder.fcmp_unordered("uno", a, a)
        return builder.select(builder.or_(builder.fcmp_ordered(sign, a, b), is_nan), a, b)

    return emit


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
for _name, _sign in {"lt": "<", "le": "<=", "eq": "==", "ge": ">=", "gt": ">"}.items():
    _define(getattr(operator, _name), _comparison(_sign))
_define(operator.pow, _llvm("pow"))

# These act as NumPy's functions of the same names do, also on NaN.
sqrt = intrinsic(lambda _, a: (_LANES(a), _lane_by_lane(_llvm("sqrt"))))
absolute = intrinsic(lambda _, a: (_LANES(a), _lane_by_lane(_llvm("fabs"))))
maximum = intrinsic(lambda _, a, b: (_LANES(a, b), _lane_by_lane(_extreme(">"))))
minimum = intrinsic(lambda _, a, b: (_LANES(a, b), _lane_by_lane(_extreme("<"))))


@intrinsic
def full(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _LANES(number), _lane_by_lane(lambda builder, vector: vector)


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0 in the first lane, 1 in the second, and so on."""
    return _LANES(), lambda *_: _VECTOR([float(lane) for lane in range(LANES)])


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    """``a`` in the lanes where the condition is not 0, and ``b`` in the others."""

    def emit(builder: ir.IRBuilder, condition: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_unordered("!=", condition, _ZERO), a, b)

    return _LANES(condition, a, b), _lane_by_lane(emit)


@intrinsic
def anywhere(_: Any, condition: Any) -> Any:
    """Whether some lane is not 0."""

    def emit(builder: ir.IRBuilder, condition: ir.Value) -> ir.Value:
        bits = builder.bitcast(builder.fcmp_unordered("!=", condition, _ZERO), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), _lane_by_lane(emit)


@inner
def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return minimum(maximum(value, low), high)


@intrinsic
def zeros(_: Any, rows: Any) -> Any:
    """A new `Block`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        stride = cgutils.intp_t(_BYTES)
        size = builder.mul(values[0], stride)
        memory = context.nrt.meminfo_alloc_aligned(builder, size, _BYTES)
        data = context.nrt.meminfo_data(builder, memory)
        cgutils.memset(builder, data, size, 0)
        block = context.make_array(_BLOCK)(context, builder)
        data = builder.bitcast(data, block.data.type)
        context.populate_array(
            block, data=data, shape=[values[0]], strides=[stride], itemsize=stride, meminfo=memory
        )
        return block._getvalue()  # noqa: SLF001 (Numba's documented way to return a structure)

    return _BLOCK(types.intp), generate


def _address(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    kind = signature.args[0]
    table = context.make_array(kind)(context, builder, values[0])
    first = cgutils.get_item_pointer(context, builder, kind, table, values[1:3])
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def read(_: Any, table: Any, row: Any, first: Any) -> Any:
    """``table[row, first : first + LANES]``, of floats in C order. The bounds are not checked."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _LANES(table, types.intp, types.intp), generate


@intrinsic
def write(_: Any, table: Any, row: Any, first: Any, value: Any) -> Any:
    """Set the entries that `read` takes."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, signature, values), align=8)

    return types.void(table, types.intp, types.intp, _LANES), generate


def whole_lanes(count: int) -> int:
    """The next multiple of `LANES`."""
    return -(-count // LANES) * LANES


def padded(table: np.ndarray) -> np.ndarray:
    """The table, fit for `read`: its last column is repeated until the lanes are full."""
    count = table.shape[1]
    if count % LANES == 0:
        return np.require(table, float, ["C", "A", "W"])
    result = np.empty((len(table), whole_lanes(count)))
    result[:, :count], result[:, count:] = table, table[:, -1:]
    return result

"""A Numba type of eight float64 lanes, which LLVM maps to whatever vectors the CPU has.

The automatic vectoriser fails on butterflies, and reorders sums only with fast-math flags, which
would also undo the guards against cancellation. Arithmetic on lanes is floating point; `^`, `&`,
`|` and `>>` act on their bits. A scalar operand is broadcast to every lane.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

MANTISSA_BITS = 52
MANTISSA_MASK = 2**MANTISSA_BITS - 1
ONE_BITS = 1023 << MANTISSA_BITS  # the float 1.0; with the digits of x as its mantissa, 1 + x
INTEGER_BITS = (1023 + MANTISSA_BITS) << MANTISSA_BITS  # 2^52, whose last mantissa bit is worth 1

_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="RedoubleLanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _shuffle(builder: Any, vector: Any, sources: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), sources)
    return builder.shuffle_vector(vector, vector, mask)


def _to_vector(context: Any, builder: Any, value: Any, numba_type: Any, vector_type: Any) -> Any:
    if numba_type == _lanes:
        return builder.bitcast(value, vector_type)
    scalar_type = types.float64 if vector_type is _FLOATS else types.int64
    scalar = context.cast(builder, value, numba_type, scalar_type)
    first = builder.insert_element(ir.Constant(vector_type, None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * LANES)


def _build_binary_op(instruction: str, vector_type: Any) -> Any:
    options = {"flags": ["contract"]} if vector_type is _FLOATS else {}

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (
            _to_vector(context, builder, value, numba_type, vector_type)
            for value, numba_type in zip(arguments, signature.args, strict=True)
        )
        return builder.bitcast(getattr(builder, instruction)(left, right, **options), _FLOATS)

    return generate


def _infer_operator_type(context: Any) -> Any:
    return lambda left, right: _lanes if _lanes in (left, right) else None


for _operator, _generate in {
    operator.add: _build_binary_op("fadd", _FLOATS),
    operator.sub: _build_binary_op("fsub", _FLOATS),
    operator.mul: _build_binary_op("fmul", _FLOATS),
    operator.truediv: _build_binary_op("fdiv", _FLOATS),
    operator.xor: _build_binary_op("xor", _BITS),
    operator.and_: _build_binary_op("and_", _BITS),
    operator.or_: _build_binary_op("or_", _BITS),
    operator.rshift: _build_binary_op("lshr", _BITS),
}.items():
    type_callable(_operator)(_infer_operator_type)
    for _operands in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(_operator, *_operands)(_generate)


def _compute_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _FLOATS.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Load from flat `index` of a C-ordered `array` of 8-byte items, with no bounds check."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_compute_address(context, builder, signature, arguments), align=8)

    return _lanes(array, types.int64), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Store the vector `value` at flat `index` of `array`, with no bounds check."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(
            arguments[2], _compute_address(context, builder, signature, arguments), align=8
        )

    return types.void(array, types.int64, _lanes), generate


@intrinsic
def zeros(typing: Any) -> Any:
    return _lanes(), lambda *_: ir.Constant(_FLOATS, None)


@intrinsic
def add_bits(typing: Any, value: Any, addend: Any) -> Any:
    """Add `addend` to the bits of each lane, as integers."""
    return _lanes(_lanes, types.int64), _build_binary_op("add", _BITS)


def _emit_butterflies(builder: Any, vector: Any, signed: bool) -> Any:
    for stage in range(LANES.bit_length() - 1):
        partners = _shuffle(builder, vector, [lane ^ 1 << stage for lane in range(LANES)])
        signs = [-1.0 if signed and lane >> stage & 1 else 1.0 for lane in range(LANES)]
        signed_lanes = builder.fmul(vector, ir.Constant(_FLOATS, signs), flags=["contract"])
        vector = builder.fadd(signed_lanes, partners, flags=["contract"])
    return vector


@intrinsic
def sum_lanes(typing: Any, value: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = _emit_butterflies(builder, arguments[0], signed=False)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(_lanes), generate


@intrinsic
def hadamard(typing: Any, value: Any) -> Any:
    """Return the Walsh-Hadamard transform across the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _emit_butterflies(builder, arguments[0], signed=True)

    return _lanes(_lanes), generate


@intrinsic
def fetch_add(typing: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Atomically add `amount` to the int64 `counters[index]`, and return its previous value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _compute_address(context, builder, signature, arguments)
        counter = builder.bitcast(address, _BITS.element.as_pointer())
        return builder.atomic_rmw("add", counter, arguments[2], "seq_cst")

    return types.int64(counters, types.int64, types.int64), generate

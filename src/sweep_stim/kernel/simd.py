"""Operations on 512-bit rows and 64-bit words, for Numba.

A row holds one bit for each of 512 shots, or one byte for each of 64. Rows are LLVM vectors, which LLVM lowers to the
widest instructions that the processor has. A word is a signed integer. Offsets count elements of the array, and nothing
here checks bounds.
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

from sweep_stim._base.arrays import Words

SHOTS = 512  # The bits in a row, and so the shots in a block.
WORDS = 8  # The 64-bit words in a row.
ROW_BYTES = 64
Row: TypeAlias = Any  # A value of the type `ROW`, which exists only inside kernels.
_I8, _I32, _I64 = (ir.IntType(bits) for bits in (8, 32, 64))
AS_WORDS, AS_BYTES = ir.VectorType(_I64, WORDS), ir.VectorType(_I8, 64)
_I1, _I64 = ir.IntType(1), ir.IntType(64)


class _RowType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Row")


@register_model(_RowType)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, AS_WORDS)


ROW = _RowType()


def new_rows(count: int) -> Words:
    """Zeroed words for `count` rows, aligned to cache lines."""
    words = np.zeros((count + 1) * WORDS, np.uint64)
    skip = -words.ctypes.data % 64 // 8
    return words[skip : skip + count * WORDS]


def operation(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that turns `emit(builder, *values)`, which writes LLVM IR, into a function that kernels can call.

    `result` is its Numba return type. An array arrives as a pointer to its data, and any integer as an int64.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def typer(typing_context: Any, *arguments: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                unpacked = []
                for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True):
                    if isinstance(kind, types.Array):
                        value = context.make_array(kind)(context, builder, value).data
                    elif isinstance(kind, types.Integer):
                        value = context.cast(builder, value, kind, types.int64)
                    unpacked.append(value)
                out = emit(builder, *unpacked)
                return context.get_dummy_value() if result is types.none else out

            return result(types.StarArgTuple.from_types(arguments)), generate

        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


def _address(builder: Any, data: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), AS_WORDS.as_pointer())


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _splat(builder: Any, vector: Any, value: Any) -> Any:
    single = builder.insert_element(vector(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_I32, vector.count)([0] * vector.count))


@operation(ROW)
def load(builder: Any, data: Any, offset: Any) -> Any:
    """The row that starts at `data[offset]`."""
    return builder.load(_address(builder, data, offset), align=1)


@operation(types.none)
def store(builder: Any, data: Any, offset: Any, row: Any) -> None:
    builder.store(row, _address(builder, data, offset), align=1)


@operation(types.none)
def toggle(builder: Any, data: Any, offset: Any, row: Any) -> None:
    """XORs a row into the one that starts at `data[offset]`."""
    address = _address(builder, data, offset)
    builder.store(builder.xor(builder.load(address, align=1), row), address, align=1)


@operation(types.none)
def prefetch(builder: Any, data: Any, offset: Any) -> None:
    address = builder.bitcast(builder.gep(data, [offset]), _I8.as_pointer())
    name = "llvm.prefetch.p0i8" if str(address.type) == "i8*" else "llvm.prefetch.p0"
    for_reading, moderate_locality, data_cache = _I32(0), _I32(2), _I32(1)
    call_llvm(builder, name, ir.VoidType(), address, for_reading, moderate_locality, data_cache)


@operation(ROW)
def every_byte(builder: Any, value: Any) -> Any:
    """A row with `value` in each byte: 0 clears every shot, and -1 sets it."""
    return builder.bitcast(_splat(builder, AS_BYTES, builder.trunc(value, _I8)), AS_WORDS)


def emit_is_any(builder: Any, row: Any) -> Any:
    """Whether any bit of the row is set."""
    lanes = builder.bitcast(builder.icmp_unsigned("!=", row, AS_WORDS(None)), _I8)
    return builder.icmp_unsigned("!=", lanes, _I8(0))


is_any: Callable[[Row], bool] = operation(types.boolean)(emit_is_any)


@operation(ROW)
def add_words(builder: Any, a: Any, b: Any) -> Any:
    """The sum of each pair of words, modulo 2**64."""
    return builder.add(a, b)


@operation(ROW)
def shift_words(builder: Any, row: Any, places: Any) -> Any:
    """Each word shifted towards its highest bit."""
    return builder.shl(row, _splat(builder, AS_WORDS, places))


@operation(ROW)
def rotate_words(builder: Any, row: Any, places: Any) -> Any:
    """Each word rotated towards its highest bit."""
    return call_llvm(builder, "llvm.fshl.v8i64", AS_WORDS, row, row, _splat(builder, AS_WORDS, places))


def _bitwise(function: Any, in_place: Any, instruction: str) -> None:
    """Gives rows an operator. An overload written in Python would have to be compiled in every process."""

    def typer(context: Any) -> Any:
        return lambda a, b: ROW if a == b == ROW else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)

    for each in (function, in_place):
        type_callable(each)(typer)
        lower_builtin(each, ROW, ROW)(generate)


_bitwise(operator.and_, operator.iand, "and_")
_bitwise(operator.or_, operator.ior, "or_")
_bitwise(operator.xor, operator.ixor, "xor")


@operation(types.int64)
def load_word(builder: Any, data: Any, offset: Any) -> Any:
    """Eight bytes from any offset, the first lowest."""
    return builder.load(builder.bitcast(builder.gep(data, [offset]), _I64.as_pointer()), align=1)


@operation(types.none)
def toggle_bit(builder: Any, words: Any, bit: Any) -> None:
    """Toggles one bit of an array of words."""
    address = builder.gep(words, [builder.lshr(bit, _I64(6))])
    builder.store(builder.xor(builder.load(address), builder.shl(_I64(1), builder.and_(bit, _I64(63)))), address)


@operation(types.int64)
def nonzero_bytes(builder: Any, row: Any) -> Any:
    """A bit for each of a row's 64 bytes, which is set unless the byte is 0."""
    return builder.bitcast(builder.icmp_unsigned("!=", builder.bitcast(row, AS_BYTES), AS_BYTES(None)), _I64)


@operation(types.int64)
def byte_of(builder: Any, row: Any, place: Any) -> Any:
    """One of a row's 64 bytes."""
    return builder.zext(builder.extract_element(builder.bitcast(row, AS_BYTES), place), _I64)


@operation(types.int64)
def lowest_bit(builder: Any, word: Any) -> Any:
    """The place of the lowest set bit, or 64 if the word is 0."""
    return builder.cttz(word, _I1(0))


@operation(types.int64)
def highest_bit(builder: Any, word: Any) -> Any:
    """The place of the highest set bit. The word must not be 0."""
    return builder.sub(word.type(63), builder.ctlz(word, _I1(1)))


count_bits: Callable[[int], int] = operation(types.int64)(lambda builder, word: builder.ctpop(word))
# Any integer as a signed word. Numba would make a float of the sum of a signed and an unsigned one.
signed: Callable[[Any], int] = operation(types.int64)(lambda builder, value: value)

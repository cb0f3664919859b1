"""Operations on the bits of one 64-bit word, for Numba. A word is a signed integer, and nothing checks bounds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from sweep_stim.kernel.simd.rows import AS_BYTES, operation

_I1, _I64 = ir.IntType(1), ir.IntType(64)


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

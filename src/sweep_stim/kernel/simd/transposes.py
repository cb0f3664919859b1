"""The three passes of a 512 x 512 bit transpose, each of which works on eight rows in registers.

Each takes `(source, start, stride, target, to, step)`: the rows are a stride apart in the source, and a step apart
in the target. A pass trades three bits of a row's number for three bits of the position within the row.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from sweep_stim.kernel.simd.rows import AS_BYTES, AS_WORDS, ROW_BYTES, WORDS, operation

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_LANE_BYTES = 16  # A lane is here 128 bits, which every processor with vectors can interleave in one instruction.


def _pass(exchange: Callable[[Any, Any, Any, int], tuple[Any, Any]]) -> Any:
    """Makes a pass on eight rows. It applies `exchange` to the pairs of rows that are 4 apart, then 2, and then 1."""

    def transpose(builder: Any, source: Any, start: Any, stride: Any, target: Any, to: Any, step: Any) -> None:
        def address(data: Any, base: Any, gap: Any, i: int) -> Any:
            offset = builder.add(base, builder.mul(gap, _I64(i)))
            return builder.bitcast(builder.gep(data, [offset]), AS_WORDS.as_pointer())

        rows = [builder.load(address(source, start, stride, i), align=1) for i in range(8)]
        for apart in (4, 2, 1):
            for i in range(8):
                if not i & apart:
                    rows[i], rows[i + apart] = exchange(builder, rows[i], rows[i + apart], apart)
        for i, row in enumerate(rows):
            builder.store(row, address(target, to, step, i), align=1)

    return operation(types.none)(transpose)


def _exchange_bits(builder: Any, a: Any, b: Any, width: int) -> tuple[Any, Any]:
    """Swaps the odd `width`-bit fields of a with the even ones of b."""
    even = AS_WORDS([sum(1 << bit for bit in range(64) if not bit & width)] * WORDS)
    shift = AS_WORDS([width] * WORDS)
    differing = builder.and_(builder.xor(builder.lshr(a, shift), b), even)
    return builder.xor(a, builder.shl(differing, shift)), builder.xor(b, differing)


def _interleave_bytes(builder: Any, a: Any, b: Any, _: int) -> tuple[Any, Any]:
    """Takes bytes from a and b in turn: first from the low half of each lane, and then from the high."""
    a, b = builder.bitcast(a, AS_BYTES), builder.bitcast(b, AS_BYTES)

    def from_half(skipped: int) -> Any:
        lanes, pairs = range(0, ROW_BYTES, _LANE_BYTES), range(_LANE_BYTES // 2)
        picks = [lane + skipped + i + side for lane in lanes for i in pairs for side in (0, ROW_BYTES)]
        return builder.bitcast(builder.shuffle_vector(a, b, ir.VectorType(_I32, ROW_BYTES)(picks)), AS_WORDS)

    return from_half(0), from_half(_LANE_BYTES // 2)


def _exchange_words(builder: Any, a: Any, b: Any, width: int) -> tuple[Any, Any]:
    """Swaps the odd fields of `width` words in a with the even ones of b."""
    low = [i + WORDS - width if i & width else i for i in range(WORDS)]
    picks = ir.VectorType(_I32, WORDS)
    return builder.shuffle_vector(a, b, picks(low)), builder.shuffle_vector(a, b, picks([i + width for i in low]))


transpose_bits, transpose_bytes, transpose_words = map(_pass, (_exchange_bits, _interleave_bytes, _exchange_words))


def transposed_row(column: int) -> int:
    """The row in which a column ends up, after passes on rows that are 1, 8 and 64 apart.

    Interleaving takes the highest three bits of a byte's place in its lane, and leaves the lowest to the last pass.
    """
    byte, bit = divmod(column, 8)
    lane, place = divmod(byte, _LANE_BYTES)
    return 64 * (2 * lane + place % 2) + 8 * (place // 2) + bit

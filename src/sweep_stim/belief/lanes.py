"""Arithmetic on rows read as 64 signed bytes, or lanes. Each lane holds one run of belief propagation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from sweep_stim.kernel.simd import AS_BYTES, AS_WORDS, ROW, call_llvm, operation

_I1, _I64 = ir.IntType(1), ir.IntType(64)


def _bytewise(emit: Callable[..., Any]) -> Any:
    """An operation on rows of 64 signed bytes."""

    def on_bytes(builder: Any, *rows: Any) -> Any:
        return builder.bitcast(emit(builder, *(builder.bitcast(row, AS_BYTES) for row in rows)), AS_WORDS)

    return operation(ROW)(on_bytes)


def _named(name: str) -> Any:
    return _bytewise(lambda builder, a, b: call_llvm(builder, f"llvm.{name}.v64i8", AS_BYTES, a, b))


# Sums saturate. `magnitude`, `smaller` and `larger` work with unsigned bytes, so the magnitude of -128 is 128.
add, subtract, smaller, larger = (_named(name) for name in ("sadd.sat", "ssub.sat", "umin", "umax"))
magnitude = _bytewise(lambda builder, a: call_llvm(builder, "llvm.abs.v64i8", AS_BYTES, a, _I1(0)))
signed_min, signed_max = _named("smin"), _named("smax")
# where_equal(a, b, yes, no) is `yes` where a == b, and `no` elsewhere. with_sign(a, sign) negates a where sign < 0.
where_equal = _bytewise(lambda builder, a, b, yes, no: builder.select(builder.icmp_signed("==", a, b), yes, no))
with_sign = _bytewise(
    lambda builder, a, sign: builder.select(builder.icmp_signed("<", sign, AS_BYTES(None)), builder.neg(a), a)
)


def _times_eighths(rounding: int) -> Any:
    """Makes the operation (a * b + rounding) // 8 on each pair of bytes, where a is not negative.

    Processors multiply nothing narrower than 16 bits, so the even and the odd bytes are multiplied apart.
    """
    halves = ir.VectorType(ir.IntType(16), 32)

    def emit(builder: Any, row: Any, factors: Any) -> Any:
        a, b = builder.bitcast(row, halves), builder.bitcast(factors, halves)
        low_byte, eight, five, three, added = (halves([n] * 32) for n in (0xFF, 8, 5, 3, rounding))
        even = builder.mul(builder.and_(a, low_byte), builder.ashr(builder.shl(b, eight), eight))
        odd = builder.mul(builder.lshr(a, eight), builder.ashr(b, eight))
        even = builder.and_(builder.lshr(builder.add(even, added), three), low_byte)
        odd = builder.and_(builder.shl(builder.add(odd, added), five), builder.not_(low_byte))
        return builder.bitcast(builder.or_(even, odd), AS_WORDS)

    return operation(ROW)(emit)


eighths_rounded_down, eighths_rounded = _times_eighths(0), _times_eighths(3)


@operation(types.none)
def add_to(builder: Any, totals: Any, row: Any) -> None:
    """Adds each byte to its own one of 64 totals, which are int64."""
    wide = ir.VectorType(_I64, 64)
    address = builder.bitcast(totals, wide.as_pointer())
    added = builder.add(builder.load(address, align=8), builder.sext(builder.bitcast(row, AS_BYTES), wide))
    builder.store(added, address, align=8)


@operation(types.uint64)
def negative_bits(builder: Any, row: Any) -> Any:
    """One bit for each byte, set where it is negative."""
    return builder.bitcast(builder.icmp_signed("<", builder.bitcast(row, AS_BYTES), AS_BYTES(None)), _I64)


@operation(ROW)
def bits_to_bytes(builder: Any, bits: Any) -> Any:
    """One byte for each bit: -1 where it is set, and 0 elsewhere."""
    return builder.bitcast(builder.sext(builder.bitcast(bits, ir.VectorType(_I1, 64)), AS_BYTES), AS_WORDS)

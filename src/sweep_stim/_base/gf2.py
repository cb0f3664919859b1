"""Linear algebra over GF(2)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator


def members(mask: int) -> Iterator[int]:
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


def independent(masks: Iterable[int]) -> list[int]:
    """A basis of the masks over GF(2), each with a different leading bit."""
    basis: list[int] = []
    for mask in masks:
        for other in basis:
            mask = min(mask, mask ^ other)
        if mask:
            basis.append(mask)
    return basis

"""The table of lattices. This module loads no kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sweep_stim.lattices.complex import CellComplex

# Each name's builder, and its dimension where that is fixed.
_FAMILIES: dict[str, tuple[str, int | None]] = {
    "cubic": ("hypercubic", 3),
    "bcc": ("bcc", 3),
    "rhombic": ("rhombic", 3),
    "hypercubic": ("hypercubic", None),
    "freudenthal": ("freudenthal", None),
    "open-cubic": ("open_cubic", 3),
    "rotated-cubic": ("rotated_cubic", 3),
    "open-rhombic": ("open_rhombic", 3),
    "square": ("hypercubic", 2),
    "parallelograms": ("parallelograms", 2),
    "triangulation": ("triangulation", 2),
}
NAMES = tuple(_FAMILIES)


def lattice(name: str, size: int | Sequence[int], *, dimension: int | None = None) -> CellComplex:
    """Builds a lattice by name.

    Args:
        name: One of `NAMES`.
        size: The linear size L, or one size for each axis.
        dimension: For "hypercubic" and "freudenthal", which default to 4.

    >>> lattice("bcc", 3)
    <CellComplex: 54 0-cells, 378 1-cells, 648 2-cells, 324 3-cells>
    """
    if name not in _FAMILIES:
        raise ValueError(f"There is no lattice {name!r}. Choose from: {', '.join(NAMES)}.")
    build, fixed = _FAMILIES[name]
    if fixed is not None and dimension not in (None, fixed):
        raise ValueError(f"The {name} lattice is {fixed}D. For {dimension}D, use hypercubic or freudenthal.")
    from sweep_stim.lattices import families

    built: CellComplex = getattr(families, build)(families.sides_of(size, fixed or dimension, default=4))
    return built

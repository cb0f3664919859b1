"""The table of lattices. The command line and the messages follow from it. This module loads no kernel."""

from __future__ import annotations

import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy.typing as npt

    from sweep_stim.lattices.complex import CellComplex

DEFAULT_DIMENSION = 4  # Of the families that exist in any dimension. 3D has names of its own.
HADAMARD_PERIODS = ((1, 1, 1, 1), (0, 2, 0, 2), (0, 0, 2, 2), (0, 0, 0, 4))  # Of arXiv:2506.15130's [[96,6,8]] code.


@dataclass(frozen=True, kw_only=True)
class Family:
    """One lattice, at every size.

    Attributes:
        builder: Its function, as "module:function" within `sweep_stim.lattices`. A periodic lattice's takes the
            periods, shape (d, d) in Hermite normal form, and any other's takes the size along each axis.
        dimension: None if it exists in any.
        periods: Its own periods at size 1, if it is a twisted torus.
        code: The only code that it carries, if there is just one.
        schedule: Its default order of CNOTs, from `circuits.table.SCHEDULES`.
        sizes: Three sizes that it has, and that are quick to simulate.
    """

    builder: str
    dimension: int | None
    is_periodic: bool = True
    periods: tuple[tuple[int, ...], ...] | None = None
    code: str | None = None
    schedule: str = "sequential"
    sizes: tuple[int, ...] = (6, 8, 12)


LATTICES = {
    "cubic": Family(builder="families:hypercubic", dimension=3),
    "bcc": Family(builder="families:bcc", dimension=3, sizes=(4, 6, 8)),
    "rhombic": Family(builder="families:rhombic", dimension=3),
    "hypercubic": Family(builder="families:hypercubic", dimension=None, sizes=(4, 5, 6)),
    "freudenthal": Family(builder="families:freudenthal", dimension=None, sizes=(3, 4, 5)),
    "open-cubic": Family(builder="families:open_cubic", dimension=3, is_periodic=False),
    "rotated-cubic": Family(builder="families:rotated_cubic", dimension=3, is_periodic=False),
    "open-rhombic": Family(builder="families:open_rhombic", dimension=3, is_periodic=False),
    "square": Family(builder="families:hypercubic", dimension=2),
    "parallelograms": Family(builder="families:parallelograms", dimension=2),
    "triangulation": Family(builder="families:delaunay", dimension=2),
    "tetrahedral": Family(
        builder="tetrahedral:tetrahedral", dimension=3, is_periodic=False, code="colour", sizes=(7, 11, 15)
    ),
    "hadamard-4d": Family(
        builder="families:hypercubic", dimension=4, periods=HADAMARD_PERIODS, schedule="interleaved", sizes=(1, 2, 3)
    ),
}
NAMES = tuple(LATTICES)


def family_of(name: str) -> Family:
    """A lattice's entry in the table, or an error that lists the names."""
    if name not in NAMES:
        raise ValueError(f"There is no lattice {name!r}. Choose from: {', '.join(NAMES)}.")
    return LATTICES[name]


def lattice(
    name: str,
    size: int | Sequence[int] | None = None,
    *,
    dimension: int | None = None,
    periods: npt.ArrayLike | None = None,
) -> CellComplex:
    """Builds a lattice by name.

    Args:
        name: One of `NAMES`.
        size: The linear size L, or one size for each axis. On a twisted torus it multiplies the periods, and
            defaults to 1.
        dimension: For "hypercubic" and "freudenthal", which default to 4.
        periods: An integer matrix of shape (d, d), whose rows are the periods of a twisted torus. L times the
            identity gives the torus of size L.

    >>> lattice("bcc", 3)
    <CellComplex: 54 0-cells, 378 1-cells, 648 2-cells, 324 3-cells>
    >>> lattice("square", periods=[(3, 1), (-1, 3)])
    <CellComplex: 10 0-cells, 20 1-cells, 10 2-cells>
    """
    from sweep_stim.lattices import sizes

    family = family_of(name)
    if family.dimension is not None and dimension not in (None, family.dimension):
        raise ValueError(f"The {name} lattice is {family.dimension}D. For {dimension}D, use hypercubic or freudenthal.")
    if periods is not None and not family.is_periodic:
        raise ValueError(f"The {name} lattice has boundaries, and so no periods. Give it a size alone.")
    if periods is not None and family.periods is not None:
        raise ValueError(f"The {name} lattice has periods of its own. For others, use hypercubic.")
    dimension = family.dimension or dimension
    periods = family.periods if periods is None else periods

    if periods is not None:
        shape = sizes.twisted_periods(periods, 1 if size is None else size, dimension)
    elif size is None:
        raise ValueError(f"The {name} lattice needs a size, such as {family.sizes[0]}.")
    elif family.is_periodic:
        shape = sizes.straight_periods(size, dimension)
    else:
        shape = sizes.sides_of(size, dimension)
    built: CellComplex = pkgutil.resolve_name(f"sweep_stim.lattices.{family.builder}")(shape)
    return built

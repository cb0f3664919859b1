"""The table of lattices. The command line and the messages follow from it. This module loads no kernel."""

from __future__ import annotations

from dataclasses import dataclass, field

DEFAULT_DIMENSION = 4  # Of the families that exist in any dimension. 3D has names of its own.
HADAMARD_PERIODS = ((1, 1, 1, 1), (0, 2, 0, 2), (0, 0, 2, 2), (0, 0, 0, 4))  # Of arXiv:2506.15130's [[96,6,8]] code.


@dataclass(frozen=True, kw_only=True)
class Family:
    """One lattice, at every size.

    Attributes:
        builder: The name of its function in `sweep_stim.lattices.families`. A periodic lattice's takes the
            periods, shape (d, d) in Hermite normal form, and any other's takes the size along each axis.
        dimension: None if it exists in any.
        periods: Its own periods at size 1, if it is a twisted torus.
        code: The only code that it carries, if there is just one.
        schedule: Its default order of CNOTs, from `circuits.table.SCHEDULES`.
        hook_errors: For each schedule, the bases in which hook errors lower the circuit distance below the code's,
            with qubits on the default cells. `docs/codes.md` has the distances.
        sizes: Three sizes that it has, and that are quick to simulate.
    """

    builder: str
    dimension: int | None
    is_periodic: bool = True
    periods: tuple[tuple[int, ...], ...] | None = None
    code: str | None = None
    schedule: str = "sequential"
    hook_errors: dict[str, str] = field(default_factory=dict)
    sizes: tuple[int, ...] = (6, 8, 12)


LATTICES = {
    "cubic": Family(builder="hypercubic", dimension=3),
    "bcc": Family(builder="bcc", dimension=3, hook_errors={"sequential": "XZ"}, sizes=(4, 6, 8)),
    "rhombic": Family(builder="rhombic", dimension=3, hook_errors={"sequential": "X"}),
    "hypercubic": Family(builder="hypercubic", dimension=None, sizes=(4, 5, 6)),
    "freudenthal": Family(builder="freudenthal", dimension=None, hook_errors={"sequential": "Z"}, sizes=(3, 4, 5)),
    "open-cubic": Family(builder="open_cubic", dimension=3, is_periodic=False),
    "rotated-cubic": Family(builder="rotated_cubic", dimension=3, is_periodic=False, hook_errors={"interleaved": "Z"}),
    "open-rhombic": Family(builder="open_rhombic", dimension=3, is_periodic=False),
    "square": Family(builder="hypercubic", dimension=2),
    "parallelograms": Family(builder="parallelograms", dimension=2),
    "triangulation": Family(builder="delaunay", dimension=2),
    "tetrahedral": Family(
        builder="tetrahedral",
        dimension=3,
        is_periodic=False,
        code="colour",
        hook_errors={"sequential": "XZ"},
        sizes=(7, 11, 15),
    ),
    "hadamard-4d": Family(
        builder="hypercubic",
        dimension=4,
        periods=HADAMARD_PERIODS,
        schedule="interleaved",
        hook_errors={"interleaved": "XZ"},
        sizes=(1, 2, 3),
    ),
}
NAMES = tuple(LATTICES)


def family_of(name: str) -> Family:
    """A lattice's entry in the table, or an error that lists the names."""
    if name not in NAMES:
        raise ValueError(f"There is no lattice {name!r}. Choose from: {', '.join(NAMES)}.")
    return LATTICES[name]

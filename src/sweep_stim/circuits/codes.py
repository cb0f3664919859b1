"""The toric and colour codes of a lattice."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Array
from sweep_stim._base.graphs import components
from sweep_stim._base.ragged import Ragged
from sweep_stim.circuits.logicals import independent, logical_operators
from sweep_stim.lattices import CellComplex


@dataclass(frozen=True, eq=False)
class Checks:
    """The checks of one Pauli type: the qubits of each, and the centre and type of its cell."""

    supports: Ragged
    centres: Array
    types: Array


@dataclass(frozen=True, eq=False)
class Code:
    """A CSS code with qubits on the k-cells of a lattice. `checks` and `logicals` have keys "X" and "Z"."""

    lattice: CellComplex
    k: int
    checks: dict[str, Checks]
    logicals: dict[str, Ragged]

    @property
    def num_qubits(self) -> int:
        return self.lattice.num_cells(self.k)


def toric_code(lattice: CellComplex, k: int = 2) -> Code:
    """Qubits on k-cells, X checks on (k-1)-cells and Z checks on (k+1)-cells.

    With k equal to the dimension there are no Z checks: the code is an Ising memory.
    """
    if not isinstance(k, int | np.integer) or not 1 <= k <= lattice.dimension:
        raise ValueError(f"k must be from 1 to the lattice's dimension, {lattice.dimension}; got {k!r}.")
    metachecks = lattice.facets[k - 1].transposed(lattice.num_cells(k - 2) if k > 1 else 0)
    return _code(lattice, k, {"X": k - 1, "Z": k + 1}, metachecks)


def colour_code(lattice: CellComplex) -> Code:
    """Qubits on tetrahedra, X checks on edges and Z checks on vertices."""
    if lattice.dimension != 3 or (lattice.facets[3].sizes != 4).any() or not lattice.periods.all():
        raise ValueError("The colour code needs a 3D torus of tetrahedra. Use the bcc lattice.")
    # Two tetrahedra that share a triangle give the same colour to the vertices opposite it.
    corners, triangles = lattice.faces(3, 0), lattice.faces(2, 0)
    sides = lattice.facets[3]
    opposite = corners.table().sum(axis=1)[sides.owners] - triangles.table().sum(axis=1)[sides.items]
    pairs = opposite[np.argsort(sides.items, kind="stable")].reshape(-1, 2)
    colours = components(lattice.num_cells(0), pairs[:, 0], pairs[:, 1])
    if colours.max() != 3 or (corners.relabelled_mod2(colours).sizes != 4).any():
        raise ValueError(
            "The colour code needs vertices of four colours, all different in each tetrahedron, and at this "
            "size the colours do not close up around the torus. On the bcc lattice, use an even size."
        )
    # The edges from a vertex to any one colour cover its tetrahedra once, so those to two colours cancel.
    edges = lattice.facets[1]
    step = (colours[edges.table()[:, ::-1].ravel()] - colours[edges.items]) % 4
    metachecks = [edges.keep(step != skipped).transposed(lattice.num_cells(0)) for skipped in (1, 2)]
    return _code(lattice, 3, {"X": 1, "Z": 0}, Ragged.stack(metachecks))


def _code(lattice: CellComplex, k: int, check_dimensions: dict[str, int], x_metachecks: Ragged) -> Code:
    checks, supports = {}, {}
    for pauli, j in check_dimensions.items():
        if j > lattice.dimension:
            checks[pauli] = Checks(Ragged.from_lists([]), lattice.centres[0][:0], lattice.types[0][:0])
            continue
        supports[pauli] = lattice.faces(j, k) if j > k else lattice.faces(k, j).transposed(lattice.num_cells(j))
        used = supports[pauli].sizes > 0
        checks[pauli] = Checks(supports[pauli].take(used), lattice.centres[j][used], lattice.types[j][used])
    xs, zs = logical_operators(independent(supports["X"], x_metachecks), checks["Z"].supports, lattice.num_cells(k))
    return Code(lattice, k, checks, {"X": xs, "Z": zs})

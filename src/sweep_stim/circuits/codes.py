"""CSS codes, from a lattice or from check matrices, with their logical operators and their folds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from sweep_stim._base.arrays import Floats, Indices, Mask, mask_of
from sweep_stim._base.gf2 import Echelon
from sweep_stim._base.graphs import components
from sweep_stim._base.ragged import Ragged
from sweep_stim.lattices import torus
from sweep_stim.lattices.complex import CellComplex

_NUM_COLOURS = 4


@dataclass(frozen=True, eq=False)
class Checks:
    """The checks of one Pauli type: the qubits of each, and the centre and type of its cell."""

    supports: Ragged
    centres: Floats
    types: Indices


@dataclass(frozen=True, eq=False)
class Code:
    """A CSS code.

    Attributes:
        lattice: Qubit i is on its k-cell i. For `css_code` it is the code's chain complex, and k is 1.
        k: The dimension of the qubits' cells.
        checks: For "X" and "Z". `checks["X"].supports.matrix(num_qubits)` is the sparse check matrix.
        logicals: For "X" and "Z", the qubits of each logical operator. X_i anticommutes with Z_j only for i = j.
        fold: The fold that `css_code` was given, if any.
    """

    lattice: CellComplex
    k: int
    checks: dict[str, Checks]
    logicals: dict[str, Ragged]
    fold: Indices | None = None

    @property
    def num_qubits(self) -> int:
        """The number of data qubits."""
        return self.lattice.num_cells(self.k)


def toric_code(lattice: CellComplex, k: int = 2) -> Code:
    """Qubits on k-cells, X checks on (k-1)-cells and Z checks on (k+1)-cells.

    Args:
        lattice: Any cell complex.
        k: From 1 to the dimension. At the dimension there are no Z checks: the code is an Ising memory.

    >>> from sweep_stim.lattices import lattice
    >>> code = toric_code(lattice("hadamard-4d"))
    >>> code.num_qubits, code.logicals["X"].num_rows
    (96, 6)
    """
    if not isinstance(k, int | np.integer) or not 1 <= k <= lattice.dimension:
        raise ValueError(f"k must be from 1 to the lattice's dimension, {lattice.dimension}; got {k!r}.")
    x_supports = lattice.faces(k, k - 1).transposed(lattice.num_cells(k - 1))
    if k < lattice.dimension:
        z_checks = _checks_on(lattice, k + 1, lattice.faces(k + 1, k))
    else:
        z_checks = Checks(Ragged.from_lists([]), lattice.centres[0][:0], lattice.types[0][:0])
    metachecks = lattice.facets[k - 1].transposed(lattice.num_cells(k - 2) if k > 1 else 0)
    return _code(
        lattice, k, _checks_on(lattice, k - 1, x_supports), z_checks, _without_redundant(x_supports, metachecks)
    )


def colour_code(lattice: CellComplex) -> Code:
    """Qubits on tetrahedra, X checks on edges and Z checks on vertices, apart from those on the lattice's surface.

    Args:
        lattice: A 3D lattice of tetrahedra, whose vertices take four colours.

    >>> from sweep_stim.lattices import lattice
    >>> colour_code(lattice("tetrahedral", 3)).num_qubits
    15
    """
    if lattice.dimension != 3 or (lattice.facets[3].sizes != 4).any():
        raise ValueError("The colour code needs a 3D lattice of tetrahedra. Use the bcc or the tetrahedral lattice.")
    on_surface = np.bincount(lattice.facets[3].items, minlength=lattice.num_cells(2)) == 1
    colours = _vertex_colours(lattice, on_surface)
    x_supports, z_supports = (_tetrahedra_around(lattice, j, on_surface) for j in (1, 0))
    metachecks = _colour_metachecks(lattice, colours, is_inner=z_supports.sizes > 0)
    x_checks, z_checks = _checks_on(lattice, 1, x_supports), _checks_on(lattice, 0, z_supports)
    return _code(lattice, 3, x_checks, z_checks, _without_redundant(x_supports, metachecks))


color_code = colour_code


def css_code(x_checks: Any, z_checks: Any, *, fold: npt.ArrayLike | None = None) -> Code:
    """The code with these check matrices. In its circuits, X check i is at (i, 0) and Z check i at (i, 2).

    Args:
        x_checks: A dense or sparse 0/1 matrix of shape (X checks, qubits). Rows may be redundant.
        z_checks: Shape (Z checks, qubits). Each row must overlap each X check evenly.
        fold: For a program's `H`, shape (qubits,): the qubit with which each is swapped, or itself, so that the
            X checks become the Z checks. A code whose two matrices have the same rows needs none.

    >>> hamming = [[0, 0, 0, 1, 1, 1, 1], [0, 1, 1, 0, 0, 1, 1], [1, 0, 1, 0, 1, 0, 1]]
    >>> steane = css_code(hamming, hamming)
    >>> steane.num_qubits, steane.logicals["X"].num_rows
    (7, 1)
    """
    (xs, num_qubits), (zs, z_columns) = _rows_of("x_checks", x_checks), _rows_of("z_checks", z_checks)
    if num_qubits != z_columns:
        raise ValueError(f"Each matrix needs a column for each qubit, but they have {num_qubits} and {z_columns}.")
    x_checks_of = xs.transposed(num_qubits)
    if len((odd := zs.compose(x_checks_of).mod2()).items):
        raise ValueError(
            f"X check {odd.items[0]} and Z check {odd.row_indices[0]} share an odd number of qubits, so they do not "
            "commute. In a CSS code, x_checks @ z_checks.T is 0 modulo 2."
        )
    facets = (Ragged.from_lists([[]] * xs.num_rows), x_checks_of, zs)
    numbers = tuple(np.arange(cells.num_rows) for cells in facets)
    centres = tuple(np.column_stack([each, np.full(len(each), float(j))]) for j, each in enumerate(numbers))
    code = toric_code(CellComplex(facets, centres, numbers, np.zeros(2)), 1)
    if not code.logicals["X"].num_rows:
        raise ValueError(f"The code has no logical qubit: the ranks of its two matrices add up to all {num_qubits}.")
    if fold is None:
        return code
    partners = np.asarray(fold)
    if partners.shape != (num_qubits,) or partners.dtype.kind not in "iu" or _fold_along(code, partners) is None:
        raise ValueError(
            f"fold must give each of the {num_qubits} qubits its partner, or itself, so that swapping the partners "
            "turns the rows of x_checks into those of z_checks."
        )
    return replace(code, fold=partners.astype(np.int64))


def _rows_of(name: str, matrix: Any) -> tuple[Ragged, int]:
    """The qubits of each check, and the number of qubits."""
    try:
        sparse = scipy.sparse.csr_array(
            matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix, float), copy=True
        )
    except (TypeError, ValueError):
        sparse = None
    if sparse is None or sparse.ndim != 2 or np.ndim(matrix) != 2:
        raise ValueError(
            f"{name} must be a matrix of shape (checks, qubits). With no checks, give it shape (0, qubits)."
        )
    sparse.sum_duplicates()
    sparse.eliminate_zeros()
    if (sparse.data != 1).any():
        raise ValueError(f"{name} must hold only 0 and 1; it has {sparse.data[sparse.data != 1][0]:g}.")
    return Ragged(sparse.indptr.astype(np.int64), sparse.indices.astype(np.int64)), sparse.shape[1]


@dataclass(frozen=True, eq=False)
class Fold:
    """Swaps of qubits that exchange a code's X and Z checks. With H on every qubit, they make a logical gate.

    Attributes:
        qubits: Shape (qubits,): the qubit with which each is swapped, which may be itself.
        checks: For "X" and "Z", the check of the other type that each check becomes.
    """

    qubits: Indices
    checks: dict[str, Indices]


def find_fold(code: Code) -> Fold | None:
    """The fold that the code was given; or no swaps at all; or the reflection of a torus of cubes onto its dual."""
    candidates = [np.arange(code.num_qubits) if code.fold is None else code.fold]
    centres, periods = code.lattice.centres[code.k], code.lattice.period_vectors
    if code.lattice.periods.all():
        # The reflection x -> 1/2 - x exchanges the axes along which a cell extends with the rest, on any twisted torus.
        places, images = (np.rint(2 * torus.wrap(each, periods)).tolist() for each in (centres, 0.5 - centres))
        qubit_at = {tuple(place): qubit for qubit, place in enumerate(places)}
        candidates.append(np.array([qubit_at.get(tuple(image), -1) for image in images]))
    return next(filter(None, (_fold_along(code, partners) for partners in candidates)), None)


def _fold_along(code: Code, partners: Indices) -> Fold | None:
    """The fold that swaps each qubit with its partner, or None if that is not one."""
    qubits = np.arange(code.num_qubits)
    if not np.array_equal(np.sort(partners), qubits) or not np.array_equal(partners[partners], qubits):
        return None
    images, z_checks = code.checks["X"].supports.relabelled_mod2(partners), code.checks["Z"].supports.mod2()
    x_order, z_order = images.sort_order(), z_checks.sort_order()
    if not np.array_equal(images.take(x_order).table(), z_checks.take(z_order).table()):
        return None
    return Fold(partners, {"X": z_order[np.argsort(x_order)], "Z": x_order[np.argsort(z_order)]})


def _vertex_colours(lattice: CellComplex, on_surface: Mask) -> Indices:
    """Two tetrahedra that share a triangle give the same colour to the vertices opposite it."""
    corners, triangles, sides = lattice.faces(3, 0), lattice.faces(2, 0), lattice.facets[3]
    if (corners.sizes == 4).all() and (triangles.sizes == 3).all():
        opposite = corners.table().sum(axis=1)[sides.row_indices] - triangles.table().sum(axis=1)[sides.items]
        is_shared = ~on_surface[sides.items]
        pairs = opposite[is_shared][np.argsort(sides.items[is_shared], kind="stable")].reshape(-1, 2)
        colours = components(lattice.num_cells(0), pairs[:, 0], pairs[:, 1])
        if colours.max() + 1 == _NUM_COLOURS and (corners.relabelled_mod2(colours).sizes == 4).all():
            return colours
    raise ValueError(
        "The colour code needs vertices of four colours, all different in each tetrahedron, and this lattice has no "
        "such colouring. On the bcc torus the colours close up at an even size, or if each period has an even sum."
    )


def _tetrahedra_around(lattice: CellComplex, j: int, on_surface: Mask) -> Ragged:
    """The tetrahedra of each j-cell, or none for a cell of a triangle on the surface."""
    cells = lattice.faces(3, j)
    is_outer = mask_of(lattice.faces(2, j).take(on_surface).items, lattice.num_cells(j))
    return cells.keep(~is_outer[cells.items]).transposed(lattice.num_cells(j))


def _colour_metachecks(lattice: CellComplex, colours: Indices, is_inner: Mask) -> Ragged:
    """The edges from an inner vertex to any one colour cover its tetrahedra once, so those to two colours cancel."""
    edges = lattice.facets[1]
    other_ends = edges.table()[:, ::-1].ravel()
    colour_step = (colours[other_ends] - colours[edges.items]) % _NUM_COLOURS
    by_vertex = [edges.keep(colour_step != skipped).transposed(lattice.num_cells(0)) for skipped in (1, 2)]
    return Ragged.stack([each.take(is_inner) for each in by_vertex])


def _checks_on(lattice: CellComplex, j: int, supports: Ragged) -> Checks:
    """A check for each j-cell that has qubits."""
    used = supports.sizes > 0
    return Checks(supports.take(used), lattice.centres[j][used], lattice.types[j][used])


def _code(lattice: CellComplex, k: int, x_checks: Checks, z_checks: Checks, x_generators: Ragged) -> Code:
    xs, zs = _logical_operators(x_generators, z_checks.supports, lattice.num_cells(k))
    return Code(lattice, k, {"X": x_checks, "Z": z_checks}, {"X": xs, "Z": zs})


def _without_redundant(checks: Ragged, relations: Ragged) -> Ragged:
    """Drops a check for each independent relation, which is a set of checks that sum to nothing.

    The rest have the same span. This is far quicker than leaving Gaussian elimination to find the redundant checks.
    """
    return checks.take(~Echelon(relations, checks.num_rows).is_pivot)


def _logical_operators(x_checks: Ragged, z_checks: Ragged, num_qubits: int) -> tuple[Ragged, Ragged]:
    """The supports of the logical X and Z operators. X_i anticommutes with Z_j only for i = j.

    Reducing the X checks first makes the logical X operators thin, so that a leftover syndrome seldom
    touches them.
    """
    x_rows = Echelon(x_checks, num_qubits)
    rest = z_checks.keep(~x_rows.is_pivot[z_checks.items])
    latest_first = np.argsort(-rest.reduce(np.minimum, rest.items, 0), kind="stable")
    z_rows = Echelon(rest.take(latest_first), num_qubits)
    # Each qubit that is a pivot of neither kind is where one logical X meets its logical Z.
    crossings = np.flatnonzero(~x_rows.is_pivot & ~z_rows.is_pivot).tolist()
    xs = Ragged.from_lists(z_rows.null_vector(qubit).tolist() for qubit in crossings)
    zs = Ragged.from_lists(x_rows.null_vector(qubit).tolist() for qubit in crossings)
    return xs, zs

"""Stage 10: checks a finished sector against the model, with none of the logic that found it."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from sweep_stim._base.arrays import Mask
from sweep_stim._base.grouping import most
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.complex.skeleton import Skeleton
from sweep_stim.lift.repairs import NotALattice
from sweep_stim.lift.result import LoopSector

_MAX_MISSHAPEN_SHARE = 0.05  # A burst or a dead check can leave a few faces that are not polygons.
_VERTICES_TRIED = 64  # The vertices with most edges, among which one must span the space.
_FLAT = 1e-6  # The spread of a vertex's edges along an axis that they do not span, where edges are about 1 long.


def certify(sector: LoopSector, is_modelled: Mask) -> None:
    """Raises `NotALattice` unless sweeping this sector's complex corrects the errors of the model.

    Whether each cell has one lowest vertex depends on the sweep direction, so the automaton checks that.

    Args:
        is_modelled: Which of the sector's errors the lift claims to be sums of qubits' and measurements' errors.
    """
    _require_chain_complex(sector.skeleton)
    _require_decomposed_errors(sector, is_modelled)
    require_cells_match_qubits(sector)
    _require_polygons(sector.skeleton)
    _require_full_dimension(sector)


def _require_chain_complex(skeleton: Skeleton) -> None:
    """Requires the boundary of every boundary to be empty."""
    for upper, lower in itertools.pairwise(skeleton.levels):
        product = upper.matrix(lower.num_rows) @ lower.matrix(int(lower.items.max()) + 1)
        _require_even(product, "the boundary of a cell has a boundary")


def _require_decomposed_errors(sector: LoopSector, is_modelled: Mask) -> None:
    """Requires each modelled error, summed over the rounds, to have the effect of its qubits' errors together."""
    modelled = sector.errors.take(is_modelled)
    checks = Ragged(modelled.detectors.starts, modelled.detectors.items % sector.num_checks)
    qubits = sector.qubits_of_error.take(is_modelled).matrix(sector.qubits.detectors.num_rows)
    _require_even(
        qubits @ _effects(sector, sector.qubits) + _effects(sector, modelled._replace(detectors=checks)),
        "an error is not the sum of its qubits' errors",
    )
    if most(~is_modelled):
        raise NotALattice("most errors are not sums of errors on qubits and measurements")


def require_cells_match_qubits(sector: LoopSector) -> None:
    """Requires the cells that stand for a qubit to clear just its syndrome, and to flip qubits with just its effect."""
    qubits, num_rows = sector.qubits, len(sector.check_of_row)
    cells = sector.cells_of_qubit.matrix(sector.skeleton.checks_of_cell.num_rows)
    syndromes = qubits.detectors.matrix(sector.num_checks) @ sector.rows_of_check.matrix(num_rows)
    _require_even(cells @ sector.rows_of_cell.matrix(num_rows) + syndromes, "a qubit's cells miss its checks")
    corrections, effects = cells @ sector.qubits_of_cell.matrix(qubits.detectors.num_rows), _effects(sector, qubits)
    _require_even(
        corrections @ effects + effects,
        "the qubits around a vertex flip a check or an observable, where they should be a stabilizer",
    )


def _effects(sector: LoopSector, errors: Errors) -> Any:
    """A sparse matrix with a row for each error, and a column for each of the sector's checks and observables."""
    num_observables = 1 + max(each.observables.items.max(initial=0) for each in (sector.errors, sector.qubits))
    return errors.detectors.hstack(errors.observables, sector.num_checks).matrix(sector.num_checks + num_observables)


def _require_even(matrix: Any, cause: str) -> None:
    """Requires a sparse matrix to be zero over GF(2)."""
    if (matrix.data % 2).any():
        raise NotALattice(cause)


def _require_polygons(skeleton: Skeleton) -> None:
    """Requires each face to be a polygon, or what a boundary has left of one.

    Without this, any code with a metacheck would pass: as one vertex, with everything else beyond a rough boundary.
    """
    faces, walks = skeleton.edges_of_face, skeleton.walks
    num_ends = np.count_nonzero(skeleton.ends >= 0, axis=1)
    # Where no face is whole, the layout takes them for parallelograms.
    is_too_large = faces.sizes > walks.edges.sizes[walks.closed].max(initial=4)
    # No vertex can flip such a face. A face with two edges or fewer needs none, since it lies in a thin region.
    has_no_vertex = (faces.sizes > 2) & (faces.reduce(np.maximum, num_ends[faces.items], 0) == 0)
    is_misshapen = is_too_large | has_no_vertex
    if is_misshapen.mean() > _MAX_MISSHAPEN_SHARE:
        example = faces.row(int(is_misshapen.argmax())) if skeleton.k == 2 else ()
        raise NotALattice("the checks of many qubits are not the edges of one face, or of part of one", example)
    if num_ends.max() < 2:
        raise NotALattice("no two metachecks share a check, as neighbouring vertices of a lattice share an edge")


def _require_full_dimension(sector: LoopSector) -> None:
    """Requires the complex to fill the dimensions in which it was laid out."""
    skeleton, dimension = sector.skeleton, sector.embedding.dimension
    # In d dimensions a (k-1)-cell lies in d - k + 2 cells or more, unless a boundary has taken some.
    has_enough_cells = np.bincount(skeleton.checks_of_cell.items).max() >= dimension - skeleton.k + 2
    if not (has_enough_cells or sector.has_boundaries) or not _spans_its_dimension(sector):
        raise NotALattice(f"it seems {dimension}D, and no vertex has cells in so many directions")


def _spans_its_dimension(sector: LoopSector) -> bool:
    """Whether the edges of some vertex span the space. Those of pieces in different spaces do not."""
    stars = sector.skeleton.vertices_of_edge.transposed(sector.skeleton.num_vertices)
    vectors = sector.embedding.vectors
    return any(
        np.linalg.matrix_rank(vectors[stars.row(vertex)], _FLAT) == vectors.shape[1]
        for vertex in np.argsort(-stars.sizes, kind="stable")[:_VERTICES_TRIED]
    )

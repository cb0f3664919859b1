"""Runs stages 7 to 9 for a toric code, whose cells are its qubits."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Floats, Mask
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.complex.defects import find_bridges, find_merged_vertices
from sweep_stim.lift.complex.descent import find_skeleton
from sweep_stim.lift.complex.embedding import Embedding, embed_contracted
from sweep_stim.lift.complex.skeleton import Skeleton
from sweep_stim.lift.result import Lattice

_MAX_IMBALANCE = 0.01  # The edges at a vertex sum to zero within this. A missing edge would leave about 1.
_DIRECTION_DECIMALS = 4  # Edges have the same direction if their products with the edge types agree this far.


def toric_lattice(qubits: Ragged, coordinates: Floats) -> Lattice:
    """The lattice, from the checks of each qubit and the coordinates of each check."""
    skeleton = find_skeleton(qubits, len(coordinates))
    is_merged = find_merged_vertices(skeleton)
    embedding = embed_contracted(skeleton, is_merged, coordinates)
    lacks_cells = _lacks_cells(skeleton, embedding)
    has_boundaries = bool(skeleton.is_dangling.any()) or (
        lacks_cells and not _is_closed(skeleton, embedding, is_merged)
    )
    return Lattice(
        skeleton=skeleton,
        embedding=embedding,
        check_of_row=np.arange(len(coordinates)),
        rows_of_cell=skeleton.checks_of_cell,
        qubits_of_cell=Ragged.identity(qubits.num_rows),
        cells_of_qubit=Ragged.identity(qubits.num_rows),
        bridges=find_bridges(skeleton),
        is_colour_code=False,
        num_vertices=skeleton.num_vertices,
        num_merged_vertices=int(np.count_nonzero(is_merged)),
        has_boundaries=has_boundaries,
        has_defects=bool(lacks_cells or is_merged.any() or (skeleton.ends < 0).any()),
    )


def _lacks_cells(skeleton: Skeleton, embedding: Embedding) -> bool:
    """Whether some check has only one cell, or fewer than others of its direction."""
    degrees = np.bincount(skeleton.checks_of_cell.items)
    if degrees.min() < 2 or skeleton.k > 2 or not len(embedding.types):
        return bool(degrees.min() < 2)
    products = np.abs(embedding.vectors @ embedding.types.T).round(_DIRECTION_DECIMALS)
    direction = np.unique(products, axis=0, return_inverse=True)[1].ravel()
    num_direction_degree_pairs = len(np.unique(direction * (degrees.max() + 1) + degrees))
    return bool(num_direction_degree_pairs > direction.max() + 1)


def _is_closed(skeleton: Skeleton, embedding: Embedding, is_merged: Mask) -> bool:
    """Whether each vertex has edges all around it. A smooth boundary takes some away, and noiseless qubits do not."""
    edges, sides = np.nonzero(skeleton.ends >= 0)
    sums = np.zeros((skeleton.num_vertices, embedding.dimension))
    np.add.at(sums, skeleton.ends[edges, sides], embedding.vectors[edges] * (1 - 2 * sides)[:, None])
    is_balanced = bool(np.abs(sums[~is_merged]).max(initial=0) < _MAX_IMBALANCE)
    # Where the cells fill space, one that is missing leaves a real hole.
    return is_balanced and skeleton.k < embedding.dimension

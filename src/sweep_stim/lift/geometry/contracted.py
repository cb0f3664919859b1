"""Lays out a lattice whose dead checks have been contracted.

The faces at a contracted edge have lost a side, so they are no longer parallelograms or triangles. Each remaining edge
is therefore given the vector that it had in the lattice before the contraction.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sweep_stim._base.arrays import Floats, Mask
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.complex.dead_checks import in_whole_faces, original_vertices
from sweep_stim.lift.complex.skeleton import Opposites, Skeleton, with_ends
from sweep_stim.lift.geometry.embedding import Embedding, embed
from sweep_stim.lift.repairs import Repair, record


def embed_contracted(skeleton: Skeleton, is_merged: Mask, coordinates: Floats) -> Embedding:
    """Like `embed`, for a complex in which `is_merged` marks the vertices that dead checks have merged."""
    if not is_merged.any():
        return embed(skeleton, coordinates)
    record(Repair.DEAD_CHECKS)
    if skeleton.edges_of_face.sizes.max() == 3:
        return _embed_triangles(skeleton, is_merged, coordinates)
    return _embed_quadrilaterals(skeleton, is_merged, coordinates)


def _embed_quadrilaterals(skeleton: Skeleton, is_merged: Mask, coordinates: Floats) -> Embedding:
    """Leaves the merged vertices out, since parallelograms can be laid out around a hole.

    The whole faces at those vertices still tell which edges are parallel.
    """
    faces, walks = skeleton.edges_of_face, skeleton.walks
    punctured, signs = with_ends(faces, np.where(np.append(is_merged, True)[skeleton.ends], -1, skeleton.ends))
    whole, left_over = walks.opposites(in_whole_faces(skeleton)), punctured.walks.opposites()
    agree = whole.agree == (signs[whole.left] == signs[whole.right])
    both = Opposites(
        np.r_[left_over.left, whole.left], np.r_[left_over.right, whole.right], np.r_[left_over.agree, agree]
    )
    embedding = embed(punctured, coordinates, both)
    return replace(embedding, vectors=embedding.vectors * signs[:, None])


def _embed_triangles(skeleton: Skeleton, is_merged: Mask, coordinates: Floats) -> Embedding:
    """Puts the dead edges back if each short face shows one. Otherwise the layout bends around them."""
    restored = _with_dead_edges(skeleton, is_merged) or skeleton
    unknown = np.full((len(restored.ends) - len(coordinates), coordinates.shape[1]), np.nan)
    embedding = embed(restored, np.vstack([coordinates, unknown]))
    return replace(embedding, vectors=embedding.vectors[: len(coordinates)])


def _with_dead_edges(skeleton: Skeleton, is_merged: Mask) -> Skeleton | None:
    """Splits each merged vertex into the original ones, and closes the triangles between those with new edges.

    The new edges come last. Returns None unless each triangle that lost an edge has exactly one gap to close.
    """
    walks, ends = skeleton.walks, skeleton.ends.ravel()
    split = np.where(np.append(is_merged, False)[ends], skeleton.num_vertices + original_vertices(skeleton), ends)
    walk, arrives, leaves = walks.corners()
    is_gap = split[arrives] != split[leaves]
    num_gaps = np.bincount(walk[is_gap], minlength=len(walks.closed))
    if (num_gaps[walks.closed & (walks.edges.sizes == 2)] != 1).any():
        return None
    is_closable = is_gap & (num_gaps[walk] == 1)
    gaps = np.sort(np.column_stack([split[arrives], split[leaves]])[is_closable], axis=1)
    dead, edge = np.unique(gaps, axis=0, return_inverse=True)
    closed = walks.edges.take(walk[is_closable]).hstack(Ragged.from_table(edge.reshape(-1, 1)), len(skeleton.ends))
    faces = Ragged.stack([walks.edges.take(num_gaps == 0), closed])
    return with_ends(faces, np.vstack([split.reshape(-1, 2), dead]))[0]

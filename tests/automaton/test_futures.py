from dataclasses import replace

import numpy as np
import pytest
from helpers import circuit, model

from sweep_stim import Refusal
from sweep_stim.automaton.directions import sweep_directions
from sweep_stim.automaton.futures import diameter, orient
from sweep_stim.lift import lift

(CUBIC,) = lift(model(circuit("cubic", 4, 1))).loop_sectors
(DIAGONAL,) = sweep_directions(CUBIC, None)


def reversing(edges):
    vectors = CUBIC.embedding.vectors.copy()
    vectors[edges] *= -1
    return replace(CUBIC, embedding=replace(CUBIC.embedding, vectors=vectors))


def test_each_cubic_vertex_starts_three_edges_and_the_three_faces_between_them():
    futures = orient(CUBIC, DIAGONAL)
    assert {*futures.checks.sizes, *futures.cells.sizes, *futures.other_checks.sizes} == {3}
    for checks, cells in zip(futures.checks.lists(), futures.cells.lists(), strict=True):
        assert all(len(set(checks) & set(CUBIC.skeleton.levels[0].row(cell))) == 2 for cell in cells)
    assert (futures.span, len(futures.undefined_vertices), diameter(CUBIC)) == (1, 0, 6)
    assert (np.diff(futures.heights[CUBIC.skeleton.ends]) % 2 == 1).all()


def test_a_few_cells_with_no_single_lowest_vertex_are_left_out_and_counted():
    face = CUBIC.skeleton.levels[0].row(0)
    along_one_axis = face[np.abs(CUBIC.embedding.vectors[face] @ CUBIC.embedding.vectors[face[0]]) > 1]
    bottom = orient(CUBIC, DIAGONAL).cells.owners[orient(CUBIC, DIAGONAL).cells.items == 0]
    at_bottom = (CUBIC.skeleton.ends[face] == bottom).any(axis=1)
    # Reversing one edge at the bottom and the next one round makes the face a cycle.
    cycle = face[np.isin(face, along_one_axis) == at_bottom]
    futures = orient(reversing(cycle), DIAGONAL)
    assert 0 not in futures.cells.items
    assert set(CUBIC.skeleton.ends[face].ravel()) <= set(futures.undefined_vertices)


def test_many_are_refused():
    with pytest.raises(Refusal, match="no single lowest vertex"):
        orient(reversing(np.random.default_rng(0).random(192) < 0.5), DIAGONAL)

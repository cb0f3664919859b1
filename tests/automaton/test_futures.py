from dataclasses import replace

import numpy as np
import pytest
from helpers import circuit, model

from sweep_stim import Refusal
from sweep_stim.automaton.directions import diameter, orient, sweep_directions
from sweep_stim.lift import lift


@pytest.fixture(scope="module")
def cubic():
    (sector,) = lift(model(circuit("cubic", 4, 1))).loop_sectors
    return sector


def along_the_diagonal(sector, reversing=()):
    (diagonal,) = sweep_directions(sector, None)
    vectors = sector.embedding.vectors.copy()
    vectors[list(reversing)] *= -1
    return orient(replace(sector, embedding=replace(sector.embedding, vectors=vectors)), diagonal)


def test_each_cubic_vertex_starts_three_edges_and_the_three_faces_between_them(cubic):
    futures = along_the_diagonal(cubic)
    assert {*futures.checks.sizes, *futures.cells.sizes, *futures.other_checks.sizes} == {3}
    for checks, cells in zip(futures.checks.lists(), futures.cells.lists(), strict=True):
        assert all(len(set(checks) & set(cubic.skeleton.levels[0].row(cell))) == 2 for cell in cells)
    assert (futures.span, len(futures.undefined_vertices), diameter(cubic)) == (1, 0, 6)
    assert (np.diff(futures.heights[cubic.skeleton.ends]) % 2 == 1).all()


def test_a_few_cells_with_no_single_lowest_vertex_are_left_out_and_counted(cubic):
    face = cubic.skeleton.levels[0].row(0)
    along_one_axis = face[np.abs(cubic.embedding.vectors[face] @ cubic.embedding.vectors[face[0]]) > 1]
    cells = along_the_diagonal(cubic).cells
    at_bottom = (cubic.skeleton.ends[face] == cells.row_indices[cells.items == 0]).any(axis=1)
    # Reversing one edge at the bottom and the next one round makes the face a cycle.
    futures = along_the_diagonal(cubic, reversing=face[np.isin(face, along_one_axis) == at_bottom])
    assert 0 not in futures.cells.items
    assert set(cubic.skeleton.ends[face].ravel()) <= set(futures.undefined_vertices)


def test_many_are_refused(cubic):
    with pytest.raises(Refusal, match="no single lowest vertex"):
        along_the_diagonal(cubic, reversing=np.flatnonzero(np.random.default_rng(0).random(192) < 0.5))

import numpy as np
import pytest
from small_models import CUBIC, without

from sweep_stim._base.ragged import Ragged
from sweep_stim.lattices import lattice
from sweep_stim.lift.complex.defects import find_bridges
from sweep_stim.lift.complex.descent import find_skeleton
from sweep_stim.lift.complex.skeleton import make_skeleton
from sweep_stim.lift.memory import toric_lattice


def test_vertices_are_found_from_faces():
    stars = find_skeleton(CUBIC.facets[2], 192).levels[1].transposed(64)
    assert sorted(stars.lists()) == sorted(CUBIC.facets[1].transposed(64).lists())


@pytest.mark.parametrize(("family", "size", "kinds"), [("cubic", 3, 3), ("bcc", 3, 7), ("rhombic", 4, 4)])
def test_dead_checks_at_one_vertex_are_contracted_and_leave_the_layout_regular(family, size, kinds):
    cells = lattice(family, size)
    dead = cells.facets[1].transposed(cells.num_cells(0)).row(0)[[0, -1]]
    found = toric_lattice(without(cells.facets[2], dead), np.zeros((cells.num_cells(1) - 2, 0)))
    assert (found.num_vertices, found.num_merged_vertices) == (cells.num_cells(0) - 2, 1)
    assert (len(found.embedding.types), found.has_boundaries, found.has_defects) == (kinds, False, True)


def test_bridges_are_the_chains_of_a_thin_region():
    wall = make_skeleton([Ragged.from_lists([(0, 1), (1, 2), (2, 3)]), Ragged.from_lists([()] * 4)])
    assert find_bridges(wall).lists() == [[0, 1], [1, 2], [0, 1, 2]]

import pickle

import numpy as np
import pytest

from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.matching.cuts import Cut, best_sums, cuts_along, gauged
from sweep_stim.matching.graph import Edge, MatchingGraph, Subproblem, as_edges
from sweep_stim.matching.planes import plane_normals


def errors(*rows):
    detectors, observables, probabilities = zip(*rows, strict=True)
    return Errors(Ragged.from_lists(detectors), Ragged.from_lists(observables), np.array(probabilities))


def test_cubes_have_three_families_of_planes_and_bcc_has_six():
    assert sorted(np.abs(plane_normals(np.eye(3))).round().tolist()) == [[0, 0, 1], [0, 1, 0], [1, 0, 0]]
    bcc = np.vstack([2 * np.eye(3), np.ones(3), 1 - 2 * np.eye(3)])
    assert [sorted(np.abs(normal).round(6)) for normal in plane_normals(bcc)] == [[0, 0.5, 0.5]] * 6


def test_an_observable_moves_along_a_ring_of_faces_to_the_cut():
    """Face i lies between checks i and i + 1, each of which crosses the ring from boundary to boundary."""
    faces, masks = Ragged.from_lists([[0, 1], [1, 2], [2, 3], [3, 4], [0, 4]]), np.array([0, 0, 1, 0, 0])
    (cut,) = cuts_along([np.array([0])], faces, masks, np.full((5, 2), -1), np.zeros(5, bool))
    assert cut.carries(1)
    assert gauged(masks, faces, cut.gauge).tolist() == [0, 0, 0, 0, 1]


def test_the_sums_that_most_cuts_carry_come_first():
    only_the_sum, only_the_first = Cut(None, None, (0b11,)), Cut(None, None, (0b10,))
    assert best_sums([only_the_first, only_the_sum, only_the_sum], 2).basis == [0b11, 0b01]
    with pytest.raises(ValueError, match="every observable"):
        best_sums([only_the_sum], 2)


def test_a_heavy_error_splits_into_known_edges_or_brings_its_own():
    edges = as_edges(errors(([0, 2], [0], 0.1), ([1, 3], [], 0.1), ([0, 1, 2, 3], [0], 0.01), ([0, 1, 2, 3], [], 0.01)))
    assert set(edges[2]) == {Edge((0, 2), frozenset({0})), Edge((1, 3), frozenset())}
    assert [edge.ends for edge in edges[3]] == [(0, 1), (2, 3)]


def test_pieces_that_share_an_error_are_correlated():
    left = Subproblem(np.array([0, 1]), errors(([0], [0], 0.1), ([0, 1], [], 0.2)), np.array([4, 2]), 1)
    right = Subproblem(np.array([1]), errors(([0], [0], 0.2)), np.array([0]), 1)
    graph = pickle.loads(pickle.dumps(MatchingGraph.joining([left, right], correlated=True)))
    assert graph.text.splitlines()[:2] == ["error(0.1) D0 L0", "error(0.2) D0 D1 ^ D2 L1"]
    assert graph.decode(np.array([[0, 0, 0, 0, 1], [1, 0, 1, 0, 1]], np.uint8))[0].tolist() == [[1, 0], [0, 1]]

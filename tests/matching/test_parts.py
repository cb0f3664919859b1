import itertools
import pickle

import numpy as np
import pymatching
import pytest
import stim
from helpers import decoder

from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.matching.cuts import Cut, best_sums, cuts_along, gauged, plane_normals
from sweep_stim.matching.graph import Edge, MatchingGraph, Subproblem, as_edges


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


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("ends", [[0], [0, 1]])
def test_the_likeliest_of_parallel_edges_wins_in_any_order(ends, correlated):
    """Observable 1 is the likeliest only when its two errors are added up."""
    for rows in itertools.permutations([(ends, [], 0.001), (ends, [0], 0.1), (ends, [1], 0.07), (ends, [1], 0.07)]):
        problem = Subproblem(np.arange(4), errors(*rows), np.array(ends), 2)
        votes, impossible = MatchingGraph.joining([problem], correlated=correlated).decode(np.ones((1, 2), np.uint8))
        assert votes.tolist() == [[0, 1]] and not impossible.any()


def test_only_a_shot_with_no_matching_is_taken_for_impossible():
    graph = MatchingGraph("error(0.1) D0 D1 L0", np.arange(2), 1, correlated=True)
    votes, impossible = graph.decode(np.array([[1, 1], [1, 0], [0, 0]], np.uint8))
    assert (votes.tolist(), impossible.tolist()) == ([[1], [0], [0]], [False, True, False])
    with pytest.raises(ValueError, match="columns"):
        graph.decode_nodes(np.zeros((1, 5), np.uint8))
    with pytest.raises(ValueError, match="weight"):
        MatchingGraph("error(1e-320) D0 D1 L0", np.arange(2), 1, correlated=False).decode(np.ones((1, 2), np.uint8))


@pytest.mark.parametrize("qubit", [14, 23, 25, 29])
def test_edges_that_round_past_one_half_are_matched(qubit):
    """One qubit of a surface code is nearly erased at each of its gates, which the code can correct."""
    usual = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=5, rounds=5, after_clifford_depolarization=0.001
    )
    noisy = stim.Circuit()
    for instruction in usual.flattened():
        noisy.append(instruction)
        for pair in instruction.target_groups() if instruction.name == "CX" else []:
            if qubit in [target.value for target in pair]:
                noisy.append("DEPOLARIZE2", pair, 0.937499)
    dem = noisy.detector_error_model(decompose_errors=True)
    events, flips = noisy.compile_detector_sampler(seed=1).sample(400, separate_observables=True)
    plain = (pymatching.Matching(dem).decode_batch(events) != flips).sum()
    votes, impossible = MatchingGraph(str(dem), np.arange(dem.num_detectors), 1, correlated=True).decode(events)
    predictions, converged = decoder(noisy, "tiered-sweep").decode_batch(events, return_converged=True)
    assert converged.all() and not impossible.any()
    assert max((votes != flips).sum(), (predictions != flips).sum()) <= plain + 3 * np.sqrt(plain + 1) < flips.sum()

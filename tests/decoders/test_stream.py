"""A stream's provisional predictions, and what it does with mistaken calls."""

import functools
import pickle
import re

import numpy as np
import pymatching
import pytest
import stim
from helpers import build_model, circuit, decoder, disguised, mechanisms, model, sample, single_faults
from hypothesis import given, settings
from hypothesis import strategies as st

from sweep_stim.matching.graph import MatchingGraph

POINTS = slice(3, None)  # On the cubic lattice with both bases, the observables that depend on point-like syndromes.
EVERYTHING = {"return_correction": True, "return_converged": True}


def both_bases(rounds, p, noise="depolarizing", lattice="cubic", size=3, **more):
    return circuit(lattice, size, rounds, p, noise=noise, basis="both", **more)


@functools.cache
def long_memory(name):
    memory = both_bases(18, 0.02)
    return decoder(memory, name), sample(memory, 530)[0]


@pytest.mark.parametrize("name", ["majority-sweep", "local-belief-sweep"])
@settings(max_examples=10)
@given(cuts=st.lists(st.floats(0, 1), max_size=6), shots=st.sampled_from([0, 1, 9, 530]))
def test_neither_the_pieces_nor_mistaken_calls_change_any_result(name, cuts, shots):
    compiled, events = long_memory(name)
    events, total = events[:shots], compiled.num_detectors
    stream, fed = compiled.stream(shots, with_correction=True), 0
    for stop in [*sorted(int(cut * total) for cut in cuts), total]:
        with pytest.raises(ValueError, match=f"Only {total - fed} of the model's {total} detectors remain"):
            stream.feed(np.ones((shots, total - fed + 1), bool))
        with pytest.raises(ValueError, match=f"This stream has {shots} shots"):
            stream.feed(np.ones((shots + 1, 1), bool))
        if fed < total:
            with pytest.raises(ValueError, match=f"Only {fed} of {total} detectors have been fed"):
                stream.finish()
        stream.feed(events[:, fed:stop])
        fed, at_once = stop, compiled.stream(shots)
        at_once.feed(events[:, :stop])
        assert np.array_equal(stream.predictions(), at_once.predictions())
    expected = compiled.decode_batch(events, **EVERYTHING)
    for _ in range(2):
        np.testing.assert_equal(stream.finish(**EVERYTHING), expected)
        with pytest.raises(ValueError, match="has finished"):
            stream.feed(np.zeros((shots, 1), bool))
    assert np.array_equal(stream.predictions(), expected[0])


@pytest.mark.filterwarnings("ignore:.*rounds are decoded apart")
@pytest.mark.parametrize(
    "memory",
    [
        both_bases(22, 0.001, size=4),
        both_bases(22, 0.001, q=0),
        both_bases(14, 0.001, "circuit", "open-cubic", 4),
    ],
    ids=["torus", "perfect measurements", "boundaries and circuit noise"],
)
def test_a_single_fault_stays_corrected_as_the_window_moves_over_it(memory):
    events, flips = (each[::5] for each in single_faults(memory))
    points = slice(memory.num_observables // 2, None)
    last_event = events.shape[1] - events[:, ::-1].argmax(axis=1)
    stream, ends = decoder(memory).stream(len(events)), [0, 0, 0]
    while stream.next_round:
        ends.append(stream.next_round.stop)
        stream.feed(events[:, stream.next_round])
        is_past = last_event <= ends[-4]
        assert np.array_equal(stream.predictions()[is_past, points], flips[is_past, points])
    assert flips[is_past, points].any()


def test_windows_match_as_well_as_pymatching_on_all_the_rounds_so_far():
    dem = model(both_bases(24, 0.015, size=5))
    is_point = np.arange(dem.num_detectors) % 500 >= 375
    stop, events = 22 * 500, sample(dem, 400)[0]
    parts = [
        (p, [d for d in detectors if is_point[d] and d < stop], [k - 3 for k in flips if k >= 3])
        for p, detectors, flips in mechanisms(dem)
    ]
    whole = pymatching.Matching(build_model(part for part in parts if part[1]))
    expected = whole.decode_batch((events & is_point)[:, :stop])
    stream = decoder(dem).stream(len(events))
    stream.feed(events[:, :stop])
    assert expected.any(axis=1).mean() > 0.5
    assert (stream.predictions()[:, POINTS] != expected).any(axis=1).mean() < 0.03  # Ties may go either way.


def test_late_rounds_build_no_graph_and_match_no_more_detectors(monkeypatch):
    memory = both_bases(60, 0.01)
    stream, events = decoder(memory).stream(2), sample(memory, 2)[0]
    graphs, decode = [], MatchingGraph.decode
    monkeypatch.setattr(MatchingGraph, "decode", lambda graph, shots: graphs.append(graph) or decode(graph, shots))
    each_round = []
    for _ in range(55):
        stream.feed(events[:, stream.next_round])
        stream.predictions()
        each_round.append(graphs.copy())
        graphs.clear()
    assert max(map(len, each_round)) == 2
    assert {graph for used in each_round[25:] for graph in used} <= {
        graph for used in each_round[:25] for graph in used
    }
    assert max(len(graph.detectors) for used in each_round for graph in used) == 12 * 27
    copy = pickle.loads(pickle.dumps(stream))
    assert np.array_equal(copy.predictions(), stream.predictions())


def test_errors_that_nearly_always_happen_are_predicted_as_they_arrive():
    text = re.sub(r"DEPOLARIZE1\(0.01\)(.*)", r"X_ERROR(0.01)\1\nZ_ERROR(0.01)\1", str(both_bases(19, 0.01)))
    errors = mechanisms(model(stim.Circuit(text)))
    certain = [each for each in errors if each[1][0] % 108 >= 81 and each[2]][::7]
    stream = decoder(build_model([(0.999, *each[1:]) if each in certain else each for each in errors])).stream(1)
    events, flips = (np.zeros((1, size), np.uint8) for size in (19 * 108, 6))
    for start in range(0, 19 * 108, 108):
        for _, detectors, observables in certain:
            if start <= detectors[0] < start + 108:
                events[0, detectors] ^= 1
                flips[0, observables] ^= 1
        stream.feed(events[:, start : start + 108])
        assert np.array_equal(stream.predictions(), flips)
    assert len(certain) > 19


def test_detectors_in_any_order_give_predictions_throughout():
    dem = disguised(both_bases(16, 0.002), shuffle=True)
    compiled, events = decoder(dem), sample(dem, 20)[0]
    stream = compiled.stream(20)
    for part in np.array_split(events, 7, axis=1):
        stream.feed(part)
        assert stream.predictions().shape == (20, 6)
    assert np.array_equal(stream.finish(), compiled.decode_batch(events))

import numpy as np
import pytest
from helpers import circuit, decoder, disguised, sample, single_faults

from sweep_stim.automaton.automaton import SmallRun
from sweep_stim.decoders.engines import rounds
from sweep_stim.decoders.engines.rounds import RoundCursor, may_be_read
from sweep_stim.lift.timeline import Segment, Timeline

EVERYTHING = {"return_correction": True, "return_converged": True}


@pytest.fixture
def small_runs(monkeypatch):
    """Sends even a tiny model's shots one by one, and lists the runs that finish in that way."""
    monkeypatch.setattr(rounds, "MIN_DETECTORS_SINGLY", 0)
    finished, finish = [], SmallRun.finish
    monkeypatch.setattr(SmallRun, "finish", lambda run: finished.append(run) or finish(run))
    return finished


@pytest.mark.parametrize(
    ("name", "options", "memory"),
    [
        ("greedy-sweep", {"t_max": 3}, circuit("cubic", 4, 12, 0.02)),
        ("greedy-sweep", {"tie_break": "scattered", "sweeps_per_round": 2}, circuit("rhombic", 4, 4, 0.04)),
        ("greedy-sweep", {}, circuit("bcc", 4, 2, 0.06, code="colour")),
        ("sweep", {"update_order": "sublattices"}, circuit("hypercubic", 3, 3, 0.02)),
        ("majority-sweep", {}, circuit("open-cubic", 4, 5, 0.06)),
        ("majority-sweep", {}, circuit("cubic", 3, 3, 0.005, noise="circuit", basis="both")),
        ("sweep", {}, disguised(circuit("cubic", 4, 6, 0.02), shuffle=True)),
    ],
    ids=range(7),
)
def test_a_few_shots_decode_bit_for_bit_as_they_do_in_a_block(name, options, memory, small_runs):
    compiled, events = decoder(memory, name, **options), sample(memory, 200)[0]
    expected = compiled.decode_batch(events, **EVERYTHING)
    assert not small_runs and expected[1].any()
    for start in range(0, 60, 3):
        one, pair = compiled.decode(events[start], **EVERYTHING), slice(start + 1, start + 3)
        assert all(np.array_equal(a, b[start]) for a, b in zip(one, expected, strict=True))
        found = compiled.decode_batch(events[pair], **EVERYTHING)
        assert all(np.array_equal(a, b[pair]) for a, b in zip(found, expected, strict=True))
    assert len(small_runs) >= 40

    small_runs.clear()
    few, many = (compiled.stream(shots, with_correction=True) for shots in (3, 200))
    for start in range(0, events.shape[1], 101):
        few.feed(events[:3, start : start + 101])
        many.feed(events[:, start : start + 101])
        assert np.array_equal(few.correction(), many.correction()[:3])
    assert all(np.array_equal(a, b[:3]) for a, b in zip(few.finish(**EVERYTHING), expected, strict=True))
    assert small_runs


def test_belief_propagation_is_not_skipped_for_one_shot(small_runs):
    memory = circuit("cubic", 3, 2, 0.05)
    decoder(memory, "belief-sweep").decode(sample(memory, 1)[0][0])
    assert not small_runs


def looped_timeline():
    """Two checks. Round 0 reads D0 and D1; a loop reads D2 and D3, D6 and D7, and so on; and then D22 and D23."""
    segments = [Segment(0, 1, 1, 0, 0), Segment(1, 1, 5, 0, 4), Segment(2, 1, 1, 16, 0)]
    return Timeline(np.array([[0, 1], [3, 2], [6, 7]]), segments)


@pytest.mark.parametrize("page", [2, 1024])
def test_a_cursor_passes_each_round_when_its_last_detector_arrives(page, monkeypatch):
    monkeypatch.setattr(rounds, "_PAGE_ROUNDS", page)
    walker = RoundCursor(looped_timeline())

    def advance(arrived):
        runs = walker.advance(arrived)
        return [each for first, *run in runs for each in zip(range(first, 9), *run, strict=False)]

    assert (advance(1), walker.first_needed, walker.end_of_next) == ([], 0, 2)
    assert (advance(7), walker.first_needed, walker.end_of_next) == ([(0, 0, 0), (1, 1, 0)], 6, 8)
    assert advance(24) == [(2, 1, 4), (3, 1, 8), (4, 1, 12), (5, 1, 16), (6, 2, 16)] and not walker.remaining


def test_a_detector_is_dropped_only_if_no_iteration_reads_it():
    timelines = [looped_timeline()]
    once = np.flatnonzero(may_be_read(timelines, np.arange(24), 0, 0))
    assert once.tolist() == [0, 1, 2, 3, 6, 7, 10, 11, 14, 15, 18, 19, 22, 23]
    assert may_be_read(timelines, np.arange(2, 6), 4, 12).tolist() == [True, True, False, False]
    assert may_be_read(timelines, np.arange(4, 6), 2, 2).all()  # D6 and D7 are read.


@pytest.mark.parametrize("noise", ["depolarizing", "circuit"])
@pytest.mark.parametrize("family", ["cubic", "open-cubic"])
def test_a_stream_predicts_the_point_sectors_observables_before_it_finishes(family, noise):
    memory = circuit(family, 4, 5, 0.001, noise=noise, basis="both")
    events, flips = single_faults(memory)
    points = slice(memory.num_observables // 2, None)
    rounds_of = np.array([place[-1] for place in memory.get_detector_coordinates().values()])
    is_early = ~events[:, rounds_of > 1].any(axis=1)
    assert flips[is_early, points].any()

    stream = decoder(memory).stream(len(events))
    assert not stream.predictions().any()
    stream.feed(events[:, :7])
    assert stream.predictions().shape == flips.shape
    stop = np.argmax(rounds_of > 3)
    stream.feed(events[:, 7:stop])
    assert np.array_equal(stream.predictions()[is_early, points], flips[is_early, points])
    stream.feed(events[:, stop:])
    before = stream.predictions()
    assert np.array_equal(before[:, points], stream.finish()[:, points])
    assert np.array_equal(stream.predictions(), decoder(memory).decode_batch(events))

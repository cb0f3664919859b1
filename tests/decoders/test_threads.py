"""Threads change no result: neither those that share a decoder, nor those that `num_threads` starts."""

import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
from helpers import MATCHERS, circuit, decoder, mechanisms, model, sample

import sweep_stim
from sweep_stim.circuits import toric_code
from sweep_stim.decoders.table import NAMES, WITH_CONFIDENCE
from sweep_stim.lattices import lattice

BOTH_BASES = circuit("cubic", 3, 3, 0.03, noise="depolarizing", basis="both")


@pytest.fixture(autouse=True)
def frequent_switches():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def everything(name):
    asked = {"return_converged": True, "return_correction": name not in MATCHERS}
    return asked | dict.fromkeys(["return_tiers", "return_confidence", "return_weights"], name in WITH_CONFIDENCE)


def all_at_once(function, parts):
    """Calls the function on each part, in threads that start together, and joins the results."""
    start = threading.Barrier(len(parts))

    def call(part):
        start.wait()
        return function(part)

    with ThreadPoolExecutor(len(parts)) as pool:
        return [np.concatenate(each) for each in zip(*pool.map(call, parts), strict=True)]


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert a.dtype == b.dtype and np.array_equal(a, b)


@pytest.mark.parametrize("name", NAMES)
def test_a_models_decoder_gives_its_serial_answers_from_the_first_call(name):
    events, asked = sample(BOTH_BASES, 300)[0], everything(name)
    serial = decoder(BOTH_BASES, name)
    fresh = pickle.loads(pickle.dumps(serial))
    expected = serial.decode_batch(events, **asked)
    parts = np.split(events, [1, 3, 100, 200])
    assert_same(all_at_once(lambda part: fresh.decode_batch(part, **asked), parts), expected)
    for num_threads in (2, np.int64(7)):
        assert_same(fresh.decode_batch(events, num_threads=num_threads, **asked), expected)
    assert_same(pickle.loads(pickle.dumps(fresh)).decode_batch(events, **asked), expected)


@pytest.mark.parametrize("with_rates", [False, True])
@pytest.mark.parametrize("lattice", ["cubic", "hadamard-4d"])
def test_threads_may_be_the_first_to_need_any_table_of_tiered_sweep(lattice, with_rates):
    """It builds those of its last rungs, of its corrections and of per-shot rates when a shot first asks."""
    size, p = (4, 0.015) if lattice == "cubic" else (None, 0.03)
    memory, asked = circuit(lattice, size, 9, p, noise="depolarizing", basis="both"), everything("tiered-sweep")
    if with_rates:
        asked["error_rates"] = [p for p, _, _ in mechanisms(model(memory))]
    serial, fresh = (decoder(memory, "tiered-sweep", window=4, full_correction=True) for _ in range(2))
    events = sample(memory, 32)[0]
    found = all_at_once(lambda part: fresh.decode_batch(part, **asked), np.split(events, 4))
    assert_same(found, serial.decode_batch(events, **asked))


def test_lone_shots_and_streams_share_a_decoder():
    memory = circuit("cubic", 6, 7, 0.02)  # Large enough for shots to be taken one by one.
    events = sample(memory, 4)[0]
    expected = decoder(memory).decode_batch(np.tile(events, (100, 1)), return_correction=True)
    shared = decoder(memory)

    def streamed(shot):
        stream = shared.stream(1, with_correction=True)
        while stream.next_round:
            stream.feed(shot[:, stream.next_round])
        return stream.finish(return_correction=True)

    for function in (streamed, lambda shot: shared.decode_batch(shot, return_correction=True)):
        assert_same(all_at_once(function, np.split(events, 4)), [each[:4] for each in expected])


@pytest.mark.parametrize("name", ["majority-sweep", "belief-sweep", "tiered-sweep"])
def test_a_check_matrixs_decoder_gives_its_serial_answers_from_the_first_call(name):
    code, random = toric_code(lattice("cubic", 3)), np.random.default_rng(1)
    checks = scipy.linalg.block_diag(*(code.checks[pauli].supports.matrix(81).toarray() for pauli in "XZ"))
    logicals = scipy.linalg.block_diag(*(code.logicals[pauli].matrix(81).toarray() for pauli in "XZ"))
    rates = random.uniform(0, 0.08, (200, 162))
    syndromes = (random.random(rates.shape) < rates) @ checks.T % 2
    serial, fresh = (sweep_stim.from_check_matrix(checks, name, logicals=logicals) for _ in range(2))

    def decode(compiled, shots, **more):
        own_rates = {} if name == "majority-sweep" else {"error_rates": rates[shots]}
        asked = {"return_converged": True, "return_confidence": name == "tiered-sweep", **more}
        return [
            *compiled.decode_batch(syndromes[shots], **asked),
            *compiled.decode_batch(syndromes[shots], **asked, **own_rates),
            compiled.predict_batch(syndromes[shots], **more),
        ]

    everyone = np.arange(200)
    expected = decode(serial, everyone)
    assert_same(all_at_once(lambda shots: decode(fresh, shots), np.split(everyone, [1, 70])), expected)
    assert_same(decode(pickle.loads(pickle.dumps(fresh)), everyone, num_threads=3), expected)


@pytest.mark.parametrize("shots", [0, 1, 65, 1024, 5000])
def test_packed_batches_of_any_size(shots):
    memory = circuit("cubic", 3, 2, 0.05)
    compiled, events = decoder(memory), memory.compile_detector_sampler(seed=1).sample(shots, bit_packed=True)
    asked = {"bit_packed_shots": True, "bit_packed_predictions": True, "return_correction": True}
    assert_same(compiled.decode_batch(events, num_threads=2, **asked), compiled.decode_batch(events, **asked))


@pytest.mark.parametrize("bad", [0, -1, 1.5, "2", None, True])
def test_a_bad_number_of_threads_is_refused(bad):
    with pytest.raises(ValueError, match="num_threads must be a whole number"):
        decoder(circuit("cubic", 3, 1)).decode_batch(np.zeros((0, 81)), num_threads=bad)
    with pytest.raises(ValueError, match="num_threads must be a whole number"):
        sweep_stim.from_check_matrix(np.eye(2)).decode_batch(np.eye(2), num_threads=bad)


def test_a_threads_error_reaches_the_caller():
    events = np.zeros((200, 81), int)
    events[150, 3] = 2
    with pytest.raises(ValueError, match="must be 0 or 1"):
        decoder(circuit("cubic", 3, 1)).decode_batch(events, num_threads=2)

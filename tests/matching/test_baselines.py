"""Matching is a fair baseline: it is no worse where the problem is only written differently."""

import numpy as np
import pytest
from helpers import MATCHERS, build_model, circuit, decoder, mechanisms, model, sample, stripped

LATTICES = [("cubic", 4), ("bcc", 3), ("rhombic", 4), ("open-cubic", 4)]


@pytest.mark.parametrize("name", MATCHERS)
@pytest.mark.parametrize(("lattice", "size"), LATTICES)
def test_an_error_that_nearly_always_happens_is_as_easy_as_one_that_seldom_does(name, lattice, size):
    rare = model(circuit(lattice, size, rounds=2, p=1 / 16, noise="depolarizing", basis="both"))
    errors = [(1 / 32, *effect) for _, *effect in mechanisms(rare)]
    events, _ = sample(rare, 100)
    fired, flipped = np.zeros(rare.num_detectors, bool), np.zeros(rare.num_observables, bool)
    common = list(errors)
    for i in range(0, len(errors), 3):
        _, detectors, observables = errors[i]
        common[i] = (31 / 32, detectors, observables)
        fired[detectors] ^= True
        flipped[observables] ^= True
    expected = decoder(build_model(errors), name).decode_batch(events) ^ flipped
    assert (decoder(build_model(common), name).decode_batch(events ^ fired) != expected).any(axis=1).mean() < 0.03


@pytest.mark.parametrize("name", MATCHERS)
def test_errors_that_always_happen(name):
    dem = model(circuit(size=3, rounds=2, noise="depolarizing", basis="both"))
    errors = [(1 if i % 5 else 0.002, *effect) for i, (_, *effect) in enumerate(mechanisms(dem))]
    events, flips = sample(build_model(errors), 50)
    assert flips.any()
    assert np.array_equal(decoder(build_model(errors), name).decode_batch(events), flips)


@pytest.mark.parametrize("name", MATCHERS)
@pytest.mark.parametrize("labels", [model, stripped])
@pytest.mark.parametrize(("lattice", "size"), LATTICES)
def test_perfectly_measured_rounds_are_as_easy_together_as_apart(name, labels, lattice, size):
    rounds, p = 6, 0.03 if lattice == "bcc" else 0.08
    whole = circuit(lattice, size, rounds, p, q=0)
    events, flips = sample(whole, 300)
    each = decoder(circuit(lattice, size, 1, p), name).decode_batch(events.reshape(300 * rounds, -1))
    apart = (each.reshape(300, rounds, -1).sum(axis=1) % 2 != flips).any(axis=1).sum()
    together = (decoder(labels(whole), name).decode_batch(events) != flips).any(axis=1).sum()
    assert together <= apart + 3 * np.sqrt(apart + 1)

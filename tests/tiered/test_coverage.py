import numpy as np
import pytest
from helpers import circuit, model

from sweep_stim.dem.model import read_model
from sweep_stim.lift import lift
from sweep_stim.tiered.model.components import find_components
from sweep_stim.tiered.model.metachecks import Checks
from sweep_stim.tiered.model.windows import WindowedModel


def plane_and_round(places):
    """Those of a face's error, from its detectors' coordinates. A measurement error has none."""
    (axis,) = np.flatnonzero(np.ptp(places[:, :3], axis=0) == 0) if len(places) == 4 else [None]
    return None if axis is None else (axis, int(places[0, axis]), int(places[0, 3]))


@pytest.mark.parametrize("size", [4, 5])
def test_it_flags_the_solutions_that_cover_half_of_a_plane_in_two_consecutive_rounds(size):
    dem, rng = model(circuit("cubic", size, 20)), np.random.default_rng(size)
    whole, lifted = read_model(dem, shorten=False), lift(dem, shorten=False)
    places = np.array(list(dem.get_detector_coordinates().values()))
    windows = WindowedModel(whole, find_components(whole, lifted), Checks(lifted.loop_sectors)).windows(8)
    assert len(windows) > 1
    for start, window in windows:
        variables = window.variables.checks.lists()
        solutions = rng.random((200, len(variables))) < rng.uniform(0.05, 0.2, (200, 1))
        counts = np.zeros((3, size, 20, 200), int)
        for variable, detectors in enumerate(variables):
            if where := plane_and_round(places[start + np.array(detectors)]):
                counts[where] += solutions[:, variable]
        expected = (2 * (counts[:, :, 1:] + counts[:, :, :-1]) >= size**2).any(axis=(0, 1, 2))
        padded = np.pad(solutions, [(0, 0), (0, -len(variables) % 64)])
        words, shots = np.packbits(padded, axis=1, bitorder="little").view(np.uint64), np.arange(1, 200, 2)
        assert 0 < expected[shots].sum() < len(shots)
        assert np.array_equal(window.coverage.covers_half(words, shots), expected[shots])

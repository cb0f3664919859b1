import numpy as np
import pytest
import stim

from sweep_stim.dem.model import read_model
from sweep_stim.dem.parse import parse


def read(text, shorten=False, **more):
    return read_model(stim.DetectorErrorModel(text), shorten=shorten, **more)


def test_tags_separators_and_exponents_are_scanned():
    program = parse(stim.DetectorErrorModel("error[a 7](1e-05) D3 ^ D12 L2\ndetector(-1.5, 2) D3"))
    assert program.targets.lists() == [[3, 12, ~2], [3]]
    assert program.arguments.items == pytest.approx([1e-5, -1.5, 2])


def test_errors_with_one_effect_merge_and_those_with_none_go():
    text = "error(0.1) D5 D9 L0\nerror(0.2) D9 D7 ^ D7 D5 L0\nerror(0) D1\nerror(0.3) D2 D2"
    model = read(text)
    assert model.detectors.tolist() == [5, 9]
    assert (model.errors.detectors.lists(), model.errors.observables.lists()) == ([[0, 1]], [[0]])
    assert model.errors.probabilities[0] == np.float32(0.26)
    assert read(text, exact=True).errors.probabilities[0] == pytest.approx(0.26, abs=1e-15)


def test_coordinates_are_shifted_and_may_be_missing():
    model = read("error(0.1) D0 D1\ndetector(1) D0\nshift_detectors(10, 20) 1\ndetector(1, 2) D0")
    assert np.array_equal(model.coordinates, [[1, np.nan], [11, 22]], equal_nan=True)


def test_a_shortened_loop_stands_for_every_detector():
    model = read("repeat 1000 {\nerror(0.1) D0 D1\nshift_detectors 1\n}", shorten=True)
    every = np.arange(len(model.detectors))
    assert len(every) < 10
    assert model.multiplicity(every).sum() == model.num_detectors == 1001
    assert model.real_detectors(every)[[0, -1]].tolist() == [0, 1000]

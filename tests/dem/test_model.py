import itertools
import math

import numpy as np
import pytest
import stim

from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.folded import FoldedModel
from sweep_stim.dem.model import Errors, chance_of_odd, phenomenological_model, read_model


def read(text, shorten=False, **more):
    return read_model(stim.DetectorErrorModel(text), shorten=shorten, **more)


def test_tags_separators_and_exponents_are_scanned():
    program = FoldedModel.of(
        stim.DetectorErrorModel("error[a 7](1e-05) D3 ^ D12 L2\ndetector(-1.5, 2) D3")
    ).instructions
    assert program.targets.lists() == [[3, 12, ~2], [3]]
    assert program.arguments.items.tolist() == [1e-5, -1.5, 2]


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


def test_every_digit_of_a_probability_is_read():
    written = (10 ** np.random.default_rng(1).uniform(-30, 0, 2000)).tolist()
    model = read("\n".join(f"error({p!r}) D{i}" for i, p in enumerate(written)), exact=True)
    assert model.errors.probabilities.tolist() == written


def test_the_chance_of_an_odd_number_is_the_sum_over_odd_sets():
    rates, kind = np.array([[0.1, 0.5, 0.3, 0.9, 0.2], [1e-20, 0, 2e-20, 4e-20, 0.2]]), np.array([0, 2, 0, 0, 2])
    for found, row in zip(chance_of_odd(kind, rates, 3), rates, strict=True):
        expected = np.zeros(3)
        for happens in itertools.product([0, 1], repeat=5):
            expected += math.prod(np.where(happens, row, 1 - row)) * (np.bincount(kind, happens) % 2)
        assert found == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("rounds", [1, 2, 30])
@pytest.mark.parametrize("shorten", [False, True])
def test_a_model_built_from_arrays_is_the_one_that_its_text_gives(rounds, shorten):
    errors = Errors(Ragged.from_lists([[0, 1], [1]]), Ragged.from_lists([[], [2]]), np.array([0.1, 0.2]))
    built = phenomenological_model(errors, np.array([0.3, 0]), np.array([[0.5], [7]]), rounds)
    one_round = "error(0.1) D0 D1\nerror(0.2) D1 L2\ndetector(0.5, 0) D0\ndetector(7, 0) D1\n"
    loop = f"repeat {rounds - 1} {{\n{one_round}error(0.3) D0 D2\nerror(0) D1 D3\nshift_detectors(0, 1) 2\n}}\n"
    expected = read(loop * (rounds > 1) + one_round, shorten)
    np.testing.assert_equal(vars(read_model(built, shorten=shorten)), vars(expected))

import re

import numpy as np
import pytest
import stim
from helpers import circuit, mechanisms
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sweep_stim.circuits.table import NOISE_MODELS
from sweep_stim.dem.mechanisms import Loop, read_mechanisms, restricted
from sweep_stim.kernel.sampling import ModelSampler, NoiseSource


def draw(dem, blocks, slab_detectors=64, parts=None, lag=0):
    """Packed shots for each detector and then each observable. The reader asks to see `lag` detectors again."""
    sampler = ModelSampler(parts or read_mechanisms(dem), dem.num_detectors, dem.num_observables, slab_detectors)
    source = NoiseSource(np.random.default_rng(1))
    out = np.full((blocks, dem.num_detectors + dem.num_observables, 64), 0xAA, np.uint8)
    for block in out:

        def read(rows, first, block=block):
            block[first : first + len(rows)] = rows
            return max(first, first + len(rows) - lag)

        block[dem.num_detectors :] = sampler.sample(source, read)
    return out.transpose(1, 0, 2).reshape(out.shape[1], blocks * 64)


def test_a_model_is_read_with_its_loops_and_every_digit():
    text = """
        error[a)(](0.1234567890123456) D0 L1
        shift_detectors 2
        repeat 5 {
            error(1e-12) D1 ^ D4
            shift_detectors 3
        }
        error(1) D0
    """
    before, loop, after = read_mechanisms(stim.DetectorErrorModel(text))
    assert (before.targets.lists(), before.probabilities.tolist()) == ([[0, ~1]], [0.1234567890123456])
    assert (loop.repeats, loop.stride) == (5, 3) and isinstance(loop, Loop)
    assert (loop.body[0].targets.lists(), loop.body[0].probabilities.tolist()) == ([[3, 6]], [1e-12])
    assert (after.targets.lists(), after.probabilities.tolist()) == ([[17]], [1.0])


def test_errors_that_differ_only_in_unread_detectors_are_merged():
    dem = stim.DetectorErrorModel("error(0.1) D0 D1\nerror(0.2) D0\nerror(0.3) D0 D1 L0")
    (errors,) = restricted(read_mechanisms(dem), lambda detectors, stride, span: detectors == 0)
    assert errors.targets.lists() == [[0], [0, ~0]]
    assert errors.probabilities == pytest.approx([0.1 * 0.8 + 0.9 * 0.2, 0.3])


TARGETS = st.lists(st.sampled_from([*(f"D{d}" for d in (0, 1, 2, 3, 5, 9, 30)), "L0", "L2"]), max_size=4)
LINES = st.one_of(
    st.builds(lambda p, targets: f"error({p}) {' '.join(targets)}", st.sampled_from([0, 1, 1, 1]), TARGETS),
    st.integers(0, 7).map("shift_detectors {}".format),
)
MODELS = st.recursive(
    st.lists(LINES, max_size=5).map("\n".join),
    lambda inner: st.builds("{}\nrepeat {} {{\n{}\n}}\n{}".format, inner, st.integers(1, 9), inner, inner),
    max_leaves=8,
)


@settings(max_examples=80)
@example("repeat 11 {\nerror(1) D0 D4 L0\nshift_detectors 3\n}", 2, 0)  # Unrolled by 4, with 3 left over.
@given(MODELS, st.sampled_from([1, 2, 5, 64]), st.sampled_from([0, 3]))
def test_certain_errors_land_on_their_detectors_through_any_loops(text, slab_detectors, lag):
    dem = stim.DetectorErrorModel(text)
    expected = np.zeros(dem.num_detectors + dem.num_observables, bool)
    for p, detectors, observables in mechanisms(dem):
        expected[detectors + [dem.num_detectors + k for k in observables]] ^= p == 1
    assert (draw(dem, 2, slab_detectors, lag=lag) == 255 * expected[:, None]).all()


def disagreement(memory, dem, blocks):
    """The largest difference from Stim's sampler of the circuit, in standard errors.

    It is taken over the rates of each detector and observable, their total, and pairs that one error flips.
    """
    ours, shots = draw(dem, blocks), 512 * blocks
    simulator = stim.FlipSimulator(batch_size=shots, seed=1)
    simulator.do(memory)
    theirs = np.vstack([simulator.get_detector_flips(bit_packed=True), simulator.get_observable_flips(bit_packed=True)])
    flat = dem.flattened()
    some = mechanisms(flat[:: 1 + len(flat) // 3000])
    flipped = [[*detectors, *(dem.num_detectors + k for k in flips)] for _, detectors, flips in some]
    pairs = np.unique([(rows[0], rows[-1]) for rows in flipped] + [(row, row) for row in range(len(ours))], axis=0)

    def counts(rows):
        words = rows.view(np.uint64)
        return np.bitwise_count(words[pairs[:, 0]] & words[pairs[:, 1]]).sum(axis=1, dtype=float)

    a, b = counts(ours), counts(theirs)
    each = np.abs(a - b) / np.sqrt((a + b) * (1 - (a + b) / (2 * shots)) + 1)
    # Detectors are correlated, so the total's error is taken from its spread over groups of shots.
    totals = np.bitwise_count(ours).sum(axis=0, dtype=float) - np.bitwise_count(theirs).sum(axis=0, dtype=float)
    return max(each.max(), abs(totals.mean()) / totals.std() * np.sqrt(len(totals)))


def with_loops(noise, p):
    memory = circuit("cubic", 3, 9, p / 4 if noise == "circuit" else p, noise=noise)
    dem = memory.detector_error_model()
    assert "repeat" in str(dem)
    return memory, dem


@pytest.mark.parametrize("p", [0.003, 0.04])
@pytest.mark.parametrize("noise", NOISE_MODELS)
def test_rates_of_detectors_pairs_and_observables_agree_with_stim(noise, p):
    assert disagreement(*with_loops(noise, p), blocks=120) < 5


@pytest.mark.parametrize(("noise", "p"), [("phase-flip", 0.003), ("phase-flip", 0.04), ("circuit", 0.003)])
def test_that_comparison_catches_a_bias_of_two_percent(noise, p):
    memory, dem = with_loops(noise, p)
    biased = re.sub(r"error\(([^)]*)\)", lambda match: f"error({1.02 * float(match[1])})", str(dem))
    assert disagreement(memory, stim.DetectorErrorModel(biased), blocks=120) > 5

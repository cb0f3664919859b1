"""Failure rates that are known exactly, for the tests and the benchmark of `estimate_failure_rate`."""

import functools
import itertools
import math
import operator

import numpy as np
import sinter
import stim
from scipy import stats

import sweep_stim

_BLOCK = 20  # Errors whose every combination is decoded at once.


def exact_rate(dem, name, fail_counts=False):
    """The sum over every set of the model's errors. The model must be flat, and have at most 63 detectors."""
    decoder, errors = sweep_stim.compile_decoder_for_dem(dem, name), [each for each in dem if each.type == "error"]

    def combinations(errors):
        events, flips, chances = np.zeros(1, "<u8"), np.zeros(1, np.uint8), np.ones(1)
        for error in errors:
            (p,), targets = error.args_copy(), error.targets_copy()
            detectors = sum(1 << each.val for each in targets if each.is_relative_detector_id())
            observables = sum(1 << each.val for each in targets if each.is_logical_observable_id())
            events, flips = np.r_[events, events ^ detectors], np.r_[flips, flips ^ observables]
            chances = np.r_[chances * (1 - p), chances * p]
        return events, flips, chances

    (events, flips, chances), total = combinations(errors[:_BLOCK]), 0.0
    for more_events, more_flips, chance in zip(*combinations(errors[_BLOCK:]), strict=True):
        shots = (events ^ more_events).view(np.uint8).reshape(-1, 8)[:, : (dem.num_detectors + 7) // 8]
        predictions, converged = decoder.decode_batch(
            shots.copy(), bit_packed_shots=True, bit_packed_predictions=True, return_converged=True
        )
        total += chance * chances[(predictions[:, 0] != flips ^ more_flips) | (fail_counts & ~converged)].sum()
    return total


def with_uneven_rates(circuit, lowest, highest):
    """The circuit's model, with its errors' probabilities spread over a range."""
    model, out = circuit.detector_error_model().flattened(), stim.DetectorErrorModel()
    rates = iter(np.random.default_rng(1).permutation(np.geomspace(lowest, highest, model.num_errors)))
    for each in model:
        out.append(each.type, [next(rates)] if each.type == "error" else each.args_copy(), each.targets_copy())
    return out


def repetition_model(distance, p, first_detector=0, observables="L0"):
    detectors = [f"D{first_detector + i}" for i in range(distance - 1)]
    ends = zip([observables, *detectors], [*detectors, ""], strict=True)
    return stim.DetectorErrorModel("\n".join(f"error({p}) {right} {left}" for left, right in ends))


def repetition_rate(distance, p):
    """Of majority voting, for an odd distance."""
    weights = range(distance // 2 + 1, distance + 1)
    return sum(math.comb(distance, k) * p**k * (1 - p) ** (distance - k) for k in weights)


class MajorityVote(sinter.Decoder, sinter.CompiledDecoder):
    """Decodes `repetition_model` from a table, except that it is wrong on the syndromes in `wrong_on`."""

    def __init__(self, distance, wrong_on=()):
        events = np.arange(2 ** (distance - 1))[:, None] >> np.arange(distance - 1) & 1
        self.table = ((events.cumsum(axis=1) % 2).sum(axis=1) > distance // 2).astype(np.uint8)
        self.table[list(wrong_on)] ^= 1

    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        shots = bit_packed_detection_event_data
        return self.table[shots @ 256 ** np.arange(shots.shape[1])][:, None]


def independent_codes(*codes):
    """A model of repetition codes, each a distance, an error rate and its observables; and the rate of any failure."""
    model = stim.DetectorErrorModel()
    for distance, p, observables in codes:
        model += repetition_model(distance, p, model.num_detectors, observables)
    return model, sum(repetition_rate(distance, p) for distance, p, _ in codes)  # Two at once are negligible.


def bacon_shor_memory(rows, columns, p_x, p_z):
    """A memory of both bases, with a noiseless reference qubit; and its failure rate under majority voting."""
    qubits, reference = np.arange(rows * columns).reshape(rows, columns), rows * columns
    checks = [("Z", qubits[row : row + 2].ravel()) for row in range(rows - 1)]
    checks += [("X", qubits[:, column : column + 2].ravel()) for column in range(columns - 1)]
    products = [*checks, ("Z", [*qubits[0], reference]), ("X", [*qubits[:, 0], reference])]
    measure = "MPP " + " ".join("*".join(f"{pauli}{qubit}" for qubit in support) for pauli, support in products)
    data, count = " ".join(map(str, qubits.ravel())), len(products)
    lines = [measure, f"X_ERROR({p_x}) {data}", f"Z_ERROR({p_z}) {data}", measure]
    for index in range(count):
        kind = "DETECTOR" if index < len(checks) else f"OBSERVABLE_INCLUDE({index - len(checks)})"
        lines.append(f"{kind} rec[{index - count}] rec[{index - 2 * count}]")
    row_flips, column_flips = (1 - (1 - 2 * p_x) ** columns) / 2, (1 - (1 - 2 * p_z) ** rows) / 2
    return stim.Circuit("\n".join(lines)), repetition_rate(rows, row_flips) + repetition_rate(columns, column_flips)


def with_bursts(distance, p, burst_p):
    """`repetition_model`, with an error for every burst of just over half its bits; and the failures that those add."""
    model, size = repetition_model(distance, p), distance // 2 + 1
    bits = [set(map(str, error.targets_copy())) for error in model]
    bursts = [functools.reduce(operator.xor, chosen) for chosen in itertools.combinations(bits, size)]
    model += stim.DetectorErrorModel("\n".join(f"error({burst_p}) {' '.join(sorted(burst))}" for burst in bursts))
    undone, added = (stats.binom.pmf(np.arange(size + 1), count, p) for count in (size, distance - size))
    return model, len(bursts) * burst_p * np.triu(np.outer(undone, added)).sum()

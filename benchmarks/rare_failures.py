"""`estimate_failure_rate` against rates that are known, with its defaults and on one core.

    python benchmarks/rare_failures.py [table] [coverage] [direct]

Each part takes a few minutes. It exits with 1 if a limit is missed.
"""

import sys
import time
from pathlib import Path

import numpy as np

import sweep_stim
from sweep_stim.estimation.decoding import Decoding

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from truths import MajorityVote, exact_rate, repetition_model, repetition_rate, with_uneven_rates

SQUARE = sweep_stim.memory_circuit("square", size=5, rounds=1, p=0.001)
CUBIC = sweep_stim.memory_circuit("cubic", size=6, rounds=6, p=0.02)
HADAMARD = sweep_stim.memory_circuit("hadamard-4d", rounds=8, p=0.001, noise="circuit")
missed = []


def report(label, text, is_met):
    print(f"{label}: {text}{'' if is_met else '  MISSED'}", flush=True)
    if not is_met:
        missed.append(label)


def with_decoder_share(circuit, decoder):
    """An estimate, the processor time that it took, and the share of that in the decoder."""
    mistakes, in_decoder = Decoding.mistakes, [0.0]

    def timed(decoding, shots):
        start = time.thread_time()
        try:
            return mistakes(decoding, shots)
        finally:
            in_decoder[0] += time.thread_time() - start

    Decoding.mistakes, start = timed, time.thread_time()
    found = sweep_stim.estimate_failure_rate(circuit, decoder, seed=2026, progress=False)
    Decoding.mistakes, seconds = mistakes, time.thread_time() - start
    return found, seconds, in_decoder[0] / seconds


def table():
    """The truths are an exact sum and two direct counts, which have 95% margins of their own."""
    for label, circuit, decoder, truth, margin, widest in [
        ("square L=5, 1 round, p=0.1%", SQUARE, "greedy-sweep", 3.06e-15, 0, 2),
        ("cubic L=6, 6 rounds, p=2%", CUBIC, "majority-sweep", 2.8e-7, 0.6e-7, 6),
        ("[[96,6,8]], 8 rounds, circuit noise 0.1%", HADAMARD, "belief-sweep", 2.1e-4, 0.15e-4, 3),
    ]:
        found, seconds, share = with_decoder_share(circuit, decoder)
        is_met = found.rate and found.low - margin <= truth <= found.high + margin and found.high <= widest * found.low
        text = f"truth {truth:.3g}, {seconds:.0f} s of which {share:.0%} in the decoder\n{found}"
        report(f"{label}, {decoder}", text, is_met)


def coverage():
    """At least 90% of the intervals must hold the truth. A number that is withheld counts as a miss."""
    square = SQUARE.detector_error_model().flattened()
    uneven = with_uneven_rates(sweep_stim.memory_circuit("square", size=(4, 5), rounds=1, p=0.001), 1e-5, 1e-4)
    exact = exact_rate(square, "greedy-sweep")
    for label, model, decoder, truth, seeds in [
        ("square L=5", square, "greedy-sweep", exact, range(20)),
        ("square L=5, with no seed and so a lower start", square, "greedy-sweep", exact, [None] * 20),
        ("square 4 x 5, uneven rates", uneven, "greedy-sweep", exact_rate(uneven, "greedy-sweep"), range(10)),
        ("repetition d=11", repetition_model(11, 0.001), MajorityVote(11), repetition_rate(11, 0.001), range(30)),
    ]:
        found = [sweep_stim.estimate_failure_rate(model, decoder, seed=seed, progress=False) for seed in seeds]
        given = [each for each in found if each.rate]
        covered = sum(each.low <= truth <= each.high for each in given)
        bias = np.mean([each.rate for each in given]) / truth
        count = len(found)
        text = f"{covered} of {count} cover {truth:.3g}, {count - len(given)} withheld, mean over truth {bias:.3f}"
        report(label, text, covered >= 0.9 * count)

    planted = repetition_model(11, 0.001) + repetition_model(5, 1e-5, first_detector=10)
    truth = repetition_rate(11, 0.001) + repetition_rate(5, 1e-5)
    found = [
        sweep_stim.estimate_failure_rate(planted, "pymatching", seed=seed, population=32, precision=3, progress=False)
        for seed in range(10)
    ]
    flagged = sum(each.rate is None for each in found)
    wrong = sum(each.rate is not None and not each.low <= truth <= each.high for each in found)
    report("a planted failure of three rare errors", f"{flagged} of 10 flagged, {wrong} wrong", wrong <= 1)


def direct():
    """Against a count of about 100 failures near 1e-7."""
    circuit = sweep_stim.memory_circuit("cubic", size=3, rounds=3, p=0.0015)
    count = sweep_stim.count_failures(circuit, "majority-sweep", shots=10**10, max_failures=100, seed=1, progress=False)
    found = [
        sweep_stim.estimate_failure_rate(circuit, "majority-sweep", seed=seed, progress=False) for seed in range(3)
    ]
    margin = 1.96 * count.rate / count.failures**0.5
    covered = sum(bool(each.rate) and each.low - margin <= count.rate <= each.high + margin for each in found)
    rates = ", ".join(f"{each.rate:.2e}" if each.rate else "withheld" for each in found)
    report(
        "cubic L=3, p=0.15%",
        f"{count.failures} in {count.shots:,} is {count.rate:.2e}; splitting {rates}",
        covered == 3,
    )


if __name__ == "__main__":
    parts = {"table": table, "coverage": coverage, "direct": direct}
    for name in sys.argv[1:] or parts:
        parts[name]()
    sys.exit(bool(missed))

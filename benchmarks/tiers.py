"""`tiered-sweep` against `belief-sweep` and Stim's sampler, on the same shots and one core.

    python benchmarks/tiers.py [speed] [threshold] [low_noise]

Run the first two on an idle machine. The last only counts failures, and takes about a quarter of an hour.
It exits with 1 if a limit is missed.
"""

import sys
import time

import numpy as np

import sweep_stim

BATCH = 1024  # As in sinter.
missed = []


class Trial:
    """Both decoders' failures and times, batch by batch in turns, so that a slow spell of the machine meets both."""

    def __init__(self, lattice, size, rounds, p, noise, shots, *, names=("tiered-sweep", "belief-sweep"), batch=BATCH):
        self.label = f"{lattice} L={size}, rounds={rounds}, {noise} p={p:.2%}, {shots:,} shots"
        circuit = sweep_stim.memory_circuit(lattice, size=size, rounds=rounds, p=p, noise=noise)
        decoders = {name: sweep_stim.compile_decoder_for_dem(circuit.detector_error_model(), name) for name in names}
        sampler, packed = circuit.compile_detector_sampler(seed=2026), {"bit_packed_shots": True}
        for decoder in decoders.values():  # The first batch builds what the later ones use.
            decoder.decode_batch(sampler.sample(BATCH, bit_packed=True), **packed)
        self.seconds, self.failures = dict.fromkeys([*names, "stim"], 0.0), dict.fromkeys(names, 0)
        self.tiers, self.wrong_by_tier, self.shots = np.zeros(4, int), np.zeros(4, int), shots
        for _ in range(shots // batch):
            events, flips = self.timed("stim", sampler.sample, batch, bit_packed=True, separate_observables=True)
            for name, decoder in decoders.items():
                asked = {"return_converged": True, "return_tiers": name == "tiered-sweep"}
                found = self.timed(name, decoder.decode_batch, events, bit_packed_predictions=True, **packed, **asked)
                wrong = (found[0] != flips).any(axis=1)
                self.failures[name] += int(wrong.sum())
                if asked["return_tiers"]:
                    self.tiers += np.bincount(found[2], minlength=4)
                    self.wrong_by_tier += np.bincount(found[2][wrong], minlength=4)
        shares = ", ".join(f"{share:.1%}" for share in self.tiers / shots)
        print(f"{self.label}\n  shots by tier: {shares}; wrong by tier: {self.wrong_by_tier.tolist()}")

    def timed(self, name, work, *arguments, **options):
        start = time.perf_counter()
        result = work(*arguments, **options)
        self.seconds[name] += time.perf_counter() - start
        return result

    def report(self, what, ours, theirs, most, slack=0):
        is_missed = bool(ours > most * theirs + slack)
        missed.extend([self.label] * is_missed)
        ratio = f"{ours / theirs:.3g}" if theirs else "-"
        print(f"  {what}: {ours:.4g} / {theirs:.4g} = {ratio}  at most {most}{'  MISSED' * is_missed}", flush=True)

    def report_time(self, against, most):
        ours, theirs = (1e6 * self.seconds[name] / self.shots for name in ("tiered-sweep", against))
        self.report(f"microseconds a shot / {against}'s", ours, theirs, most)

    def report_failures(self):
        """Small counts miss the limit only by more than two standard errors."""
        ours, theirs = self.failures.values()
        self.report("failures / belief-sweep's", ours, theirs, 1.2, slack=2 * np.sqrt(ours + theirs))


def speed():
    for case in [("cubic", 16, 16, 0.01, "phase-flip", 4096), ("cubic", 8, 8, 0.001, "circuit", 16384)]:
        Trial(*case, names=["tiered-sweep"]).report_time("stim", 0.5)


def threshold():
    for case in [
        ("cubic", 8, 1, 0.21, "phase-flip", 8192),
        ("cubic", 6, 6, 0.1, "phase-flip", 4096),
        ("cubic", 4, 4, 0.0135, "circuit", 4096),
        ("hypercubic", 4, 4, 0.055, "phase-flip", 2048),
        ("hypercubic", 3, 3, 0.08, "depolarizing", 4096),
        ("hypercubic", 3, 3, 0.0055, "circuit", 2048),
    ]:
        trial = Trial(*case)
        trial.report_failures()
        trial.report_time("belief-sweep", 1.5)


def low_noise():
    """Where `belief-sweep` fails 1 shot in 10,000 or fewer. The automaton runs first only from L = 4."""
    for case in [
        ("cubic", 4, 4, 0.05, "phase-flip", 2**21),
        ("cubic", 4, 4, 0.025, "phase-flip", 2**21),
        ("cubic", 4, 4, 0.006, "circuit", 2**20),
        ("cubic", 3, 3, 0.003, "circuit", 2**21),
        ("hypercubic", 4, 1, 0.045, "phase-flip", 2**20),
        ("hypercubic", 3, 3, 0.0015, "circuit", 2**20),
    ]:
        Trial(*case, batch=8 * BATCH).report_failures()


if __name__ == "__main__":
    sections = {each.__name__: each for each in (speed, threshold, low_noise)}
    for name in sys.argv[1:] or sections:
        sections[name]()
    sys.exit(bool(missed))

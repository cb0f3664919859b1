"""When an automaton's answer can be trusted: when its twin, sweeping the opposite way, hardly differs from it.

Both remove a small wall in the same round. A wall that could cause a failure outlives its round, and they then push
it apart, each to its own side.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sweep_stim._base.arrays import Integers, PackedBits, Words, pack
from sweep_stim._base.graphs import breadth_first_forest, components
from sweep_stim._base.jit import jit_in_place
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.automaton.options import Options
from sweep_stim.automaton.run import Run
from sweep_stim.kernel.events import Events
from sweep_stim.kernel.repack import lowest_bit
from sweep_stim.kernel.rows import SHOTS, WORDS
from sweep_stim.lift import LoopSector

# These limits keep the shots that the twins are wrongly sure of far fewer than those that belief propagation gets
# wrong. `benchmarks/tiers.py` counts both.
LEAST_WIDTH = 3.7  # Just under 4. On a torus of side 3, one round's majority flips can complete a logical error.
_EDGES_PER_FINAL_STEP = 3
_AREA_PER_DIFFERENCE = 4


def width(sector: LoopSector) -> float:
    """About how many edges the lattice is across at its thinnest: L for the cubic torus.

    The lattice is unrolled along a spanning forest, and measured as a box with the same spread.
    """
    skeleton = sector.skeleton
    inner = (skeleton.ends >= 0).all(axis=1)
    (tails, heads), vectors = skeleton.ends[inner].T, sector.embedding.vectors[inner]
    if not vectors.any():
        return 0.0
    steps = vectors / np.linalg.norm(vectors, axis=1).mean()
    forest = breadth_first_forest(skeleton.num_vertices, tails, heads)
    positions = np.column_stack([forest.heights(along_axis) for along_axis in steps.T])
    piece = components(skeleton.num_vertices, tails, heads)
    spread = np.cov(positions[piece == np.bincount(piece).argmax()].T, bias=True)
    least_variance = np.linalg.eigvalsh(spread)[0]
    return float(np.sqrt(12 * least_variance + 1))  # L evenly spaced points have variance (L^2 - 1) / 12.


def why_untrusted(sector: LoopSector) -> str | None:
    """Why twins could be sure of a wrong answer too often on this sector, or None.

    They read no probability, and so take every error to be rare and small.
    """
    size, p = width(sector), sector.errors.probabilities
    if size < LEAST_WIDTH:
        return "The lattice is under 4 edges across, too small for it to know when it is right"
    if sector.kinds["unmodelled"]:
        return "Some errors are not those of qubits or measurements"
    if sector.qubits_of_error.sizes.max() > size**2 / _AREA_PER_DIFFERENCE:
        return "Some errors flip a large part of a logical operator at once"
    likeliest_on_qubit = np.zeros(sector.qubits.detectors.num_rows)
    np.maximum.at(likeliest_on_qubit, sector.qubits_of_error.items, p[sector.qubits_of_error.owners])
    if p.max() > 0.5 or likeliest_on_qubit.max() ** 2 > np.median(likeliest_on_qubit):
        return "Some errors are far likelier than the rest"  # Two of them are likelier than one of a typical qubit.
    return None


class Twins:
    """A rule in two opposite directions. The first's answer is the one used."""

    def __init__(self, sector: LoopSector, options: Options, *, with_correction: bool) -> None:
        size = round(width(sector))
        hurried = replace(options, t_max=1 + max(size // _EDGES_PER_FINAL_STEP, 1))
        self.first = Automaton(sector, hurried, with_correction=with_correction)
        self.second = Automaton(sector, hurried, with_correction=False, reverse=True)
        self.most_differences = size**2 // _AREA_PER_DIFFERENCE

    def run(self, events: Events) -> tuple[Run, PackedBits]:
        """Decodes a block of shots.

        Returns:
            The first automaton's run, and a packed bit for each shot that is set if it is in doubt: if the twins'
            syndromes ever differ in many checks, if either is slow to settle, or if they predict differently.
        """
        first, second = self.first.start(), self.second.start()
        stored, offsets = self.first.timeline.rounds()
        drifted = np.zeros(SHOTS, np.bool_)
        for round_ in range(len(stored)):
            for run in (first, second):
                run.feed(events, round_, stored[round_ : round_ + 1], offsets[round_ : round_ + 1])
            if round_ < len(stored) - 1:  # No step follows the last round until `finish`.
                drifted |= count_differences(first.state, second.state, self.first.num_checks) > self.most_differences
        unsettled = first.finish() | second.finish()
        predictions = first.outputs()[: len(self.first.observables)]
        return first, pack(drifted) | unsettled | np.bitwise_or.reduce(predictions ^ second.outputs(), axis=0)


def count_differences(a: Words, b: Words, num_rows: int) -> Integers:
    """For each of the 512 shots, in how many of the first rows two states differ."""
    counts = np.zeros(SHOTS, np.int64)
    _count_bits(a, b, num_rows * WORDS, counts)
    return counts


@jit_in_place
def _count_bits(a: Words, b: Words, num_words: int, counts: Integers) -> None:
    for i in range(num_words):
        differing = a[i] ^ b[i]
        while differing:  # Seldom, at the noise at which the automaton is of use.
            counts[i % WORDS * 64 + lowest_bit(differing)] += 1
            differing &= differing - np.uint64(1)

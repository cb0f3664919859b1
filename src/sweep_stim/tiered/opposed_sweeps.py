"""Tier 0: an automaton's answer stands if the same rule, sweeping the opposite way, hardly differs from it.

Both automata see the same measurement errors, so the XOR of their syndromes is the boundary of the difference between
their corrections. If a few noiseless steps remove that boundary, the difference is small everywhere. A wall that could
cause a failure outlives its round, and the two automata then push it apart, each to its own side.

Some walls are filled in on the wrong side from every direction. So the correction must also pass a `MembraneTest`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sweep_stim._base.arrays import PackedBits, Words
from sweep_stim._base.graphs import breadth_first_forest, components, shortest_path_edges
from sweep_stim._base.jit import jit_in_place
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.automaton.options import Options
from sweep_stim.kernel.run.events import Events
from sweep_stim.kernel.simd.rows import WORDS, every_byte, load, store
from sweep_stim.lift import LoopSector
from sweep_stim.lift.geometry.embedding import generic_direction
from sweep_stim.tiered.membranes import MembraneTest, flat_membranes
from sweep_stim.tiered.settings import LadderSettings

_TILT = 1e-4


def width(sector: LoopSector) -> float:
    """About how many edges the lattice is across at its thinnest: L for the cubic torus.

    The lattice is unrolled along its shortest paths, and measured as a box with the same spread.
    """
    skeleton = sector.skeleton
    inner = (skeleton.ends >= 0).all(axis=1)
    (tails, heads), vectors = skeleton.ends[inner].T, sector.embedding.vectors[inner]
    if not vectors.any():
        return 0.0
    steps = vectors / np.linalg.norm(vectors, axis=1).mean()
    piece = components(skeleton.num_vertices, tails, heads)
    # A vertex halfway round a torus has several shortest paths. A slight tilt makes all such vertices choose alike.
    tilt = _TILT * steps @ generic_direction(steps.shape[1])
    lengths = np.r_[1 + tilt, 1 - tilt]
    on_path = shortest_path_edges(piece, np.r_[tails, heads], np.r_[heads, tails], lengths).reshape(2, -1).any(axis=0)
    forest = breadth_first_forest(skeleton.num_vertices, tails[on_path], heads[on_path])
    positions = np.column_stack([forest.heights(along_axis) for along_axis in steps[on_path].T])
    spread = np.cov(positions[piece == np.bincount(piece).argmax()].T, bias=True)
    least_variance = np.linalg.eigvalsh(spread)[0]
    return float(np.sqrt(12 * least_variance + 1))  # L evenly spaced points have variance (L^2 - 1) / 12.


def why_untrusted(sector: LoopSector, size: float, steps: int) -> str | None:
    """Why opposed sweeps could agree on a wrong answer too often on this sector, or None.

    They read no probability, and so take every error to be rare and small.

    Args:
        size, steps: The lattice's width, and how many steps the test has to remove a difference.
    """
    p = sector.errors.probabilities
    if not steps:
        return "The lattice is under 4 edges across, so no difference between two corrections is small"
    if sector.kinds["unmodelled"]:
        return "Some errors are not those of qubits or measurements"
    if sector.qubits_of_error.sizes.max() > (size / 2) ** 2:
        return "Some errors flip a large part of a logical operator at once"
    likeliest_on_qubit = np.zeros(sector.qubits.detectors.num_rows)
    np.maximum.at(likeliest_on_qubit, sector.qubits_of_error.items, p[sector.qubits_of_error.row_indices])
    if p.max() > 0.5 or likeliest_on_qubit.max() ** 2 > np.median(likeliest_on_qubit):
        return "Some errors are far likelier than the rest"  # Two of them are likelier than one of a typical qubit.
    return None


class OpposedSweeps:
    """A rule in two opposite directions. The first one's answer is the one used.

    Args:
        width: That of the narrowest sector of the model.

    Attributes:
        steps: How many noiseless steps may remove the difference after each round, and each wall after the last.
        num_qubits: The rows of the correction that `run` returns, which are none unless it is `with_correction`.
    """

    def __init__(
        self, sector: LoopSector, options: Options, settings: LadderSettings, width: float, *, with_correction: bool
    ) -> None:
        self.steps = settings.sweep_steps(width, directions_cycle=sector.traps_walls)
        options = replace(options, t_max=1 + self.steps)
        self.num_qubits = with_correction * sector.qubits.detectors.num_rows
        self._membranes, self._share = flat_membranes(sector), settings.membrane_share
        self._rounds_per_count = settings.rounds_per_count(width)
        self.first = Automaton(sector, options, with_correction=with_correction or self._membranes.num_rows > 0)
        if not settings.shares_majority_flips(width):  # The second then flips only cells whose checks are all set.
            options = replace(options, rule=replace(options.rule, cell_passes_before=(0,)))
        self.second = Automaton(sector, options, with_correction=False, reverse=True)

    def run(self, events: Events) -> tuple[PackedBits, PackedBits]:
        """Decodes a block of shots.

        Returns:
            A row of packed shots for each observable and each of `num_qubits`; and the shots that fail a test.
        """
        first, second, difference = self.first.start(), self.second.start(), self.second.start()
        outputs, num_observables = first.outputs(), len(self.first.observables)  # A view, which follows the run.
        membrane_test = MembraneTest(self._membranes, outputs[num_observables:].view(np.uint64).ravel(), self._share)
        answer, unsure = outputs[: num_observables + self.num_qubits], np.zeros(WORDS, np.uint64)
        stored, offsets = self.first.timeline.rounds()
        for round_ in range(len(stored)):
            for run in (first, second):
                run.feed(events, round_, stored[round_ : round_ + 1], offsets[round_ : round_ + 1])
            if round_ < len(stored) - 1:  # No step follows the last round until `finish`.
                _differences(first.state, second.state, unsure, self.first.num_checks, difference.state)
                unsure |= difference.finish().view(np.uint64)
                if (round_ + 1) % self._rounds_per_count == 0:
                    membrane_test.mark_unsure(unsure)
                if np.bitwise_count(unsure).sum() == events.shots:
                    return answer, unsure.view(np.uint8)
        unsettled = first.finish() | second.finish()
        membrane_test.mark_unsure(unsure)
        disagrees = np.bitwise_or.reduce(outputs[:num_observables] ^ second.outputs(), axis=0)
        return answer, unsure.view(np.uint8) | unsettled | disagrees


@jit_in_place
def _differences(a: Words, b: Words, skipped: Words, num_rows: int, out: Words) -> None:
    """The XOR of two states' first rows. The skipped shots get none, so that they do not keep the test running."""
    kept = load(skipped, 0) ^ every_byte(-1)
    for at in range(0, num_rows * WORDS, WORDS):
        store(out, at, (load(a, at) ^ load(b, at)) & kept)

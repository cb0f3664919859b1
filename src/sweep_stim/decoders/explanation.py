"""Says what the lift found in a model or why it cannot be swept, and which single errors a decoder corrects.

Decoding each error on its own is the quickest sign that a circuit and a decoder do not fit.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import stim

from sweep_stim._base.arrays import Floats, Indices, PackedBits, pack, parity_of
from sweep_stim._base.files import PathLike
from sweep_stim._base.limits import PastLimit, Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.decoders.engines.engine import Engine
from sweep_stim.decoders.table import RECOMMENDED, parse_decoder
from sweep_stim.dem.model import read_model
from sweep_stim.dem.sources import model_of
from sweep_stim.lift import LoopSector

_MAX_LISTED_OBSERVABLES = 12
_ERRORS = {
    "data": "on one qubit",
    "measurement": "of measurements",
    "hook": "on several qubits (hooks)",
    "unmodelled": "that the automaton does not model",
}
_MOST_DETECTORS = 2**20  # A longer model takes seconds just to unroll.
_DETECTOR_BUDGET = 2**30  # Detectors times shots. A plain automaton decodes this many in under a second.
_BATCH_BITS = 2**28


@dataclass(frozen=True, kw_only=True)
class SectorReport:
    """A sector with loop-like syndromes.

    Attributes:
        decoder: The decoder's name.
        code: "toric" or "colour".
        dimension: The dimension of the lattice.
        k: The dimension of the cells that are swept.
        rounds, qubits, checks, vertices: How many there are.
        has_boundaries: Whether the lattice is open.
        num_directions: How many sweep directions take turns.
        directions: The sweep directions in detector coordinates; none if those are not positions.
        t_max: The paper's T_max, or None if the decoder does not sweep.
        observables: The observables that the sector's errors flip.
        errors: How many error mechanisms are "data", "measurement", "hook" and "unmodelled".
        undefined_vertices: At how many vertices a defect leaves the rule with only some of its moves.
        merged_vertices: How many vertices are several, joined by checks that have no detector.
        blocks: How many code blocks logical gates join, counting one that takes a measured block's place only once.
            The qubits, checks and vertices are those of all of them.
        gates: How many times a transversal gate spreads one block's errors to other blocks between two rounds.
    """

    decoder: str
    code: str
    dimension: int
    k: int
    rounds: int
    qubits: int
    checks: int
    vertices: int
    has_boundaries: bool
    num_directions: int
    directions: tuple[tuple[float, ...], ...]
    t_max: int | None
    observables: tuple[int, ...]
    errors: dict[str, int]
    undefined_vertices: int = 0
    merged_vertices: int = 0
    blocks: int = 1
    gates: int = 0

    def __str__(self) -> str:
        kind = "colour code, swept as 3 toric codes" if self.code == "colour" else f"toric code of type k={self.k}"
        lines = [
            f"{self.dimension}D {kind}, {'with' if self.has_boundaries else 'without'} boundaries -> {self.decoder}",
            f"  rounds: {self.rounds:,}",
            f"  cells: {self.qubits:,} qubits, {self.checks:,} checks, {self.vertices:,} vertices",
            f"  observables: {_listed(self.observables)}",
            "  errors: " + ", ".join(f"{n:,} {_ERRORS[kind]}" for kind, n in self.errors.items()),
        ]
        if self.blocks > 1:
            gates = f"{self.gates:,} transversal gate{'s' * (self.gates != 1)}"
            lines.insert(2, f"  blocks: {self.blocks:,}, joined by {gates}")
        if self.t_max is not None:
            first = (
                f"({', '.join(f'{x:g}' for x in self.directions[0])})"
                if self.directions
                else "from the structure alone"
            )
            cycle = f", then {self.num_directions - 1} others in turn" if self.num_directions > 1 else ""
            lines += [f"  direction: {first}{cycle}", f"  T_max: {self.t_max}"]
        if self.merged_vertices:
            lines.append(f"  checks with no detector have merged {self.merged_vertices:,} vertices with others")
        if self.undefined_vertices:
            lines.append(
                f"  the rule is undefined at {self.undefined_vertices:,} vertices, and makes what moves it can"
            )
        return "\n".join(lines)


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """What a decoder finds in a model. Print the explanation to see its report.

    Attributes:
        decoder: The name of the decoder that the report is on.
        refusal: Why the model cannot be decoded, and what to try; None if it can.
        suggested_decoder: A decoder that takes the refused model; None if none is known to.
        detectors_at_fault: Detectors that show the reason.
        num_detectors, num_observables: How many the model has.
        sectors: A report on each sector with loop-like syndromes.
        matched_detectors: How many detectors have point-like syndromes, and go to PyMatching.
        matched_observables: The observables that depend on those.
        matching_is_correlated: Whether PyMatching runs in its correlated mode.
        unread_detectors: How many detectors no decoder reads, by reason.
        ignored_heralds: How many of those are heralds or flags.
        repairs: The repairs that were needed to find the lattice: the name of each, and what it did.
        undetectable_errors: How many errors flip an observable and no detector that is read.
        rounds_apart: Whether no error joins the rounds, so that the automaton decodes each on its own.
        why_no_automaton: Why "tiered-sweep" skips its automaton; None if it does not.
        ladders: For "tiered-sweep", lines that give its windows, and the rungs that decode each kind of sector.
        single_faults: How many distinct errors the model has; 0 if it is too long to try any.
        single_faults_tried: How many of them were decoded alone: all, or on a large model an even spread.
        single_faults_wrong: How many of those got a wrong prediction.
    """

    decoder: str = "this decoder"
    refusal: str | None = None
    detectors_at_fault: tuple[int, ...] = ()
    num_detectors: int = 0
    num_observables: int = 0
    sectors: tuple[SectorReport, ...] = ()
    matched_detectors: int = 0
    matched_observables: tuple[int, ...] = ()
    unread_detectors: dict[str, int] = field(default_factory=dict)
    ignored_heralds: int = 0
    repairs: dict[str, str] = field(default_factory=dict)
    undetectable_errors: int = 0
    rounds_apart: bool = False
    why_no_automaton: str | None = None
    single_faults: int = 0
    single_faults_tried: int = 0
    single_faults_wrong: int = 0
    suggested_decoder: str | None = None
    matching_is_correlated: bool = False
    ladders: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.refusal is not None:
            other = self.suggested_decoder
            another = f" To see how, explain it with --decoder {other}." if other else ""
            return f"Cannot be decoded by {self.decoder}. {self.refusal}{another}"
        lines = [f"{self.num_detectors:,} detectors, {self.num_observables} observables", *map(str, self.sectors)]
        if self.why_no_automaton:
            lines.append(f"The automaton is skipped where belief propagation comes first. {self.why_no_automaton}.")
        elif not self.sectors and not self.matched_detectors and not self.ladders:
            lines.append("No error flips an observable, so every prediction is zero.")
        if self.matched_detectors:
            matching = "correlated PyMatching" if self.matching_is_correlated else "PyMatching"
            first = "plain matching, then " * any("plain matching" in line for line in self.ladders)
            lines.append(f"{self.matched_detectors:,} detectors with point-like syndromes -> {first}{matching}")
            lines.append(f"  observables: {_listed(self.matched_observables)}")
        lines += self.ladders
        lines += [f"Not read: {n:,} detectors ({reason})" for reason, n in self.unread_detectors.items()]
        if self.ignored_heralds:
            lines.append(f"  {RECOMMENDED} reads heralds and flags, and fails less with them.")
        if self.repairs:
            lines.append("Repairs used to find the lattice:")
            lines += [f"  {name}: {sentence}" for name, sentence in self.repairs.items()]
        if self.undetectable_errors:
            lines.append(f"Undetectable: {self.undetectable_errors:,} errors flip observables and no detector")
        if self.rounds_apart:
            lines.append("Each round is decoded on its own, since nothing in the model links it to the next.")
        return "\n".join([*lines, self._single_faults()])

    def _single_faults(self) -> str:
        if not self.single_faults_tried:
            return "Single faults: none tried, since the model has no errors or is too long"
        sample = f", spread over all {self.single_faults:,}" * (self.single_faults_tried < self.single_faults)
        return f"Single faults decoded wrongly: {self.single_faults_wrong:,} of {self.single_faults_tried:,}{sample}"


def explain(
    source: stim.Circuit | stim.DetectorErrorModel | PathLike, decoder: str = "greedy-sweep", **options: Any
) -> Explanation:
    """Reports what a decoder finds in a model, and how many of its single faults the decoder gets wrong.

    Args:
        source: A circuit, a detector error model, or a file with either.
        decoder, **options: As for `compile_decoder_for_dem`.

    >>> import sweep_stim
    >>> report = sweep_stim.explain(sweep_stim.memory_circuit("bcc", size=4, rounds=3, p=0.01))
    >>> report.sectors[0].qubits, report.single_faults_wrong
    (1536, 0)
    """
    settings = parse_decoder(decoder, options)
    try:
        dem = model_of(source)
    except Refusal as refusal:
        return _refused(decoder, refusal, suggested_decoder=None)
    try:
        engine = settings.compile(dem)
    except Refusal as refusal:
        return _refused(decoder, refusal, settings.alternative_after(refusal))
    lifted, faults = engine.lift, decode_single_faults(engine, dem)
    matched_detectors, matched_observables = engine.matched()
    automata = {automaton.timeline: automaton for automaton in engine.automata()}
    return Explanation(
        decoder=decoder,
        num_detectors=lifted.num_detectors,
        num_observables=lifted.num_observables,
        sectors=tuple(_report(sector, settings.name, automata.get(sector.timeline)) for sector in lifted.loop_sectors),
        matched_detectors=matched_detectors,
        matched_observables=tuple(matched_observables.tolist()),
        matching_is_correlated=engine.correlated_matching,
        unread_detectors={} if engine.has_tiers else lifted.unread,
        ignored_heralds=0 if engine.has_tiers else lifted.num_heralds,
        repairs={repair.name.lower(): repair.value for repair in lifted.repairs},
        undetectable_errors=engine.undetectable_errors(),
        rounds_apart=lifted.rounds_apart and not engine.has_tiers,
        ladders=engine.ladders(),
        why_no_automaton=engine.why_no_automaton,
        single_faults=faults.total,
        single_faults_tried=faults.tried,
        single_faults_wrong=faults.wrong,
    )


def _refused(decoder: str, refusal: Refusal, suggested_decoder: str | None) -> Explanation:
    return Explanation(
        decoder=decoder, refusal=str(refusal), suggested_decoder=suggested_decoder, detectors_at_fault=refusal.detectors
    )


def _report(sector: LoopSector, decoder: str, automaton: Automaton | None) -> SectorReport:
    return SectorReport(
        decoder=decoder,
        code="colour" if sector.is_colour_code else "toric",
        dimension=sector.embedding.dimension,
        k=sector.skeleton.k,
        rounds=int(sector.timeline.num_rounds),
        qubits=sector.qubits.detectors.num_rows,
        checks=sector.num_checks,
        vertices=sector.num_vertices,
        has_boundaries=sector.has_boundaries,
        num_directions=len(automaton.directions) if automaton else 0,
        directions=_in_detector_coordinates(automaton.directions, sector.embedding.frame) if automaton else (),
        t_max=int(automaton.t_max) if automaton else None,
        observables=tuple(np.unique(sector.errors.observables.items).tolist()),
        errors=sector.kinds,
        blocks=sector.gates.num_blocks if sector.gates else 1,
        gates=sector.gates.num_gates if sector.gates else 0,
        merged_vertices=sector.num_merged_vertices,
        undefined_vertices=len(automaton.undefined_vertices) if automaton else 0,
    )


def _in_detector_coordinates(directions: Floats, frame: Floats | None) -> tuple[tuple[float, ...], ...]:
    """The directions, each scaled to a largest component of 1. There are none if the coordinates are not positions."""
    if frame is None:
        return ()
    shown = directions @ np.linalg.pinv(frame).T
    shown = np.round(shown / np.abs(shown).max(axis=1, keepdims=True), 3) + 0.0  # Adding 0 turns -0 into 0.
    return tuple(map(tuple, shown.tolist()))


def _listed(observables: tuple[int, ...]) -> str:
    shown = observables[:_MAX_LISTED_OBSERVABLES]
    return " ".join(f"L{i}" for i in shown) + " ..." * (len(observables) > len(shown))


class SingleFaults(NamedTuple):
    total: int = 0
    tried: int = 0
    wrong: int = 0


def decode_single_faults(engine: Engine, dem: stim.DetectorErrorModel) -> SingleFaults:
    """Decodes every error alone or, where that would be slow, an even spread of them."""
    num_detectors = max(engine.lift.num_detectors, 1)
    if num_detectors > _MOST_DETECTORS:
        return SingleFaults()
    try:
        model = read_model(dem, shorten=False)
    except PastLimit:
        return SingleFaults()
    errors = model.errors.relabelled(model.detectors)
    total = errors.detectors.num_rows
    tried = min(total, _DETECTOR_BUDGET // (engine.relative_cost * num_detectors))
    picked = np.argsort(errors.hashes())[:tried]  # This order is random, and does not depend on the model's text.

    # Errors with p > 1/2 are put in every shot. For one of them, the fault that is tried is its absence.
    usual = np.flatnonzero(errors.probabilities > 0.5)
    wrong, at_once = 0, _BATCH_BITS // num_detectors
    for start in range(0, tried, at_once):
        faults = picked[start : start + at_once]
        events = _shots_with(errors.detectors, faults, usual, engine.lift.num_detectors)
        flips = _shots_with(errors.observables, faults, usual, engine.lift.num_observables)
        outcomes = engine.decode(events, len(faults), by_shot=True)
        wrong += int((outcomes.by_shot(outcomes.predictions, True) != flips).any(axis=1).sum())
    return SingleFaults(total, tried, wrong)


def _shots_with(effects: Ragged, faults: Indices, usual: Indices, size: int) -> PackedBits:
    """A packed shot for each fault: its effect, and that of all the usual errors."""
    background = pack(parity_of(effects.take(usual).items, size))
    shots, flipped = np.tile(background, (len(faults), 1)), effects.take(faults)
    np.bitwise_xor.at(shots, (flipped.row_indices, flipped.items // 8), (1 << flipped.items % 8).astype(np.uint8))
    return shots

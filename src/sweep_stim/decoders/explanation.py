"""Says what the lift found in a model, or why it cannot be swept."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import stim

from sweep_stim._base.arrays import Array
from sweep_stim._base.files import PathLike
from sweep_stim._base.limits import Refusal
from sweep_stim.decoders.table import parse_decoder
from sweep_stim.dem.sources import model_of
from sweep_stim.lift import LoopSector

_ERRORS = {
    "data": "on one qubit",
    "measurement": "of measurements",
    "hook": "on several qubits (hooks)",
    "unmodelled": "that the automaton does not model",
}


@dataclass(frozen=True, kw_only=True)
class SectorReport:
    """A sector with loop-like syndromes.

    Attributes:
        code: "toric" or "colour".
        k: The dimension of the cells that are swept.
        directions: The sweep directions in detector coordinates; none if those are not positions.
        errors: How many error mechanisms are "data", "measurement", "hook" and "unmodelled".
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

    def __str__(self) -> str:
        kind = "colour code, swept as 3 toric codes" if self.code == "colour" else f"toric code of type k={self.k}"
        lines = [
            f"{self.dimension}D {kind}, {'with' if self.has_boundaries else 'without'} boundaries -> {self.decoder}",
            f"  rounds: {self.rounds:,}",
            f"  cells: {self.qubits:,} qubits, {self.checks:,} checks, {self.vertices:,} vertices",
            f"  observables: {_listed(self.observables)}",
            "  errors: " + ", ".join(f"{n:,} {_ERRORS[kind]}" for kind, n in self.errors.items()),
        ]
        if self.t_max is not None:
            first = (
                f"({', '.join(f'{x:g}' for x in self.directions[0])})"
                if self.directions
                else "from the structure alone"
            )
            cycle = f", then {self.num_directions - 1} others in turn" if self.num_directions > 1 else ""
            lines += [f"  direction: {first}{cycle}", f"  T_max: {self.t_max}"]
        return "\n".join(lines)


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """Print it for the report.

    Attributes:
        refusal: Why the model cannot be decoded, and what to try; None if it can.
        detectors_at_fault: Detectors that show the reason.
        matched_detectors: How many detectors have point-like syndromes, and go to PyMatching.
        unread_detectors: How many detectors no decoder reads, by reason.
        undetectable_errors: How many errors flip an observable and no detector that is read.
    """

    refusal: str | None = None
    detectors_at_fault: tuple[int, ...] = ()
    num_detectors: int = 0
    num_observables: int = 0
    sectors: tuple[SectorReport, ...] = ()
    matched_detectors: int = 0
    matched_observables: tuple[int, ...] = ()
    unread_detectors: dict[str, int] = field(default_factory=dict)
    undetectable_errors: int = 0

    def __str__(self) -> str:
        if self.refusal is not None:
            return f"Cannot be decoded. {self.refusal}"
        lines = [f"{self.num_detectors:,} detectors, {self.num_observables} observables", *map(str, self.sectors)]
        if not self.sectors:
            lines.append("No error flips an observable, so every prediction is zero.")
        if self.matched_detectors:
            lines.append(f"{self.matched_detectors:,} detectors with point-like syndromes -> PyMatching")
            lines.append(f"  observables: {_listed(self.matched_observables)}")
        lines += [f"Not read: {n:,} detectors ({reason})" for reason, n in self.unread_detectors.items()]
        if self.undetectable_errors:
            lines.append(f"Undetectable: {self.undetectable_errors:,} errors flip observables and no detector")
        return "\n".join(lines)


def explain(
    source: stim.Circuit | stim.DetectorErrorModel | PathLike, decoder: str = "greedy-sweep", **options: Any
) -> Explanation:
    """Reports on a circuit, a detector error model, or a file with either.

    `decoder` and `options` are as for `compile_decoder_for_dem`.

    >>> import sweep_stim
    >>> print(sweep_stim.explain(sweep_stim.memory_circuit("bcc", size=4, rounds=10, p=0.01)).sectors[0].qubits)
    1536
    """
    try:
        engine = parse_decoder(decoder, options).compile(model_of(source))
    except Refusal as refusal:
        return Explanation(refusal=str(refusal), detectors_at_fault=refusal.detectors)
    lifted, automata = engine.lift, engine.automata()
    plans: list[tuple[Array, int | None]] = [(a.directions, int(a.t_max)) for a in automata]
    plans = plans or [(np.zeros((0, 0)), None)] * len(lifted.loop_sectors)
    points = lifted.point_sector
    return Explanation(
        num_detectors=lifted.num_detectors,
        num_observables=lifted.num_observables,
        sectors=tuple(_report(sector, decoder, *plan) for sector, plan in zip(lifted.loop_sectors, plans, strict=True)),
        matched_detectors=len(points.detectors) if points else 0,
        matched_observables=tuple(np.unique(points.errors.observables.items).tolist()) if points else (),
        unread_detectors=lifted.unread,
        undetectable_errors=lifted.undetectable,
    )


def _report(sector: LoopSector, decoder: str, directions: Array, t_max: int | None) -> SectorReport:
    frame = sector.embedding.frame
    shown = np.zeros((0, 1)) if frame is None or t_max is None else directions @ np.linalg.pinv(frame).T
    shown = np.round(shown / np.abs(shown).max(axis=1, keepdims=True), 3) + 0.0
    return SectorReport(
        decoder=decoder,
        code="colour" if sector.is_colour_code else "toric",
        dimension=sector.embedding.dimension,
        k=sector.skeleton.k,
        rounds=int(sector.timeline.num_rounds),
        qubits=sector.qubits.detectors.num_rows,
        checks=sector.num_checks,
        # Each restricted lattice of a colour code has three quarters of its vertices.
        vertices=sector.skeleton.num_vertices * 4 // 9 if sector.is_colour_code else sector.skeleton.num_vertices,
        has_boundaries=sector.has_boundaries,
        num_directions=len(directions),
        directions=tuple(map(tuple, shown.tolist())),
        t_max=t_max,
        observables=tuple(np.unique(sector.errors.observables.items).tolist()),
        errors=sector.kinds,
    )


def _listed(observables: tuple[int, ...]) -> str:
    return " ".join(f"L{i}" for i in observables[:12]) + " ..." * (len(observables) > 12)

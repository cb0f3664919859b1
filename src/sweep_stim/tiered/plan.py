"""Reads a model once, into the plan that `tiered-sweep` follows and `explain` prints. Start reading at `make_plan`."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, Words, mask_of, parity_of
from sweep_stim._base.limits import PastLimit, Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.options import Options
from sweep_stim.belief.min_sum import log_odds
from sweep_stim.dem.model import Errors, Model, first_detectors
from sweep_stim.lift import Lift, LoopSector
from sweep_stim.tiered.belief_rungs import BeliefLadder
from sweep_stim.tiered.components import Components
from sweep_stim.tiered.ladder import Ladder, Rung
from sweep_stim.tiered.matching_rungs import MatchingLadder
from sweep_stim.tiered.sectors import Role, Sectors, find_sectors, growth_if_joined, one_sector
from sweep_stim.tiered.settings import AUTOMATON, LadderSettings
from sweep_stim.tiered.side_information import SplitModel
from sweep_stim.tiered.sweep_rung import OpposedSweeps, SweepRung, why_untrusted, width
from sweep_stim.tiered.walls import LeftoverWalls
from sweep_stim.tiered.whole_errors import WholeLadder
from sweep_stim.tiered.windows import Rounds, Window, Windows, bits_of, shortened

USUAL_WINDOW = 16
_LEAST_ABSENCE = 1e-12  # An error of probability 1 is taken to be absent this often.


class Purpose(NamedTuple):
    """What the caller knows of the model, and wants of it.

    Attributes:
        is_one_code: Every detector is a check of the same code, even if it looks like a herald or another sector's.
        has_logicals: The observables include the code's logical operators.
        decodes_all: Even the sectors that no observable depends on are decoded.
    """

    is_one_code: bool = False
    has_logicals: bool = True
    decodes_all: bool = False


class Expected(NamedTuple):
    """What the errors with p > 1/2 do together. They are taken to have occurred, and their absence is decoded."""

    detectors: Indices
    observables: Mask
    weight: float


class Masks(NamedTuple):
    """A bit for each detector of a window. `expected` starts at its margin. The last two are None if no bit is set."""

    is_decoded: Words
    is_unflipped: Words | None
    expected: Words | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """All that is known of a model before its first shot. Threads share it, and none changes it.

    Attributes:
        split: The components of the detected errors, with the role of each.
        ladders: Those of the sectors, by role, in the order in which they run.
        top: The ladder of whole errors. It is None if the sectors are independent, or if `why_no_top` says why.
        sweeps: The rung of the automata, or None if `why_no_automaton` says why or there is no loop sector.
        walls: For each lattice on which a ladder may leave walls, by that ladder's role, with its first qubit.
        undetectable_gap: The weight of the likeliest error that flips an observable and no detector.
    """

    model: Model
    lift: Lift
    split: SplitModel
    windows: Windows
    ladders: dict[Role, Ladder]
    top: WholeLadder | None
    sweeps: SweepRung | None
    walls: dict[Role, list[tuple[LeftoverWalls, int]]]
    expected: Expected
    undetectable_gap: float
    why_no_automaton: str | None
    why_no_top: str | None

    def detectors_of(self, role: Role) -> Indices:
        """The stored detectors of the sectors that have this role."""
        return np.unique(self.split.components.effects.detectors.take(self.split.components.role == role).items)

    def describe(self) -> tuple[str, ...]:
        """Lines for `explain`: the windows, and then each ladder with its rungs."""
        rounds, windows = self.windows.rounds, self.windows
        lines = ["One decoding window"]
        if windows.longest < rounds.num_detectors:
            lines = [
                f"Windows of up to {windows.longest:,} detectors, which advance by about {windows.step_rounds} rounds"
            ]
        for role, ladder in self.ladders.items():
            lines.append(f"{self.count_detectors(role):,} detectors in {ladder.name}:")
            lines += [f"  {number}. {rung.name}" for number, rung in enumerate(ladder.rungs, 1)]
        for role, kind in (
            (Role.UNOBSERVED, "that no observable depends on"),
            (Role.HERALD, "that are heralds or flags"),
        ):
            if count := self.count_detectors(role):
                lines.append(f"{count:,} detectors {kind}: side information")
        if self.top:
            names = " or ".join(ladder.name for ladder in self.ladders.values() if ladder.disputes)
            lines.append(f"Shots with a narrow gap in the {names} go on to whole errors:")
            lines += [f"  {number}. {rung.name}" for number, rung in enumerate(self.top.rungs, 1)]
        elif self.why_no_top:
            lines.append(f"The ladder of whole errors is left out. {self.why_no_top}.")
        return tuple(lines) if self.ladders else ()

    def count_detectors(self, role: Role) -> int:
        """How many of the model's detectors are in the sectors that have this role."""
        return int(self.model.multiplicity(np.searchsorted(self.model.detectors, self.detectors_of(role))).sum())

    def masks(self, window: Window) -> Masks:
        stored = shortened(np.arange(window.start - window.margin, window.start + window.size), self.model.repeats)
        is_decoded = np.isin(stored[window.margin :], np.concatenate([[], *map(self.detectors_of, self.ladders)]))
        is_unflipped = ~np.isin(stored[window.margin :], self.model.detectors)
        expected = np.isin(stored, self.expected.detectors)
        return Masks(bits_of(is_decoded), *(bits_of(each) if each.any() else None for each in (is_unflipped, expected)))

    def with_window(self, rounds: int) -> Plan:
        """The same plan with windows of about this many rounds."""
        matching = self.ladders.get(Role.GRAPH)
        assert matching is None or isinstance(matching, MatchingLadder)
        windows = cut_windows(self.windows.rounds, rounds, matching, has_hypergraph=Role.HYPERGRAPH in self.ladders)
        return replace(self, windows=windows)

    def prepare(self) -> None:
        """Builds the tables of each distinct window, so that no shot waits for them. Few shots need those of `top`."""
        for window in self.windows.distinct():
            window.tables(self.masks)
            for ladder in self.ladders.values():
                ladder.prepare(window)
            for sweeps in self.sweeps.sectors if self.sweeps else []:
                window.tables(sweeps.build)


def make_plan(model: Model, lifted: Lift, options: Options, settings: LadderSettings, purpose: Purpose) -> Plan:
    """`lifted` is the partial lift of the model."""
    # 1. Read the errors and the rounds.
    errors, expected = _take_likely_errors_as_given(model)
    on_stored = errors.relabelled(model.detectors)
    rounds = Rounds(model, on_stored, lifted.loop_sectors)

    # 2. Find the sectors and their roles, and split each error among them.
    sectors = _divide(errors, model, lifted, purpose)
    sweeps, why_no_automaton = _trusted_sweeps(errors, model, lifted, sectors, options, settings, purpose)
    sectors = _with_swept_lattices(sectors, model, [each.sector for each in sweeps])
    sectors = _join_where_cheap(errors, sectors, rounds, settings, has_lattice=bool(lifted.loop_sectors))
    split = SplitModel(_split_exactly(errors, sectors, model), model.repeats, rounds.span)

    # 3. Cut the windows, whose overlap follows the graphs' distance.
    roles = {Role(role) for role in np.unique(split.components.role).tolist()}
    matching = MatchingLadder(split, settings, rounds.num_stored) if Role.GRAPH in roles else None
    windows = cut_windows(rounds, settings.window, matching, has_hypergraph=Role.HYPERGRAPH in roles)

    # 4. Give each role its ladder. The automata run last: they commit at once, so they must skip the disputed shots.
    num_edges = _whole_edges(errors, model, windows)
    # Matching with hints is as good as whole errors, unless only the hints can tell two parallel edges apart.
    trusts_hints = matching is not None and not matching.has_parallel_edges
    limit_of_matching = settings.most_edges_above_matching if trusts_hints else settings.most_whole_edges
    limit = settings.most_whole_edges if roles & {Role.LATTICE, Role.HYPERGRAPH} else limit_of_matching
    needs_top, why_no_top = _needs_top(split.components, num_edges, limit)
    first_qubits = _first_qubits(lifted)
    ladders: dict[Role, Ladder] = {}
    walls: dict[Role, list[tuple[LeftoverWalls, int]]] = {}
    if matching:
        ladders[Role.GRAPH], matching.disputes = matching, needs_top and num_edges <= limit_of_matching
    for role in (each for each in (Role.HYPERGRAPH, Role.LATTICE) if each in roles):
        lattices, is_all = _lattices_among(sectors.role_of_detector == role, model, lifted)
        if is_all and not any(each.has_gates for each in lattices):
            walls[role] = [(LeftoverWalls(each, options), first_qubits[each]) for each in lattices]
        ladders[role] = BeliefLadder(
            "loop sectors" if is_all else "sectors that are no graphs",
            split,
            role,
            settings,
            lattices,
            small_area=_small_area(lattices, settings),
            has_logicals=purpose.has_logicals,
            leaves_walls=role in walls,
            disputes=needs_top,
        )
    sweep_rung = SweepRung(sweeps, [first_qubits[each.sector] for each in sweeps]) if sweeps else None
    if sweep_rung:
        ladders[Role.LATTICE].rungs.insert(0, Rung("opposed sweeps", AUTOMATON, sweep_rung.decode))

    # 5. Put the model as it was given on top.
    top = None
    if needs_top:
        below = list(ladders.values())
        top = WholeLadder(on_stored, model.repeats, split, settings, lifted.loop_sectors, below, num_edges)
    return Plan(
        model=model,
        lift=lifted,
        split=split,
        windows=windows,
        ladders=ladders,
        top=top,
        sweeps=sweep_rung,
        walls=walls,
        expected=expected,
        undetectable_gap=_undetectable_gap(model),
        why_no_automaton=why_no_automaton if Role.HYPERGRAPH in ladders else None,
        why_no_top=why_no_top,
    )


def _take_likely_errors_as_given(model: Model) -> tuple[Errors, Expected]:
    """The detected errors, with no probability above 1/2; and what the errors that had one flip."""
    errors, is_detected = model.errors, model.errors.detectors.sizes > 0
    likely = errors.take(errors.probabilities > 0.5)
    # An error in a `repeat` block occurs once in each repetition.
    times = np.ones(len(likely.probabilities), np.int64)
    times[likely.detectors.sizes > 0] = model.multiplicity(first_detectors(likely.take(likely.detectors.sizes > 0)))
    expected = Expected(
        model.detectors[parity_of(likely.detectors.items, len(model.detectors))],
        parity_of(likely.observables.take(times % 2 == 1).items, model.num_observables),
        float(log_odds(likely.probabilities) @ times),
    )
    errors = errors if is_detected.all() else errors.take(is_detected)  # A copy would be large.
    unlikely = np.minimum(errors.probabilities, 1 - errors.probabilities)
    return errors._replace(probabilities=np.maximum(unlikely, _LEAST_ABSENCE * (unlikely == 0))), expected


def _undetectable_gap(model: Model) -> float:
    p = model.errors.probabilities[model.errors.detectors.sizes == 0]
    return float(np.abs(log_odds(p)).min(initial=np.inf))


def _detectors_of(sector: LoopSector, model: Model) -> Indices:
    """A loop sector's stored detectors, as positions in `model.detectors`."""
    table = sector.timeline.detectors
    return np.searchsorted(model.detectors, table[table >= 0])


def _first_qubits(lifted: Lift) -> dict[LoopSector, int]:
    """Where each loop sector's columns start in a correction."""
    counts = (sector.qubits.detectors.num_rows for sector in lifted.loop_sectors)
    return dict(zip(lifted.loop_sectors, itertools.accumulate(counts, initial=0), strict=False))


def _lattices_among(is_own: Mask, model: Model, lifted: Lift) -> tuple[list[LoopSector], bool]:
    """The loop sectors among some detectors, and whether they are all of those."""
    lattices = [each for each in lifted.loop_sectors if is_own[_detectors_of(each, model)].all()]
    return lattices, sum(len(_detectors_of(each, model)) for each in lattices) == int(is_own.sum())


def _divide(errors: Errors, model: Model, lifted: Lift, purpose: Purpose) -> Sectors:
    size = len(model.detectors)
    if purpose.is_one_code or not size:
        is_graph = errors.detectors.sizes.max(initial=0) <= 2 and not lifted.loop_sectors
        return one_sector(errors, size, Role.GRAPH if is_graph else Role.HYPERGRAPH)
    rows = [_detectors_of(each, model) for each in lifted.loop_sectors]
    lattices = Ragged.from_sizes(np.array([len(row) for row in rows], np.int64), np.concatenate([[], *rows]))
    try:
        return find_sectors(errors, size, lattices, decodes_all=purpose.decodes_all)
    except PastLimit:  # The model is too dense to search for the parts of its errors.
        return one_sector(errors, size, Role.HYPERGRAPH)


def _trusted_sweeps(
    errors: Errors,
    model: Model,
    lifted: Lift,
    sectors: Sectors,
    options: Options,
    settings: LadderSettings,
    purpose: Purpose,
) -> tuple[list[OpposedSweeps], str | None]:
    """The automata of the lattices on which their test can be trusted, and why it cannot on some sector."""
    reasons, trusted = list(lifted.refusals), []
    heralded = errors.detectors.take(errors.detectors.any(sectors.role_of_detector == Role.HERALD))
    is_heralded = mask_of(heralded.items, len(model.detectors))
    for sector in lifted.loop_sectors:
        steps = settings.sweep_steps(size := width(sector), directions_cycle=sector.traps_walls)
        if not purpose.has_logicals:
            reasons.append("With no logical operators, it cannot tell when two corrections differ")
        elif is_heralded[_detectors_of(sector, model)].any():
            reasons.append("It cannot read the model's heralds or flags")
        elif reason := why_untrusted(sector, size, steps):
            reasons.append(reason)
        elif not _has_same_errors(sector, model, sectors):
            reasons.append("The lattice's errors are not the sector's components")
        else:
            try:
                trusted.append(OpposedSweeps(sector, options, settings))
            except Refusal as refusal:
                reasons.append(refusal.cause)
    return trusted, reasons[0] if reasons else "Some sectors have point-like syndromes that are no matching problem"


def _has_same_errors(sector: LoopSector, model: Model, sectors: Sectors) -> bool:
    """Whether the lift and the plan give a sector the same share of each error, so that their answers can be added."""
    is_own = mask_of(_detectors_of(sector, model), len(model.detectors))
    summands, parts = sectors.summands, sectors.summands_of_error
    if sectors.of_detector.max() == 0:  # The sector has whole errors.
        summands = summands.relabelled(np.where(is_own, np.arange(len(is_own)), -1))
    parts = parts.keep(summands.detectors.any(is_own)[parts.items])
    ours = parts.reduce(np.bitwise_xor, summands.hashes()[parts.items], 0)
    places = np.searchsorted(model.detectors, sector.timeline.detectors.ravel())
    return bool(np.isin(ours[ours != 0], sector.errors.relabelled(places).hashes()).all())


def _with_swept_lattices(sectors: Sectors, model: Model, swept: list[LoopSector]) -> Sectors:
    """Leaves the role of a lattice to those that are swept. Belief propagation takes the others like any hypergraph."""
    role = np.where(sectors.role_of_detector == Role.LATTICE, Role.HYPERGRAPH, sectors.role_of_detector)
    for sector in swept:
        role[np.isin(sectors.of_detector, sectors.of_detector[_detectors_of(sector, model)])] = Role.LATTICE
    return sectors._replace(role_of_detector=role)


def _join_where_cheap(
    errors: Errors, sectors: Sectors, rounds: Rounds, settings: LadderSettings, *, has_lattice: bool
) -> Sectors:
    """Belief propagation makes full use of correlations on whole errors, so it takes them where that costs little.

    Heralds keep the sectors apart, since an erased qubit's components are independent. But with no lattice, a small
    model's heralds and graphs may be parts of one code that only look like them.
    """
    role = sectors.role_of_detector
    has_heralds, has_graph = (role == Role.HERALD).any(), (role == Role.GRAPH).any()
    starts_with_belief = (role == Role.HYPERGRAPH).any() and not (role == Role.LATTICE).any()
    is_small = len(errors.detectors.items) * min(rounds.length / max(rounds.num_stored, 1), 1) <= settings.small_round
    if starts_with_belief and is_small and not (has_lattice and (has_heralds or has_graph)):
        return one_sector(errors, len(role), Role.HYPERGRAPH)
    for own in () if has_heralds else (Role.LATTICE, Role.HYPERGRAPH):
        is_picked = (role == own) | ((role == Role.UNOBSERVED) & (not has_lattice))
        is_several = (role == own).any() and len(np.unique(sectors.of_detector[is_picked])) > 1
        if is_several and growth_if_joined(errors, sectors.of_detector, is_picked) <= settings.most_growth:
            sectors = sectors.joined(is_picked, own)
    return sectors


def _split_exactly(errors: Errors, sectors: Sectors, model: Model) -> Components:
    components = Components.of(errors, sectors, model.detectors)
    assert components.sum_to(errors.relabelled(model.detectors)), "Each error must be the sum of its components."
    return components


def cut_windows(
    rounds: Rounds, window: int | None, matching: MatchingLadder | None, *, has_hypergraph: bool
) -> Windows:
    """Windows of about `window` rounds, of which the newest quarter waits for the next window.

    More waits where an error chain could reach further: as many rounds as a graph's distance. If the rounds may be rows
    of a lattice, a hypergraph's distance is taken to be as large as a row.
    """
    length = window or USUAL_WINDOW
    needed = 0.0 if rounds.are_known or not has_hypergraph else rounds.length
    if matching:
        distance = matching.distance_in_edges
        needed = max(needed, distance if math.isfinite(distance) else length if rounds.are_known else rounds.length)
    if window and rounds.are_known:
        needed = min(needed, window / 2)
    overlap = max(length // 4, round(needed))
    return Windows(rounds, max(length - max(overlap, 2), overlap, 1), overlap)


def _needs_top(components: Components, num_edges: int, limit: int) -> tuple[bool, str | None]:
    """Whether there is a ladder of whole errors, and the reason if it is needed but left out."""
    is_shared = (components.of_error.sizes > 1) & components.of_error.any(components.role < Role.UNOBSERVED)
    if is_shared.any() and num_edges > limit:
        return False, f"A window would have about {num_edges:,} edges, and the limit is {limit:,}"
    return bool(is_shared.any()), None


def _whole_edges(errors: Errors, model: Model, windows: Windows) -> int:
    """About how many edges the longest window's Tanner graph of whole errors has, whether or not loops are unrolled."""
    in_all = int(errors.detectors.sizes @ model.multiplicity(first_detectors(errors)))
    return in_all * windows.longest // max(model.num_detectors, 1)


def _small_area(lattices: list[LoopSector], settings: LadderSettings) -> int:
    density = min((each.num_checks / each.num_vertices for each in lattices), default=0)
    return settings.small_area(min(map(width, lattices), default=0.0), density)

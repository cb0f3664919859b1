"""The control of `tiered-sweep`: one pass over the windows, for a batch and for a stream alike.

`ForwardPass.decode_window` has the steps. No window is visited twice, and each leaves the next only a syndrome.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import stim

from sweep_stim._base.arrays import Floats, Indices, Mask, Words
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.options import RULES, Options
from sweep_stim.dem.model import read_model
from sweep_stim.kernel.layouts import add_product, bits_between, has_any, new_shots
from sweep_stim.lift import Lift
from sweep_stim.tiered.corrections import Corrections
from sweep_stim.tiered.ladder import Ladder, ShotRates, Shots, Workspace
from sweep_stim.tiered.plan import Plan, Purpose, make_plan
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.settings import LARGEST_GAP, LAST_SOLVER, LadderSettings
from sweep_stim.tiered.windows import Window, bits_of


def confidence_of(gaps: Floats, weights: Floats) -> Floats:
    """The gap, if it is under 50. Otherwise a number from 50 to 100, which is higher for a lighter answer."""
    return np.where(gaps < LARGEST_GAP, gaps, LARGEST_GAP * (1 + 1 / (1 + np.maximum(weights, 0) / LARGEST_GAP)))


class Wanted(NamedTuple):
    """What a pass finds beside the predictions.

    Attributes:
        corrections: The columns of the correction, if one is wanted.
        errors: Whether every answer must name its errors. The automata name only qubits, and are then skipped.
    """

    corrections: Corrections | None = None
    confidence: bool = False
    weights: bool = False
    errors: bool = False


class ForwardPass:
    """Takes some shots through the windows. Each array has a row for each shot, and holds what is committed so far.

    Attributes:
        start, window: The next window and its first detector. The window is None once all are done.
        failed, impossible: The shots that some window left unsolved, and those among them that matching did.
        weights, gaps: The sum over the windows, and the least of them.
    """

    def __init__(self, plan: Plan, shots: int, wanted: Wanted, rates: ShotRates | None = None) -> None:
        self._plan, self._wanted, self._rates, self._windows = plan, wanted, rates, iter(plan.windows)
        self.window: Window | None
        self.start, self.window = next(self._windows)
        corrections = wanted.corrections
        self.observables = new_shots(shots, plan.model.num_observables)
        self.correction = new_shots(shots, corrections.size if corrections else 0)
        self.syndromes = corrections.new_syndromes(shots) if corrections else new_shots(shots, 0)
        # Matching has no tier of its own, so a model that needs nothing else reports the last.
        self.tiers = np.full(shots, LAST_SOLVER * (list(plan.ladders) == [Role.GRAPH]), np.uint8)
        self.failed, self.impossible = np.zeros((2, shots), np.bool_)
        self.weights, self.gaps = np.zeros(shots), np.full(shots, plan.undetectable_gap)
        self._carried = new_shots(shots, 0)  # What the committed errors flip from the next window's start on.

    @property
    def needed(self) -> range:
        """The detectors that the next window reads."""
        assert self.window is not None
        return range(self.start - self.window.margin, self.start + self.window.size)

    def decode_window(self, events: Words, workspace: Workspace) -> None:
        """Decodes the next window, given each shot's events on the detectors that are `needed`. It may write in them.

        1. The errors that earlier windows committed to are taken out of the syndrome.
        2. Each ladder climbs with every shot, and marks those with a narrow gap as disputed.
        3. The disputed shots climb the ladder of whole errors, whose answer replaces the sectors'.
        4. The older errors of each answer are committed.
        """
        shots = self._shots_in_window(events, workspace)
        answered = self._climb(shots)
        # Every ladder is assessed before any commits, since committing changes the syndromes.
        if self._wanted.confidence or self._wanted.weights:
            self._assess(shots, answered)
        for ladder, picked in answered.items():
            self._commit(shots, ladder, picked)
        for role, ladder in self._plan.ladders.items():
            if ladder in answered and not (is_solved := shots.answers[ladder].is_solved[answered[ladder]]).all():
                self._handle_unsolved(shots, role, answered[ladder][~is_solved])
        self._advance(shots)

    def _climb(self, shots: Shots) -> dict[Ladder, Indices]:
        """Steps 2 and 3. Returns the shots in which each ladder's answer is used. The automata commit their own."""
        everyone, top = np.arange(len(shots.syndromes)), self._plan.top
        for ladder in self._plan.ladders.values():
            ladder.climb(shots, everyone)
            if ladder in shots.answers:
                shots.is_disputed |= ladder.disputed(shots.answers[ladder])

        is_used: dict[Ladder, Mask] = {}
        is_settled = np.zeros(len(everyone), np.bool_)
        if top and shots.is_disputed.any():
            top.climb(shots, np.flatnonzero(shots.is_disputed))
            is_used[top] = is_settled = shots.answers[top].is_solved
        for ladder in self._plan.ladders.values():
            if ladder in shots.answers:
                is_used[ladder] = (shots.answers[ladder].rung >= 0) & ~is_settled
        return {ladder: np.flatnonzero(mask) for ladder, mask in is_used.items() if mask.any()}

    def _shots_in_window(self, events: Words, workspace: Workspace) -> Shots:
        """Step 1."""
        window, wanted = self.window, self._wanted
        assert window is not None
        _, is_unflipped, expected = window.tables(self._plan.masks)
        if wanted.corrections:
            arrived = bits_between(events, window.margin, window.margin + window.committed_size)
            wanted.corrections.add_events(self.syndromes, arrived, self.start, self.start + window.committed_size)
        if expected is not None:
            events ^= expected
        syndromes = events
        if window.start or not window.is_last:
            syndromes = workspace.new_shots("syndromes", len(events), window.size)
            bits_between(events, window.margin, window.margin + window.size, out=syndromes)
            syndromes[:, : self._carried.shape[1]] ^= self._carried
        if is_unflipped is not None:  # No error explains such an event.
            self.failed |= has_any(syndromes, np.arange(len(syndromes)), is_unflipped)
        return Shots(
            window=window,
            workspace=workspace,
            events=events,
            syndromes=syndromes,
            rates=self._rates,
            is_weighed=wanted.confidence or wanted.weights,
            may_sweep=not wanted.errors,
            observables=self.observables,
            qubits=self.correction[:, :0] if wanted.errors else self.correction,
            tiers=self.tiers,
            is_disputed=np.zeros(len(events), np.bool_),
        )

    def _assess(self, shots: Shots, answered: dict[Ladder, Indices]) -> None:
        """The automata weigh nothing, so a shot that they answer is ranked by its number of events."""
        is_swept = np.full(len(self.gaps), self._plan.sweeps is not None)
        for ladder, picked in answered.items():
            weights, gaps = ladder.assess(shots, picked, self._wanted.confidence)
            self.weights[picked] += weights
            self.gaps[picked] = np.minimum(self.gaps[picked], gaps)
            is_swept[picked] &= ladder not in (self._plan.top, self._plan.ladders.get(Role.LATTICE))
        self.weights[is_swept] += np.bitwise_count(shots.events[is_swept]).sum(axis=1)

    def _commit(self, shots: Shots, ladder: Ladder, picked: Indices) -> None:
        """Step 4. After the last window, only an unsolved shot needs the syndrome that is left."""
        committed, solutions = ladder.problem(shots.window).committed, shots.answers[ladder].solutions
        solutions = solutions if len(picked) == len(solutions) else solutions[picked]
        add_product(self.observables, 0, committed.observables, solutions, rows=picked)
        if corrections := self._wanted.corrections:
            add_product(self.correction, 0, corrections.columns_of(committed, self.start), solutions, rows=picked)
        if not shots.window.is_last or not shots.answers[ladder].is_solved[picked].all():
            add_product(shots.syndromes, 0, committed.detectors, solutions, rows=picked)

    def _handle_unsolved(self, shots: Shots, role: Role, unsolved: Indices) -> None:
        """On a lattice, the walls that are left move on to the next window, and are removed after the last."""
        window, left = shots.window, shots.syndromes[unsolved]
        is_failed = np.full(len(unsolved), role not in self._plan.walls)
        for walls, first_qubit in self._plan.walls.get(role, []):
            if window.is_last:
                qubits, has_wall = walls.remove(window, left)
                is_failed |= has_wall
                add_product(self.observables, 0, walls.sector.qubits.observables, qubits, rows=unsolved)
                if shots.qubits.shape[1]:
                    each_qubit = Ragged.identity(walls.sector.qubits.detectors.num_rows)
                    add_product(self.correction, first_qubit, each_qubit, qubits, rows=unsolved)
            else:
                add_product(shots.syndromes, 0, window.tables(walls.postponement), left, rows=unsolved)
        if not window.is_last:
            still_left = shots.syndromes[unsolved] & self._plan.ladders[role].problem(window).is_read
            is_failed |= bits_between(still_left, 0, window.committed_size).any(axis=1)
        self.failed[unsolved] |= is_failed
        self.impossible[unsolved] |= role == Role.GRAPH

    def _advance(self, shots: Shots) -> None:
        window = shots.window
        if window.is_last:
            self.observables ^= bits_of(self._plan.expected.observables)
            self.weights += self._plan.expected.weight
        else:  # A sector that only gives side information goes on reading its events as they arrived.
            start, stop, is_decoded = window.committed_size, window.size, window.tables(self._plan.masks).is_decoded
            self._carried = bits_between(shots.syndromes, start, stop)
            self._carried ^= bits_between(shots.events, window.margin + start, window.margin + stop)
            self._carried &= bits_between(is_decoded[None], start, stop)
        self.start, self.window = next(self._windows, (self.start + window.size, None))


@functools.cache
def load_kernels(*, with_matching: bool) -> None:
    """Sends one shot of a tiny model up every rung, so that the first hard shot of a run does not wait for Numba.

    The shot is a tie, and the searches get no steps, so no rung is sure of it.
    """
    tie = "error(0.1) D0 D1 D2 L0\nerror(0.1) D0 D1 D2"
    graphs = "error(0.1) D0 L0\nerror(0.1) D0\nerror(0.1) D1 D2\nerror(0.1) D0 D1 D2"
    model = read_model(stim.DetectorErrorModel(graphs if with_matching else tie), shorten=False)
    no_lattice = Lift(3, 1, loop_sectors=[], point_sector=None, unread={}, undetectable=0)
    settings = LadderSettings(steps_per_edge=-1, hinted_steps_per_edge=-1, search_steps=0)
    plan = make_plan(model, no_lattice, Options(rule=RULES["majority-sweep"]), settings, Purpose())
    ForwardPass(plan, 1, Wanted()).decode_window(np.full((1, 1), 0b111, np.uint64), Workspace())

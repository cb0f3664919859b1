"""The one interface of every rung, and what the rungs of a ladder share.

A rung is a solver with a test. It is given some shots in one window, answers them, and returns those that fail its
test. A ladder is the rungs of some sectors, from the cheapest up.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Mask, Probabilities, Words
from sweep_stim.dem.model import chance_of_odd
from sweep_stim.tiered.solutions import Answers
from sweep_stim.tiered.windows import Problem, Window

if TYPE_CHECKING:
    from sweep_stim.tiered.belief_runs import BeliefRuns

T = TypeVar("T")


class Workspace:
    """The scratch arrays of one thread. Each kind grows to the largest size that has been asked for."""

    def __init__(self) -> None:
        self._held: dict[Callable[..., Any], tuple[tuple[int, ...], Any]] = {}
        self._words: dict[str, Words] = {}

    def new_shots(self, purpose: str, shots: int, bits: int) -> Words:
        """Zeros, as from `layouts.new_shots`, which last until the next call for the same purpose.

        Getting megabytes of fresh memory from the operating system can take longer than sweeping them does.
        """
        size = shots * (width := -(-bits // 64))
        if purpose not in self._words or len(self._words[purpose]) < size:
            self._words[purpose] = np.empty(size, np.uint64)
        self._words[purpose][:size] = 0
        return self._words[purpose][:size].reshape(shots, width)

    def get(self, make: Callable[..., T], *sizes: int) -> T:
        """What `make` returns for these sizes, or for larger ones."""
        if make in self._held:
            sizes = tuple(map(max, sizes, self._held[make][0]))
        if make not in self._held or sizes != self._held[make][0]:
            self._held[make] = sizes, make(*sizes)
        scratch: T = self._held[make][1]
        return scratch


class ShotRates(NamedTuple):
    """Each shot's own probabilities: of shape (shots, errors), and of shape (shots, components) if no herald fired."""

    errors: Probabilities
    components: Probabilities


@dataclass(eq=False)
class Shots:
    """Some shots in one window, and what the rungs have found out about them. Each array has a row for each shot.

    Attributes:
        events: The detection events as they arrived, from the window's margin on.
        syndromes: The events in the window that the errors committed so far do not explain.
        rates: The shots' own error rates, if they have any.
        is_weighed: Whether the weights of the answers are wanted.
        may_sweep: Whether the automata may answer, though they name no errors and give no weights.
        observables, qubits: What the automaton's answers flip. There are no qubits unless a correction is wanted.
        tiers: The highest tier that each has needed.
        is_disputed: Which have a narrow gap in some ladder, and so go on to the model as it was given.
        answers: Those of each ladder that has given any.
        hints: The errors of other sectors that reweight the matching, once a rung has looked for them.
        runs: Each ladder's runs of belief propagation, which keep the shots' priors for its later rungs.
    """

    window: Window
    workspace: Workspace
    events: Words
    syndromes: Words
    rates: ShotRates | None
    is_weighed: bool
    may_sweep: bool
    observables: Words
    qubits: Words
    tiers: Indices
    is_disputed: Mask
    answers: dict[Ladder, Answers] = field(default_factory=dict)
    hints: Words = field(default_factory=lambda: np.zeros((0, 0), np.uint64))
    runs: dict[Ladder, BeliefRuns] = field(default_factory=dict)


class Rung(NamedTuple):
    """A solver with a test.

    Attributes:
        name: For `explain`.
        tier: What `return_tiers` reports of a shot that needs it.
        decode: Answers the picked shots, and returns those that it is unsure of. In the ladder's `Answers` it sets
            their `solutions`, `is_solved`, `gaps` and `rung`. An answer with no `rung` is not committed.
    """

    name: str
    tier: int
    decode: Callable[[Shots, Indices], Indices]


class Ladder(abc.ABC):
    """The rungs of some sectors.

    Attributes:
        name: What it decodes, for `explain`.
        disputes: Whether a shot with a narrow gap goes on to the ladder of whole errors.
    """

    name: str
    rungs: list[Rung]
    disputes: bool

    @abc.abstractmethod
    def problem(self, window: Window) -> Problem:
        """What it solves for in a window."""

    @abc.abstractmethod
    def prepare(self, window: Window) -> None:
        """Builds all its tables for a window, so that no shot has to wait for them."""

    @abc.abstractmethod
    def assess(self, shots: Shots, picked: Indices, with_gaps: bool) -> tuple[Floats, Floats]:
        """The weights and, if asked, the gaps of the picked shots' answers, as log-likelihoods. None changes."""

    @abc.abstractmethod
    def disputed(self, answers: Answers) -> Mask:
        """The shots whose gap is so narrow that they go on to the ladder of whole errors."""

    def climb(self, shots: Shots, picked: Indices) -> None:
        """Takes the picked shots up the rungs. The last rung's answer stands, whatever its test says."""
        for rung in self.rungs:
            if not len(picked):
                break
            shots.tiers[picked] = np.maximum(shots.tiers[picked], rung.tier)
            picked = rung.decode(shots, picked)

    def answers(self, shots: Shots) -> Answers:
        if self not in shots.answers:
            shape = len(shots.syndromes), self.problem(shots.window).num_variables
            shots.answers[self] = Answers.empty(shots.workspace.new_shots(f"solutions {len(shots.answers)}", *shape))
        return shots.answers[self]


def own_probabilities(problem: Problem, rates: Probabilities) -> Probabilities:
    """Shape (shots, variables), from each shot's probabilities for the table that the problem was cut from."""
    return chance_of_odd(problem.variable, rates[:, problem.placed.numbers], problem.num_variables)

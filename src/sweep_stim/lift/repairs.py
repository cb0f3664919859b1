"""What a stage of the lift does when a model is not a textbook one: it repairs its result, or gives up.

A stage first applies its plain method, and then passes the result through its repairs in turn. A repair that
changes something is recorded, so that `explain` can list it. No decision depends on that record.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np

from sweep_stim._base.limits import Refusal
from sweep_stim.lift.timeline import Timeline

Result = TypeVar("Result")
Context = ParamSpec("Context")
NUM_EXAMPLES = 4  # How many detectors or checks a refusal names, when any of them would show the cause.
WHAT_SWEEP_DECODES = (
    "Sweep decodes the loop-like syndromes of toric and 3D colour codes, from size 3 (5 on the square lattice), in "
    "memories and through transversal gates."
)
_ADVICE_ON_INFERRED_ROUNDS = (
    "The rounds were inferred from the errors, which an unusual code can mislead: for a surer "
    "answer, give each detector its check's label and then its round as coordinates."
)


class Repair(enum.Enum):
    """Every repair, in the order of the stages. The value is the sentence that `explain` prints."""

    # Sectors.
    MISSING_COMPONENTS = "Error components that the model lacks were inferred, as X is from Y and Z."
    SINGLE_ROUND_POINT_CHECKS = "Point checks with a single round were separated from the loop-like checks."
    STRAY_ERRORS = "Unusually heavy errors were not allowed to join sectors."
    ODD_ERRORS = "A few rare errors, whose detectors lie far apart, were left out of the search for a lattice."
    UNMATCHABLE_POINTS = "A sector that seemed point-like was not matched, since its heavy errors do not decompose."
    # Rounds.
    TWO_CHECK_QUBITS = "Measurement errors were told apart from other errors on two detectors by their neighbours."
    BROKEN_CHAINS = "The detectors of a check were joined across rounds that lack a measurement error."
    SKIPPED_ROUNDS = "Measurement errors that skip a round, as with no reset, were not used to order the rounds."
    # Patterns.
    AMBIGUOUS_OBSERVABLES = "Where errors flip the same checks and different observables, the likeliest was kept."
    LONE_MEASUREMENT_ERRORS = "Errors on one detector were read as errors of a first or last measurement."
    STRAY_SPLIT_ERRORS = "A few errors that span two rounds were read as bursts, and not as circuit noise."
    # Qubits.
    SCATTERED_ERRORS = "Errors whose checks lie far apart were not taken for qubits."
    BOUNDARY_HOOKS = "Rare errors that passed for a colour code's qubits were read as hook errors."
    BURSTS = "Two-qubit errors had been mistaken for qubits, so a known qubit was subtracted to recover the other."
    # Sectors that every error joins.
    TIED_SECTORS = "Sectors that the errors join, as pure Y noise does, were separated by how their checks overlap."
    FOREIGN_CHECKS = "Checks of the other basis, which only Y errors flip, were moved out of a sector."
    # Vertices.
    OVERSIZED_VERTICES = "The search for vertices was repeated, since it had run several vertices together."
    TORUS_SLICES = "The search for vertices was repeated, since it had taken a slice of the torus for a vertex."
    LOOSE_ENDS = "Edges that ended at no vertex were joined into vertices, which closed the torus."
    # Defects.
    DEAD_CHECKS = "Checks with no detector were read as contracted edges."
    THIN_REGIONS = "In regions too thin to hold a vertex, chains of qubits were listed to pair up the syndrome."
    # Geometry.
    CUT_OFF_FAMILIES = "Edges that a defect cuts off from their parallels were left out of the fit of the axes."
    CORNER_SHEETS = "Edges with no vertex in the bulk were given the axis that best balances their vertices."
    SEPARATE_PIECES = "Pieces of the lattice that share no face were turned to lie in one space."
    FILLED_HOLES = "The holes that noiseless qubits leave in a 2D lattice were filled in to lay it out."
    # Colour codes.
    LOOSE_CORNERS = "Corners of tetrahedra that have no checks were put on the boundary of their colour."
    NOISELESS_QUBITS = "The tetrahedra of qubits with no noise were put back."


_used: ContextVar[set[Repair]] = ContextVar("repairs")


def record(*repairs: Repair) -> None:
    """Notes that the repairs were used. Outside `recording`, it does nothing."""
    _used.get(set()).update(repairs)


@contextmanager
def recording(*, keep: bool = True) -> Iterator[set[Repair]]:
    """Collects the repairs that a block uses. With `keep`, an enclosing block gets them unless this one raises."""
    used: set[Repair] = set()
    token = _used.set(used)
    try:
        yield used
    finally:
        _used.reset(token)
    if keep:
        record(*used)


def repair(
    name: Repair,
) -> Callable[[Callable[Concatenate[Result, Context], Result]], Callable[Concatenate[Result, Context], Result]]:
    """Marks a function as a repair, and records it whenever it changes something.

    The function takes a stage's result as its first argument, and returns a better one. With nothing to repair, it
    must return that same object, or an equal array.
    """

    def decorate(
        function: Callable[Concatenate[Result, Context], Result],
    ) -> Callable[Concatenate[Result, Context], Result]:
        @functools.wraps(function)
        def recorded(before: Result, /, *arguments: Context.args, **keywords: Context.kwargs) -> Result:
            after = function(before, *arguments, **keywords)
            are_arrays = isinstance(before, np.ndarray) and isinstance(after, np.ndarray)
            if after is not before and not (are_arrays and np.array_equal(np.asarray(before), np.asarray(after))):
                record(name)
            return after

        return recorded

    return decorate


class NotALattice(Exception):
    """A stage raises this with the checks at fault. `as_refusal` turns it into a `Refusal` that names detectors."""

    def __init__(self, cause: str, checks: Iterable[int] = (), *, advice: str = WHAT_SWEEP_DECODES) -> None:
        self.cause, self.checks, self.advice = cause, [int(check) for check in checks], advice


@contextmanager
def as_refusal(timeline: Timeline, rounds_are_inferred: bool) -> Iterator[None]:
    """Turns a stage's failure, which names checks, into a refusal that names detectors."""
    try:
        yield
    except NotALattice as failure:
        detectors = timeline.first_detectors(np.array(failure.checks, np.int64))
        advice = f"{failure.advice} {_ADVICE_ON_INFERRED_ROUNDS}" if rounds_are_inferred else failure.advice
        raise Refusal(f"Found no lattice to sweep: {failure.cause}", advice, detectors) from None

"""How a stage of the lift gives up."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from sweep_stim._base.limits import Refusal
from sweep_stim.lift.timeline import Timeline

NUM_EXAMPLES = 4  # How many detectors or checks a refusal names, when any of them would show the cause.
WHAT_SWEEP_DECODES = (
    "Sweep decodes the loop-like syndromes of toric and 3D colour codes, from size 3 (5 on the square lattice), in "
    "memories and through transversal gates."
)
_ADVICE_ON_INFERRED_ROUNDS = (
    "The rounds were inferred from the errors, which an unusual code can mislead: for a surer "
    "answer, give each detector its check's label and then its round as coordinates."
)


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

"""What the package refuses to attempt, and how it refuses."""

from __future__ import annotations

from collections.abc import Iterable

MAX_DETECTORS = 2**30
# The detectors that no error flips may number `MAX_UNFLIPPED`, or this many for each flipped one if that is more.
MAX_UNFLIPPED, MAX_UNFLIPPED_PER_FLIPPED = 2**24, 16
MAX_OBSERVABLES = 2**16
MAX_ROUNDS = 10**7
MAX_NESTING = 16  # Loops inside one another.
MAX_UNROLLED = 2**26  # The model's instructions, targets and arguments, once its loops are shortened.
MAX_ERROR_WEIGHT = 256  # Detectors that one error flips.
MAX_DETECTOR_DEGREE = 20_000  # Errors that flip one detector.
MAX_CELL_WEIGHT = 32  # Checks on one cell.
MAX_CHECK_DEGREE = 64  # Cells on one check.
MAX_VERTEX_DEGREE = 128
MAX_DIMENSION = 8
MAX_SECTORS = 4096
MAX_MOVES = 2**27  # Words in the kernel's program.
# A rule may be undefined at this share of the vertices. With more, the cause is the lattice and not a defect.
MAX_UNDEFINED_SHARE = 0.5
# A search over neighbouring errors may take this many steps, and this many more for each unit of the model's size.
_SEARCH_STEPS, _SEARCH_STEPS_PER_SIZE = 5e8, 500
_MAX_SHOWN = 12  # A refusal's message names at most this many detectors.


class Refusal(ValueError):
    """A model that cannot be decoded. It is a `ValueError`, whose message joins the three attributes.

    Attributes:
        cause: What is wrong.
        advice: What to try instead.
        detectors: Some detectors that show the cause; possibly none.
    """

    def __init__(self, cause: str, advice: str, detectors: Iterable[int] = ()) -> None:
        super().__init__(cause, advice, tuple(int(d) for d in detectors))
        self.cause, self.advice, self.detectors = self.args

    def __str__(self) -> str:
        names = " ".join(f"D{d}" for d in self.detectors[:_MAX_SHOWN]) + " ..." * (len(self.detectors) > _MAX_SHOWN)
        return f"{self.cause}{f' (see {names})' if names else ''}. {self.advice}"


class PlainMatching(Refusal):
    """A model whose errors flip detectors in pairs, which PyMatching decodes as it is."""


class PastLimit(Refusal):
    """A model too large or too dense to attempt."""


class OverBudget(ValueError):
    """Fused sampling would take more memory than it may."""

    @staticmethod
    def of(needed: float, budget: float) -> OverBudget:
        return OverBudget(
            f"The smallest batch of this circuit takes {needed:,.0f} bytes, more than the memory budget of "
            f"{budget:,.0f}. Raise it, as in DECODER-fused:memory_budget=BYTES, or use a plain decoder in sinter."
        )


def enforce(count: float, limit: int, what: str, detectors: Iterable[int] = ()) -> None:
    """Refuses a model that has more than `limit` of `what`."""
    if count > limit:
        raise PastLimit(
            f"The model has {int(count):,} {what}, past the limit of {limit:,}",
            "Check it for a mistake, or use a smaller experiment on a sparse, local code.",
            detectors,
        )


def enforce_search(steps: float, size: int) -> None:
    """Refuses a model if a search over neighbouring errors would take `steps` that are far from linear in its size."""
    if steps > _SEARCH_STEPS + _SEARCH_STEPS_PER_SIZE * size:
        raise PastLimit(
            "The model is too dense: its detectors have far more neighbours than on a lattice",
            "Check it for a mistake, or use a sparse, local code.",
        )

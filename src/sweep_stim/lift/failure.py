"""How a stage of the lift gives up."""

from collections.abc import Iterable


class NotALattice(Exception):
    """Raised by the stages that know checks only by number; the lift turns it into a `Refusal`."""

    def __init__(self, cause: str, checks: Iterable[int] = ()) -> None:
        self.cause, self.checks = cause, [int(check) for check in checks]

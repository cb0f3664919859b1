"""The failure rate against the share of shots discarded, from one run's histogram of confidence."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import sinter

from sweep_stim._base.intervals import Estimate, failure_rate, rate_text
from sweep_stim.analysis.fitting import NotEnoughData
from sweep_stim.analysis.tables import table
from sweep_stim.collection.reading import combine
from sweep_stim.decoders.postselection import read_histogram
from sweep_stim.decoders.revisions import warn_of_earlier_revisions
from sweep_stim.decoders.table import FUSED, RECOMMENDED

_PRINTED_SHARES = (0, 0.001, 0.01, 0.1, 0.5)


@dataclass(frozen=True)
class PostselectionPoint:
    """What one value of `discard_below` would have made of a run's shots.

    Attributes:
        discard_below: The least confidence that is kept.
        discarded: The share of all shots that fall below it.
        shots, errors: The shots that are kept, and the failures among them.
        failure_rate: Among the kept shots. With no failures its value is 0, and its `high` is an upper bound.
    """

    discard_below: float
    discarded: float
    shots: int
    errors: int
    failure_rate: Estimate


@dataclass(frozen=True)
class PostselectionCurve:
    """One task's failure rate as more and more of its least confident shots are discarded. Print it for a table.

    Attributes:
        decoder, metadata, strong_id: The task's, as in sinter.
        points: One for each bin of the histogram that has shots. The first discards nothing.
    """

    decoder: str
    metadata: Any
    strong_id: str
    points: list[PostselectionPoint]

    def at(self, share: float) -> PostselectionPoint:
        """The point that discards the most, without discarding more than `share` of the shots."""
        if not 0 <= share <= 1:
            raise ValueError(f"share must be from 0 to 1, such as 0.01 for 1%; got {share!r}.")
        return [point for point in self.points if point.discarded <= share][-1]

    def __str__(self) -> str:
        rows = [
            [
                f"{point.discard_below:g}" if point.discarded else "-",
                f"{100 * point.discarded:.3g}%",
                f"{point.errors}/{point.shots}",
                rate_text(point.failure_rate),
            ]
            for point in dict.fromkeys(map(self.at, _PRINTED_SHARES))
        ]
        title = ", ".join([self.decoder, *(f"{key}={value}" for key, value in self.settings.items())])
        return f"{title}\n{table(['discard_below', 'discarded', 'failed', 'failure rate [95%]'], rows)}"

    @property
    def settings(self) -> dict[str, Any]:
        """The metadata as a dictionary, which sinter does not require it to be."""
        if isinstance(self.metadata, dict):
            return self.metadata
        return {} if self.metadata is None else {"metadata": self.metadata}

    def to_dict(self) -> dict[str, Any]:
        """Every number, as in the JSON format."""
        return asdict(self)


def postselection_curves(stats: Iterable[sinter.TaskStats]) -> list[PostselectionCurve]:
    """The failure rate against the share discarded, for each task that recorded a histogram of confidence.

    Each interval is the 95% interval for that value of `discard_below` alone. The points of a curve share their
    shots, so a value that is chosen because its point lies low should be checked on new shots.

    Args:
        stats: sinter's statistics, from a fused decoder with `confidence_histogram`. Other tasks are left out.

    Raises:
        NotEnoughData: No task has a histogram.
    """
    recorded = [stat for stat in combine(stats) if read_histogram(stat.custom_counts)]
    if not recorded:
        raise NotEnoughData(
            "These results have no histogram of confidence. "
            f"Collect them with the decoder {RECOMMENDED}{FUSED}:confidence_histogram=1."
        )
    warn_of_earlier_revisions(recorded)
    return [PostselectionCurve(stat.decoder, stat.json_metadata, stat.strong_id, _points(stat)) for stat in recorded]


def _points(stat: sinter.TaskStats) -> list[PostselectionPoint]:
    bins = read_histogram(stat.custom_counts)
    total = sum(shots for _, shots, _ in bins)
    kept, errors, points = total, sum(wrong for *_, wrong in bins), []
    for floor, shots, wrong in bins:
        points.append(PostselectionPoint(floor, (total - kept) / total, kept, errors, failure_rate(errors, kept)))
        kept, errors = kept - shots, errors - wrong
    return points

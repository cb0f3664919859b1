"""Sets estimates of rare failures beside sinter's counts, as points of the same curves."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import sinter

from sweep_stim.analysis.data.points import Point, point_of
from sweep_stim.analysis.data.rates import Rates, rates_of, rates_per_round
from sweep_stim.analysis.estimates import Estimate
from sweep_stim.estimation.result import Count, FailureRateEstimate

ENOUGH_FAILURES = 20  # A count with fewer is worth an estimate.
_TAIL = 0.001  # A count rules out an estimate if it would be this unlikely.


@dataclasses.dataclass(frozen=True)
class EstimatedPoint(Point):
    """A point whose `stat` has no shots, and only carries the metadata."""

    estimate: FailureRateEstimate


def label_row(estimate: FailureRateEstimate) -> sinter.TaskStats:
    """A row with no shots, so that an estimate's metadata is read and chosen as a count's is."""
    return sinter.TaskStats(strong_id="estimate", decoder=estimate.decoder, json_metadata=estimate.metadata)


def estimated_points(
    estimates: Iterable[FailureRateEstimate], size_key: str | None, p_key: str | None, rounds_key: str | None
) -> list[Point]:
    return [
        EstimatedPoint(**vars(point_of(label_row(estimate), size_key, p_key, rounds_key)), estimate=estimate)
        for estimate in estimates
    ]


def best_rates(points: list[Point], logical_qubits: int) -> tuple[Rates | None, str | None]:
    """The more precise of one size's count and its estimate; and why the estimate is not used, if that needs saying."""
    size, rounds = points[0].size, points[0].rounds or 1
    count = next((Count(each.shots, each.errors) for each in points if not isinstance(each, EstimatedPoint)), None)
    estimates = [each.estimate for each in points if isinstance(each, EstimatedPoint)]
    counted = None if count is None else rates_of(size, rounds, *count, logical_qubits)
    if not estimates:
        return counted, None

    # A larger population is the way out of a failed check, so it takes the place of a smaller one.
    estimate = max(estimates, key=lambda each: (each.revision, each.population))
    if estimate.rate is None or estimate.low is None or estimate.high is None:
        return counted, f"there is no estimate. {estimate.problem}"
    if count is not None:
        possible = count.interval(_TAIL)
        if possible.low > estimate.high or possible.high < estimate.low:
            return counted, f"the estimate of {estimate.rate:.2e} a shot is not used, since the count rules it out."
        if count.interval().ratio <= estimate.high / estimate.low:
            return counted, None
    if estimate.method == "sampling":
        return rates_of(size, rounds, estimate.shots, estimate.failures, logical_qubits), None
    per_shot = Estimate(estimate.rate, estimate.low, estimate.high)
    return Rates(size, rounds, 0, 0, per_shot, *rates_per_round(per_shot, rounds, logical_qubits), "splitting"), None

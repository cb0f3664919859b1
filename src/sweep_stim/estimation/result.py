"""The estimate that users hold."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import stim

from sweep_stim.estimation.checks import MIN_EXPECTED, Check, checks_of
from sweep_stim.estimation.evidence import Evidence, Interval
from sweep_stim.estimation.records import Subject


@dataclass(frozen=True, kw_only=True)
class FailureRateEstimate:
    """A failure rate per shot, or the reason why there is none. Print it for a report.

    Attributes:
        rate: The failure rate per shot. None if a check failed.
        low, high: The 95% interval. None if a check failed.
        method: "sampling" if `rate` is a direct count, and else "splitting".
        checks: The checks on splitting. A direct count needs none.
        lightest_failing_set: The fewest errors that were seen to make the decoder fail, or None if no shot failed.
            Pass it as `dem_filter` to the circuit's `explain_detector_error_model_errors`.
        shots, failures: What direct sampling found at the circuit's own noise.
        runs: How many independent runs of splitting there were.
        population: How many shots each of them followed.
        decodes: All the shots that were decoded.
        seconds: The time that all the work took, added up over the workers. Comparisons ignore it.
        decoder: The decoder's name, or the name of its class.
        revision: The decoder's revision if it is ours, and else 1.
        metadata: The task's metadata, if the estimate came from `collect_estimates`.
    """

    rate: float | None
    low: float | None
    high: float | None
    method: str
    checks: tuple[Check, ...]
    lightest_failing_set: stim.DetectorErrorModel | None
    shots: int
    failures: int
    runs: int
    population: int
    decodes: int
    seconds: float = field(compare=False)
    decoder: str
    revision: int
    metadata: Any

    @property
    def problem(self) -> str | None:
        """Why there is no number, and what to raise. None if there is a number."""
        return " ".join(f"{check.finding} {check.advice}" for check in self.checks if not check.passed) or None

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain data, with the lightest failing set as text."""
        values = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        return values | {
            "checks": [dataclasses.asdict(check) for check in self.checks],
            "lightest_failing_set": None if self.lightest_failing_set is None else str(self.lightest_failing_set),
        }

    def __str__(self) -> str:
        count = f"{self.failures:,} of {self.shots:,} shots failed"
        if self.rate is None or self.low is None or self.high is None:
            headline = f"No failure rate, because a check failed. At the circuit's own noise, {count}."
        else:
            how = f"direct sampling: {count}" if self.method == "sampling" else "splitting"
            headline = f"Failure rate per shot {Interval(self.rate, self.low, self.high)} (95%), by {how}."
        lines = [headline, *(f"  {check}" for check in self.checks)]
        if self.lightest_failing_set is not None:
            lines.append(f"The lightest failing set that was met has {len(self.lightest_failing_set)} error(s).")
        return "\n".join([*lines, f"It took {self.decodes:,} decodes and {self.seconds:,.1f} s."])


def best_interval(evidence: Evidence) -> tuple[str, Interval | None, list[Check]]:
    """The method to quote, its interval if that can be trusted, and its checks."""
    checks, direct = checks_of(evidence), evidence.direct.interval()
    split = evidence.by_splitting() if all(check.passed for check in checks) else None
    if evidence.direct.failures >= MIN_EXPECTED and (split is None or direct.ratio <= split.ratio):
        return "sampling", direct, []
    return "splitting", split, checks


def estimate_from(subject: Subject, evidence: Evidence) -> FailureRateEstimate:
    method, interval, checks = best_interval(evidence)
    rate, low, high = interval or (None, None, None)
    sets = [stim.DetectorErrorModel(text) for text in dict.fromkeys(run.lightest for run in evidence.runs) if text]
    return FailureRateEstimate(
        rate=rate,
        low=low,
        high=high,
        method=method,
        checks=tuple(checks),
        lightest_failing_set=min(sets, key=_weight, default=None),
        shots=evidence.direct.shots,
        failures=evidence.direct.failures,
        runs=len(evidence.splits),
        population=subject.population,
        decodes=evidence.decodes,
        seconds=evidence.seconds,
        decoder=subject.decoder,
        revision=subject.revision,
        metadata=subject.metadata,
    )


def _weight(errors: stim.DetectorErrorModel) -> tuple[int, float]:
    """The key that orders failing sets: by their number of errors, and then the likelier first."""
    return len(errors), -sum(math.log(error.args_copy()[0]) for error in errors)

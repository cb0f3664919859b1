"""What is kept of each run. These fields are the stored format, which docs/rare_failures.md describes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Run:
    """What every kind of run records.

    Attributes:
        seed: The seed of its random numbers. Two records of one task with the same seed are the same run.
        decodes, seconds: How many shots it decoded, and how long it took.
        lightest: The lightest failing set that it met, as the text of a detector error model. Empty if it met none.
    """

    seed: int = 0
    decodes: int = 0
    seconds: float = 0.0
    lightest: str = ""


@dataclass(frozen=True, kw_only=True)
class SamplingRun(Run):
    """The failures among shots that were sampled directly, at `scale` times the noise."""

    scale: float
    shots: int
    failures: int


class Level(NamedTuple):
    """One step down in noise, from `scale` to `lower`, with the shares of strikes that a proposal redraws and moves."""

    scale: float
    lower: float
    redrawn: float
    moved: float


@dataclass(frozen=True, kw_only=True)
class SurveyRun(Run):
    """The plan for the runs of splitting.

    Its two lists are not stored, since they may differ between versions. A resumed estimate runs a new survey.

    Attributes:
        scale, rate: A scale of the noise at which failures are common, and about their rate. None if there is none.
        levels: The steps from that scale down to 1.
        light_sets: Small failing sets, by the positions of their errors.
    """

    scale: float | None
    rate: float | None
    levels: list[Level] = field(default_factory=list)
    light_sets: list[list[int]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class SplittingRun(Run):
    """One independent estimate by splitting.

    Attributes:
        scales: The scale of the noise at each level, falling to 1.
        rates: The failure rate at each of those scales.
        largest_family: The share of the last rate that descends from one of the run's first shots.
        light_rate: The rate of the failures that hold one of the survey's light sets, measured without splitting.
        light_rate_by_splitting: The rate of the same failures, as splitting found it.
    """

    scales: list[float]
    rates: list[float]
    largest_family: float
    light_rate: float
    light_rate_by_splitting: float

    def rate_at(self, scale: float) -> float:
        """The failure rate at any scale. Between two levels it is interpolated as a power of the scale."""
        with np.errstate(divide="ignore", invalid="ignore"):
            log_rate = np.interp(np.log(scale), np.log(self.scales[::-1]), np.log(self.rates[::-1]))
        return self.rates[-1] if scale <= 1 else float(np.nan_to_num(np.exp(log_rate)))


@dataclass(frozen=True, kw_only=True)
class UnfinishedRun(Run):
    """A run that was given up when the time ran out. Only its time counts."""


KINDS: dict[str, type[Run]] = {
    "sampling": SamplingRun,
    "survey": SurveyRun,
    "splitting": SplittingRun,
    "unfinished": UnfinishedRun,
}


@dataclass(frozen=True, kw_only=True)
class Subject:
    """What is estimated. Runs are combined only if their subjects have the same `task`.

    Attributes:
        task: A hash of the circuit's text and of the other fields.
        decoder: The decoder's name.
        revision: The decoder's revision if it is ours, and else 1.
        population: How many shots a run of splitting follows.
        metadata: The user's description of the circuit.
    """

    task: str
    decoder: str
    revision: int
    population: int
    metadata: Any

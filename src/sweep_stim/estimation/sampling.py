"""Direct sampling at a scale of the noise, and the search for a scale at which splitting can start."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from sweep_stim.estimation.strikes import Shots
from sweep_stim.estimation.trial import Trial

# Down to about this rate, sampling finds failing shots more cheaply than levels of splitting would.
_START_RATE = 1 / 128
_FIRST_BATCH = 512
_COARSE_SHOTS, _FINE_SHOTS = 256, 2048  # The shots at each scale while doubling it, and then while bisecting.
_BISECTIONS = 5
_MAX_STRIKES_PER_ERROR = 8  # The search gives up at this mean, far beyond where errors are as likely as not.


def failing_shots(trial: Trial, scale: float, shots: int, rng: np.random.Generator) -> Iterator[tuple[int, Shots]]:
    """Samples in batches, and yields each one's size and failing shots. Batches start small, to meet a deadline."""
    size = _FIRST_BATCH
    while shots:
        batch = trial.noise.sample(min(size, shots, trial.noise.batch), scale, rng)
        yield batch.size, batch.take(trial.fails(batch))
        shots, size = shots - batch.size, 2 * batch.size


def find_start(trial: Trial, rng: np.random.Generator) -> tuple[float, float] | None:
    """The lowest scale at which failures are common, and about their rate there. None if there is no such scale."""

    def rate_at(scale: float, shots: int) -> float:
        return sum(failing.size for _, failing in failing_shots(trial, scale, shots, rng)) / shots

    highest = _MAX_STRIKES_PER_ERROR * len(trial.noise.probabilities) / trial.noise.mean_strikes
    high = 1.0
    while (rate := rate_at(high, _COARSE_SHOTS)) < 2 * _START_RATE:
        high *= 2
        if high > highest:
            return None
    low = max(high / 4, 1.0)  # The doubling stopped at twice the wanted rate, so half of `high` may still be too high.
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if (seen := rate_at(middle, _FINE_SHOTS)) >= _START_RATE:
            high, rate = middle, seen
        else:
            low = middle
    return high, rate

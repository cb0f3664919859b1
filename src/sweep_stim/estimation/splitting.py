"""One run of multilevel splitting: it follows failing shots from high noise down to the model's own.

At each level the shots are mixed by Metropolis steps, and copies of them are thinned to the next lower noise. The mean
weight of the copies, with 0 for one that no longer fails, is the ratio of the two levels' failure rates. See Bravyi and
Vargo (arXiv:1308.6270) for splitting, and Dau and Chopin (arXiv:2011.02328) for using every state of a Markov chain.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Integers
from sweep_stim.estimation.decoding import Criterion
from sweep_stim.estimation.strikes import Shots

# Down to about this rate, sampling finds failing shots more cheaply than levels of splitting would.
_START_RATE = 1 / 128
_FIRST_BATCH = 512
_COARSE_SHOTS, _FINE_SHOTS = 256, 2048  # The shots at each scale while doubling it, and then while bisecting.
_BISECTIONS = 5
# The search for a start gives up at this mean, far beyond where errors are as likely as not. In a small model it goes
# on to a shot of `_AFFORDABLE_STRIKES`, since some of the errors may be much rarer than the mean.
_MAX_STRIKES_PER_ERROR, _AFFORDABLE_STRIKES = 8, 2**11
_METROPOLIS_STEPS = 8  # The steps at each level. Each redraws some strikes, moves some, and thins a copy of every shot.
_PLANNING_STEPS = 2
_TUNING_RUNS = 3  # Planning runs the first level this many extra times, only to tune it.
_TARGET_ACCEPTANCE = 0.4  # Larger proposals are mostly rejected, and smaller ones change little.
_TUNING_DAMPING = 0.7  # After the first level is tuned, each correction to the shares is raised to this power.
_MAX_SHARE = 0.75  # No proposal changes a larger share of a shot's strikes.
_TIMED_SHOTS = 2**12  # The shots that are sampled to time the decoder at one scale.


class Level(NamedTuple):
    """One step down in noise, from `scale` to `lower`, with the shares of strikes that a proposal redraws and moves."""

    scale: float
    lower: float
    redrawn: float
    moved: float


@dataclass(frozen=True)
class Population:
    """Weighted shots that fail.

    Attributes:
        families: For each shot, which of the run's first shots it descends from.
    """

    shots: Shots
    weights: Integers
    families: Indices

    def resampled(self, size: int, rng: np.random.Generator) -> Population:
        """Shots of equal weight, by systematic resampling, which adds the least variance."""
        order = np.argsort(self.families, kind="stable")
        ends = np.cumsum(self.weights[order])
        rows = order[np.searchsorted(ends, (np.arange(size) + rng.random()) * (ends[-1] / size))]
        return Population(self.shots.take(rows), np.ones(size, np.int64), self.families[rows])

    def without(self, left_out: Criterion | None) -> Population:
        """The shots that do not fail by that criterion."""
        if left_out is None:
            return self
        kept = ~left_out.fails(self.shots)
        return Population(self.shots.take(kept), self.weights[kept], self.families[kept])


@dataclass(frozen=True)
class Descent:
    """What a run found.

    Attributes:
        scales: The scales of the noise, falling to 1.
        rates: The failure rate at each scale. The last is 0 if the population died out.
        last: The failing shots at scale 1, if there are any.
    """

    scales: list[float]
    rates: list[float]
    last: Population

    @property
    def largest_family(self) -> float:
        """The part of the last rate that descends from one of the first shots."""
        weights = np.bincount(self.last.families, self.last.weights)
        return self.rates[-1] * float(weights.max() / weights.sum()) if self.rates[-1] else 0.0


class Plan(NamedTuple):
    """The levels that a run goes down, and roughly the failure rate at the start of each and at the end."""

    levels: list[Level]
    rates: list[float]
    last_rate: float

    def without_first(self) -> Plan:
        return Plan(self.levels[1:], self.rates[1:], self.last_rate)


def failing_shots(
    criterion: Criterion, scale: float, shots: int, rng: np.random.Generator
) -> Iterator[tuple[int, Shots]]:
    """Samples in batches, and yields each one's size and failing shots. Batches start small, to meet a deadline."""
    size = _FIRST_BATCH
    while shots:
        batch = criterion.noise.sample(min(size, shots, criterion.noise.batch), scale, rng)
        yield batch.size, batch.take(criterion.fails(batch))
        shots, size = shots - batch.size, 2 * batch.size


def find_start(criterion: Criterion, rng: np.random.Generator) -> tuple[float, float] | None:
    """The lowest scale at which failures are common, and about their rate there. None if there is no such scale."""

    def rate_at(scale: float, shots: int) -> float:
        return sum(failing.size for _, failing in failing_shots(criterion, scale, shots, rng)) / shots

    noise = criterion.noise
    highest = max(_MAX_STRIKES_PER_ERROR * len(noise.probabilities), _AFFORDABLE_STRIKES) / noise.mean_strikes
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


def split(
    criterion: Criterion,
    levels: list[Level],
    first_rate: float,
    size: int,
    rng: np.random.Generator,
    left_out: Criterion | None = None,
) -> Descent:
    """Goes down the levels with a population of `size`. `first_rate` is about the failure rate at the first.

    The levels and the number of first shots are fixed beforehand, which makes every rate an unbiased estimate.
    Shots that also fail by `left_out` are followed like the rest, but are no part of the result.
    """
    first_shots = round(size / first_rate)
    population, rate_per_weight = first_population(criterion, levels[0].scale, first_shots, rng), 1 / first_shots
    counted = population.without(left_out)
    rates = [rate_per_weight * float(counted.weights.sum())]
    for level in levels:
        rate_per_weight *= float(population.weights.sum()) / (_METROPOLIS_STEPS * size)
        if population.shots.size:
            population = _descend(criterion, population.resampled(size, rng), level, _METROPOLIS_STEPS, rng).survivors
        counted = population.without(left_out)
        rates.append(rate_per_weight * float(counted.weights.sum()))
    return Descent([levels[0].scale, *(level.lower for level in levels)], rates, counted)


def interpolated(scales: list[float], rates: list[float], scale: float) -> float:
    """A descent's failure rate at any scale. Between two levels it is taken to be a power of the scale."""
    with np.errstate(divide="ignore", invalid="ignore"):
        log_rate = np.interp(np.log(scale), np.log(scales[::-1]), np.log(rates[::-1]))
    return rates[-1] if scale <= 1 else float(np.nan_to_num(np.exp(log_rate)))


def plan_levels(
    criterion: Criterion, scale: float, first_rate: float, size: int, rng: np.random.Generator, negligible: float = 0
) -> Plan:
    """The levels from `scale` down to 1, from a short pilot run that tunes each by how the last one fared.

    It stops above 1 as soon as the rate there must be under `negligible`. A small rate falls at least as the square of
    the scale, but for the failures from one error, which `light_sets` finds in any case.
    """
    population = first_population(criterion, scale, round(size / first_rate), rng)
    if not population.shots.size:
        return Plan([Level(scale, 1.0, _MAX_SHARE, _MAX_SHARE)], [first_rate], first_rate)
    # The shares of strikes to redraw, to move and to thin out. Each starts at about two strikes of a shot.
    shares = np.full(3, min(2 / max(float(population.shots.counts.mean()), 1), _MAX_SHARE))
    levels: list[Level] = []
    rates, tuning_runs = [first_rate], _TUNING_RUNS
    while not levels or (scale > 1 and rates[-1] / scale**2 >= negligible):
        redrawn, moved, thinned = shares.tolist()
        level = Level(scale, max(scale * (1 - thinned), 1.0), redrawn, moved)
        result = _descend(criterion, population.resampled(size, rng), level, _PLANNING_STEPS, rng)
        # The chance that a shot still fails falls about exponentially with the share of it that is changed.
        # Clipping keeps each correction within a factor of 3.
        acceptance = np.clip(result.still_failing, _TARGET_ACCEPTANCE**3, _TARGET_ACCEPTANCE ** (1 / 3))
        factors = math.log(_TARGET_ACCEPTANCE) / np.log(acceptance)
        shares = np.minimum(shares * factors ** (1 if tuning_runs else _TUNING_DAMPING), _MAX_SHARE)
        if tuning_runs:
            tuning_runs -= 1
        elif result.survivors.shots.size:
            levels.append(level)
            scale, population = level.lower, result.survivors
            rates.append(rates[-1] * float(population.weights.sum()) / (_PLANNING_STEPS * size))
    return Plan(levels, rates[:-1], rates[-1])


def run_to_planning_ratio(plan: Plan) -> float:
    """About how many times as long a run takes as `plan_levels` did."""
    return _METROPOLIS_STEPS * len(plan.levels) / (_PLANNING_STEPS * (len(plan.levels) + _TUNING_RUNS))


def starting_lower(criterion: Criterion, plan: Plan, size: int, seconds: float, rng: np.random.Generator) -> Plan:
    """Drops levels from the top for as long as sampling would find the first `size` failing shots within `seconds`.

    The ways to fail that dominate at low noise are rare at high noise, where few runs meet them and those few carry
    the result. A lower start makes runs less skewed. It pays most for a decoder that is quick on typical shots.
    """
    while len(plan.levels) > 1 and seconds > 0:
        lower, start = plan.without_first(), time.monotonic()
        first_population(criterion, lower.levels[0].scale, _TIMED_SHOTS, rng)
        seconds_per_shot = (time.monotonic() - start) / _TIMED_SHOTS
        if seconds_per_shot * size / lower.rates[0] > seconds:
            break
        plan = lower
    return plan


class _LevelResult(NamedTuple):
    """The shots that fail at the lower scale; and the share of the redrawn, moved and thinned ones that failed."""

    survivors: Population
    still_failing: list[float]


def first_population(criterion: Criterion, scale: float, shots: int, rng: np.random.Generator) -> Population:
    failing = Shots.stack([failing for _, failing in failing_shots(criterion, scale, shots, rng)])
    return Population(failing, np.ones(failing.size, np.int64), np.arange(failing.size))


def _descend(
    criterion: Criterion, population: Population, level: Level, steps: int, rng: np.random.Generator
) -> _LevelResult:
    """Goes down one level: it mixes the shots, and thins a copy of each after every Metropolis step.

    Both proposals are reversible under the noise, so the Metropolis rule is to accept whatever still fails.
    """
    noise, shots, survivors = criterion.noise, population.shots, []
    redrawn, moved, thinned = outcomes = np.zeros((3, steps, shots.size), np.bool_)
    for step in range(steps):
        proposed = noise.varied(shots, rng, drop=level.redrawn, add=level.redrawn * level.scale)
        redrawn[step] = criterion.fails(proposed)
        shots = shots.replaced(redrawn[step], proposed)

        proposed = noise.moved(shots, level.moved, rng)
        moved[step] = criterion.fails(proposed)
        shots = shots.replaced(moved[step], proposed)

        copies = noise.varied(shots, rng, drop=1 - level.lower / level.scale)
        thinned[step] = criterion.fails(copies)
        survivors.append(copies.take(thinned[step]))
    shots, families = Shots.stack(survivors), np.tile(population.families, steps)[thinned.ravel()]
    weights = _tries_to_fail(criterion, shots, level.scale - level.lower, rng)
    return _LevelResult(Population(shots, weights, families), outcomes.mean(axis=(1, 2)).tolist())


def _tries_to_fail(criterion: Criterion, shots: Shots, added: float, rng: np.random.Generator) -> Integers:
    """How often fresh noise at scale `added` must be put on each shot until it fails.

    This is the shot's importance weight. Thinning reaches a shot only from noisier shots that fail, and more noise can
    turn a failure into a success. The mean number of tries, 1 / P(it fails with the noise added), corrects for that.
    """
    tries, waiting = np.zeros(shots.size, np.int64), np.arange(shots.size)
    while len(waiting):
        # The last few shots get several tries at once, since a decoder takes as long over a few shots as over 64.
        # Shots that have needed many tries get a quarter as many again, within the size of the first batch.
        repeats = max(64 // len(waiting), 1, min(int(tries[waiting].min()) // 4, shots.size // len(waiting)))
        noisier = criterion.noise.varied(shots.take(waiting.repeat(repeats)), rng, add=added)
        fails = criterion.fails(noisier).reshape(-1, repeats)
        done = fails.any(axis=1)
        tries[waiting] += np.where(done, fails.argmax(axis=1) + 1, repeats)
        waiting = waiting[~done]
    return tries

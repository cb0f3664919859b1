"""Divides a decoder's failures by the observables that they get wrong, so that splitting follows each kind.

Splitting follows the failures that are common at high noise. Those of another code block or of the other basis may be
far rarer there, and yet dominate at the circuit's own noise. So the first stratum takes the failures whose wrong
observables lie in the span of the common ones. The rest are sampled at a noise at which they are common in their turn,
and so on. With a span over GF(2), it does not matter which products of logical operators the circuit declares.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sweep_stim._base.arrays import Mask, PackedBits
from sweep_stim._base.ragged import Ragged
from sweep_stim.estimation.decoding import Criterion, Decoding
from sweep_stim.estimation.splitting import (
    Descent,
    Plan,
    find_start,
    first_population,
    plan_levels,
    run_to_planning_ratio,
    split,
    starting_lower,
)
from sweep_stim.estimation.strikes import PoissonNoise, Shots

MIN_POPULATION = 16
_SAMPLED_FAILURES = 128  # About this many show which observables are commonly wrong.
# The span grows while the failures outside it have a share of 1 / (`_RARITY` * (its dimension + 1)). With equivalent
# logical qubits, the last has this many times that share.
_RARITY = 4
_RANDOM_SHOTS = 32  # A logical qubit survives so many shots of wholly random errors with a chance of 2 ** -32.
# A later stratum that seems to hold under this share of the rate is followed by a population so many times smaller.
_MINOR_SHARE, _MINOR_DIVISOR = 0.01, 8
_NEGLIGIBLE_SHARE = 0.001  # One that cannot hold this share, even if its rate falls as slowly as any can, is left out.
_SMALL_PILOT = 32


class NoStart(Exception):
    """Some failures are common at no scale of the noise. The argument names the observables of one, or is empty."""


@dataclass(frozen=True)
class Stratum:
    """The failures whose wrong observables lie outside this stratum's span, but inside the next one's.

    Attributes:
        span: Shape (dimension, bytes): a basis of what the earlier strata take. None for the first stratum.
        plan, population: How splitting follows it.
    """

    span: PackedBits | None
    plan: Plan
    population: int

    def criterion(self, decoding: Decoding) -> Criterion:
        """The failures of this stratum and of all later ones."""
        return decoding if self.span is None else _OutsideSpan(decoding, self.span)


@dataclass(frozen=True)
class _OutsideSpan:
    decoding: Decoding
    span: PackedBits

    @property
    def noise(self) -> PoissonNoise:
        return self.decoding.noise

    def fails(self, shots: Shots) -> Mask:
        return np.asarray(_reduced(self.decoding.mistakes(shots).observables, self.span).any(axis=1))


def plan_strata(decoding: Decoding, population: int, seconds: float, rng: np.random.Generator) -> list[Stratum]:
    """Plans a run of splitting that may take `seconds`. If its levels need less, it starts at lower scales.

    Raises:
        NoStart: Some of the failures cannot be followed.
    """
    strata: list[Stratum] = []
    costs = []
    for span, criterion, scale, rate in _starts(decoding, rng):
        # A loop sector beside a point sector would take hundreds of slow levels, so a small pilot goes first.
        negligible = _NEGLIGIBLE_SHARE * sum(each.plan.last_rate for each in strata)
        if negligible and plan_levels(criterion, scale, rate, _SMALL_PILOT, rng, negligible).levels[-1].lower > 1:
            continue
        began = time.monotonic()
        plan = plan_levels(criterion, scale, rate, population, rng)
        costs.append((time.monotonic() - began) * run_to_planning_ratio(plan))
        strata.append(Stratum(span, plan, population))

    total, spare = sum(each.plan.last_rate for each in strata), (seconds - sum(costs)) / len(strata)
    for index, (stratum, cost) in enumerate(zip(strata, costs, strict=True)):
        if index and stratum.plan.last_rate < _MINOR_SHARE * total:
            strata[index] = replace(stratum, population=max(population // _MINOR_DIVISOR, MIN_POPULATION))
        else:  # Up to half of its time goes to sampling its first failing shots at a lower scale.
            lower = starting_lower(stratum.criterion(decoding), stratum.plan, population, min(cost, spare), rng)
            strata[index] = replace(stratum, plan=lower)
    return strata


def split_strata(decoding: Decoding, strata: Sequence[Stratum], rng: np.random.Generator) -> list[Descent]:
    """A descent for each stratum. Their rates add up to that of all failures."""
    criteria = [stratum.criterion(decoding) for stratum in strata]
    return [
        split(criterion, stratum.plan.levels, stratum.plan.rates[0], stratum.population, rng, left_out=later)
        for stratum, criterion, later in zip(strata, criteria, [*criteria[1:], None], strict=True)
    ]


def _starts(
    decoding: Decoding, rng: np.random.Generator
) -> Iterator[tuple[PackedBits | None, Criterion, float, float]]:
    """Each stratum's span and criterion, a scale at which its failures are common, and about their rate there."""
    span: PackedBits | None = None
    criterion: Criterion = decoding
    example = ""
    while (start := find_start(criterion, rng)) is not None:
        scale, rate = start
        yield span, criterion, scale, rate
        failing = first_population(criterion, scale, round(_SAMPLED_FAILURES / rate), rng).shots
        wrong = decoding.mistakes(failing).observables
        span = _with_common(wrong[:0] if span is None else span, wrong)
        if len(span) == decoding.num_observables or not (example := _failure_outside(decoding, span, rng)):
            return
        criterion = _OutsideSpan(decoding, span)
    raise NoStart(example)


def _with_common(span: PackedBits, wrong: PackedBits) -> PackedBits:
    """Adds the commonest rows of `wrong` to the span, until those that are left outside it are rare."""
    outside = _reduced(wrong, span)
    while len(outside := outside[outside.any(axis=1)]) > len(wrong) / (_RARITY * (len(span) + 1)):
        rows, counts = np.unique(outside, axis=0, return_counts=True)
        span = np.vstack([span, rows[counts.argmax()]])
        outside = _reduced(outside, span[-1:])
    return span


def _reduced(rows: PackedBits, span: PackedBits) -> PackedBits:
    """The rows modulo the span, each of whose vectors lacks the lowest bits of those before it."""
    rows = rows.copy()
    for vector in span:
        byte, bit = divmod(int(np.unpackbits(vector, bitorder="little").argmax()), 8)
        rows[rows[:, byte] >> bit & 1 == 1] ^= vector
    return rows


def _failure_outside(decoding: Decoding, span: PackedBits, rng: np.random.Generator) -> str:
    """The wrong observables of a failure outside the span, such as "L0 L2". Empty if wholly random errors give none.

    That is so if an observable is a product of others, or of detectors, or if no error flips it.
    """
    occurs = rng.integers(2, size=(_RANDOM_SHOTS, len(decoding.noise.probabilities)), dtype=np.bool_)
    shots = decoding.noise.with_errors(Ragged.from_sizes(occurs.sum(axis=1), occurs.nonzero()[1]))
    outside = np.unpackbits(_reduced(decoding.mistakes(shots).observables, span), axis=1, bitorder="little")
    fewest = min((np.flatnonzero(row) for row in outside if row.any()), key=len, default=())
    return " ".join(f"L{observable}" for observable in fewest)

"""Looks for small failing sets of errors whatever their probability, and measures the failures that hold one.

Splitting starts from the failures of high noise, and so never meets a set whose errors are rare even there.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices, Integers
from sweep_stim._base.ragged import Ragged
from sweep_stim.estimation.splitting import Population
from sweep_stim.estimation.strikes import PoissonNoise
from sweep_stim.estimation.trial import Trial

_MAX_SINGLES = 2**17  # Only this many errors are tried alone: the rarest.
_LONGEST_CHAIN = 6
_CHAINS, _CHAINS_PER_ERROR = 2**13, 16  # The smaller of these limits sets the number of chains of each length.
_MAX_SETS = 256
_FORCED_SHOTS = 512  # The shots that `rate_with_light_sets` decodes.


def find_light_sets(trial: Trial, rng: np.random.Generator) -> Ragged:
    """Tries each error alone, and chains of errors that share detectors. Returns the likeliest sets that fail."""
    noise, found = trial.noise, set()
    singles = np.argsort(noise.probabilities, kind="stable")[:_MAX_SINGLES, None]
    chains = _chains(noise, rng)
    for table in (singles, *(np.unique(chains[:, :length], axis=0) for length in range(2, _LONGEST_CHAIN + 1))):
        for start in range(0, len(table), noise.batch):
            sets = Ragged.from_table(table[start : start + noise.batch]).mod2()
            found |= set(map(tuple, sets.take(trial.fails(noise.with_errors(sets))).lists()))
    likeliest = sorted(found, key=lambda errors: (-noise.probabilities[list(errors)].prod(), errors))
    return Ragged.from_lists(likeliest[:_MAX_SETS])


def rate_with_light_sets(trial: Trial, sets: Ragged, rng: np.random.Generator) -> float:
    """The probability that a shot at scale 1 holds one of the sets and fails, by Karp and Luby's estimator.

    Each shot is given one of the sets, picked by its probability, and counts for 1 / (how many of them it holds).
    """
    noise = trial.noise
    chances = sets.reduce(np.multiply, noise.probabilities[sets.items], 1.0)
    if not chances.sum():
        return 0.0
    forced = sets.take(rng.choice(sets.num_rows, _FORCED_SHOTS, p=chances / chances.sum()))
    errors = noise.sample(_FORCED_SHOTS, 1.0, rng).errors().hstack(forced).distinct()
    fails = trial.fails(noise.with_errors(errors))
    return float(chances.sum() * np.mean(fails / _sets_held(noise, errors, sets)))


def share_with_light_sets(noise: PoissonNoise, population: Population, sets: Ragged) -> float:
    """The share of the population's weight that holds one of the sets."""
    holds = _sets_held(noise, population.shots.errors(), sets) > 0
    return float(population.weights[holds].sum() / max(population.weights.sum(), 1))


def _sets_held(noise: PoissonNoise, errors: Ragged, sets: Ragged) -> Integers:
    """For each row of errors, how many of the sets lie wholly in it."""
    count = len(noise.probabilities)
    shared = (errors.matrix(count) @ sets.matrix(count).T).toarray()
    held: Integers = (shared == sets.sizes).sum(axis=1)
    return held


def _chains(noise: PoissonNoise, rng: np.random.Generator) -> Indices:
    """Shape (chains, length): random walks from error to error through a detector, with -1 after a dead end.

    Half start at an error picked evenly, and half favour the rare errors.
    """
    rarity = noise.probabilities.min() / noise.probabilities
    count = min(_CHAINS, _CHAINS_PER_ERROR * len(rarity))
    chains = np.full((count, _LONGEST_CHAIN), -1)
    chains[:, 0] = rng.choice(len(rarity), count, p=(rarity / rarity.sum() + 1 / len(rarity)) / 2)
    came_by = np.full(count, -1)
    for step in range(1, _LONGEST_CHAIN):
        came_by = _pick_other(noise.detectors, chains[:, step - 1], came_by, rng)
        chains[:, step] = _pick_other(noise.errors_on, came_by, chains[:, step - 1], rng)
    return chains


def _pick_other(table: Ragged, rows: Indices, avoided: Indices, rng: np.random.Generator) -> Indices:
    """A random item of each row, which is the avoided one only if it is alone. -1 for an empty row, or for row -1."""
    sizes = np.r_[table.sizes, 0][rows]
    live = np.flatnonzero(sizes)
    starts, sizes = table.starts[rows[live]], sizes[live]
    first = rng.integers(sizes)
    second = (first + rng.integers(1, np.maximum(sizes, 2))) % sizes
    picked = np.full(len(rows), -1)
    picked[live] = table.items[starts + np.where(table.items[starts + first] == avoided[live], second, first)]
    return picked

"""Small sets of errors that make a decoder fail: a search for them, and the rate of the failures that hold one.

Splitting starts from the failures of high noise, and so never meets a set whose errors are rare even there.
"""

from __future__ import annotations

import contextlib

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Probabilities
from sweep_stim._base.ragged import Ragged
from sweep_stim.estimation.decoding import Criterion, OutOfTime
from sweep_stim.estimation.splitting import Descent
from sweep_stim.estimation.strikes import PoissonNoise, Shots

_LONGEST_CHAIN = 6
_CHAINS, _CHAINS_PER_ERROR = 2**13, 16  # The smaller of these limits sets the number of chains of each length.
_FORCED_SHOTS = 512  # The shots that `rate_with_light_sets` decodes.
_CANDIDATES = 64  # How many shots the search keeps at each step.
_PATIENCE = 16  # The random search ends after this many steps in a row that find nothing lighter.
# The range of the share of a shot's errors that one step drops. At first most errors can go, and in the end none.
_DROPPED_SHARES = 0.003, 0.3


def find_light_sets(criterion: Criterion, rng: np.random.Generator) -> Ragged:
    """Tries each error alone, and chains of errors that share detectors. Returns all that fail, lightest first."""
    noise, found = criterion.noise, set()
    singles = np.arange(len(noise.probabilities))[:, None]
    chains = _chains(noise, rng)
    for table in (singles, *(np.unique(chains[:, :length], axis=0) for length in range(2, _LONGEST_CHAIN + 1))):
        for start in range(0, len(table), noise.batch):
            sets = Ragged.from_table(table[start : start + noise.batch]).mod2()
            found |= set(map(tuple, sets.take(criterion.fails(noise.with_errors(sets))).lists()))
    failing = Ragged.from_lists(sorted(found))
    return failing.take(np.lexsort((-_chances(noise, failing), failing.sizes)))


def rate_with_light_sets(criterion: Criterion, sets: Ragged, rng: np.random.Generator) -> float:
    """The probability that a shot at scale 1 holds one of the sets and fails, by Karp and Luby's estimator.

    Each shot is given one of the sets, picked by its probability, and counts for 1 / (how many of them it holds).
    """
    noise = criterion.noise
    chances = _chances(noise, sets)
    if not chances.sum():
        return 0.0
    forced = sets.take(rng.choice(sets.num_rows, _FORCED_SHOTS, p=chances / chances.sum()))
    errors = noise.sample(_FORCED_SHOTS, 1.0, rng).errors().hstack(forced).distinct()
    fails = criterion.fails(noise.with_errors(errors))
    return float(chances.sum() * np.mean(fails / _sets_held(noise, errors, sets)))


def rate_among(noise: PoissonNoise, descent: Descent, sets: Ragged) -> float:
    """The same probability as `rate_with_light_sets`, as far as one descent of splitting found it."""
    last = descent.last
    holds = _sets_held(noise, last.shots.errors(), sets) > 0
    return descent.rates[-1] * float(last.weights[holds].sum() / max(last.weights.sum(), 1))


def _chances(noise: PoissonNoise, sets: Ragged) -> Probabilities:
    """For each set, the probability that all its errors occur."""
    return sets.reduce(np.multiply, noise.probabilities[sets.items], 1.0)


def _sets_held(noise: PoissonNoise, errors: Ragged, sets: Ragged) -> Integers:
    """For each row of errors, how many of the sets lie wholly in it."""
    count = len(noise.probabilities)
    shared = (errors.matrix(count) @ sets.matrix(count).T).tocoo()
    held = np.bincount(shared.row[shared.data == sets.sizes[shared.col]], minlength=errors.num_rows)
    return held + np.count_nonzero(sets.sizes == 0)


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


def lightest_of_sets(criterion: Criterion, sets: Ragged, rng: np.random.Generator) -> str:
    """`lightest_failing_set`, starting from the first of the sets that `find_light_sets` returned."""
    first = sets.take(np.arange(min(sets.num_rows, _CANDIDATES)))
    return lightest_failing_set(criterion, criterion.noise.with_errors(first), rng)


def lightest_failing_set(criterion: Criterion, failing: Shots, rng: np.random.Generator) -> str:
    """The smallest failing set that a search from these shots finds, as a model's text. Empty if there are no shots.

    Unless time runs out, no error can be left out of it.
    """
    if not failing.size:
        return ""
    noise = criterion.noise
    shots = _lightest(noise.with_errors(failing.errors()), rng)
    with contextlib.suppress(OutOfTime):
        idle = 0
        while idle < _PATIENCE and shots.counts[0] > 1:
            least, parents = shots.counts[0], shots.take(rng.integers(shots.size, size=_CANDIDATES))
            shares = np.geomspace(*_DROPPED_SHARES, _CANDIDATES)
            dropped = noise.without(parents, 1 + rng.binomial(parents.counts, shares), rng)
            # Moving an error can make another one needless.
            proposed = Shots.stack([dropped, noise.moved(parents, 0.0, rng)])
            shots = _lightest(Shots.stack([shots, proposed.take(criterion.fails(proposed))]), rng)
            idle = 0 if shots.counts[0] < least else idle + 1
        while (lighter := _without_one(criterion, shots)).size:
            shots = lighter
    return noise.as_model(shots.errors().row(0))


def _lightest(shots: Shots, rng: np.random.Generator) -> Shots:
    """The shots with the fewest strikes, lightest first. Ties are broken at random."""
    return shots.take(np.lexsort((rng.random(shots.size), shots.counts))[:_CANDIDATES])


def _without_one(criterion: Criterion, shots: Shots) -> Shots:
    """The ways to leave one error out of the first shot, so that it still fails."""
    errors = shots.errors().row(0)
    lighter = criterion.noise.with_errors(Ragged.from_table(np.where(np.eye(len(errors), dtype=np.bool_), -1, errors)))
    return lighter.take(criterion.fails(lighter))

"""Strips failing shots down to the few errors that make them fail."""

from __future__ import annotations

import contextlib

import numpy as np

from sweep_stim._base.ragged import Ragged
from sweep_stim.estimation.strikes import Shots
from sweep_stim.estimation.trial import OutOfTime, Trial

_CANDIDATES = 64  # How many shots the search keeps at each step.
_PATIENCE = 16  # The random search ends after this many steps in a row that find nothing lighter.
# The range of the share of a shot's errors that one step drops. At first most errors can go, and in the end none.
_DROPPED_SHARES = 0.003, 0.3


def lightest_failing_set(trial: Trial, failing: Shots, rng: np.random.Generator) -> str:
    """The smallest failing set that a search from these shots finds, as a model's text. Empty if there are no shots.

    Unless time runs out, no error can be left out of it.
    """
    if not failing.size:
        return ""
    noise = trial.noise
    shots = _lightest(noise.with_errors(failing.errors()), rng)
    with contextlib.suppress(OutOfTime):
        idle = 0
        while idle < _PATIENCE and shots.counts[0] > 1:
            least, parents = shots.counts[0], shots.take(rng.integers(shots.size, size=_CANDIDATES))
            shares = np.geomspace(*_DROPPED_SHARES, _CANDIDATES)
            dropped = noise.without(parents, 1 + rng.binomial(parents.counts, shares), rng)
            # Moving an error can make another one needless.
            proposed = Shots.stack([dropped, noise.moved(parents, 0.0, rng)])
            shots = _lightest(Shots.stack([shots, proposed.take(trial.fails(proposed))]), rng)
            idle = 0 if shots.counts[0] < least else idle + 1
        while (lighter := _without_one(trial, shots)).size:
            shots = lighter
    return noise.as_model(shots.errors().row(0))


def _lightest(shots: Shots, rng: np.random.Generator) -> Shots:
    """The shots with the fewest strikes, lightest first. Ties are broken at random."""
    return shots.take(np.lexsort((rng.random(shots.size), shots.counts))[:_CANDIDATES])


def _without_one(trial: Trial, shots: Shots) -> Shots:
    """The ways to leave one error out of the first shot, so that it still fails."""
    errors = shots.errors().row(0)
    lighter = trial.noise.with_errors(Ragged.from_table(np.where(np.eye(len(errors), dtype=np.bool_), -1, errors)))
    return lighter.take(trial.fails(lighter))

"""Error rates that differ from shot to shot, as analog readout and erasure flags give them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Hashes, Indices, Integers, Probabilities, Words
from sweep_stim._base.grouping import positions_of
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import CERTAIN, LANES, LEAST_SCALE, TYPICAL_PRIOR

_SAMPLE = 251  # This many rates of each kind set a shot's scale. A prime avoids aliasing with the lattice's period.
_BLOCK = 256  # Variables that are filled in together, so that their rows stay in the fastest cache.


class ShotPriors(NamedTuple):
    """Each shot's own priors for the errors of a model. Make it with `of`.

    Attributes:
        errors: The hash of each error's detectors.
        priors: Shape (shots, errors): their log-likelihood ratios, as bytes.
    """

    errors: Hashes
    priors: Integers

    @staticmethod
    def of(errors: Hashes, kinds: list[Probabilities]) -> ShotPriors:
        """`kinds` is as for `quantised_by_shot`."""
        return ShotPriors(errors, quantised_by_shot(kinds)[0])

    def take(self, shots: Indices | slice) -> ShotPriors:
        return self._replace(priors=self.priors[shots])

    def find(self, detectors: Ragged) -> Indices:
        """The first error that flips each set of detectors, or -1."""
        return positions_of(detectors.hashes(), self.errors)

    def fill(self, rows: Words, errors: Indices, shot_of_lane: Indices) -> None:
        """Gives the lanes of row i their shots' priors for `errors[i]`. Where that is -1, the row stays as it is."""
        _fill(rows.view(np.int8), errors, self.priors, shot_of_lane)


def quantised_by_shot(kinds: list[Probabilities]) -> tuple[Integers, Floats]:
    """Error rates of up to 1/2 as bytes, and the log-likelihood that 1 stands for in each shot.

    `kinds` has an array of shape (shots, errors) for each kind of error in turn. As for a model, the likeliest kind
    sets the scale. An error of rate 0 gets the largest prior.
    """
    with np.errstate(divide="ignore", over="ignore"):
        odds = [np.log(1 / rates.astype(np.float32) - 1) for rates in kinds if rates.shape[1]]
    typical = np.min([_typical(each) for each in odds], axis=0)
    units = np.maximum(np.where(np.isfinite(typical), typical, 1), LEAST_SCALE) / TYPICAL_PRIOR
    return np.minimum(np.rint(np.hstack(odds) / units[:, None]), CERTAIN).astype(np.int8), units


def _typical(odds: Floats) -> Floats:
    """Each shot's median, among the errors that are neither impossible nor erased; infinite if there are none."""
    sample = odds[:, np.arange(_SAMPLE) * odds.shape[1] // _SAMPLE] if odds.shape[1] > _SAMPLE else odds
    in_order = np.sort(np.where(sample > 0, sample, np.inf), axis=1)
    medians: Floats = in_order[np.arange(len(odds)), np.isfinite(in_order).sum(axis=1) // 2]
    return medians


@jit_in_place
def _fill(rows: Integers, errors: Indices, priors: Integers, shot_of_lane: Indices) -> None:
    for first in range(0, len(errors), _BLOCK):
        for lane in range(len(shot_of_lane)):
            own = priors[shot_of_lane[lane]]
            for i in range(first, min(first + _BLOCK, len(errors))):
                if errors[i] >= 0:
                    rows[i * LANES + lane] = own[errors[i]]

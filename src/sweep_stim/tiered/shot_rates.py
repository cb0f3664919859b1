"""Error rates for each shot, with a column for each error of the flattened model, in the terms of a plan."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Probabilities, Words, pack
from sweep_stim._base.grouping import positions_of
from sweep_stim.belief.min_sum import log_odds
from sweep_stim.dem.folded import ERROR, FoldedModel
from sweep_stim.dem.model import Errors, chance_of_odd
from sweep_stim.kernel.layouts import add_product, as_words, new_shots
from sweep_stim.tiered.ladder import ShotRates
from sweep_stim.tiered.plan import Plan

_LEAST_RATE = 1e-9  # Stands for a probability of 0 in the model, so that a shot can still raise it.


class Given(NamedTuple):
    """What each shot's own rates settle before it is decoded.

    Attributes:
        events, observables, weights: Of its errors with a rate above 1/2, which are taken to have occurred.
        gaps: The weight of its likeliest error that flips an observable and no detector.
    """

    events: Words
    observables: Words
    weights: Floats
    gaps: Floats


def with_every_error_possible(folded: FoldedModel) -> FoldedModel:
    """The same model with every probability above 0 and at most 1/2."""
    kinds, arguments, _ = instructions = folded.instructions
    values, places = arguments.items.copy(), arguments.starts[:-1][kinds == ERROR]
    unlikely = np.minimum(values[places], 1 - values[places])
    values[places] = np.where(unlikely > 0, unlikely, _LEAST_RATE)
    if np.array_equal(values, arguments.items):
        return folded
    return FoldedModel(instructions._replace(arguments=arguments._replace(items=values)))


class RateColumns:
    """The errors of the flattened model, and which of a plan's distinct errors each is.

    Args:
        plan: That of the unrolled model, `with_every_error_possible`.
    """

    def __init__(self, listed: Errors, plan: Plan) -> None:
        self.plan, self._listed, self.count = plan, listed, len(listed.probabilities)
        distinct = plan.model.errors.relabelled(plan.model.detectors)
        self._is_detected, count = distinct.detectors.sizes > 0, len(distinct.probabilities)
        found = positions_of(listed.hashes(), distinct.hashes())
        self._kinds = np.where(found >= 0, found, count)  # One more kind has the errors that flip nothing.

    def read(self, rates: Probabilities) -> tuple[ShotRates, Given]:
        """`rates` has shape (shots, errors of the flattened model)."""
        model, is_likely = self.plan.model, rates > 0.5
        events, observables = new_shots(len(rates), model.num_detectors), new_shots(len(rates), model.num_observables)
        weights = np.zeros(len(rates))
        if is_likely.any():
            likely = as_words(pack(is_likely), rates.shape[1])
            add_product(events, 0, self._listed.detectors, likely)
            add_product(observables, 0, self._listed.observables, likely)
            weights, rates = (log_odds(rates) * is_likely).sum(axis=1), np.minimum(rates, 1 - rates)
        distinct = chance_of_odd(self._kinds, rates, len(self._is_detected) + 1)[:, :-1]
        detected = distinct[:, self._is_detected]
        gaps = log_odds(distinct[:, ~self._is_detected]).min(axis=1, initial=np.inf)
        of_components = self.plan.split.components.unheralded(detected)
        return ShotRates(detected, of_components), Given(events, observables, weights, gaps)

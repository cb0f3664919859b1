"""Decodes each error of a model on its own: the quickest sign that a circuit and a decoder do not fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import stim

from sweep_stim._base.arrays import Indices, PackedBits, pack, parity_of
from sweep_stim._base.limits import PastLimit
from sweep_stim._base.ragged import Ragged
from sweep_stim.decoders.engines.engine import Engine
from sweep_stim.dem.model import read_model

_MOST_DETECTORS = 2**20  # A longer model takes seconds just to unroll.
_DETECTOR_BUDGET = 2**30  # Detectors times shots. A plain automaton decodes this many in under a second.
_BATCH_BITS = 2**28


class SingleFaults(NamedTuple):
    total: int = 0
    tried: int = 0
    wrong: int = 0


def decode_single_faults(engine: Engine, dem: stim.DetectorErrorModel) -> SingleFaults:
    """Decodes every error alone or, where that would be slow, an even spread of them."""
    num_detectors = max(engine.lift.num_detectors, 1)
    if num_detectors > _MOST_DETECTORS:
        return SingleFaults()
    try:
        model = read_model(dem, shorten=False)
    except PastLimit:
        return SingleFaults()
    errors = model.errors.relabelled(model.detectors)
    total = errors.detectors.num_rows
    tried = min(total, _DETECTOR_BUDGET // (engine.relative_cost * num_detectors))
    picked = np.argsort(errors.hashes())[:tried]  # This order is random, and does not depend on the model's text.

    # Errors with p > 1/2 are put in every shot. For one of them, the fault that is tried is its absence.
    usual = np.flatnonzero(errors.probabilities > 0.5)
    wrong, at_once = 0, _BATCH_BITS // num_detectors
    for start in range(0, tried, at_once):
        faults = picked[start : start + at_once]
        events = _shots_with(errors.detectors, faults, usual, engine.lift.num_detectors)
        flips = _shots_with(errors.observables, faults, usual, engine.lift.num_observables)
        outcomes = engine.decode(events, len(faults), by_shot=True)
        wrong += int((outcomes.by_shot(outcomes.predictions, True) != flips).any(axis=1).sum())
    return SingleFaults(total, tried, wrong)


def _shots_with(effects: Ragged, faults: Indices, usual: Indices, size: int) -> PackedBits:
    """A packed shot for each fault: its effect, and that of all the usual errors."""
    background = pack(parity_of(effects.take(usual).items, size))
    shots, flipped = np.tile(background, (len(faults), 1)), effects.take(faults)
    np.bitwise_xor.at(shots, (flipped.row_indices, flipped.items // 8), (1 << flipped.items % 8).astype(np.uint8))
    return shots

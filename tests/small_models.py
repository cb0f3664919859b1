"""Tiny models for the stages of the lift. An error is written as its targets, such as "D0 D1 L0"."""

import numpy as np
import stim

from sweep_stim._base.arrays import renumber
from sweep_stim.dem.model import read_model
from sweep_stim.lattices import lattice
from sweep_stim.lift.cells import find_patterns

CUBIC = lattice("cubic", 4)


def errors(*lines):
    return read_model(stim.DetectorErrorModel("\n".join(f"error(0.1) {line}" for line in lines)), shorten=False).errors


def effects(found):
    return sorted(zip(found.detectors.lists(), found.observables.lists(), strict=True))


def in_one_round(*lines):
    found = errors(*lines)
    size = found.detectors.items.max() + 1
    return find_patterns(found, np.arange(size), np.zeros(size, int)), size


def without(cells, checks):
    return cells.relabelled_mod2(renumber(~np.isin(np.arange(cells.items.max() + 1), checks)))

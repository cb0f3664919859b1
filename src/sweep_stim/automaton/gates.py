"""Lays a sector's logical gates out on an automaton's rows.

The observables that a cell flips change from round to round. So a cell toggles rows for the logical operators of its
own block, and after each round those are added to the observables that they then stand for, and cleared.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices, Mask
from sweep_stim.kernel.events import Feed
from sweep_stim.kernel.moves import Transfer, Transfers, cleared
from sweep_stim.lift.result import GateLayer, Gates, LoopSector


def feed_through_gates(sector: LoopSector, gates: Gates) -> Feed:
    """The rows that each detector is added to. It may toggle checks in several blocks."""
    rounds, rows_of_check = [], sector.rows_of_check
    for detectors, layer in zip(sector.timeline.detectors, gates.layers, strict=True):
        rows = gates.on_checks(layer.added).take(detectors >= 0).compose(rows_of_check)
        rounds.append((detectors[detectors >= 0][rows.row_indices], rows.items))
    return Feed.of_pairs(rounds)


class GateRows:
    """The rows that gates need: one for each logical operator, one for stuck shots, and a copy of the syndrome.

    Args:
        num_checks: How many rows hold the syndrome. The rows of `observables` follow them.
        first: The first row that is free.

    Attributes:
        first, end: The rows that are taken. Those of the logical operators come first.
    """

    def __init__(self, gates: Gates, num_checks: int, observables: Indices, first: int) -> None:
        self._gates, self._num_checks, self._observables = gates, num_checks, observables
        self._size = num_checks // gates.num_blocks
        self.first, self._stuck = first, first + gates.layers[0].observables.num_rows
        self._copy, self.end = self._stuck + 1, self._stuck + 1 + num_checks

    def transfers(self) -> Transfers:
        """The transfers of every round. The copy of the syndrome is all zeros between stages."""
        stages, is_used = [], np.zeros(self._gates.num_blocks, np.bool_)
        for layer in self._gates.layers:
            stages += [self._carry(layer, is_used), *self._around_readout(layer), self._read_out(layer)]
            is_used[layer.added[:, 0]] = True
        # Only a toric code has permutations other than the identity, and its rows are its checks.
        orders = np.r_[np.arange(self._size), self._gates.permutations[1:].ravel()]
        return Transfers.of(stages, orders, self._stuck)

    def _carry(self, layer: GateLayer, is_used: Mask) -> list[Transfer]:
        """Replaces the syndrome by what the gates make of it. A block that is read and also changed is copied first."""
        size, (to, source, permutation) = self._size, layer.carried.T
        stays = (to == source) & (permutation == 0)
        ending = set(np.flatnonzero(is_used).tolist()) - set(to[stays].tolist())
        copied = sorted(set(source[~stays].tolist()) & (ending | set(to[~stays].tolist())))
        return [
            *((self._copy + block * size, block * size, size, 0) for block in copied),
            *(cleared(block * size, size) for block in sorted(ending)),
            *(
                (target * size, block * size + self._copy * (block in copied), size, number * size)
                for target, block, number in layer.carried[~stays].tolist()
            ),
            *(cleared(self._copy + block * size, size) for block in copied),
        ]

    def _around_readout(self, layer: GateLayer) -> tuple[list[Transfer], list[Transfer]]:
        """Sets aside the blocks that go on, while the syndromes of the measured ones are removed, and restores them."""
        size, set_aside, restore = self._size, [], []
        for block in range(self._gates.num_blocks) if len(layer.measured) else ():
            rows, copy = block * size, self._copy + block * size
            if block in layer.measured:
                set_aside.append(cleared(copy, size))  # It marks the stage as one that is not empty.
                restore.append(cleared(rows, size))
            else:
                set_aside += [(copy, rows, size, 0), cleared(rows, size)]
                restore += [(rows, copy, size, 0), cleared(copy, size)]
        return set_aside, restore

    def _read_out(self, layer: GateLayer) -> list[Transfer]:
        """Adds the logical operators that were flipped in this round to the observables."""
        rows = self._num_checks + np.searchsorted(self._observables, layer.observables.items)
        logicals = self.first + layer.observables.row_indices
        added = [(row, logical, 1, 0) for row, logical in zip(rows.tolist(), logicals.tolist(), strict=True)]
        return added + [cleared(logical, 1) for logical in range(self.first, self._stuck)]

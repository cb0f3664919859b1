"""Finds the sites whose moves differ only in which rows they name. A regular lattice has only a few such shapes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Hashes, Indices, Mask, mask_of
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.compile.moves import Moves


class Shape(NamedTuple):
    """A site's moves, with its rows numbered from 0 in the order in which the moves first name them."""

    kind: int
    reads: tuple[tuple[int, ...], ...]
    writes: tuple[tuple[int, ...], ...]


class Sites:
    """Groups moves into their sites, and hashes the shape of each site.

    Attributes:
        members: The moves of each site.
        named: The rows that each move names: its reads, and then its writes.
        is_new: For each of `named.items`: whether its site has not named it before.
        hashes: Shape (sites,): equal for sites of one shape.
    """

    def __init__(self, moves: Moves) -> None:
        self.moves = moves
        starts = np.flatnonzero(np.diff(moves.sites, prepend=-1, append=-1))
        self.members = Ragged(starts, np.arange(len(moves.sites)))
        self.named = moves.reads.hstack(moves.writes)
        self.is_new, self._reads, self._writes = self._numbered_within_sites()
        # A move's hash covers its kind, its numbered rows and its turn within its site. A site's hash is their sum.
        turn = self.members.column_indices
        of_move = scramble(self._reads.hashes() + moves.kind) + self._writes.hashes()
        of_move = scramble(of_move + scramble(self._reads.sizes << 32 | turn))
        self.hashes: Hashes = self.members.reduce(np.add, of_move, 0)

    @property
    def rows(self) -> Ragged:
        """Each site's rows, in the order in which its shape numbers them."""
        new = self.named.keep(self.is_new)
        return Ragged(new.starts[self.members.starts], new.items)

    @property
    def sizes(self) -> Indices:
        """How many rows each site names, with repeats."""
        return np.diff(self.named.starts[self.members.starts])

    def shape(self, site: int) -> Shape:
        def sorted_rows(numbered: Ragged) -> tuple[tuple[int, ...], ...]:
            return tuple(tuple(sorted(row)) for row in numbered.take(self.members.row(site)).lists())

        return Shape(self.moves.kind, sorted_rows(self._reads), sorted_rows(self._writes))

    def _numbered_within_sites(self) -> tuple[Mask, Ragged, Ragged]:
        """Returns `is_new`, and then the reads and the writes with their rows numbered as in `Shape`."""
        named, owners = self.named, self.named.row_indices
        site = self.members.row_indices[owners]
        first, number = group(scramble(site << 32 | named.items))
        numbered = Ragged(named.starts, number - number[named.starts[self.members.starts[site]]])
        is_read = np.arange(len(owners)) - named.starts[owners] < self.moves.reads.sizes[owners]
        return mask_of(first, len(owners)), numbered.keep(is_read), numbered.keep(~is_read)

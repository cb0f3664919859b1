"""Divides a model's detectors into sectors, and decides which ladder decodes each.

An error is primitive unless it is two other errors side by side, as Y is X and Z. The primitive errors hold the
detectors of a sector together, and so does a lattice that the lift found. The division is a guess. Every error is split
exactly, so a poor guess costs time: the rungs' tests then send more shots up to the model as it was given.
"""

from __future__ import annotations

import bisect
import enum
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, mask_of
from sweep_stim._base.graphs import row_components
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors, first_detectors
from sweep_stim.lift.heralds import are_point_checks, find_heralds
from sweep_stim.lift.sectors import find_parts, parts_by_sector, spans_sectors

# A sector counts as a graph even with a few hyperedges. They may hold this share of the probability at any detector,
# and more at a few detectors, which must be a small share of the sector's.
_HYPEREDGE_SHARE, _FEW_DETECTORS, _SMALL_SHARE = 0.02, 16, 0.1
_THIN_SHARE = 0.8  # A graph is thin if more than this share of its nodes have an edge to the boundary.


class Role(enum.IntEnum):
    """What is done with a sector. No observable depends on the last two, which only serve as side information."""

    GRAPH, LATTICE, HYPERGRAPH, UNOBSERVED, HERALD = range(5)


class Sectors(NamedTuple):
    """A model in sectors.

    Attributes:
        of_detector, role_of_detector: Each detector's sector, and that sector's role.
        summands: Effects that each lie within one sector.
        summands_of_error: The summands that sum to each error.
    """

    of_detector: Indices
    role_of_detector: Indices
    summands: Errors
    summands_of_error: Ragged

    def joined(self, is_picked: Mask, role: Role) -> Sectors:
        """The same with the sectors of the picked detectors made one."""
        sector = np.where(is_picked, self.of_detector[np.argmax(is_picked)], self.of_detector)
        return self._replace(of_detector=sector, role_of_detector=np.where(is_picked, role, self.role_of_detector))


def one_sector(errors: Errors, size: int, role: Role) -> Sectors:
    """All `size` detectors as one sector."""
    return Sectors(np.zeros(size, np.int64), np.full(size, role), errors, Ragged.identity(errors.detectors.num_rows))


def find_sectors(errors: Errors, size: int, lattices: Ragged, *, decodes_all: bool = False) -> Sectors:
    """Divides the `size` detectors that `errors` flip.

    Args:
        lattices: The detectors of each loop sector of the lift.
        decodes_all: Whether to decode even the sectors that no observable depends on.
    """
    is_herald = _heralds(errors, size)
    on_checks, on_checks_of_error = _without_heralds(errors, is_herald)
    parts = find_parts(on_checks, size)
    is_primitive, on_lattice = parts[:, 1] < 0, mask_of(lattices.items, size)

    # A hyperedge in a graph is an odd error, and so is one that leaves a lattice. Neither joins two sectors.
    in_graph = _in_graphs(on_checks.take(is_primitive), size) & ~on_lattice & ~is_herald
    lattice = np.full(size, -1)
    lattice[lattices.items] = lattices.row_indices
    flips = on_checks.detectors
    is_odd = spans_sectors(flips, lattice) | (flips.any(in_graph) & ((flips.sizes > 2) | flips.any(~in_graph)))
    joining = on_checks.take(is_primitive & ~is_odd)
    sector = row_components(Ragged.stack([joining.detectors, lattices]), size)
    sector = _joined_by_edges(on_checks, sector, in_graph)

    summands, summands_on_checks = _split(on_checks, parts, sector, joining)
    used = summands.take(np.unique(summands_on_checks.items))
    is_observed = mask_of(sector[first_detectors(used)[used.observables.sizes > 0]], size)[sector]
    role = np.where(is_observed | decodes_all, np.where(in_graph, Role.GRAPH, Role.HYPERGRAPH), Role.UNOBSERVED)
    role[in_graph & (role == Role.GRAPH).any()] = Role.GRAPH  # Matching takes every graph, so as to correlate them.
    role[on_lattice], role[is_herald] = Role.LATTICE, Role.HERALD

    heralds_of_error = errors.detectors.keep(is_herald[errors.detectors.items])
    each_detector = Errors(Ragged.identity(size), Ragged.from_lists([[]]).take(np.zeros(size, np.int64)), np.ones(size))
    of_error = on_checks_of_error.compose(summands_on_checks).hstack(heralds_of_error, len(summands.probabilities))
    return Sectors(sector, role, summands.followed_by(each_detector), of_error)


def growth_if_joined(errors: Errors, sector: Indices, is_picked: Mask) -> float:
    """How many times as many edges the picked detectors' Tanner graph has with whole errors as with components."""
    flips = errors.detectors.keep(is_picked[errors.detectors.items])
    flips = flips.take(group(flips.hashes())[0])
    keys, part = np.unique(flips.row_indices * len(sector) + sector[flips.items], return_inverse=True)
    components = Ragged.from_pairs(part, flips.items, len(keys))
    return float(flips.sizes.sum() / max(components.sizes[group(components.hashes())[0]].sum(), 1))


def _heralds(errors: Errors, size: int) -> Mask:
    """The heralds and flags. One has to be decoded as a check if single errors cannot be corrected without it.

    That is so if it is all that reports a flipped observable, or all that tells two errors' observables apart.
    """
    is_herald = find_heralds(errors, size)
    is_herald &= ~are_point_checks(errors, is_herald)
    flips = errors.detectors
    is_herald[flips.take(~flips.any(~is_herald) & (errors.observables.sizes > 0)).items] = False
    if is_herald.any():
        on_checks = errors._replace(detectors=flips.keep(~is_herald[flips.items]))
        syndrome, distinct = group(on_checks.detectors.hashes())[1], group(on_checks.hashes())[0]
        is_herald[flips.take(np.bincount(syndrome[distinct])[syndrome] > 1).items] = False
    return is_herald


def _without_heralds(errors: Errors, is_herald: Mask) -> tuple[Errors, Ragged]:
    """The distinct errors as the other detectors see them, and which of those, if any, each error is."""
    if not is_herald.any():
        return errors, Ragged.identity(len(errors.probabilities))
    on_checks = errors._replace(detectors=errors.detectors.keep(~is_herald[errors.detectors.items]))
    is_seen = on_checks.detectors.sizes > 0
    on_checks = on_checks.take(is_seen)
    examples, kind = group(on_checks.hashes())
    return on_checks.take(examples), Ragged.from_sizes(is_seen, kind)


def _in_graphs(primitive: Errors, size: int) -> Mask:
    """Which detectors lie in a connected graph of primitive edges that hardly any other primitive error touches."""
    flips, is_hyperedge = primitive.detectors, primitive.detectors.sizes > 2
    piece = row_components(flips.take(~is_hyperedge), size)
    in_all, in_hyperedges = (
        np.bincount(flips.items, chances[flips.row_indices], size)
        for chances in (primitive.probabilities, primitive.probabilities * is_hyperedge)
    )
    num_touched = np.bincount(piece, in_hyperedges > _HYPEREDGE_SHARE * in_all)
    is_graph: Mask = num_touched <= np.minimum(_FEW_DETECTORS, _SMALL_SHARE * np.bincount(piece))
    return is_graph[piece]


def _joined_by_edges(errors: Errors, sector: Indices, in_graph: Mask) -> Indices:
    """The sectors, with the graphs joined by as many edges as leave the X and the Z graph apart.

    Beside a boundary, an edge looks like two errors side by side. So does a Y error in a corner, but joining its two
    sectors would put whole Y errors, on three or four detectors, inside one. The likeliest edges are tried first.
    """
    errors = errors.take(~errors.detectors.any(~in_graph))
    sector = _with_thin_graphs_joined(errors, sector)
    errors = errors.take(spans_sectors(errors.detectors, sector))
    flips = errors.detectors.take(np.argsort(-errors.probabilities, kind="stable"))
    edges, heavy = flips.take(flips.sizes == 2), flips.take(flips.sizes > 2)

    def with_edges(count: int) -> Indices:
        return row_components(edges.take(np.arange(count)).relabelled(sector), len(sector))[sector]

    def holds_whole_error(count: int) -> bool:
        return not spans_sectors(heavy, with_edges(count)).all()

    return with_edges(bisect.bisect_left(range(1, edges.num_rows + 1), True, key=holds_whole_error))


def _with_thin_graphs_joined(errors: Errors, sector: Indices) -> Indices:
    """A graph whose nodes all lie beside a boundary falls into pieces, and its hook errors look like Y errors.

    So an edge joins two such pieces if they flip the same observable, as the X and the Z graph usually do not.
    """
    flips, is_spanning = errors.detectors, spans_sectors(errors.detectors, sector)
    is_outer = mask_of(flips.take(flips.sizes == 1).items, len(sector))
    is_thin = np.bincount(sector, is_outer, len(sector)) > _THIN_SHARE * np.bincount(sector, minlength=len(sector))
    within = errors.take(~is_spanning & flips.any(is_thin[sector]))
    owners = sector[first_detectors(within)][within.observables.row_indices]
    flipped = Ragged.from_pairs(owners, within.observables.items, len(sector)).distinct()
    ends = flips.take(is_spanning & (flips.sizes == 2)).relabelled(sector)
    of_both_ends = ends.compose(flipped)
    shares_observable = of_both_ends.mod2().sizes < of_both_ends.sizes
    joined: Indices = row_components(ends.take(shares_observable), len(sector))[sector]
    return joined


def _split(errors: Errors, parts: Indices, sector: Indices, evidence: Errors) -> tuple[Errors, Ragged]:
    """The errors followed by further summands, and for each error the summands within sectors that sum to it."""
    count, is_mixed = len(parts), spans_sectors(errors.detectors, sector)
    pure, composite = np.flatnonzero(~is_mixed), np.flatnonzero(is_mixed & (parts[:, 1] >= 0))
    odd = np.flatnonzero(is_mixed & (parts[:, 1] < 0))  # The model has no errors for the parts of these.
    odd_parts, whole = parts_by_sector(errors.take(odd), sector, evidence)
    added = count + np.arange(len(whole))
    one_step = Ragged.from_pairs(
        np.r_[pure, composite.repeat(2), odd[whole], added],
        np.r_[pure, parts[composite].ravel(), added, added],
        count + len(whole),
    )
    summands = one_step.take(np.arange(count))
    while len((further := summands.compose(one_step)).items) > len(summands.items):
        summands = further
    return errors.followed_by(odd_parts), summands

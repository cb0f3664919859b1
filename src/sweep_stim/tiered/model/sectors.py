"""Divides a model's detectors into sectors, and decides what decodes each. It needs no lattice.

The lift also finds sectors, but it drops the heralds and the sectors that no observable depends on, and it may refuse
the model. The later tiers need them all, so the model is divided again here.

An error is primitive unless it is two other errors side by side, as Y is X and Z. The primitive errors hold the
detectors of a sector together. Unlike the lift's elementary errors, one may contain another error, if the
model has no error for the rest of it.

Decoding two sectors as one, on whole errors, makes full use of their correlations. On a small code it fails as
little as half as often as correlated reweighting. But circuit noise makes that graph some ten times as large, so a
lattice's sectors are then kept apart. So are those of a model with heralds, since an erased qubit's components are
independent.
"""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, mask_of
from sweep_stim._base.graphs import row_components
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors, Model, first_detectors
from sweep_stim.lift import Lift
from sweep_stim.lift.sectors.heralds import are_point_checks, find_heralds
from sweep_stim.lift.sectors.split import find_parts, parts_by_sector, spans_sectors
from sweep_stim.matching.graph import unmatchable_groups

# What decodes a sector. No observable depends on the last two, which only serve as side information.
LADDER, MATCHING, UNOBSERVED, HERALD = range(4)
_MOST_GROWTH = 3  # Depolarizing noise on the qubits doubles the edges, and circuit noise multiplies them by 6 or more.


class SectorRoles(NamedTuple):
    """A model in sectors.

    Attributes:
        of_detector, role_of_detector: Each detector's sector, and what decodes that sector.
        summands: Effects that each lie within one sector.
        summands_of_error: The summands that sum to each error.
    """

    of_detector: Indices
    role_of_detector: Indices
    summands: Errors
    summands_of_error: Ragged


def one_sector(errors: Errors, size: int) -> SectorRoles:
    """All `size` detectors as one sector on the ladder."""
    each_error = Ragged.identity(errors.detectors.num_rows)
    return SectorRoles(np.zeros(size, np.int64), np.full(size, LADDER), errors, each_error)


def find_sectors(errors: Errors, model: Model, lifted: Lift | None, may_match: bool) -> SectorRoles:
    """Divides the detectors that `errors` flip. Where there is a lattice, the lift's sectors stay whole.

    It sets the heralds aside, connects the other detectors through the primitive errors, gives each sector a role,
    joins some sectors, and splits the errors among them.

    Unless `may_match`, the ladder also decodes the sectors that PyMatching would.
    """
    size = len(model.detectors)
    is_herald = _heralds(errors, size)
    on_checks, on_checks_of_error = _without_heralds(errors, is_herald)
    parts = find_parts(on_checks, size)

    lift_sectors = _sectors_of_lift(model, lifted)
    is_primitive = parts[:, 1] < 0
    joining = on_checks.take(is_primitive & ~_spans_rows(on_checks.detectors, lift_sectors.transposed(size)))
    sector = row_components(Ragged.stack([joining.detectors, lift_sectors]), size)

    num_loop_sectors = len(lifted.loop_sectors) if lifted else 0
    is_loop = mask_of(sector[lift_sectors.items[lift_sectors.row_indices < num_loop_sectors]], size)
    may_have_points = lifted is None or lifted.point_sector is not None
    is_graph = _are_graphs(joining, sector, ~is_loop & (may_match and may_have_points))
    role = np.where(is_herald, HERALD, _roles(joining, sector, is_loop, is_graph)[sector])
    sector, role = _join_sectors(on_checks, sector, role, is_graph, lifted)

    summands, summands_on_checks = _split(on_checks, parts, sector, joining)
    heralds_of_error = errors.detectors.keep(is_herald[errors.detectors.items])
    each_detector = Errors(Ragged.identity(size), Ragged.from_lists([[]]).take(np.zeros(size, np.int64)), np.ones(size))
    of_error = on_checks_of_error.compose(summands_on_checks).hstack(heralds_of_error, len(summands.probabilities))
    return SectorRoles(sector, role, summands.followed_by(each_detector), of_error)


def _join_sectors(
    errors: Errors, sector: Indices, role: Indices, is_graph: Mask, lifted: Lift | None
) -> tuple[Indices, Indices]:
    """Joins the sectors that are better decoded as one. Returns each detector's new sector and role.

    If there are no heralds, the sectors on the ladder are joined in two cases: where there is no lattice, and where
    there are several loop sectors and joining them adds few edges to the Tanner graph.
    """
    if (role == MATCHING).any():
        sector = _joined_by_edges(errors, sector, role == MATCHING)
    if (role == LADDER).any() and not (role == HERALD).any():
        if lifted is None:
            role = np.where(~is_graph[sector] & (role == UNOBSERVED), LADDER, role)
        if lifted is None or (len(lifted.loop_sectors) > 1 and _is_cheap_to_join(errors, sector, role == LADDER)):
            sector = _joined(sector, role == LADDER)
    return sector, role


def _heralds(errors: Errors, size: int) -> Mask:
    """The heralds and flags. One that is all that reports a flipped observable has to be decoded as a check."""
    is_herald = find_heralds(errors, size)
    is_herald &= ~are_point_checks(errors, is_herald)
    flips = errors.detectors
    only_heralded = flips.reduce(np.logical_and, is_herald[flips.items], False)
    is_herald[flips.take(only_heralded & (errors.observables.sizes > 0)).items] = False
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


def _sectors_of_lift(model: Model, lifted: Lift | None) -> Ragged:
    """The detectors of each loop sector, and then those of the point sector."""
    tables = [sector.timeline.detectors for sector in lifted.loop_sectors] if lifted else []
    if lifted and lifted.point_sector:
        tables.append(lifted.point_sector.detectors)
    rows = [np.searchsorted(model.detectors, table[table >= 0]) for table in tables]
    return Ragged.from_sizes(np.array([len(row) for row in rows], np.int64), np.concatenate([[], *rows]))


def _spans_rows(flips: Ragged, labels_of_detector: Ragged) -> Mask:
    """Which errors have detectors with different labels. A detector need not have one."""
    labels = flips.compose(labels_of_detector)
    return spans_sectors(labels, np.arange(labels.items.max(initial=0) + 1))


def _are_graphs(primitive: Errors, sector: Indices, is_candidate: Mask) -> Mask:
    """Which of the candidate sectors are matching problems."""
    own_sector = sector[first_detectors(primitive)]
    is_graph, is_tested = is_candidate.copy(), is_candidate[own_sector]
    is_graph[list(unmatchable_groups(primitive.take(is_tested), own_sector[is_tested]))] = False
    return is_graph


def _roles(primitive: Errors, sector: Indices, is_loop: Mask, is_graph: Mask) -> Indices:
    """The role of each sector. Once PyMatching is needed it takes every graph, so as to correlate them."""
    is_observed = is_loop | mask_of(sector[first_detectors(primitive)[primitive.observables.sizes > 0]], len(sector))
    role: Indices = np.where(is_observed, LADDER, UNOBSERVED)
    if (is_observed & is_graph).any():
        role[is_graph] = MATCHING
    return role


def _joined_by_edges(errors: Errors, sector: Indices, is_matched: Mask) -> Indices:
    """The sectors, with the matched ones joined by as many edges as leave the X and the Z graph apart.

    Beside a boundary, an edge looks like two errors side by side. So does a Y error in a corner, but joining its two
    sectors would put whole Y errors, on three or four detectors, inside one. The likeliest edges are tried first.
    """
    flips = errors.detectors.take(np.argsort(-errors.probabilities, kind="stable"))
    flips = flips.take(flips.reduce(np.logical_and, is_matched[flips.items], False))
    edges = flips.take((flips.sizes == 2) & spans_sectors(flips, sector))
    heavy = flips.take((flips.sizes > 2) & spans_sectors(flips, sector))

    def with_edges(count: int) -> Indices:
        return row_components(edges.take(np.arange(count)).relabelled(sector), len(sector))[sector]

    def holds_whole_error(count: int) -> bool:
        return not spans_sectors(heavy, with_edges(count)).all()

    return with_edges(bisect.bisect_left(range(1, edges.num_rows + 1), True, key=holds_whole_error))


def _is_cheap_to_join(errors: Errors, sector: Indices, is_picked: Mask) -> bool:
    """Whether the picked detectors' Tanner graph of whole errors is not much larger than that of their components."""
    flips = errors.detectors.keep(is_picked[errors.detectors.items])
    flips = flips.take(group(flips.hashes())[0])
    return bool(flips.sizes.sum() <= _MOST_GROWTH * flips.sizes[~spans_sectors(flips, sector)].sum())


def _joined(sector: Indices, is_picked: Mask) -> Indices:
    """The sectors, with those of the picked detectors made one."""
    return np.where(is_picked, sector[np.argmax(is_picked)], sector)


def _split(errors: Errors, parts: Indices, sector: Indices, evidence: Errors) -> tuple[Errors, Ragged]:
    """The errors followed by further summands, and for each error the summands within sectors that sum to it."""
    count, is_mixed = len(parts), spans_sectors(errors.detectors, sector)
    pure, composite = np.flatnonzero(~is_mixed), np.flatnonzero(is_mixed & (parts[:, 1] >= 0))
    stray = np.flatnonzero(is_mixed & (parts[:, 1] < 0))  # These are primitive, but the lift keeps their parts apart.
    stray_parts, whole = parts_by_sector(errors.take(stray), sector, evidence)
    added = count + np.arange(len(whole))
    one_step = Ragged.from_pairs(
        np.r_[pure, composite.repeat(2), stray[whole], added],
        np.r_[pure, parts[composite].ravel(), added, added],
        count + len(whole),
    )
    summands = one_step.take(np.arange(count))
    while len((further := summands.compose(one_step)).items) > len(summands.items):
        summands = further
    return errors.followed_by(stray_parts), summands

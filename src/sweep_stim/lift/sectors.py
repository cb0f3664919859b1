"""Stage 2: splits the detectors into sectors that decode independently, and each error into its component in each.

An error is *elementary* if it contains no other error of the model. X and Z errors are elementary, and Y is not, since
it contains both. The plain method takes the sectors to be the connected components of the elementary errors. A sector
has point-like syndromes if none of those errors flips more than two of its detectors. Every error on two such
detectors then joins them too.

An error is *heavy* if it flips more than two detectors, so that it is neither a measurement error nor an edge of a
matching graph.

If the model has only Y errors, they are elementary, and the sectors stay tied. Stage 6, `ties`, separates those.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Hashes, Indices, Integers, Mask, Probabilities, mask_of, renumber
from sweep_stim._base.graphs import row_components
from sweep_stim._base.grouping import commonest, exceeds_half, group, hash_table, slot_of
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors, chance_of_one, first_detectors
from sweep_stim.lift.repairs import Repair, record, repair

_MAX_TIMELIKE_EDGES = 4  # At one detector: to the next round each way and, with no reset, to the one after that.
_MAX_COMPONENTS = 4  # Of one error. That of a two-qubit gate has an X and a Z on each qubit.


class Sectors(NamedTuple):
    """The result of the split.

    Attributes:
        errors: The error components. Each lies within one sector.
        of_detector: The sector of each detector.
        is_points: For each sector, whether its syndromes are points, which can be matched.
    """

    errors: Errors
    of_detector: Indices
    is_points: Mask


def split_sectors(errors: Errors, num_detectors: int) -> Sectors:
    """Finds the sectors, and which of them have point-like syndromes."""
    errors = errors.take(errors.detectors.sizes > 0)
    errors, parts = _with_missing_components(errors, find_parts(errors, num_detectors), num_detectors)
    flips, is_elementary = errors.detectors, parts[:, 0] < 0

    # The elementary errors join detectors into sectors, except for those that two repairs leave out.
    is_joining = _without_single_round_point_checks(is_elementary, flips, parts, num_detectors)
    other_pairs = flips.take(~is_elementary & (flips.sizes == 2))
    joining = _without_stray_errors(flips.take(is_joining), other_pairs, num_detectors)
    sector = row_components(joining, num_detectors)

    is_point_like = ~mask_of(sector[joining.take(joining.sizes > 2).items], num_detectors)[sector]
    sector = _with_matching_graphs_joined(sector, joining, flips, is_point_like)
    is_points = np.bincount(sector, is_point_like) > 0

    is_mixed = spans_sectors(flips, sector)
    is_points = _without_unmatchable_sectors(is_points, sector, errors, parts, is_mixed)
    return Sectors(_as_components(errors, parts, sector, is_mixed), sector, is_points)


def split_errors(
    errors: Errors, sector: Indices, evidence: Errors, sector_in_evidence: Indices | None = None
) -> Errors:
    """Replaces each error that spans sectors by its component in each. An observable goes with its own sector's.

    Args:
        evidence: Errors that show which sector each observable belongs to.
        sector_in_evidence: The sector of each of their detectors, if those are numbered differently.
    """
    is_mixed = spans_sectors(errors.detectors, sector)
    if not is_mixed.any():
        return errors.merged()
    split, _ = parts_by_sector(errors.take(is_mixed), sector, evidence, sector_in_evidence)
    return errors.take(~is_mixed).followed_by(split).merged()


def parts_by_sector(
    errors: Errors, sector: Indices, evidence: Errors, sector_in_evidence: Indices | None = None
) -> tuple[Errors, Indices]:
    """Each error's component in each sector, and the error that each comes from. The arguments are `split_errors`'s."""
    flips, observables, probabilities = errors
    num_sectors = int(sector.max()) + 1
    # A component is numbered by its place among the keys, which are `error * num_sectors + sector`.
    keys, component = np.unique(flips.row_indices * num_sectors + sector[flips.items], return_inverse=True)
    source = keys // num_sectors

    num_observables = int(observables.items.max(initial=0)) + 1
    sector_of_observable = _sectors_of_observables(
        evidence, sector if sector_in_evidence is None else sector_in_evidence, num_observables
    )
    # An observable goes with the error's component in its own sector or, failing that, with the first component.
    lowest_key = observables.row_indices * num_sectors
    own_key = lowest_key + sector_of_observable[observables.items]
    component_of_observable = np.searchsorted(keys, np.where(np.isin(own_key, keys), own_key, lowest_key))
    split = Errors(
        Ragged.from_pairs(component, flips.items, len(keys)),
        Ragged.from_pairs(component_of_observable, observables.items, len(keys)),
        probabilities[source],
    )
    return split, source


def by_sector(errors: Errors, sector: Indices) -> Iterator[tuple[Indices, Errors]]:
    """The detectors of each sector in turn, and its errors with the detectors renumbered from 0."""
    num_sectors = int(sector.max()) + 1
    members = Ragged.from_pairs(sector, np.arange(len(sector)), num_sectors)
    index_in_sector = np.empty(len(sector), np.int64)
    index_in_sector[members.items] = members.column_indices
    errors_in = Ragged.from_pairs(sector[first_detectors(errors)], np.arange(errors.detectors.num_rows), num_sectors)
    for each in range(num_sectors):
        yield members.row(each), errors.take(errors_in.row(each)).relabelled(index_in_sector)


def restricted_to(errors: Errors, is_kept: Mask) -> tuple[Indices, Errors]:
    """The marked detectors, which must be whole sectors, and their errors with the detectors renumbered from 0."""
    return np.flatnonzero(is_kept), errors.take(is_kept[first_detectors(errors)]).relabelled(renumber(is_kept))


def find_parts(errors: Errors, num_detectors: int, known: Indices | None = None) -> Indices:
    """Shape (errors, 2): for each error, a lighter error that it contains, and the error that makes up the rest.

    An entry is -1 where the model has no such error. `known` has the rows that were found for the first errors.
    """
    flips, hashes = errors.detectors, errors.hashes()
    lightest_first = np.argsort(flips.sizes, kind="stable")
    by_first_detector = Ragged.from_pairs(flips.items[flips.starts[lightest_first]], lightest_first, num_detectors)
    limits.enforce_search(np.square(by_first_detector.sizes).sum() / 2, len(flips.items))
    parts = np.full((flips.num_rows, 2), -1)
    if known is not None:
        parts[: len(known)] = known
    _find_parts(*flips, *by_first_detector, hashes, hash_table(hashes)[0], np.full(num_detectors, -1), parts)
    return parts


def _with_missing_components(errors: Errors, parts: Indices, num_detectors: int) -> tuple[Errors, Indices]:
    """A repair, which returns the errors and their parts, with the components that the model lacks added to both.

    If an error contains another and the model lacks the rest, as it lacks X where there are only Y and Z, then the
    rest is added with probability 0. That may contain an error in turn, so the step is repeated.
    """
    for _ in range(_MAX_COMPONENTS):
        incomplete = np.flatnonzero(_lacks_rest(parts))
        if not len(incomplete):
            break
        record(Repair.MISSING_COMPONENTS)
        rests = errors.take(incomplete).plus(errors.take(parts[incomplete, 0]))
        rests = rests._replace(probabilities=np.zeros(len(incomplete)))
        errors = errors.followed_by(rests.take(group(rests.hashes())[0]))
        parts = find_parts(errors, num_detectors, known=parts)
    parts[_lacks_rest(parts)] = -1  # An error that is still incomplete counts as elementary.
    return errors, parts


def _lacks_rest(parts: Indices) -> Mask:
    """Which errors contain a lighter error, where no error of the model makes up the rest."""
    lacks_rest: Mask = (parts[:, 0] >= 0) & (parts[:, 1] < 0)
    return lacks_rest


@repair(Repair.SINGLE_ROUND_POINT_CHECKS)
def _without_single_round_point_checks(is_joining: Mask, flips: Ragged, parts: Indices, num_detectors: int) -> Mask:
    """Keeps the heavy errors on a point check with a single round from joining sectors.

    Such a detector has no time-like edge, and most heavy errors flip it as a component of its own. The few in which
    it seems elementary are those whose other component the model lacks.
    """
    is_elementary, is_heavy = parts[:, 0] < 0, flips.sizes > 2
    parts_of_heavy = parts[~is_elementary & is_heavy].ravel()
    lone_parts = flips.take(parts_of_heavy[flips.sizes[parts_of_heavy] == 1])
    num_as_component = np.bincount(lone_parts.items, minlength=num_detectors)
    if not num_as_component.any():
        return is_joining
    num_pairs = np.bincount(flips.take(is_elementary & (flips.sizes == 2)).items, minlength=num_detectors)
    num_heavy = np.bincount(flips.take(is_elementary & is_heavy).items, minlength=num_detectors)
    is_point_check = (num_pairs == 0) & (num_as_component > num_heavy + 1)
    flips_point_check: Mask = is_heavy & flips.reduce(np.logical_or, is_point_check[flips.items], False)
    return is_joining & ~flips_point_check


def _without_stray_errors(joining: Ragged, other_pairs: Ragged, num_detectors: int) -> Ragged:
    """A repair, which drops the joining errors that are heavier than is typical of each of their detectors.

    Such an error stays if it is needed to attach a check that has no typical error on a qubit.

    Args:
        other_pairs: The errors on two detectors that are not elementary. They count towards what is typical.
    """
    is_heavy, counted = joining.sizes > 2, Ragged.stack([joining, other_pairs])
    typical_weight = joining.reduce(np.maximum, _median_weights(counted, num_detectors)[joining.items], 0)
    is_typical = ~is_heavy | (joining.sizes <= typical_weight)
    if is_typical.all():
        return joining
    sector = row_components(joining.take(is_typical), num_detectors)

    # A detector has an error on a qubit if it has a typical heavy error, or more pairs than time-like edges explain.
    num_pairs = np.bincount(counted.take(counted.sizes == 2).items, minlength=num_detectors)
    with_qubits = np.r_[joining.take(is_typical & is_heavy).items, np.flatnonzero(num_pairs > _MAX_TIMELIKE_EDGES)]
    is_attached = mask_of(sector[with_qubits], num_detectors)[sector]
    is_kept = is_typical | ~joining.reduce(np.logical_and, is_attached[joining.items], True)
    if spans_sectors(joining.take(~is_kept), sector).any():  # Most dropped errors are hooks, which join nothing new.
        record(Repair.STRAY_ERRORS)
    return joining.take(is_kept)


def _with_matching_graphs_joined(sector: Indices, joining: Ragged, flips: Ragged, is_point_like: Mask) -> Indices:
    """Lets every error on two point-like detectors join them, even if it is not elementary.

    Next to a boundary, an edge of a matching graph contains the two boundary edges at its ends.
    """
    if not is_point_like.any():
        return sector
    edges = flips.take((flips.sizes == 2) & flips.reduce(np.logical_and, is_point_like[flips.items], False))
    return row_components(Ragged.stack([joining, edges]), len(sector))


@repair(Repair.UNMATCHABLE_POINTS)
def _without_unmatchable_sectors(
    is_points: Mask, sector: Indices, errors: Errors, parts: Indices, is_mixed: Mask
) -> Mask:
    """Unmarks a point-like sector if most of its detectors have a heavy error that matching cannot decompose.

    Matching needs each heavy error to be two of the model's lighter ones side by side. In a small colour code few are.
    """
    flips = errors.detectors
    is_in_model = np.append(errors.probabilities > 0, False)  # The last entry is for a part of -1.
    unmatchable = flips.take(is_in_model[:-1] & ~is_mixed & (flips.sizes > 2) & ~is_in_model[parts[:, 1]])
    num_unmatchable = np.bincount(sector, mask_of(unmatchable.items, len(sector)))
    is_unmatchable: Mask = exceeds_half(num_unmatchable, np.bincount(sector))
    return is_points & ~is_unmatchable


def _as_components(errors: Errors, parts: Indices, sector: Indices, is_mixed: Mask) -> Errors:
    """Replaces the errors that span sectors by their components, which take on their probability."""
    if not is_mixed.any() and errors.probabilities.all():
        return errors
    is_elementary, probabilities = parts[:, 0] < 0, errors.probabilities.copy()
    heaviest_first = np.argsort(errors.detectors.sizes, kind="stable")[::-1]
    _pass_to_parts(heaviest_first[(is_mixed & ~is_elementary)[heaviest_first]], parts, probabilities)
    remaining = errors._replace(probabilities=probabilities).take(~is_mixed | is_elementary)
    return split_errors(remaining, sector, evidence=errors.take(~is_mixed))


def _median_weights(flips: Ragged, num_detectors: int) -> Integers:
    """For each detector, the median weight of its errors. Of two middle values, it takes the greater."""
    total = np.bincount(flips.items, minlength=num_detectors)
    lighter, median = np.zeros((2, num_detectors), np.int64)
    for weight in np.flatnonzero(np.bincount(flips.sizes)):
        median[~exceeds_half(lighter, total)] = weight
        lighter += np.bincount(flips.take(flips.sizes == weight).items, minlength=num_detectors)
    out: Integers = median
    return out


def spans_sectors(flips: Ragged, sector: Indices) -> Mask:
    """Which rows have detectors in more than one sector."""
    sectors = sector[flips.items]
    is_mixed: Mask = flips.reduce(np.minimum, sectors, 0) != flips.reduce(np.maximum, sectors, 0)
    return is_mixed


def _sectors_of_observables(errors: Errors, sector: Indices, num_observables: int) -> Indices:
    """Each observable's sector: the one with most checks that meet the observable's errors an odd number of times.

    The checks of the other basis commute with it, so they meet its qubits evenly.
    """
    num_observables = max(num_observables, int(errors.observables.items.max(initial=0)) + 1)
    odd = errors.observables.transposed(num_observables).compose(errors.detectors).mod2()
    return np.maximum(commonest(odd.row_indices, sector[odd.items], num_observables), 0)


@jit_in_place
def _find_parts(
    starts: Indices,
    items: Indices,
    at_starts: Indices,
    at: Indices,
    hashes: Hashes,
    table: Indices,
    inside: Indices,
    parts: Indices,
) -> None:
    """Fills in `parts`, and stops for each error at the first part whose rest is an error of the model too.

    Args:
        starts, items: A ragged array of each error's detectors.
        at_starts, at: A ragged array of the errors whose first detector is each detector, the lightest first.
        hashes, table: Each error's hash, and a table of those for `slot_of`.
        inside: Scratch space, which marks the detectors of the error that is being examined.
    """
    for error in range(len(hashes)):
        members = items[starts[error] : starts[error + 1]]
        for detector in members:
            inside[detector] = error
        for detector in members:
            for part in at[at_starts[detector] : at_starts[detector + 1]]:
                i, end = starts[part], starts[part + 1]
                if end - i >= len(members) or parts[error, 1] >= 0:
                    break
                while i < end and inside[items[i]] == error:
                    i += 1
                if i == end:
                    rest = table[slot_of(table, hashes, hashes[error] ^ hashes[part])]
                    # An error on one detector lies inside every cell of its check, so alone it shows nothing.
                    if rest >= 0 or end - starts[part] > 1:
                        parts[error, 0], parts[error, 1] = part, rest


@jit_in_place
def _pass_to_parts(heaviest_first: Indices, parts: Indices, probabilities: Probabilities) -> None:
    """Adds each error's probability to that of both its parts, as for independent flips."""
    for error in heaviest_first:
        for part in parts[error]:
            probabilities[part] = chance_of_one(probabilities[part], probabilities[error])

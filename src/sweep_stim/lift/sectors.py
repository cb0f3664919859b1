"""Stage 2: sets heralds and flags aside, and splits the detectors into sectors that decode independently."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array, mask_of
from sweep_stim._base.graphs import row_components
from sweep_stim._base.grouping import hash_table, slot_of
from sweep_stim._base.jit import jit
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors


def without_heralds(errors: Errors, size: int) -> Errors:
    """Hides the detectors that report on one fault, where a check reports on a syndrome.

    A herald or flag can fire alone and harmlessly, and no measurement error links it to another round.
    """
    flips = errors.detectors
    harmless = errors.observables.sizes == 0
    alone = mask_of(flips.take(harmless & (flips.sizes == 1)).items, size)
    if not alone.any():
        return errors
    linked = mask_of(flips.take(flips.sizes == 2).items, size)
    herald = alone & ~linked
    if np.count_nonzero(linked) <= np.count_nonzero(~alone) / 2:
        # With no rounds to tell by, a herald is known by its errors: I and one Pauli, or I, X, Y and Z.
        at = flips.transposed(size)
        total = at.reduce(np.bitwise_xor, errors.hashes()[at.items], 0)
        herald &= (at.sizes == 2) | ((at.sizes == 4) & (total == 0))
    return errors.relabelled(np.where(herald, -1, np.arange(size))).merged()


def split_sectors(errors: Errors, size: int) -> tuple[Errors, Array, Array]:
    """Finds the sectors. An error that is two other errors side by side, as Y is X and Z, joins none.

    Returns:
        The errors, with each that spans sectors replaced by its parts; each detector's sector; and
        whether each sector's syndromes are points, which matching decodes.
    """
    errors = errors.take(errors.detectors.sizes > 0)
    flips, hashes = errors.detectors, errors.hashes()
    sizes = flips.sizes
    by_size = np.argsort(sizes, kind="stable")
    starting = Ragged.from_pairs(flips.items[flips.starts[by_size]], by_size, size)
    limits.enforce_search(np.square(starting.sizes).sum() / 2, len(flips.items))
    parts = np.full((flips.num_rows, 2), -1)
    _find_parts(*flips, *starting, hashes, hash_table(hashes)[0], parts)
    whole = flips.take(parts[:, 0] < 0)
    sector = row_components(whole, size)

    home = sector[whole.items[whole.starts[:-1]]]
    num_detectors = np.bincount(sector)
    pairs, heavier = (np.bincount(home[m], minlength=len(num_detectors)) for m in (whole.sizes == 2, whole.sizes > 2))
    # On a loop-like syndrome the pairs are measurement errors, fewer than one for each detector.
    is_points = ((heavier == 0) | ((pairs > 1.5 * num_detectors) & (pairs > 5 * heavier)))[sector]
    # Next to a boundary, an edge of a matching graph also looks like two errors side by side.
    edges = flips.take((sizes == 2) & flips.reduce(np.logical_and, is_points[flips.items], False))
    sector = row_components(Ragged.stack([whole, edges]), size)

    of_error = sector[flips.items]
    mixed = flips.reduce(np.minimum, of_error, 0) != flips.reduce(np.maximum, of_error, 0)
    if mixed.any():
        probabilities = errors.probabilities.copy()
        _pass_to_parts(by_size[mixed[by_size]][::-1].copy(), parts, probabilities)
        errors = errors._replace(probabilities=probabilities).take(~mixed).merged()
    return errors, sector, np.bincount(sector, is_points) > 0


def by_sector(errors: Errors, sector: Array, wanted: Array) -> Iterator[tuple[Array, Errors]]:
    """The detectors of each wanted sector, and its errors with the detectors renumbered from 0."""
    size = int(sector.max(initial=0)) + 1
    members = Ragged.from_pairs(sector, np.arange(len(sector)), size)
    place = np.empty(len(sector), np.int64)
    place[members.items] = np.arange(len(sector)) - members.starts[members.owners]
    rows = Ragged.from_pairs(sector_of(errors, sector), np.arange(errors.detectors.num_rows), size)
    for index in wanted:
        yield members.row(index), errors.take(rows.row(index)).relabelled(place)


def sector_of(errors: Errors, sector: Array) -> Array:
    out: Array = sector[errors.detectors.items[errors.detectors.starts[:-1]]]
    return out


@jit
def _find_parts(
    starts: Array, items: Array, at_starts: Array, at: Array, hashes: Array, table: Array, parts: Array
) -> None:
    inside = np.full(len(at_starts), -1)
    for error in range(len(hashes)):
        size, first = starts[error + 1] - starts[error], items[starts[error]]
        for i in range(starts[error], starts[error + 1]):
            inside[items[i]] = error
        for part in at[at_starts[first] : at_starts[first + 1]]:
            i, end = starts[part], starts[part + 1]
            if end - i >= size:
                break
            while i < end and inside[items[i]] == error:
                i += 1
            if i == end:
                rest = table[slot_of(table, hashes, hashes[error] ^ hashes[part])]
                if rest >= 0:
                    parts[error, 0], parts[error, 1] = part, rest
                    break


@jit
def _pass_to_parts(heaviest_first: Array, parts: Array, probabilities: Array) -> None:
    for error in heaviest_first:
        for part in parts[error]:
            probabilities[part] += probabilities[error] * (1 - 2 * probabilities[part])

"""What each error does to each sector: its components, and how they are correlated.

A Y error has an X component and a Z component, and an erasure has a herald as well. Belief propagation converges badly
on whole errors, since many of them share most of their detectors. So each sector is decoded on its own components, and
learns from the other sectors through correlated reweighting (Fowler, arXiv:1310.0863).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sweep_stim._base.arrays import Indices, Mask, Probabilities, mask_of
from sweep_stim._base.grouping import group
from sweep_stim._base.limits import PastLimit
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors, Model, first_detectors
from sweep_stim.lift import Lift
from sweep_stim.tiered.model.sectors import HERALD, LADDER, MATCHING, SectorRoles, find_sectors, one_sector


class Correlations(NamedTuple):
    """For each component, the others that share an error with it; and its probability given each of those."""

    partners: Ragged
    probabilities: Probabilities


@dataclass(frozen=True, eq=False)
class Components:
    """The distinct error components, in the order of their first detectors.

    Attributes:
        effects: What each flips, with the detectors numbered as in the shortened model, and its probability.
        unheralded: The probability of each, given that no herald has fired.
        role: What decodes each one's sector.
        is_side_information: Which ones lie in a sector that another sector learns from.
        of_error, error_probabilities: The components of each of the model's errors, and that error's probability.
    """

    effects: Errors
    unheralded: Probabilities
    role: Indices
    is_side_information: Mask
    of_error: Ragged
    error_probabilities: Probabilities

    def is_informative(self) -> Mask:
        """Which items of `of_error` are evidence of their error. Beside a herald, the other components add nothing."""
        is_herald = self.role == HERALD
        is_heralded = any_in_row(self.of_error, is_herald)
        is_evidence: Mask = is_herald[self.of_error.items] == is_heralded[self.of_error.row_indices]
        return is_evidence

    def correlations(self) -> Correlations:
        """For each component on the ladder, its probability given each component that shares an error with it."""
        count, is_shared, is_herald = len(self.role), self.of_error.sizes > 1, self.role == HERALD
        parts, p = self.of_error.take(is_shared), self.error_probabilities[is_shared]
        informed = parts.keep(self.role[parts.items] == LADDER)
        informing = self.of_error.keep(self.is_informative()).take(is_shared)
        weighted = scipy.sparse.csr_array(
            (p[informing.row_indices], informing.items, informing.starts), (len(p), count)
        )
        together = scipy.sparse.csr_array(informed.matrix(count).T.tocsr() @ weighted)
        pairs = Ragged(together.indptr.astype(np.int64), together.indices)
        is_other = pairs.items != pairs.row_indices
        partners, both = pairs.keep(is_other), together.data[is_other]

        # The partner occurs through a shared error and no other, or through another and no shared one.
        of_partner, usual = self.effects.probabilities[partners.items], self.unheralded[partners.row_indices]
        otherwise = np.clip((of_partner - both) / np.maximum(1 - 2 * both, 1e-9), 0, 1)
        shared = np.minimum(both * (1 - otherwise) / np.maximum(of_partner, np.finfo(float).tiny), 1)
        given_partner = shared + usual * (1 - 2 * shared)
        # A guess at another sector can be wrong, so only a herald makes an error likelier than not.
        return Correlations(
            partners, np.where(is_herald[partners.items], given_partner, np.minimum(given_partner, 0.5))
        )


def find_components(
    model: Model, lifted: Lift | None, *, as_one_sector: bool = False, may_match: bool = True
) -> Components:
    """Splits the model's errors by sector.

    Args:
        lifted: Its lattice, or None if it has none.
        as_one_sector: The ladder takes all the detectors together, and none is a herald or goes to PyMatching.
        may_match: As for `find_sectors`.
    """
    is_detected, size = model.errors.detectors.sizes > 0, len(model.detectors)
    errors = model.errors if is_detected.all() else model.errors.take(is_detected)  # A copy would be large.
    try:
        sectors = (
            one_sector(errors, size) if as_one_sector or not size else find_sectors(errors, model, lifted, may_match)
        )
    except PastLimit:  # The model is too dense to search for the parts of its errors.
        sectors = one_sector(errors, size)
    effects, of_error = _distinct_components(sectors)
    first, count = first_detectors(effects), len(effects.probabilities)
    role, sector = sectors.role_of_detector[first], sectors.of_detector[first]

    def probabilities(of_errors: Probabilities) -> Probabilities:
        return odd_number(of_error.items, of_errors[of_error.row_indices], count)

    # PyMatching reads the heralds for itself.
    informs_ladder = _partners_of(role == LADDER, of_error)
    informs_matching = _partners_of(role == MATCHING, of_error) & (role != HERALD)
    return Components(
        effects=Errors(
            effects.detectors.relabelled(model.detectors), effects.observables, probabilities(errors.probabilities)
        ),
        unheralded=probabilities(errors.probabilities * ~any_in_row(of_error, role == HERALD)),
        role=role,
        is_side_information=mask_of(sector[informs_ladder | informs_matching], size)[sector],
        of_error=of_error,
        error_probabilities=errors.probabilities,
    )


def odd_number(kind: Indices, probabilities: Probabilities, count: int) -> Probabilities:
    """For each of `count` kinds of independent event, the chance that an odd number of that kind occur."""
    bias = np.ones(count)
    np.multiply.at(bias, kind, 1 - 2 * probabilities)
    total = np.bincount(kind, probabilities, count)
    chance: Probabilities = np.where(total < 1e-9, total, (1 - bias) / 2)  # The product would round tiny ones to zero.
    return chance


def any_in_row(rows: Ragged, is_picked: Mask) -> Mask:
    """Which rows hold a picked item."""
    found: Mask = rows.reduce(np.logical_or, is_picked[rows.items], False)
    return found


def _distinct_components(sectors: SectorRoles) -> tuple[Errors, Ragged]:
    """Sums each error's summands within each sector. Returns the distinct sums, and those of each error."""
    summands, of_error, size = sectors.summands, sectors.summands_of_error, len(sectors.of_detector)
    sector = sectors.of_detector[first_detectors(summands)]
    keys, part = np.unique(of_error.row_indices * size + sector[of_error.items], return_inverse=True)
    summands_of_part = Ragged.from_pairs(part, of_error.items, len(keys))
    examples, kind = group(summands_of_part.reduce(np.bitwise_xor, summands.hashes()[summands_of_part.items], 0))
    summed = summands_of_part.take(examples)
    effects = Errors(
        summed.compose(summands.detectors).mod2(), summed.compose(summands.observables).mod2(), np.zeros(len(examples))
    )
    # Ties go by shape, so that the order is the same in each round, and however the model is spelled.
    order = np.lexsort((shape_hashes(effects), first_detectors(effects)))
    return effects.take(order), Ragged.from_pairs(keys // max(size, 1), np.argsort(order)[kind], of_error.num_rows)


def shape_hashes(errors: Errors) -> Indices:
    """A hash of each error that stays the same when its detectors are shifted."""
    flips = errors.detectors
    return errors._replace(
        detectors=Ragged(flips.starts, flips.items - first_detectors(errors)[flips.row_indices])
    ).hashes()


def _partners_of(is_picked: Mask, of_error: Ragged) -> Mask:
    """The components that share an error with a picked component other than themselves."""
    picked_in_error = of_error.reduce(np.add, is_picked[of_error.items] * 1, 0)
    has_partner = picked_in_error[of_error.row_indices] > is_picked[of_error.items]
    partners: Mask = mask_of(of_error.items[has_partner], len(is_picked))
    return partners

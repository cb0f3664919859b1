"""What each error does to each sector: its components, and how they are correlated.

A Y error has an X component and a Z component, and an erasure has a herald as well. Belief propagation converges badly
on whole errors, since many of them share most of their detectors. So each sector is first decoded on its own
components, and learns from the other sectors through correlated reweighting (Fowler, arXiv:1310.0863). In a graph the
components are edges, and a hyperedge has several.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sweep_stim._base.arrays import Floats, Indices, Mask, Probabilities
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import log_odds
from sweep_stim.dem.model import Errors, chance_of_odd, first_detectors
from sweep_stim.matching.graph import decomposed
from sweep_stim.tiered.sectors import Role, Sectors

# Depolarizing noise on two qubits gives a component alone a quarter of its probability. The limit of the gap test
# allows for that much correlation, and the edges' own bounds for any more.
_USUAL_SURPRISE = float(np.log(4))
_MOST_SURPRISE = 12.0


class Correlations(NamedTuple):
    """For each component that is decoded, the others that share an error with it; and its probability given each."""

    partners: Ragged
    probabilities: Probabilities


@dataclass(frozen=True, eq=False)
class Components:
    """The distinct error components, in the order of their first detectors. Make it with `of`.

    Attributes:
        effects: What each flips, with the detectors numbered as in the shortened model, and its probability.
        sector, role: Each one's sector, and that sector's role.
        of_error, error_probabilities: The components of each of the model's errors, and that error's probability.
    """

    effects: Errors
    sector: Indices
    role: Indices
    of_error: Ragged
    error_probabilities: Probabilities

    @staticmethod
    def of(errors: Errors, sectors: Sectors, detectors: Indices) -> Components:
        """Splits the errors by sector, and the graphs' hyperedges into edges. `detectors` renumbers the result."""
        effects, of_error = _sums_within_sectors(sectors)
        effects = effects._replace(probabilities=_chances(of_error, errors.probabilities, len(effects.probabilities)))
        effects, pieces = _with_edges(effects, sectors.role_of_detector[first_detectors(effects)] == Role.GRAPH)
        of_error = of_error.compose(pieces).mod2()
        # Ties go by shape, so that the order is the same in each round, and however the model is spelled.
        used = np.unique(of_error.items)
        effects = effects.take(used)
        order = np.lexsort((shape_hashes(effects), first_detectors(effects)))
        effects, first = effects.take(order), first_detectors(effects)[order]
        of_error = Ragged(of_error.starts, np.argsort(order)[np.searchsorted(used, of_error.items)])
        chances = _chances(of_error, errors.probabilities, len(used))
        effects = Errors(effects.detectors.relabelled(detectors), effects.observables, chances)
        sector, role = sectors.of_detector[first], sectors.role_of_detector[first]
        return Components(effects, sector, role, of_error, errors.probabilities)

    def sum_to(self, errors: Errors) -> bool:
        """Whether each error's components give back its detectors and its observables."""
        sums = self.of_error.reduce(np.bitwise_xor, self.effects.hashes()[self.of_error.items], 0)
        return np.array_equal(sums, errors.hashes())

    def unheralded(self, error_probabilities: Probabilities) -> Probabilities:
        """Each one's probability if no herald has fired. The errors' probabilities may have a row for each shot."""
        is_silent = ~self.of_error.any(self.role == Role.HERALD)
        return _chances(self.of_error, error_probabilities * is_silent, len(self.role))

    def bounds_on_weights(self) -> tuple[Floats, Floats]:
        """For the gap test: by how much each edge may be lighter than its own weight, and by how much heavier.

        It may be lighter as one of a hyperedge's edges, and heavier if it hardly ever occurs without a partner.
        """
        parts, p = self.of_error, self.error_probabilities
        own = log_odds(self.effects.probabilities)
        _, fellows, count = np.unique(
            parts.row_indices * len(own) + self.sector[parts.items], return_inverse=True, return_counts=True
        )
        least = own.copy()
        np.minimum.at(least, parts.items, log_odds(p)[parts.row_indices] / count[fellows])
        alone = log_odds(_chances(parts, p * (parts.sizes == 1), len(own)))
        return own - least, np.clip(alone - own - _USUAL_SURPRISE, 0, _MOST_SURPRISE)

    def correlations(self) -> Correlations:
        """For each component that is decoded, its probability given each component that shares an error with it."""
        count, is_shared, is_herald = len(self.role), self.of_error.sizes > 1, self.role == Role.HERALD
        parts, p = self.of_error.take(is_shared), self.error_probabilities[is_shared]
        informed = parts.keep(self.role[parts.items] < Role.UNOBSERVED)
        # Beside a herald, the other components add nothing.
        informing = parts.keep(is_herald[parts.items] == parts.any(is_herald)[parts.row_indices])
        weighted = scipy.sparse.csr_array(
            (p[informing.row_indices], informing.items, informing.starts), (len(p), count)
        )
        together = scipy.sparse.csr_array(informed.matrix(count).T.tocsr() @ weighted)
        together.sort_indices()
        pairs = Ragged(together.indptr.astype(np.int64), together.indices)
        is_other = pairs.items != pairs.row_indices
        partners, both = pairs.keep(is_other), together.data[is_other]

        # The partner occurs through a shared error and no other, or through another and no shared one.
        of_partner = self.effects.probabilities[partners.items]
        usual = self.unheralded(self.error_probabilities)[partners.row_indices]
        otherwise = np.clip((of_partner - both) / np.maximum(1 - 2 * both, 1e-9), 0, 1)
        shared = np.minimum(both * (1 - otherwise) / np.maximum(of_partner, np.finfo(float).tiny), 1)
        given_partner = shared + usual * (1 - 2 * shared)
        # A guess at another sector can be wrong, so only a herald makes an error likelier than not.
        return Correlations(
            partners, np.where(is_herald[partners.items], given_partner, np.minimum(given_partner, 0.5))
        )


def shape_hashes(errors: Errors) -> Indices:
    """A hash of each error that stays the same when its detectors are shifted."""
    flips = errors.detectors
    return errors._replace(
        detectors=Ragged(flips.starts, flips.items - first_detectors(errors)[flips.row_indices])
    ).hashes()


def _chances(of_error: Ragged, error_probabilities: Probabilities, count: int) -> Probabilities:
    return chance_of_odd(of_error.items, error_probabilities[..., of_error.row_indices], count)


def _sums_within_sectors(sectors: Sectors) -> tuple[Errors, Ragged]:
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
    return effects, Ragged.from_pairs(keys // max(size, 1), kind, of_error.num_rows)


def _with_edges(effects: Errors, in_graph: Mask) -> tuple[Errors, Ragged]:
    """Distinct effects in which the graphs have only edges, and those that sum to each of the given ones."""
    count, is_hyperedge = len(in_graph), in_graph & (effects.detectors.sizes > 2)
    if not is_hyperedge.any():
        return effects, Ragged.identity(count)
    split = decomposed(effects.take(in_graph))
    of_hyperedges = [split[row] for row in np.flatnonzero(is_hyperedge[in_graph]).tolist()]
    edges = [edge for own in of_hyperedges for edge in own]
    owners = np.flatnonzero(is_hyperedge).repeat([len(own) for own in of_hyperedges])
    ends, observables = (Ragged.from_lists(column).mod2() for column in zip(*edges, strict=True))
    effects = effects.followed_by(Errors(ends, observables, np.zeros(len(edges))))
    examples, kind = group(effects.hashes())
    kept = np.flatnonzero(~is_hyperedge)
    return effects.take(examples), Ragged.from_pairs(np.r_[kept, owners], np.r_[kind[kept], kind[count:]], count)

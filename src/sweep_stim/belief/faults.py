"""The two Tanner graphs of a slice: each part on its own, and all of them together with the witnesses.

A fault is what an error does to one part: a Y error is an X fault and a Z fault, and an erasure a fault and a herald.
Belief propagation converges badly on the errors themselves, since many share most of their detectors. So detectors
constrain faults, and a link ties each fault to the errors that cause it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, Probabilities
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import log_odds, message_unit, quantised
from sweep_stim.belief.tries import Constraints, Problem
from sweep_stim.dem.model import Errors


@dataclass(frozen=True, eq=False)
class Faults:
    """Distinct faults, with the probability of each, and for each the errors that cause it."""

    effects: Errors
    causes: Ragged

    def take(self, rows: Indices | Mask) -> Faults:
        return Faults(self.effects.take(rows), self.causes.take(rows))


def faults_in(errors: Errors, detectors: Mask, observables: Mask) -> Faults:
    """What the errors do to the given detectors and observables, for those that flip any of the detectors."""
    effects = errors._replace(
        detectors=errors.detectors.keep(detectors[errors.detectors.items]),
        observables=errors.observables.keep(observables[errors.observables.items]),
    )
    touching = np.flatnonzero(effects.detectors.sizes)
    examples, fault = group(effects.hashes()[touching])
    causes = Ragged.from_pairs(fault, touching, len(examples))
    return Faults(
        effects.take(touching[examples])._replace(probabilities=odd_number(causes, errors.probabilities)), causes
    )


def odd_number(events: Ragged, probabilities: Probabilities) -> Probabilities:
    """For each row of independent events, the chance that an odd number of them occur."""
    chance: Probabilities = (1 - events.reduce(np.multiply, 1 - 2 * probabilities[events.items], 1)) / 2
    return chance


def stacked(parts: list[Faults]) -> Faults:
    effects = Errors(
        Ragged.stack([part.effects.detectors for part in parts]),
        Ragged.stack([part.effects.observables for part in parts]),
        np.concatenate([part.effects.probabilities for part in parts]),
    )
    return Faults(effects, Ragged.stack([part.causes for part in parts]))


def constraints_of(variables_of_node: Ragged, nodes: Indices) -> Constraints:
    starts, edges = variables_of_node.take(nodes)
    return Constraints(starts, edges.astype(np.int32), nodes)


def joined(parts: list[Constraints]) -> Constraints:
    starts, edges = Ragged.stack([Ragged(part.starts, part.edges) for part in parts])
    return Constraints(starts, edges.astype(np.int32), np.concatenate([part.nodes for part in parts]))


def separate_problem(faults: Faults, is_weighed: Mask, needed: Constraints, running: Indices) -> Problem:
    """Each part on its own, with each fault's overall probability."""
    odds = log_odds(faults.effects.probabilities)
    priors = quantised(odds, message_unit(odds[is_weighed]))
    return Problem(
        needed, needed, running, priors, odds * is_weighed, faults.effects.observables.hashes() * is_weighed, len(odds)
    )


def joint_problem(
    separate: Problem, faults: Faults, overheard: Constraints, errors: Errors, zero_node: int, *, heralded: bool
) -> Problem:
    """Adds the witnesses' faults and then the errors as variables, and links them.

    Args:
        faults: Those of `separate`, and then the witnesses'.
        overheard: The constraints on them that `separate` lacks.
        zero_node: A node that is never set, for the links: a fault and its causes sum to zero.
        heralded: Whether some witnesses are heralds or flags.
    """
    num_faults = faults.causes.num_rows
    fault_odds, error_odds = log_odds(faults.effects.probabilities), log_odds(errors.probabilities)
    links = constraints_of(Ragged.identity(num_faults).beside(faults.causes, num_faults), np.arange(num_faults)[::-1])
    heard = joined([links._replace(nodes=np.full(num_faults, zero_node)), overheard, separate.needed])

    # A link tells its fault three quarters of its likeliest cause's prior, and the fault's own prior makes up the
    # rest. But a herald must be able to cancel a prior altogether, so with heralds that rest is left out.
    likeliest = faults.causes.reduce(np.minimum, np.abs(error_odds)[faults.causes.items], 0)
    own_odds = fault_odds - (1 if heralded else 3 / 4) * np.sign(fault_odds) * likeliest
    priors = quantised(np.r_[own_odds, error_odds], message_unit(separate.weights[separate.weights != 0]))

    # A guess weighs what it does in `separate`, less what is saved where one error causes several faults.
    fault_weights = np.pad(separate.weights, (0, num_faults - len(separate.weights)))
    faults_of_error = faults.causes.transposed(len(error_odds))
    saved = faults_of_error.reduce(np.add, fault_odds[faults_of_error.items], 0) - error_odds
    is_weighed = faults_of_error.reduce(np.logical_or, fault_weights[faults_of_error.items] != 0, False)
    weights = np.r_[fault_weights, -saved * is_weighed]
    effects = np.pad(separate.effects, (0, len(weights) - len(separate.effects)))
    return Problem(heard, separate.needed, separate.running, priors, weights, effects, num_faults)

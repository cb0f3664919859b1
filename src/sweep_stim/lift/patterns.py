"""Stage 4: projects each error onto space, by summing its detectors over the rounds.

The result is the error's *pattern*: the checks that it leaves flipped, and its observables. All errors on one qubit
have the same pattern, whatever their round, and a measurement error has the empty pattern. A pattern that occurs
within a single round is a candidate for a cell, that is, for a qubit of the lattice.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Integers, Mask, mask_of
from sweep_stim._base.grouping import group, hash_table
from sweep_stim.dem.model import Errors, first_detectors
from sweep_stim.lift.repairs import Repair, repair
from sweep_stim.lift.rounds import spans
from sweep_stim.lift.votes import exceeds_half, reaches_half


class Patterns(NamedTuple):
    """The distinct patterns, sorted so that their order does not depend on how the model is written.

    Attributes:
        effects: The checks and observables of each pattern. Its probability is that of its likeliest error within
            one round.
        of_error: Shape (errors,): the pattern of each error.
        can_be_cell: Whether the pattern is a candidate for a cell. No two candidates have the same checks.
        can_span_rounds: Whether a candidate also comes from an error that spans two rounds. Under circuit noise a
            qubit's error does so when it falls between two of the qubit's gates.
        num_errors: How many errors have the pattern.
        changed: The patterns that replace another in some rounds, with the same checks and different observables.
    """

    effects: Errors
    of_error: Indices
    can_be_cell: Mask
    can_span_rounds: Mask
    num_errors: Integers
    changed: Indices


def distinct_checks(errors: Errors, check: Indices, round_: Indices) -> tuple[Mask, Mask]:
    """Returns which checks are read, and which of the others repeat a check that is read.

    A metacheck is not read, because no error within one round flips it. A check repeats another if the same errors
    flip both.
    """
    in_space = errors.detectors.take(spans(errors.detectors, round_) == 0).relabelled_mod2(check)
    in_space = in_space.take(group(in_space.hashes())[0])
    errors_at = in_space.transposed(int(check.max()) + 1)
    # An error on one check is left out of the comparison, since it may be that check's own measurement error.
    compared = errors_at.keep(in_space.sizes[errors_at.items] > 1)
    first_alike = hash_table(compared.hashes())[1]
    is_repeat = (compared.sizes > 1) & (first_alike != np.arange(errors_at.num_rows))
    return (errors_at.sizes > 0) & ~is_repeat, is_repeat


def find_patterns(errors: Errors, check: Indices, round_: Indices) -> Patterns:
    """The patterns of the errors, given each detector's check and round."""
    num_checks, num_rounds = int(check.max()) + 1, int(round_.max()) + 1
    in_one_round = spans(errors.detectors, round_) == 0
    effects, of_error = _distinct_projections(errors, check, in_one_round)
    num_errors, preferred = np.bincount(of_error), _likeliest_with_same_checks(effects)

    can_be_cell = mask_of(of_error[in_one_round], len(num_errors))
    can_be_cell = _with_one_for_each_syndrome(can_be_cell, preferred)
    can_be_cell = _without_lone_measurement_errors(can_be_cell, effects, num_errors, num_checks, num_rounds)

    can_span_rounds = mask_of(of_error[~in_one_round], len(num_errors)) & can_be_cell
    can_span_rounds = _only_under_circuit_noise(can_span_rounds, effects, num_checks)

    changed = _changed_patterns(preferred, of_error[in_one_round], round_[first_detectors(errors)[in_one_round]])
    return Patterns(effects, of_error, can_be_cell, can_span_rounds, num_errors, changed)


def _distinct_projections(errors: Errors, check: Indices, in_one_round: Mask) -> tuple[Errors, Indices]:
    """The plain method, which returns `Patterns.effects` and `Patterns.of_error`."""
    projected = errors.relabelled(check)  # Two detectors of one check cancel.
    first, of_error = group(projected.hashes())
    effects = projected.take(first)
    order = effects.detectors.hstack(effects.observables, len(check)).sort_order()
    effects, of_error = effects.take(order), np.argsort(order)[of_error]
    likeliest = np.zeros(len(first))
    np.maximum.at(likeliest, of_error[in_one_round], errors.probabilities[in_one_round])
    return effects._replace(probabilities=likeliest), of_error


def _likeliest_with_same_checks(effects: Errors) -> Indices:
    """For each pattern, the likeliest one that has the same checks. Most often that is the pattern itself."""
    order = np.argsort(-effects.probabilities, kind="stable")
    first, index = group(effects.detectors.hashes()[order])
    preferred = np.empty(len(order), np.int64)
    preferred[order] = order[first[index]]
    return preferred


@repair(Repair.AMBIGUOUS_OBSERVABLES)
def _with_one_for_each_syndrome(can_be_cell: Mask, preferred: Indices) -> Mask:
    """Of candidates that differ only in their observables, keeps the likeliest. No decoder can do better."""
    is_preferred: Mask = mask_of(preferred, len(preferred))
    return can_be_cell & is_preferred


@repair(Repair.LONE_MEASUREMENT_ERRORS)
def _without_lone_measurement_errors(
    can_be_cell: Mask, effects: Errors, num_errors: Integers, num_checks: int, num_rounds: int
) -> Mask:
    """Drops the candidates of one check that come from an error in a first or last measurement.

    A qubit with one check differs from those in two ways. Few checks have such a qubit, and its error occurs in most
    rounds or flips an observable.
    """
    is_lone: Mask = can_be_cell & (effects.detectors.sizes == 1)
    if reaches_half(np.count_nonzero(is_lone), num_checks):
        return can_be_cell & ~is_lone
    is_like_a_qubit: Mask = exceeds_half(num_errors, num_rounds) | (effects.observables.sizes > 0)
    return can_be_cell & (~is_lone | is_like_a_qubit)


@repair(Repair.STRAY_SPLIT_ERRORS)
def _only_under_circuit_noise(can_span_rounds: Mask, effects: Errors, num_checks: int) -> Mask:
    """Ignores the errors that span rounds unless half of the checks have one, as all do under circuit noise."""
    num_touched = len(np.unique(effects.detectors.take(can_span_rounds).items))
    return can_span_rounds if reaches_half(num_touched, num_checks) else np.zeros_like(can_span_rounds)


def _changed_patterns(preferred: Indices, pattern: Indices, round_: Indices) -> Indices:
    """The patterns that never share a round with their preferred one, given each error's pattern and round.

    Such a pattern replaces the preferred one, which shows that a qubit's observables change during the experiment.
    """
    is_other = preferred[pattern] != pattern
    if not is_other.any():
        return pattern[:0]
    round_key = round_ * len(preferred)  # Adding a pattern to this gives one number for the pattern and the round.
    shares_a_round = np.isin((round_key + preferred[pattern])[is_other], round_key + pattern)
    return np.setdiff1d(pattern[is_other], pattern[is_other][shares_a_round])

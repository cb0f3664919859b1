"""How hard to try on a slice: briefly on every shot, and then at length on those that are still unexplained."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Mask, Words
from sweep_stim.belief.slices import Slice
from sweep_stim.belief.tries import Guesses, Problem, Search, Try
from sweep_stim.belief.window import ITERATIONS

# An explanation that takes longer than this is wrong often enough to deserve a second opinion.
_QUICK_ITERATIONS = 4
_QUICK_ITERATIONS_IF_SMALL = 2
_SMALL_EDGES = 100_000
# `belief-sweep`'s own two tries.
_BOTH_WAYS = (Try(ITERATIONS), Try(ITERATIONS, backwards=True))
# Near threshold a quarter of the detectors or more fire. There every shot is hard, and further tries gain nothing.
_QUIET_SHARE = 0.2
_BUSY_JOINT_ITERATIONS = 24  # In iterations on the separate parts: what keeps the time near `belief-sweep`'s.
_FEWEST_USEFUL_ITERATIONS = 8
_MOST_RETRIES = 24
_RETRY_EDGES = 1_000_000  # Retries times edges. On a large lattice, sweeping mends what is left just as well.
_SOLUTIONS = 5  # To choose the lightest from, as in Relay-BP-5.
_PENALTY = 1.5  # The errors that sweeping adds for each broken constraint. The results hardly depend on it.
_NO_LATTICE_PENALTY = 1000  # With nothing to sweep, any explanation is better than none.


def explain_slice(slice_: Slice, syndromes: Words, *, on_lattice: bool) -> tuple[Guesses, Mask]:
    """Guesses the faults behind syndromes of shape (shots, words), and says which shots were hard."""
    separate = slice_.separate
    # Without its heralds, an erased qubit looks like a reliable one, and a wrong explanation like a good one.
    main = (slice_.heralded and slice_.joint) or separate
    fault_weight = float(np.abs(separate.weights).min(initial=1e9))
    search = Search(syndromes, len(separate.priors), fault_weight * (_PENALTY if on_lattice else _NO_LATTICE_PENALTY))
    is_small = len(separate.heard.edges) <= _SMALL_EDGES
    is_quiet = not on_lattice or slice_.firing_share < _QUIET_SHARE

    quick = _QUICK_ITERATIONS_IF_SMALL if is_small and is_quiet and slice_.joint else _QUICK_ITERATIONS
    search.run(main, [Try(quick)], np.ones(len(syndromes), np.bool_))
    is_hard: Mask = search.guesses.broken > 0
    if is_hard.any() and is_quiet:
        solutions = _SOLUTIONS if is_small else 1
        search.run(main, _BOTH_WAYS, is_hard, solutions=solutions)
        thorough = slice_.joint or separate
        search.run(thorough, _retries(thorough, on_lattice, plain=thorough is not main), is_hard, solutions=solutions)
    elif is_hard.any():
        if slice_.joint and main is separate:
            iterations = _BUSY_JOINT_ITERATIONS * _work(separate) // _work(slice_.joint)
            search.run(slice_.joint, [Try(iterations)] * (iterations >= _FEWEST_USEFUL_ITERATIONS), is_hard)
        search.run(main, _BOTH_WAYS, is_hard)
    return search.guesses, is_hard


def _retries(problem: Problem, on_lattice: bool, *, plain: bool) -> list[Try]:
    """Tries that differ in their doubts, after two plain ones if the problem has had none."""
    count = min(_MOST_RETRIES, _RETRY_EDGES // _work(problem)) if on_lattice else _MOST_RETRIES
    varied = [Try(ITERATIONS, backwards=seed % 2 == 1, seed=seed) for seed in range(count)]
    return [*_BOTH_WAYS[: 2 * plain], *varied]


def _work(problem: Problem) -> int:
    """What one iteration costs, in edges."""
    return len(problem.heard.edges) + len(problem.priors) + 1

"""A model's noise as a Poisson process, which can be scaled, thinned and redrawn without changing its form.

Error i gets a Poisson number of strikes, of mean -ln(1 - 2 p_i) / 2, and occurs if that number is odd. Noise at
scale s has every mean multiplied by s, so scale 1 is exactly the model.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import stim

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, PackedBits, Words
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import read_model

_BATCH_BYTES = 2**26  # The memory for a batch's detection events and observables.
_MIN_BATCH, _MAX_BATCH = 64, 2**12
_UNROLLED = 4  # `_toggle` flips this many detectors in each pass of its loop.


class Shots(NamedTuple):
    """Shots, with the strikes that made them.

    Attributes:
        strikes: Shape (shots, room): the errors that were struck. The first `counts` of each row are in use.
        counts: Shape (shots,).
        events: Shape (shots, bytes): the detection events.
        flips: Shape (shots, bytes): the observables that flipped.
    """

    strikes: Indices
    counts: Integers
    events: PackedBits
    flips: PackedBits

    @property
    def size(self) -> int:
        return len(self.counts)

    def take(self, rows: Indices | Mask) -> Shots:
        return Shots(self.strikes[rows], self.counts[rows], self.events[rows], self.flips[rows])

    def errors(self) -> Ragged:
        """The errors that occur in each shot: those struck an odd number of times."""
        in_use = np.arange(self.strikes.shape[1]) < self.counts[:, None]
        return Ragged.from_sizes(self.counts, self.strikes[in_use]).mod2()

    def replaced(self, where: Mask, others: Shots) -> Shots:
        """Takes `others` where the mask is set, and these shots elsewhere. It overwrites `others`, which needs room."""
        _copy_rows(self, others, np.flatnonzero(~where))
        return others

    @staticmethod
    def stack(parts: Sequence[Shots]) -> Shots:
        counts, events, flips = (np.concatenate(each) for each in list(zip(*parts, strict=True))[1:])
        strikes = np.zeros((len(counts), counts.max(initial=0)), np.int32)
        start = 0
        for part in parts:
            used = part.strikes[:, : strikes.shape[1]]
            strikes[start : start + part.size, : used.shape[1]] = used
            start += part.size
        return Shots(strikes, counts, events, flips)


class _Tables(NamedTuple):
    """What the kernels read.

    Attributes:
        detectors, observables: The detectors and the observables that each error flips.
        toggles: Each error's detectors again, each as a byte's position times 256 plus a mask. Zeros pad each row to a
            multiple of `_UNROLLED`, so that the processor can predict the loop over them.
        errors_on: The errors on each detector.
        shares, aliases: Walker's alias table, which draws an error in proportion to its mean.
        local_shares, local_aliases: An alias table for each row of `errors_on`, which draws where a strike moves to.
    """

    detectors: Ragged
    observables: Ragged
    toggles: Ragged
    errors_on: Ragged
    shares: Floats
    aliases: Indices
    local_shares: Floats
    local_aliases: Indices


class PoissonNoise:
    """Draws and varies the shots of one model.

    Attributes:
        probabilities: The probability of each of the model's distinct errors. A strike is an index into these.
        mean_strikes: The mean number of strikes in a shot at scale 1.
        batch: How many shots to hold at once.
    """

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        model = read_model(dem, shorten=False, exact=True)
        self.probabilities = model.errors.probabilities
        if not len(self.probabilities):
            raise ValueError("No error flips a detector or an observable, so no shot can fail. Add noise.")
        if self.probabilities.max() >= 0.5:
            raise ValueError(
                f"An error has probability {self.probabilities.max():g}, and noise can be scaled only if every error's "
                "is under 0.5. Count failures directly: for a circuit with sweep-stim collect, and for a model with "
                "the shots of its compile_sampler()."
            )
        means = -np.log1p(-2 * self.probabilities) / 2
        self.mean_strikes = float(means.sum())
        self.detectors = model.errors.detectors.relabelled(model.detectors)
        self.observables = model.errors.observables
        self.errors_on = self.detectors.transposed(dem.num_detectors)
        # To move a strike, pick one of its detectors uniformly, and then an error on that detector in proportion to
        # these weights. That satisfies detailed balance.
        arrivals = (means / np.maximum(self.detectors.sizes, 1))[self.errors_on.items]
        self._tables = _Tables(
            self.detectors,
            self.observables,
            _toggles(self.detectors),
            self.errors_on,
            *_alias_tables(np.array([0, len(means)]), means),
            *_alias_tables(self.errors_on.starts, arrivals),
        )
        self._bytes = (dem.num_detectors + 7) // 8, (dem.num_observables + 7) // 8
        self.batch = int(np.clip(_BATCH_BYTES // sum(self._bytes), _MIN_BATCH, _MAX_BATCH))

    def sample(self, shots: int, scale: float, rng: np.random.Generator) -> Shots:
        added = rng.poisson(scale * self.mean_strikes, shots)
        out = self._blank(shots, int(added.max(initial=0)))
        _add(self._tables, out, added, _new_rng_state(rng))
        return out

    def with_errors(self, errors: Ragged) -> Shots:
        """A shot for each row, in which just those errors are struck."""
        out = self._blank(errors.num_rows, int(errors.sizes.max(initial=0)))
        _strike(self._tables, out, errors.starts.astype(np.int64), errors.items.astype(np.int64))
        return out

    def without(self, shots: Shots, dropped: Integers, rng: np.random.Generator) -> Shots:
        """Copies of the shots, in which shot i has lost `dropped[i]` of its strikes, picked at random."""
        out = _copy(shots, 0)
        _drop(self._tables, out, dropped, _new_rng_state(rng))
        return out

    def varied(self, shots: Shots, rng: np.random.Generator, *, drop: float = 0.0, add: float = 0.0) -> Shots:
        """Copies of the shots, with each strike dropped with probability `drop`, and new noise at scale `add`."""
        dropped, added = rng.binomial(shots.counts, drop), rng.poisson(add * self.mean_strikes, shots.size)
        out, state = _copy(shots, int((shots.counts - dropped + added).max(initial=0))), _new_rng_state(rng)
        _drop(self._tables, out, dropped, state)
        _add(self._tables, out, added, state)
        return out

    def moved(self, shots: Shots, share: float, rng: np.random.Generator) -> Shots:
        """Copies of the shots, with about this share of strikes, and at least one, moved along a shared detector."""
        out = _copy(shots, 0)
        _move(self._tables, out, np.maximum(rng.binomial(shots.counts, share), 1), _new_rng_state(rng))
        return out

    def as_model(self, errors: Indices) -> str:
        """The errors, as the text of a detector error model."""
        return "\n".join(
            " ".join(
                [
                    f"error({self.probabilities[error]:.12g})",
                    *(f"D{detector}" for detector in self.detectors.row(error)),
                    *(f"L{observable}" for observable in self.observables.row(error)),
                ]
            )
            for error in errors
        )

    def _blank(self, shots: int, room: int) -> Shots:
        events, flips = (np.zeros((shots, width), np.uint8) for width in self._bytes)
        return Shots(np.empty((shots, room), np.int32), np.zeros(shots, np.int64), events, flips)


def _copy(shots: Shots, room: int) -> Shots:
    """A copy of the shots, with room for at least `room` strikes in each."""
    strikes = np.empty((shots.size, max(room, shots.strikes.shape[1])), np.int32)
    strikes[:, : shots.strikes.shape[1]] = shots.strikes
    return Shots(strikes, shots.counts.copy(), shots.events.copy(), shots.flips.copy())


def _toggles(detectors: Ragged) -> Ragged:
    padding = -detectors.sizes % _UNROLLED
    toggles = Ragged(detectors.starts, (detectors.items >> 3 << 8) + (1 << (detectors.items & 7)))
    return toggles.hstack(Ragged.from_sizes(padding, np.zeros(padding.sum(), np.int64)))


def _new_rng_state(rng: np.random.Generator) -> Words:
    return rng.integers(2**64, size=1, dtype=np.uint64)


def _alias_tables(starts: Indices, weights: Floats) -> tuple[Floats, Indices]:
    """A table for each row of weights. Entry i stands for itself with chance shares[i], and else for aliases[i]."""
    shares, aliases = weights.astype(np.float64), np.arange(len(weights))
    _fill_aliases(starts.astype(np.int64), shares, aliases, np.empty(len(weights), np.int64))
    return shares, aliases


@jit_in_place
def _fill_aliases(starts: Indices, shares: Floats, aliases: Indices, waiting: Indices) -> None:
    """Vose's method. Entries under the mean wait at the front of the row's part of `waiting`, the rest at its back."""
    for row in range(len(starts) - 1):
        first, end = starts[row], starts[row + 1]
        total = 0.0
        for i in range(first, end):
            total += shares[i]
        light, heavy = first, end
        for i in range(first, end):
            shares[i] *= (end - first) / total
            if shares[i] < 1:
                waiting[light] = i
                light += 1
            else:
                heavy -= 1
                waiting[heavy] = i
        while light > first and heavy < end:
            taker, giver = waiting[light - 1], waiting[heavy]
            aliases[taker] = giver
            shares[giver] -= 1 - shares[taker]
            if shares[giver] < 1:
                waiting[light - 1] = giver
                heavy += 1
            else:
                light -= 1


@jit_inline
def _uniform(state: Words) -> float:
    """A uniform random number in [0, 1), from the generator SplitMix64."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    word = state[0]
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((word ^ (word >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@jit_inline
def _draw(shares: Floats, aliases: Indices, first: int, end: int, state: Words) -> int:
    """Draws an entry from the alias table that lies from `first` up to `end`."""
    entry = first + int(_uniform(state) * (end - first))
    alias = int(aliases[np.uint64(entry)])
    stays = int(_uniform(state) < shares[np.uint64(entry)])
    return alias + (entry - alias) * stays  # A branch would be mispredicted.


@jit_inline
def _toggle(tables: _Tables, shots: Shots, shot: int, error: int) -> None:
    """Flips the error's detectors and observables in one shot."""
    toggles, observables = tables.toggles, tables.observables
    i, end = toggles.starts[np.uint64(error)], toggles.starts[np.uint64(error + 1)]
    while i < end:  # Unsigned indices spare the check for negative ones.
        for j in range(_UNROLLED):
            toggle = toggles.items[np.uint64(i + j)]
            shots.events[np.uint64(shot), np.uint64(toggle >> 8)] ^= toggle & 255
        i += _UNROLLED
    for i in range(observables.starts[error], observables.starts[error + 1]):
        shots.flips[shot, observables.items[i] >> 3] ^= 1 << (observables.items[i] & 7)


@jit_in_place
def _add(tables: _Tables, shots: Shots, added: Integers, state: Words) -> None:
    for shot in range(len(added)):
        first = shots.counts[shot]
        shots.counts[shot] += added[shot]
        for i in range(first, first + added[shot]):
            shots.strikes[shot, i] = _draw(tables.shares, tables.aliases, 0, len(tables.shares), state)
        for i in range(first, first + added[shot]):
            _toggle(tables, shots, shot, shots.strikes[shot, i])


@jit_in_place
def _strike(tables: _Tables, shots: Shots, starts: Indices, errors: Indices) -> None:
    for shot in range(len(starts) - 1):
        shots.counts[shot] = starts[shot + 1] - starts[shot]
        for i in range(shots.counts[shot]):
            shots.strikes[shot, i] = errors[starts[shot] + i]
            _toggle(tables, shots, shot, errors[starts[shot] + i])


@jit_in_place
def _drop(tables: _Tables, shots: Shots, dropped: Integers, state: Words) -> None:
    for shot in range(len(dropped)):
        for _ in range(min(dropped[shot], shots.counts[shot])):
            place = int(_uniform(state) * shots.counts[shot])
            _toggle(tables, shots, shot, shots.strikes[shot, place])
            shots.counts[shot] -= 1
            shots.strikes[shot, place] = shots.strikes[shot, shots.counts[shot]]


@jit_in_place
def _move(tables: _Tables, shots: Shots, moves: Integers, state: Words) -> None:
    detectors, errors_on = tables.detectors, tables.errors_on
    for shot in range(len(moves)):
        for _ in range(moves[shot] if shots.counts[shot] else 0):
            place = int(_uniform(state) * shots.counts[shot])
            error = shots.strikes[shot, place]
            weight = detectors.starts[error + 1] - detectors.starts[error]
            if weight:
                detector = detectors.items[detectors.starts[error] + int(_uniform(state) * weight)]
                first, end = errors_on.starts[detector], errors_on.starts[detector + 1]
                other = errors_on.items[_draw(tables.local_shares, tables.local_aliases, first, end, state)]
                _toggle(tables, shots, shot, error)
                _toggle(tables, shots, shot, other)
                shots.strikes[shot, place] = other


@jit_in_place
def _copy_rows(source: Shots, target: Shots, rows: Indices) -> None:
    for row in rows:
        target.counts[row] = source.counts[row]
        for i in range(source.counts[row]):
            target.strikes[row, i] = source.strikes[row, i]
        for i in range(source.events.shape[1]):
            target.events[row, i] = source.events[row, i]
        for i in range(source.flips.shape[1]):
            target.flips[row, i] = source.flips[row, i]

"""Forecasts what a circuit's loops will cost Stim, which cannot be stopped once it is deriving a model.

Stim walks a loop backwards until the detectors that each qubit affects repeat, and then folds the rest into a
`repeat` block. If they never repeat, it writes out every round, and a qubit that is never reset makes that quadratic.
So the loops are first tried at a few short lengths: a model that stops growing has folded, and one that does not is
extrapolated to the true length.
"""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass, field

import stim

from sweep_stim._base import limits

_FIRST_TRIAL = 12  # Rounds, doubled for each trial. The usual periods of a loop, 1 to 4 and 6, all divide it.
_SHORT = 4 * _FIRST_TRIAL  # A loop of at most this many rounds costs no more than its trials, so it gets none.
_LONGEST_TRIAL = 256 * _FIRST_TRIAL  # This lets a loop with a period of some hundreds fold.
_LARGEST_TRIAL = 2**18  # Numbers in a trial's model, which Stim derives in a fraction of a second.
_MAX_UNFOLDED_ROUNDS = 2**20  # However small its rounds are, Stim keeps a few hundred bytes for each.
_MAX_TRACKED = 2**35  # Steps of Stim's bookkeeping, which it does even without noise. They take tens of seconds.
_QUADRATIC_WEIGHT = 8  # Errors that flip ever more detectors suit no decoder, so they get an eighth of each limit.
_PADDING = 1024  # Measurements in each repetition of a trial's padding.

_BRACE = re.compile(r"^ *(?:REPEAT(?:\[.*\])? (\d+) \{|\})$", re.MULTILINE)
_OBSERVABLE = re.compile(r"^ *OBSERVABLE_INCLUDE.*$", re.MULTILINE)


@dataclass
class _Block:
    """A loop, or with a count of 1 the whole circuit. Its parts are pieces of text and inner loops."""

    count: int = 1
    parts: list[str | _Block] = field(default_factory=list)

    @property
    def loops(self) -> list[_Block]:
        return [part for part in self.parts if isinstance(part, _Block)]

    @property
    def rounds(self) -> int:
        """How often its most repeated instruction runs."""
        return self.count * max((loop.rounds for loop in self.loops), default=1)

    @property
    def depth(self) -> int:
        """How deeply the loops inside it are nested."""
        return max((1 + loop.depth for loop in self.loops), default=0)

    def text(self, ending: str = "") -> str:
        """Its body, with `ending` as the last line of each loop inside it."""
        return "".join(
            part if isinstance(part, str) else f"REPEAT {part.count} {{{part.text(ending)}\n{ending}\n}}"
            for part in self.parts
        )


def check_loops(circuit: stim.Circuit) -> None:
    """Raises a `Refusal` if the circuit has a loop that Stim can neither fold nor afford to write out."""
    whole = _parse(str(circuit))
    if whole.rounds <= _SHORT:
        return
    noiseless = str(circuit.without_noise())
    for depth in range(1, whole.depth + 1):
        tracked = _forecast_bookkeeping(noiseless, circuit.num_qubits, depth)
        if tracked and (
            tracked > _MAX_TRACKED
            or whole.rounds > _MAX_UNFOLDED_ROUNDS
            or _forecast(whole, depth, limits.MAX_UNROLLED) > limits.MAX_UNROLLED
        ):
            raise limits.Refusal(
                f"Stim cannot fold the circuit's loop of {whole.rounds:,} rounds, and written out its model is past "
                "the limit of what can be derived",
                "Look for a qubit that is never reset, or a detector that does not compare its measurement with the "
                "last round's or that spans the whole loop. Otherwise use fewer rounds.",
            )


@functools.lru_cache(maxsize=8)  # Circuits that differ only in their error rates fold alike.
def _forecast_bookkeeping(noiseless: str, qubits: int, depth: int) -> float:
    """Forecasts Stim's work in tracking the detectors that each qubit affects, or gives 0 if the loops fold.

    Stim does that work even without noise. With an error on each qubit in each round, the model's size measures it.
    """
    targets = " ".join(map(str, range(qubits)))
    marked = _parse(noiseless).text(ending=f"X_ERROR(0.1) {targets}\nZ_ERROR(0.1) {targets}")
    return _forecast(_parse(marked), depth, _MAX_TRACKED)


def _forecast(whole: _Block, depth: int, limit: int) -> float:
    """Forecasts the `_model_size` of the circuit if Stim writes out the loops at `depth`, or gives 0 if they fold."""
    sizes: list[int] = []
    rounds = _FIRST_TRIAL
    while True:
        size = _model_size(_shortened(whole, depth, rounds).text())
        if size <= max(sizes, default=0):
            return 0
        if rounds >= whole.rounds:
            return size
        sizes.append(size)
        if len(sizes) >= 3:
            forecast = _extrapolate(sizes[-3:], rounds, whole.rounds)
            is_affordable = forecast <= limit and whole.rounds <= _MAX_UNFOLDED_ROUNDS
            # A loop with a long period folds late, so trials go on while they are cheap or the growth is slowing.
            is_slowing = size - sizes[-2] < 1.5 * (sizes[-2] - sizes[-3])  # Steady growth would make it 2.
            if is_affordable or rounds >= _LONGEST_TRIAL or (size > _LARGEST_TRIAL and not is_slowing):
                return forecast
        rounds *= 2


def _shortened(block: _Block, depth: int, rounds: int, outer_count: int = 1) -> _Block:
    """Cuts each loop that runs over `rounds` times in all to `rounds` repetitions if it is at `depth`, else to one."""
    parts: list[str | _Block] = []
    for part in block.parts:
        if isinstance(part, _Block) and outer_count * part.rounds > rounds:
            body = _shortened(part, depth - 1, rounds, outer_count * part.count)
            parts.append(_Block(rounds if depth == 1 else 1, body.parts))
        else:
            parts.append(part)
    return _Block(1, parts)


def _model_size(text: str) -> int:
    """Counts the instructions and detector targets in the model of a circuit whose loops were shortened."""
    # Shortening can leave a detector with no measurement to look back to, or make it or an observable random.
    lookback = max(map(int, re.findall(r"rec\[-(\d+)\]", text)), default=0)
    padded = f"REPEAT {lookback // _PADDING + 1} {{\nMPAD{' 0' * _PADDING}\n}}\n{text}\n"
    options = {"approximate_disjoint_errors": True, "allow_gauge_detectors": True}
    try:
        model = str(stim.Circuit(padded).detector_error_model(**options))
    except ValueError:
        model = str(stim.Circuit(_OBSERVABLE.sub("", padded)).detector_error_model(**options))
    return 1 + model.count("\n") + model.count(" D")


def _extrapolate(sizes: list[int], rounds: int, true_rounds: int) -> float:
    """Continues the parabola through the sizes at a quarter, a half and all of `rounds`.

    Nothing grows faster than that: the errors, and the detectors of each, are at most linear in the rounds.
    """
    early_slope = (sizes[1] - sizes[0]) / (rounds / 4)
    late_slope = (sizes[2] - sizes[1]) / (rounds / 2)
    curvature = (late_slope - early_slope) / (rounds * 3 / 4)
    linear = max(late_slope, 0) * (true_rounds - rounds)
    quadratic = max(curvature, 0) * (true_rounds - rounds) * (true_rounds - rounds / 2)
    return sizes[2] + linear + _QUADRATIC_WEIGHT * quadratic


def _parse(text: str) -> _Block:
    """The loops in a circuit's text as Stim prints it."""
    open_blocks, position = [_Block()], 0
    for brace in _BRACE.finditer(text):
        open_blocks[-1].parts.append(text[position : brace.start()])
        position = brace.end()
        if brace[1] is None:
            open_blocks.pop()
        else:
            loop = _Block(int(brace[1]))
            open_blocks[-1].parts.append(loop)
            open_blocks.append(loop)
    open_blocks[0].parts.append(text[position:])
    return open_blocks[0]

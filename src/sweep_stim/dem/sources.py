"""Gets a detector error model from a circuit, from a file that holds either, or from a fork of Stim.

Stim cannot be stopped once it is deriving a model, so the cost of a circuit's loops is forecast first.
Stim walks a loop backwards until the detectors that each qubit affects repeat, and then folds the rest into a
`repeat` block. If they never repeat, it writes out every round, and a qubit that is never reset makes that quadratic.
So the loops are first tried at a few short lengths: a model that stops growing has folded, and one that does not is
extrapolated to the true length.
"""

from __future__ import annotations

import functools
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import stim

from sweep_stim._base import limits
from sweep_stim._base.files import PathLike, decode_text

# A tag may hold a "#", and a comment a "[", so one pattern matches both and whichever starts first wins.
_TAG_OR_COMMENT = re.compile(r"((?<=\w)(?<!rec)(?<!sweep)\[[^\]\n]*\])|#.*")
_ONLY_IN_MODELS = re.compile(r"^[ \t]*(error|shift_detectors|logical_observable|detector\b.*\sD\d)", re.M | re.I)
_BRACE = re.compile(r"\brepeat[ \t]+(\d+)[ \t]*\{|\}", re.I)
_MAX_FLATTENED_DETECTORS = limits.MAX_UNROLLED // 16  # Each adds about 16 targets and arguments to a model.
_FIRST_TRIAL = 12  # Rounds, doubled for each trial. The usual periods of a loop, 1 to 4 and 6, all divide it.
_SHORT = 4 * _FIRST_TRIAL  # A loop of at most this many rounds costs no more than its trials, so it gets none.
_LONGEST_TRIAL = 256 * _FIRST_TRIAL  # This lets a loop with a period of some hundreds fold.
_LARGEST_TRIAL = 2**18  # Numbers in a trial's model, which Stim derives in a fraction of a second.
_MAX_UNFOLDED_ROUNDS = 2**20  # However small its rounds are, Stim keeps a few hundred bytes for each.
_MAX_TRACKED = 2**35  # Steps of Stim's bookkeeping, which it does even without noise. They take tens of seconds.
_QUADRATIC_WEIGHT = 8  # Errors that flip ever more detectors suit no decoder, so they get an eighth of each limit.
_PADDING = 1024  # Measurements in each repetition of a trial's padding.

_LOOP_LINE = re.compile(r"^ *(?:REPEAT(?:\[.*\])? (\d+) \{|\})$", re.MULTILINE)
_OBSERVABLE = re.compile(r"^ *OBSERVABLE_INCLUDE.*$", re.MULTILINE)


def read_circuit_or_model(path: PathLike) -> stim.Circuit | stim.DetectorErrorModel:
    """Reads a circuit or a detector error model, whichever the file holds."""
    # Only comments and tags can be outside ASCII, so a legacy code page changes nothing that matters.
    text = _TAG_OR_COMMENT.sub(r"\1", decode_text(Path(path).read_bytes(), "replace"))
    untagged = _TAG_OR_COMMENT.sub("", text)
    if not text.strip():
        raise ValueError(f"{path} is empty. It should hold a Stim circuit or a detector error model.")
    _check_counts(untagged, path)
    is_model = _ONLY_IN_MODELS.search(untagged)
    kind, name = (stim.DetectorErrorModel, "detector error model") if is_model else (stim.Circuit, "circuit")
    try:
        return kind(text + "\n")
    except (ValueError, IndexError) as error:
        detail = " ".join(str(error).split())[:300]
        raise ValueError(f"{path} is not a valid Stim {name}: {detail}") from None


def _check_counts(untagged: str, path: PathLike) -> None:
    """Stim's parser recurses, and its counts wrap around, so the loops are checked before it sees them."""
    rounds = [1]  # For each loop that is open, how often its body runs.
    for count in _BRACE.findall(untagged):
        if count:
            rounds.append(rounds[-1] * int(count[:30]))
        elif len(rounds) > 1:
            rounds.pop()
        limits.enforce(len(rounds) - 1, limits.MAX_NESTING, f"nested loops in {path}")
        limits.enforce(rounds[-1], limits.MAX_ROUNDS, f"rounds in one loop of {path}")


def read_circuit(path: PathLike) -> stim.Circuit:
    """Reads a file that must hold a circuit."""
    circuit = read_circuit_or_model(path)
    if not isinstance(circuit, stim.Circuit):
        raise ValueError(f"{path} is a detector error model, and sampling needs a circuit. Give the .stim file.")
    limits.enforce(circuit.num_detectors, limits.MAX_DETECTORS, f"detectors in {path}")
    return circuit


def from_any_stim(source: Any) -> Any:
    """Stim's own object for a circuit or model of a fork, such as Deltakit's. Anything else is returned as it is."""
    if isinstance(source, stim.Circuit | stim.DetectorErrorModel):
        return source
    names = {each.__name__ for each in type(source).__mro__}
    # Other libraries have a class named Circuit too, but only a fork's has Stim's methods.
    if "Circuit" in names and hasattr(source, "compile_detector_sampler"):
        kind, advice = stim.Circuit, "Where a model will do, pass its detector_error_model()."
    elif "DetectorErrorModel" in names:
        kind, advice = stim.DetectorErrorModel, "Remove the instructions that Stim lacks."
    else:
        return source
    try:
        return kind(str(source))
    except (ValueError, IndexError) as error:
        detail = " ".join(str(error).split())[:300]
        raise ValueError(
            f"Stim cannot read the text of this {type(source).__module__}.{type(source).__name__} ({detail}). {advice}"
        ) from None


def model_of(source: stim.Circuit | stim.DetectorErrorModel | PathLike) -> stim.DetectorErrorModel:
    """The detector error model of a circuit, a model or a file. It refuses a circuit too costly for Stim."""
    if isinstance(source, str | os.PathLike):
        source = read_circuit_or_model(source)
    source = from_any_stim(source)
    if not isinstance(source, stim.Circuit):
        return source
    limits.enforce(source.num_detectors, limits.MAX_DETECTORS, "detectors")
    check_loops(source)
    try:
        return source.detector_error_model(approximate_disjoint_errors=True)
    except ValueError as error:
        # Writing the loops out cannot cure a random detector, and Stim's own message says where that is.
        if "non-deterministic" in str(error) or source.num_detectors > _MAX_FLATTENED_DETECTORS:
            raise
        return source.detector_error_model(approximate_disjoint_errors=True, flatten_loops=True)


def exact_model_of(circuit: stim.Circuit) -> stim.DetectorErrorModel | None:
    """The circuit's own model, undecomposed and with its loops folded, or None if Stim cannot derive it exactly."""
    try:
        check_loops(circuit)
        return circuit.detector_error_model()
    except ValueError:
        return None


def check_derivable(circuit: stim.Circuit) -> None:
    """Refuses a circuit whose model would exhaust time or memory when sinter, or any other caller, asks Stim for it."""
    if circuit.num_detectors + circuit.num_measurements > _MAX_FLATTENED_DETECTORS // 4:
        model_of(circuit)  # After any mistake in the circuit, sinter would try again with every loop written out.
    else:
        check_loops(circuit)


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
    for brace in _LOOP_LINE.finditer(text):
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

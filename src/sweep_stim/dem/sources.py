"""Gets a detector error model from a circuit, from a file that holds either, or from a fork of Stim."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import stim

from sweep_stim._base import limits
from sweep_stim._base.files import PathLike, decode_text
from sweep_stim.dem.forecast import check_loops

# A tag may hold a "#", and a comment a "[", so one pattern matches both and whichever starts first wins.
_TAG_OR_COMMENT = re.compile(r"((?<=\w)(?<!rec)(?<!sweep)\[[^\]\n]*\])|#.*")
_ONLY_IN_MODELS = re.compile(r"^[ \t]*(error|shift_detectors|logical_observable|detector\b.*\sD\d)", re.M | re.I)
_BRACE = re.compile(r"\brepeat[ \t]+(\d+)[ \t]*\{|\}", re.I)
_MAX_FLATTENED_DETECTORS = limits.MAX_UNROLLED // 16  # Each adds about 16 targets and arguments to a model.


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

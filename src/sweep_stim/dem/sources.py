"""Gets a detector error model from a circuit, or from a file that holds either."""

from __future__ import annotations

import os
import re
from pathlib import Path

import stim

from sweep_stim._base import limits
from sweep_stim._base.files import PathLike, decode_text

_DEM_LINE = re.compile(r"^\s*(error|shift_detectors|logical_observable|detector\b.*\sD\d)", re.M | re.I)


def read_circuit_or_model(path: PathLike) -> stim.Circuit | stim.DetectorErrorModel:
    """Reads a circuit or a detector error model, whichever the file holds."""
    # Only comments and tags can be outside ASCII, so a legacy code page changes nothing that matters.
    text = re.sub(
        r"(?m)^([^#\[\n]*(?:\[[^\]\n]*\][^#\[\n]*)?)#.*", r"\1", decode_text(Path(path).read_bytes(), "replace")
    )
    if not text.strip():
        raise ValueError(f"{path} is empty. It should hold a Stim circuit or a detector error model.")
    # Stim's parser recurses, and its counts wrap around, so the loops are checked first.
    repeats = [1]
    for count in re.findall(r"(?im)\brepeat(?:\[[^\]\n]*\])?[ \t]+(\d+)[ \t]*\{|\}", text):
        repeats = [*repeats, repeats[-1] * int(count[:30])] if count else repeats[:-1] or [1]
        limits.enforce(len(repeats) - 1, limits.MAX_NESTING, "nested loops")
        limits.enforce(repeats[-1], limits.MAX_ROUNDS, "rounds in one loop")
    kind, name = (
        (stim.DetectorErrorModel, "detector error model") if _DEM_LINE.search(text) else (stim.Circuit, "circuit")
    )
    try:
        return kind(text + "\n")
    except (ValueError, IndexError) as error:
        raise ValueError(f"{path} is not a valid Stim {name}: {str(error).strip()[:300]}") from None


def read_circuit(path: PathLike) -> stim.Circuit:
    circuit = read_circuit_or_model(path)
    if not isinstance(circuit, stim.Circuit):
        raise ValueError(f"{path} is a detector error model, and sampling needs a circuit. Give the .stim file.")
    limits.enforce(circuit.num_detectors, limits.MAX_DETECTORS, "detectors")
    return circuit


def model_of(source: stim.Circuit | stim.DetectorErrorModel | PathLike) -> stim.DetectorErrorModel:
    """The detector error model of a circuit, a model or a file."""
    if isinstance(source, str | os.PathLike):
        source = read_circuit_or_model(source)
    if not isinstance(source, stim.Circuit):
        return source
    limits.enforce(source.num_detectors, limits.MAX_DETECTORS, "detectors")
    try:
        return source.detector_error_model(approximate_disjoint_errors=True)
    except ValueError:
        limits.enforce(source.num_detectors, limits.MAX_UNROLLED // 16, "detectors in loops that Stim cannot fold")
        return source.detector_error_model(approximate_disjoint_errors=True, flatten_loops=True)

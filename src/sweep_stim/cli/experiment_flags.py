"""The flags that choose a code and its noise. Adding them loads no kernel, so that `--help` is quick."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweep_stim._base.files import decode_text
from sweep_stim.circuits.table import BASES, CODES, NOISE_MODELS, SCHEDULES, standard_spelling
from sweep_stim.lattices.table import DEFAULT_DIMENSION, LATTICES

if TYPE_CHECKING:
    from sweep_stim.analysis.experiment import Experiment


def add_experiment_flags(parser: argparse.ArgumentParser) -> None:
    """Adds a flag for each field of `Experiment`. A flag that is not given is None."""
    usual_lattices = ", ".join(f"{entry.lattice} for the {name} code" for name, entry in CODES.items())
    own_codes = "".join(f", or {entry.code} on {name}" for name, entry in LATTICES.items() if entry.code)
    interleaved = " and ".join(name for name, entry in LATTICES.items() if entry.schedule == "interleaved")
    add = parser.add_argument_group("the code and its noise").add_argument
    add("--lattice", choices=LATTICES, metavar="NAME", help=f"{', '.join(LATTICES)} (default: {usual_lattices})")
    add("--code", type=standard_spelling, choices=CODES, help=f"the code on the lattice (default: toric{own_codes})")
    add("--k", type=int, help="the toric code's qubits are on k-cells (default: 2)")
    add("--dimension", type=int, help=f"of a hypercubic or freudenthal lattice (default: {DEFAULT_DIMENSION})")
    add(
        "--periods",
        metavar="ROWS",
        help="the periods of a twisted torus, such as 3,1,0/0,3,1/1,0,3; the size multiplies them (default: no twist)",
    )
    add("--noise", choices=NOISE_MODELS, help="the noise model (default: phase-flip)")
    add("--basis", choices=BASES, help="the observables to keep (default: x, or z for bit flips)")
    add("--q", type=float, help="the measurement error rate (default: p, or 5p under si1000)")
    add("--bias", type=float, help="p_Z / (p_X + p_Y), up to inf, for depolarizing and circuit noise (default: none)")
    add("--erasure", type=float, help="the share of faults that are heralded erasures, from 0 to 1 (default: 0)")
    add(
        "--schedule",
        choices=SCHEDULES,
        help=f"the order of CNOTs under circuit noise (default: sequential, or interleaved on {interleaved})",
    )
    add(
        "--program",
        dest="program_file",
        metavar="FILE",
        help="a Stim circuit whose qubits are blocks of the code; it sets the basis and the rounds (default: a memory)",
    )
    parser.set_defaults(program=None)


def given_experiment_flags(options: argparse.Namespace) -> dict[str, Any]:
    """The experiment flags on the command line, by their names and in their forms in `Experiment`."""
    from sweep_stim.analysis.experiment import Experiment

    if options.program_file is not None and options.program is None:  # A pipe can be read only once.
        # Only comments and tags can be outside ASCII, so a legacy code page changes nothing that matters.
        options.program = decode_text(Path(options.program_file).read_bytes(), "replace")
    values = {field.name: getattr(options, field.name) for field in dataclasses.fields(Experiment)}
    given = {name: value for name, value in values.items() if value is not None}
    standard = Experiment(**given)
    return {name: getattr(standard, name) for name in given}


def experiment_of(options: argparse.Namespace) -> Experiment:
    """The experiment that the flags describe."""
    from sweep_stim.analysis.experiment import Experiment

    values = given_experiment_flags(options)
    values["program"] = options.program  # As it was written, so that a message can give the file's line.
    lattice = values.setdefault("lattice", CODES[options.code or "toric"].lattice)
    values.setdefault("code", LATTICES[lattice].code or "toric")
    return Experiment(**values)

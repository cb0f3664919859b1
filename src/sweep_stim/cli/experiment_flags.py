"""The flags that choose a code and its noise. Adding them loads no kernel, so that `--help` is quick."""

from __future__ import annotations

import argparse
import dataclasses
from typing import TYPE_CHECKING

from sweep_stim import lattices
from sweep_stim.circuits.table import BASES, CODES, NOISE_MODELS

if TYPE_CHECKING:
    from sweep_stim.analysis.experiment import Experiment


def add_experiment_flags(parser: argparse.ArgumentParser) -> None:
    """Adds a flag for each field of `Experiment`. A flag that is not given is None."""
    parser.add_argument("--lattice", choices=lattices.NAMES, help="default: cubic, or bcc for the colour code")
    parser.add_argument("--code", choices=CODES, help="default: toric")
    parser.add_argument("--noise", choices=NOISE_MODELS, help="default: phase-flip")
    parser.add_argument("--basis", choices=BASES, help="the observables to keep (default: x, or z for bit flips)")
    parser.add_argument("--k", type=int, help="the toric code's qubits are on k-cells (default: 2)")
    parser.add_argument("--dimension", type=int, help="of a hypercubic or freudenthal lattice (default: 4)")


def given_experiment_flags(options: argparse.Namespace) -> dict[str, object]:
    """The experiment flags on the command line, by their names in `Experiment`."""
    from sweep_stim.analysis.experiment import Experiment

    values = {field.name: getattr(options, field.name) for field in dataclasses.fields(Experiment)}
    return {name: value for name, value in values.items() if value is not None}


def experiment_of(options: argparse.Namespace) -> Experiment:
    """The experiment that the flags describe."""
    from sweep_stim.analysis.experiment import Experiment

    values = {"lattice": "bcc" if options.code == "colour" else "cubic"} | given_experiment_flags(options)
    return Experiment(**values)  # type: ignore[arg-type]

"""Write a memory experiment as a Stim circuit."""

import argparse
import dataclasses

from sweep_stim.circuits import memory_circuit
from sweep_stim.cli.experiment_flags import add_experiment_flags, experiment_of
from sweep_stim.cli.shared import output_file


def configure(parser: argparse.ArgumentParser) -> None:
    add_experiment_flags(parser)
    parser.add_argument("--size", type=int, nargs="+", required=True, help="L, or one size for each axis")
    parser.add_argument("--rounds", type=int, required=True, help="1 is code capacity")
    parser.add_argument("--p", type=float, required=True, help="the error rate")
    parser.add_argument("--q", type=float, help="the measurement error rate (default: p)")
    parser.add_argument("--out", help="default: standard output")


def run(options: argparse.Namespace) -> int:
    size = options.size if len(options.size) > 1 else options.size[0]
    with output_file(options.out) as path:
        experiment = dataclasses.asdict(experiment_of(options))
        circuit = memory_circuit(**experiment, size=size, rounds=options.rounds, p=options.p, q=options.q)
        path.write_text(f"{circuit}\n")
    return 0

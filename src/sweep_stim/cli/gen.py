"""Write a memory experiment as a Stim circuit."""

import argparse
import dataclasses

from sweep_stim.circuits.table import NOISE_MODELS
from sweep_stim.cli.experiment_flags import add_experiment_flags, experiment_of
from sweep_stim.cli.shared import output_file


def configure(parser: argparse.ArgumentParser) -> None:
    add_experiment_flags(parser)
    parser.add_argument(
        "--size", type=int, nargs="+", help="L, or one size for each axis (required, but 1 on a twisted torus)"
    )
    parser.add_argument("--rounds", type=int, required=True, help="rounds of noise; 1 is code capacity (required)")
    parser.add_argument("--p", type=float, required=True, help="the error rate (required)")
    parser.add_argument("--out", help="the file to write (default: standard output)")


def run(options: argparse.Namespace) -> int:
    from sweep_stim.circuits.experiments import memory_circuit

    experiment = experiment_of(options)
    if experiment.q and options.rounds == 1 and not NOISE_MODELS[experiment.noise].with_ancillas:
        raise ValueError("--q would do nothing: the only measurement of 1 round is perfect. Drop it, or add rounds.")
    size = options.size[0] if options.size and len(options.size) == 1 else options.size
    with output_file(options.out) as path:
        circuit = memory_circuit(**dataclasses.asdict(experiment), size=size, rounds=options.rounds, p=options.p)
        path.write_text(f"{circuit}\n")
    return 0

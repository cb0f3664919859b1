"""Write a memory experiment, or a computation with transversal gates, as a Stim circuit."""

import argparse

from sweep_stim._base.files import check_outputs
from sweep_stim.circuits.table import NOISE_MODELS
from sweep_stim.cli.shared import add_experiment_flags, experiment_of, output_file


def configure(parser: argparse.ArgumentParser) -> None:
    add_experiment_flags(parser)
    parser.add_argument(
        "--size", type=int, nargs="+", help="L, or one size for each axis (required, but 1 on a twisted torus)"
    )
    parser.add_argument("--rounds", type=int, help="rounds of noise; 1 is code capacity (required for a memory)")
    parser.add_argument("--p", type=float, required=True, help="the error rate (required)")
    parser.add_argument("--out", help="the file to write (default: standard output)")


def run(options: argparse.Namespace) -> int:
    if options.rounds is None and options.program_file is None:
        raise argparse.ArgumentError(None, "Give --rounds for a memory, or --program for a computation.")
    check_outputs(outputs=[("--out", options.out)], inputs=[("--program", options.program_file)])
    experiment = experiment_of(options)
    rounds = experiment.rounds if options.rounds is None else options.rounds
    assert rounds is not None
    if experiment.q and rounds == 1 and not NOISE_MODELS[experiment.noise].with_ancillas:
        raise ValueError("--q would do nothing: the only measurement of 1 round is perfect. Drop it, or add rounds.")
    size = options.size[0] if options.size and len(options.size) == 1 else options.size
    with output_file(options.out) as path:
        path.write_text(f"{experiment.circuit(size, rounds, options.p)}\n")
    return 0

"""Compare Sweep, Greedy Sweep and matching on small lattices: a table, a CSV and a plot."""

import argparse
import sys

from sweep_stim.analysis import compare, plot_comparison
from sweep_stim.cli import shared


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_experiment_flags(parser)
    decoders = ["sweep", "greedy-sweep", "mwpm", "mwpm-correlated"]
    parser.add_argument("--decoders", nargs="+", default=decoders, help=shared.DECODER_HELP)
    parser.add_argument("--sizes", type=int, nargs="+", default=[4, 6])
    parser.add_argument("--rounds", type=int, help="default: the size")
    parser.add_argument("--p", type=float, nargs="+", default=[0.02, 0.03, 0.04, 0.05])
    parser.add_argument("--max_shots", type=shared.positive, default=3000)
    parser.add_argument("--max_errors", type=shared.positive, default=200)
    parser.add_argument("--processes", type=shared.positive, help="default: one for each core")
    parser.add_argument("--csv", default="compare.csv", help="resumed from and added to (default: %(default)s)")
    parser.add_argument("--plot", default="compare.png", help="default: %(default)s")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def run(options: argparse.Namespace) -> int:
    shared.check_plot_path(options.plot)
    if not options.quiet:
        print("Preparing the decoders. The first run also compiles them.", file=sys.stderr, flush=True)
    comparison = compare(
        shared.experiment_of(options),
        decoders=options.decoders,
        sizes=options.sizes,
        rates=options.p,
        rounds=options.rounds,
        path=options.csv,
        max_shots=options.max_shots,
        max_errors=options.max_errors,
        num_workers=options.processes,
        print_progress=not options.quiet,
    )
    shared.save_figure(plot_comparison(comparison), options.plot)
    print(f"{comparison}\n\nWrote {options.csv} and {options.plot}.")
    return 0

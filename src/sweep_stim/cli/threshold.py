"""Find, collect, fit and draw thresholds; or with --fit, those in any sinter CSV files."""

import argparse

from sweep_stim.analysis import analyse, collect_thresholds, plot_thresholds
from sweep_stim.cli import shared
from sweep_stim.collection import read_stats

_SIZES = {"bcc": [4, 6, 8], "rhombic": [6, 8, 12], "hypercubic": [4, 5, 6], "freudenthal": [3, 4, 5]}


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_experiment_flags(parser)
    parser.add_argument(
        "--decoders",
        nargs="+",
        default=["greedy-sweep-fused"],
        help=f"{shared.DECODER_HELP}; a -fused automaton is faster, and counts FAIL as a failure "
        "(default: greedy-sweep-fused)",
    )
    parser.add_argument("--sizes", type=int, nargs="+", help="at least three (default: small ones)")
    parser.add_argument("--rounds", type=shared.positive, nargs="+", default=[1, 4, 16, 64])
    parser.add_argument("--shots", type=shared.positive, default=2000, help="at each point near a crossing")
    parser.add_argument("--processes", type=shared.positive, help="default: one for each core")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="collect on the workers of this Dask scheduler")
    parser.add_argument("--csv", default="threshold.csv", help="resumed from and added to (default: %(default)s)")
    parser.add_argument("--plot", default="threshold.png", help="default: %(default)s")
    parser.add_argument("--inset_rounds", type=int, help="the failure curves to inset (default: the most rounds)")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.add_argument("--fit", nargs="+", metavar="CSV", help="collect nothing, and fit all that these files hold")
    parser.add_argument("--size_key", help="with --fit: the size's metadata key (default: L, size, d or distance)")
    parser.add_argument("--p_key", help="with --fit: the error rate's metadata key (default: p or noise)")


def run(options: argparse.Namespace) -> int:
    shared.check_plot_path(options.plot)
    if options.fit:
        report = analyse(read_stats(*options.fit), size_key=options.size_key, p_key=options.p_key)
    else:
        experiment = shared.experiment_of(options)
        with shared.cluster_client(options.scheduler) as client:
            stats = collect_thresholds(
                experiment,
                decoders=options.decoders,
                sizes=options.sizes or _SIZES.get(experiment.lattice, [6, 8, 12]),
                rounds=options.rounds,
                shots=options.shots,
                path=options.csv,
                print_progress=not options.quiet,
                num_workers=options.processes,
                client=client,
            )
        report = analyse(stats)
    print(report, flush=True)
    if report.thresholds:
        shared.save_figure(plot_thresholds(report, inset_rounds=options.inset_rounds), options.plot)
        print(f"\nWrote {options.plot}.")
    return 1 if report.problems else 0

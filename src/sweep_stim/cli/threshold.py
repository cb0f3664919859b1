"""Find, collect, fit and draw thresholds; or with --fit, those in any sinter CSV files."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from sweep_stim.cli import shared
from sweep_stim.cli.shared import experiment_of

if TYPE_CHECKING:
    import sinter

_DECODERS = ["greedy-sweep-fused"]
_ROUNDS = [1, 4, 16, 64]


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_study_flags(
        parser,
        decoders=_DECODERS,
        decoders_help=f"{shared.DECODER_HELP}; a -fused automaton is faster, and counts FAIL as a failure",
        sizes_help="three or more linear sizes L (default: 6 8 12 on the cubic lattice, and small ones on the others)",
    )
    add = parser.add_argument
    add(
        "--rounds",
        type=shared.positive,
        nargs="+",
        default=_ROUNDS,
        help=f"each number of rounds gets a threshold {shared.default_of(_ROUNDS)}",
    )
    add(
        "--shots",
        type=shared.positive,
        default=2000,
        help="shots at each point near a crossing, and up to four times as many if the fit needs them "
        "(default: %(default)s)",
    )
    shared.add_collecting_flags(parser, "threshold")
    shared.add_fit_flags(parser)
    shared.add_output_flags(parser, "threshold")
    add(
        "--inset_rounds",
        type=shared.positive,
        help="the figure shows the failure curves and their collapse at this many rounds (default: the most)",
    )
    add("--collapse", metavar="FILE", help="also draw the data collapse of every fit here (default: no file)")


def run(options: argparse.Namespace) -> int:
    shared.check_request(options)
    from sweep_stim.analysis import analyse, plot_collapse, plot_thresholds

    report = analyse(_read(options) if options.fit else _collect(options), **shared.metadata_keys(options))
    print(report, flush=True)
    figures = {options.plot: lambda: plot_thresholds(report, inset_rounds=options.inset_rounds, wide=options.wide)}
    if options.collapse is not None:
        figures[options.collapse] = lambda: plot_collapse(report)
    shared.write_results(options, report.to_dict(), figures if report.thresholds else dict.fromkeys(figures))
    return 1 if report.problems else 0


def _read(options: argparse.Namespace) -> list[sinter.TaskStats]:
    from sweep_stim.analysis import select_stats

    rounds = options.rounds if "rounds" in options.given else None
    return select_stats(shared.read_chosen_stats(options), rounds=rounds, **shared.metadata_keys(options))


def _collect(options: argparse.Namespace) -> list[sinter.TaskStats]:
    from sweep_stim.analysis import collect_thresholds

    experiment = experiment_of(options)
    if experiment.rounds and "rounds" not in options.given:
        options.rounds = [experiment.rounds]
    if options.inset_rounds not in (None, *options.rounds):
        raise ValueError(f"--inset_rounds {options.inset_rounds} is not among --rounds. Choose one that is.")
    options.sizes = options.sizes or list(experiment.sizes)
    with shared.collecting(options) as where:
        return collect_thresholds(
            experiment,
            decoders=options.decoders,
            sizes=options.sizes,
            rounds=options.rounds,
            shots=options.shots,
            **where,
        )

"""Measure failure rates per round and the suppression factor Lambda; or with --fit, those in any sinter CSV files."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from sweep_stim._base.files import check_outputs
from sweep_stim.cli import estimate, shared
from sweep_stim.cli.shared import experiment_of

if TYPE_CHECKING:
    import sinter

    from sweep_stim.estimation import FailureRateEstimate

    _Results = tuple[list[sinter.TaskStats], list[FailureRateEstimate]]

# On the cubic lattice, these show failures at every size within seconds.
_DECODERS = ["greedy-sweep-fused"]
_RATES = [0.02]


def configure(parser: argparse.ArgumentParser) -> None:
    sizes = "the linear sizes L; Lambda needs three (default: 6 8 12 on the cubic lattice, and small ones on others)"
    shared.add_study_flags(parser, decoders=_DECODERS, sizes_help=sizes)
    _add_memory_flags(parser)
    shared.add_limit_flags(parser, shots=1_000_000, errors=200)
    shared.add_collecting_flags(parser, "suppression")
    _add_estimating_flags(parser)
    _add_fit_flags(parser)
    shared.add_output_flags(parser, "suppression")


def _add_memory_flags(parser: argparse.ArgumentParser) -> None:
    """How long the memory runs, under what noise, and how good it has to be."""
    add = parser.add_argument
    add(
        "--rounds",
        type=shared.positive,
        default=16,
        help="how many rounds a shot lasts; with --fit, also of the rows that do not say (default: %(default)s)",
    )
    add("--p", type=float, nargs="+", default=_RATES, help=f"error rates below threshold {shared.default_of(_RATES)}")
    add(
        "--target",
        type=float,
        default=1e-12,
        help="the failure rate per round and logical qubit to find a size for (default: %(default)s)",
    )


def _add_estimating_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--estimate",
        nargs="?",
        const="suppression.jsonl",
        metavar="FILE",
        help="measure the points that show too few failures as the estimate command does, with their runs in this "
        "file, or in %(const)s; --fit reads such files too (default: only count)",
    )
    estimate.add_goal_flags(parser)


def _add_fit_flags(parser: argparse.ArgumentParser) -> None:
    shared.add_fit_flags(parser)
    parser.add_argument(
        "--logical_qubits",
        type=shared.positive,
        help="with --fit: how many a shot must keep (default: from the metadata, or else 1)",
    )


def run(options: argparse.Namespace) -> int:
    shared.check_request(options)
    from sweep_stim.analysis import analyse_suppression, plot_suppression
    from sweep_stim.analysis.suppression import check_target

    check_target(options.target)
    if options.program_file is not None and not options.fit and "rounds" not in options.given:
        options.rounds = experiment_of(options).rounds
    _check_estimating(options)
    stats, estimates = _read(options) if options.fit else _collect(options)
    report = analyse_suppression(
        stats,
        estimates=estimates,
        target=options.target,
        logical_qubits=options.logical_qubits,
        rounds=options.rounds if "rounds" in options.given else None,
        **shared.metadata_keys(options),
    )
    print(report, flush=True)
    if estimates and options.estimate:
        print(
            f"\nThe estimates' runs are in {options.estimate}. For their checks and lightest failing sets, give the "
            f"same experiment and --population to sweep-stim estimate, with --runs {options.estimate}."
        )
    has_rates = any(rates.per_round for curve in report.curves for rates in curve.rates)
    draw = (lambda: plot_suppression(report, wide=options.wide)) if has_rates else None
    shared.write_results(options, report.to_dict(), {options.plot: draw})
    return 1 if report.problems else 0


def _check_estimating(options: argparse.Namespace) -> None:
    """Refuses now what would otherwise stop the estimates only after the shots have been collected."""
    if options.estimate is None:
        for name in sorted(options.given.intersection(estimate.GOAL_FLAGS)):
            raise ValueError(f"--{name} is for --estimate. Add that, or leave it out.")
        vars(options).update(dict.fromkeys(estimate.GOAL_FLAGS))  # They play no part.
        return
    if options.fit:
        raise ValueError("--estimate is for collecting, and --fit collects nothing. Give the file of runs to --fit.")
    from sweep_stim.estimation.decoding import check_decoder, exact_model
    from sweep_stim.estimation.records import check_storable
    from sweep_stim.estimation.schedule import Goal

    files = {"--csv": options.csv, "--plot": options.plot, "--json": options.json, "--estimate": options.estimate}
    check_outputs(outputs=files.items(), inputs=[("--program", options.program_file)])
    check_storable(options.estimate)
    Goal(**estimate.goal_of(options))
    for name in options.decoders:
        check_decoder(name)
    experiment = experiment_of(options)
    exact_model(experiment.task(min(options.sizes or experiment.sizes), options.rounds, max(options.p)).circuit)


def _read(options: argparse.Namespace) -> _Results:
    from sweep_stim.analysis.suppression_report import label_row
    from sweep_stim.collection import read_stats
    from sweep_stim.estimation import read_estimates
    from sweep_stim.estimation.records import holds_runs

    of_runs = [path for path in options.fit if holds_runs(path)]
    stats, estimates = read_stats(*(path for path in options.fit if path not in of_runs)), read_estimates(*of_runs)
    labels = [label_row(each) for each in estimates]
    chosen = set(map(id, _with_chosen_rounds(shared.chosen_stats([*stats, *labels], options), options)))
    return (
        [stat for stat in stats if id(stat) in chosen],
        [each for each, label in zip(estimates, labels, strict=True) if id(label) in chosen],
    )


def _with_chosen_rounds(stats: list[sinter.TaskStats], options: argparse.Namespace) -> list[sinter.TaskStats]:
    from sweep_stim.analysis import select_stats
    from sweep_stim.analysis.curves import point_of

    keys = shared.metadata_keys(options)
    if "rounds" not in options.given:
        return stats
    # --rounds chooses among the rows that record their rounds, and stands for those that do not.
    silent = [stat for stat in stats if point_of(stat, **keys).rounds is None]
    if not silent:
        return select_stats(stats, rounds=[options.rounds], **keys)
    return silent + [stat for stat in stats if point_of(stat, **keys).rounds == options.rounds]


def _collect(options: argparse.Namespace) -> _Results:
    from sweep_stim.analysis import collect_suppression
    from sweep_stim.analysis.suppression_report import ENOUGH_FAILURES
    from sweep_stim.estimation import collect_estimates

    experiment = experiment_of(options)
    options.sizes = options.sizes or list(experiment.sizes)
    with shared.collecting(options) as where:
        stats = collect_suppression(
            experiment,
            decoders=options.decoders,
            sizes=options.sizes,
            rates=options.p,
            rounds=options.rounds,
            max_shots=options.max_shots,
            max_errors=options.max_errors,
            **where,
        )
        if options.estimate is None:
            return stats, []
        tasks = [
            experiment.task(stat.json_metadata["L"], options.rounds, stat.json_metadata["p"], stat.decoder)
            for stat in stats
            if stat.errors < min(ENOUGH_FAILURES, options.max_errors)
        ]
        return stats, collect_estimates(tasks, **where | {"path": options.estimate}, **estimate.goal_of(options))

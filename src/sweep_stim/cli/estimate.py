"""Estimate failure rates too small to count, by multilevel splitting, with an interval and checks.

It takes circuit files, or else builds the experiment that the flags describe.
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from sweep_stim._base.files import check_outputs
from sweep_stim.cli import shared
from sweep_stim.cli.collect import custom_decoders_of, metadata_of
from sweep_stim.cli.shared import add_experiment_flags, experiment_of, given_experiment_flags
from sweep_stim.decoders.table import RECOMMENDED
from sweep_stim.estimation import MAX_SECONDS, POPULATION, PRECISION

if TYPE_CHECKING:
    import sinter

    from sweep_stim.estimation import FailureRateEstimate

GOAL_FLAGS = ("precision", "max_seconds", "population")


def configure(parser: argparse.ArgumentParser) -> None:
    shared.note_given_flags(parser)
    add_experiment_flags(parser)
    add = parser.add_argument
    add("--sizes", type=shared.positive, nargs="+", help="the linear sizes L (required, if the lattice has a size)")
    add("--rounds", type=shared.positive, help="how many rounds a shot lasts (default: the size, or a program's)")
    add("--p", type=float, nargs="+", help="the error rates (required, unless --circuits is given)")
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--circuits", **many, metavar="FILE", help="Stim circuits, in place of the flags above (default: none)")
    add(
        "--metadata_func",
        default="{'path': path}",
        metavar="EXPRESSION",
        help="with --circuits: as for collect; auto reads a name such as L=8,p=0.01.stim (default: %(default)s)",
    )
    add(
        "--decoders",
        nargs="+",
        default=[RECOMMENDED],
        metavar="NAME",
        help=f"sinter's decoders, or {shared.DECODER_HELP}; add -fused to count FAIL (default: {RECOMMENDED})",
    )
    add(
        "--custom_decoders_module_function",
        **many,
        metavar="MODULE:FUNCTION",
        help="functions that return more decoders by name (default: none)",
    )
    add_goal_flags(parser)
    add("--runs", default="estimate.jsonl", help="the file of runs to resume from and add to (default: %(default)s)")
    add("--processes", type=shared.positive, help="how many workers do runs (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's workers (default: this machine)")
    add("--quiet", action="store_true", help="show no progress (default: a bar, or in a log a line now and then)")
    shared.add_json_flag(parser)


def add_goal_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("when an estimate stops").add_argument
    add(
        "--precision",
        type=float,
        default=PRECISION,
        help="once its interval's high end is at most this many times the low end (default: %(default)s)",
    )
    add(
        "--max_seconds",
        type=float,
        default=MAX_SECONDS,
        help="or once its runs have taken this long, added up over the workers and the file (default: %(default)s)",
    )
    add(
        "--population",
        type=shared.positive,
        default=POPULATION,
        help="the failing shots that a run follows; another number starts afresh (default: %(default)s)",
    )


def goal_of(options: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_goal_flags`, as arguments for the library."""
    return {name: getattr(options, name) for name in GOAL_FLAGS}


def run(options: argparse.Namespace) -> int:
    check_outputs(
        outputs=[("--runs", options.runs), ("--json", options.json)],
        inputs=[("--program", options.program_file), *(("--circuits", path) for path in options.circuits or ())],
    )
    from sweep_stim.estimation import collect_estimates

    tasks = _tasks_from_files(options) if options.circuits else _generated_tasks(options)
    with shared.cluster_client(options.scheduler) as client:
        estimates = collect_estimates(
            tasks,
            options.decoders,
            path=options.runs,
            client=client,
            num_workers=options.processes,
            custom_decoders=custom_decoders_of(options),
            print_progress=not options.quiet,
            **goal_of(options),
        )
    print("\n\n".join(map(_report, estimates)), flush=True)
    shared.write_results(options, {"estimates": [estimate.to_dict() for estimate in estimates]}, {})
    return 1 if any(estimate.problem for estimate in estimates) else 0


def _tasks_from_files(options: argparse.Namespace) -> list[sinter.Task]:
    import sinter

    from sweep_stim.dem.sources import read_circuit

    for name in (*given_experiment_flags(options), *sorted(options.given & {"sizes", "rounds", "p"})):
        raise ValueError(f"--{name} describes a circuit to build, and --circuits gives them. Leave one out.")
    circuits = {path: read_circuit(path) for path in options.circuits}
    return [
        sinter.Task(circuit=circuit, circuit_path=path, json_metadata=metadata_of(path, circuit, options))
        for path, circuit in circuits.items()
    ]


def _generated_tasks(options: argparse.Namespace) -> list[sinter.Task]:
    from sweep_stim.analysis.grid import grid_tasks

    experiment = experiment_of(options)
    if "metadata_func" in options.given:
        raise ValueError("--metadata_func is for the files given to --circuits. Leave it out.")
    if options.p is None or (options.sizes is None and experiment.has_size):
        raise ValueError("Give --circuits, or --sizes and --p, as in: sweep-stim estimate --sizes 4 --p 0.01")
    return grid_tasks(experiment, options.sizes or [1], options.p, options.rounds)


def _report(estimate: FailureRateEstimate) -> str:
    from sweep_stim.analysis.curves import series_name

    metadata = estimate.metadata if isinstance(estimate.metadata, dict) else {"metadata": estimate.metadata}
    lines = [series_name(estimate.decoder, metadata), str(estimate)]
    if estimate.lightest_failing_set is not None:
        lines.append("The lightest failing set:")
        for error in estimate.lightest_failing_set:
            lines.append(f"  error({error.args_copy()[0]:.6g}) {' '.join(map(str, error.targets_copy()))}")
    return "\n".join(lines)

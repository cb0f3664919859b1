"""Run sinter collect with our decoders loaded, here or on a Dask cluster."""

import argparse
from typing import Any

import numpy as np
import sinter
from sinter._command._main_collect import parse_args

from sweep_stim.cli.shared import DECODER_HELP, cluster_client, positive
from sweep_stim.collection import collect
from sweep_stim.dem.sources import read_circuit

_PASSED_ON = (
    "max_shots",
    "max_errors",
    "max_batch_seconds",
    "max_batch_size",
    "start_batch_size",
    "count_detection_events",
    "count_observable_error_combos",
    "custom_error_count_key",
    "allowed_cpu_affinity_ids",
    "custom_decoders",
    "save_resume_filepath",
    "existing_data_filepaths",
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-h", "--help", action="store_true", help="show these flags, and then sinter's")
    parser.add_argument("--decoders", nargs="+", help=f"{DECODER_HELP}; add -fused to an automaton to sample faster")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://127.0.0.1:8786")
    parser.set_defaults(print_help=parser.print_help)


def run(options: argparse.Namespace) -> int:
    if options.help:
        options.print_help()
        print("\nEvery other flag is sinter's:\n")
        parse_args(["--help"])
    if not options.decoders:
        raise ValueError("Name the decoders, as in --decoders greedy-sweep mwpm.")
    try:
        # sinter's parser would refuse names that carry options, so it is given one that it knows.
        flags = parse_args([*options.rest, "--decoders", "vacuous"])
        tasks = [_task(path, flags) for path in flags.circuits]
    except (SyntaxError, NameError, ImportError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(
            f"A Python expression or module given in a flag failed: {error!r}. Check its spelling."
        ) from None
    try:
        processes = None if flags.processes == "auto" else positive(flags.processes)
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"--processes {error}.") from None
    header = [sinter.CSV_HEADER]

    def show(progress: sinter.Progress) -> None:
        for stat in progress.new_stats:
            print(*header, stat.to_csv_line(), sep="\n", flush=True)
            header.clear()

    to_stdout = flags.also_print_results_to_stdout or flags.save_resume_filepath is None
    with cluster_client(options.scheduler) as client:
        collect(
            tasks=tasks,
            decoders=options.decoders,
            client=client,
            num_workers=processes,
            print_progress=not flags.quiet,
            progress_callback=show if to_stdout else None,
            **{name: getattr(flags, name) for name in _PASSED_ON},
        )
    return 0


def _task(path: str, flags: Any) -> sinter.Task:
    circuit = read_circuit(path)
    metadata = flags.metadata_func(path=path, circuit=circuit)
    detectors = []
    if flags.postselected_detectors_predicate is not None:
        coordinates = circuit.get_detector_coordinates()
        detectors = [
            flags.postselected_detectors_predicate(i, metadata, coordinates[i]) for i in range(len(coordinates))
        ]
    observables = [flags.postselected_observables_predicate(i, metadata) for i in range(circuit.num_observables)]
    masks = [
        np.packbits(np.array(bits, bool), bitorder="little") if any(bits) else None for bits in (detectors, observables)
    ]
    return sinter.Task(
        circuit=circuit, json_metadata=metadata, postselection_mask=masks[0], postselected_observables_mask=masks[1]
    )

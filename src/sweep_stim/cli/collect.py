"""Run sinter collect with our decoders loaded, here or on a Dask cluster.

The flags and the CSV are sinter's.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib
import pkgutil
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from sweep_stim._base.files import check_outputs
from sweep_stim.cli.shared import DECODER_HELP, cluster_client, descriptor_of, positive, print_whole

if TYPE_CHECKING:
    import sinter

_PASSED_ON = (
    "decoders",
    "max_shots",
    "max_errors",
    "max_batch_seconds",
    "max_batch_size",
    "start_batch_size",
    "count_detection_events",
    "count_observable_error_combos",
    "custom_error_count_key",
    "save_resume_filepath",
    "existing_data_filepaths",
)
_MODULES = {"math": "math", "np": "numpy", "os": "os", "sinter": "sinter", "stim": "stim", "sys": "sys"}
_FOURTH_COORDINATE = "--postselect_detectors_with_non_zero_4th_coord"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.allow_abbrev = True  # As in sinter.
    _add_task_flags(parser.add_argument_group("what to run").add_argument)
    _add_discard_flags(parser.add_argument_group("what to discard").add_argument)
    _add_limit_flags(parser.add_argument_group("when to stop").add_argument)
    _add_output_flags(parser.add_argument_group("what to write").add_argument)
    _add_worker_flags(parser.add_argument_group("workers").add_argument)


def _add_task_flags(add: Callable[..., Any]) -> None:
    many = {"nargs": "+", "action": "extend"}
    add("--circuits", **many, required=True, metavar="FILE", help="the Stim circuits to sample (required)")
    add(
        "--decoders",
        **many,
        metavar="NAME",
        help=f"sinter's decoders, or {DECODER_HELP}; add -fused to sample faster (required)",
    )
    add(
        "--custom_decoders_module_function",
        **many,
        metavar="MODULE:FUNCTION",
        help="functions that return more decoders by name (default: none)",
    )
    add(
        "--metadata_func",
        default="{'path': path}",
        metavar="EXPRESSION",
        help="each task's metadata, in Python, from `path` and `circuit`; "
        "auto reads it from a name such as L=8,p=0.01.stim (default: %(default)s)",
    )


def _add_discard_flags(add: Callable[..., Any]) -> None:
    add(
        "--postselected_detectors_predicate",
        default="False",
        metavar="EXPRESSION",
        help="discard a shot if a detector fires for which this holds, in Python, "
        "of `index`, `coords` and `metadata` (default: %(default)s)",
    )
    add(
        _FOURTH_COORDINATE,
        action="store_true",
        help="discard a shot if a detector fires whose fourth coordinate is not 0 (default: off)",
    )
    add(
        "--postselected_observables_predicate",
        default="False",
        metavar="EXPRESSION",
        help="discard a shot if an observable is mispredicted for which this holds, in Python, "
        "of `index` and `metadata` (default: %(default)s)",
    )


def _add_limit_flags(add: Callable[..., Any]) -> None:
    add("--max_shots", type=int, metavar="N", help="stop a task at this many shots (required)")
    add("--max_errors", type=int, metavar="N", help="stop a task at this many errors (default: no limit)")
    add(
        "--custom_error_count_key",
        metavar="KEY",
        help="apply --max_errors to this custom count, such as fail (default: to the errors)",
    )
    add(
        "--existing_data_filepaths",
        nargs="*",
        action="extend",
        default=[],
        metavar="CSV",
        help="files whose counts go towards the limits, and that are only read (default: none)",
    )


def _add_output_flags(add: Callable[..., Any]) -> None:
    add("--save_resume_filepath", metavar="CSV", help="a file to resume from and add to (default: standard output)")
    for flag, meaning in {
        "--also_print_results_to_stdout": "print the new rows as well as saving them",
        "--count_detection_events": "add the custom counts detection_events and detectors_checked",
        "--count_observable_error_combos": "add a custom count for each pattern of mispredicted observables",
        "--quiet": "show no progress",
    }.items():
        add(flag, action="store_true", help=f"{meaning} (default: off)")


def _add_worker_flags(add: Callable[..., Any]) -> None:
    add("--processes", default="auto", metavar="N", help="workers on this machine (default: auto, one for each core)")
    add(
        "--allowed_cpu_affinity_ids",
        nargs="+",
        action="extend",
        metavar="EXPRESSION",
        help="the cores to pin workers to, such as 0 2 or 'range(4, 8)' (default: all)",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="use the workers of this Dask scheduler, such as tcp://127.0.0.1:8786 (default: this machine)",
    )
    add("--start_batch_size", type=int, metavar="N", help="shots in a worker's first batch (default: a few)")
    add(
        "--max_batch_size",
        type=int,
        metavar="N",
        help="the most shots sampled and decoded at once (default: 1024, or what suits a fused decoder)",
    )
    add(
        "--max_batch_seconds",
        type=int,
        metavar="N",
        help="the longest that counts wait before they are saved (default: 120)",
    )


def run(options: argparse.Namespace) -> int:
    from sweep_stim.collection import collect

    if not options.decoders:
        raise ValueError("Name the decoders, as in --decoders tiered-sweep mwpm.")
    prints_rows = options.also_print_results_to_stdout or options.save_resume_filepath is None
    stdout = descriptor_of(sys.stdout) if prints_rows else None
    check_outputs(
        outputs=[("--save_resume_filepath", options.save_resume_filepath), ("standard output", stdout)],
        inputs=[("--circuits", path) for path in options.circuits],
    )
    processes = _processes(options.processes)
    custom_decoders, cores = custom_decoders_of(options), _cores(options)
    tasks = [_task(path, options) for path in options.circuits]
    with cluster_client(options.scheduler) as client:
        collect(
            tasks=tasks,
            client=client,
            num_workers=processes,
            custom_decoders=custom_decoders,
            allowed_cpu_affinity_ids=cores,
            print_progress=not options.quiet,
            progress_callback=_row_printer() if prints_rows else None,
            **{name: getattr(options, name) for name in _PASSED_ON},
        )
    return 0


def _processes(text: str) -> int | None:
    try:
        return None if text == "auto" else positive(text)
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"--processes {error}.") from None


@contextlib.contextmanager
def _running_code_of(flag: str, path: str | None = None) -> Iterator[None]:
    """The user's Python may raise anything, and the message should say which flag it came from."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{flag} failed{f' on {path}' if path else ''}: {error!r}. Check its spelling.") from None


def _function(parameters: str, expression: str) -> Any:
    """The Python in a flag as a function, with the modules that it can use in sinter's command."""
    modules = {name: importlib.import_module(module) for name, module in _MODULES.items()}
    return eval(f"lambda {parameters}: {expression}", modules)


def custom_decoders_of(options: argparse.Namespace) -> dict[str, Any]:
    decoders: dict[str, Any] = {}
    with _running_code_of("--custom_decoders_module_function"):
        for name in options.custom_decoders_module_function or ():
            decoders |= pkgutil.resolve_name(name)()
    return decoders


def _cores(options: argparse.Namespace) -> list[int] | None:
    if options.allowed_cpu_affinity_ids is None:
        return None
    cores: list[int] = []
    with _running_code_of("--allowed_cpu_affinity_ids"):
        for expression in options.allowed_cpu_affinity_ids:
            value = _function("", expression)()
            cores += [value] if isinstance(value, int) else value
    return cores


def metadata_of(path: str, circuit: Any, options: argparse.Namespace) -> Any:
    with _running_code_of("--metadata_func", path):
        auto = "sinter.comma_separated_key_values(path)"
        expression = auto if options.metadata_func == "auto" else options.metadata_func
        return _function("path, circuit", expression)(path, circuit)


def _task(path: str, options: argparse.Namespace) -> sinter.Task:
    import sinter

    from sweep_stim.dem.sources import read_circuit

    circuit = read_circuit(path)
    metadata = metadata_of(path, circuit, options)
    with _running_code_of("--postselected_observables_predicate", path):
        is_postselected = _function("index, metadata", options.postselected_observables_predicate)
        observables = [bool(is_postselected(index, metadata)) for index in range(circuit.num_observables)]
    return sinter.Task(
        circuit=circuit,
        circuit_path=path,
        json_metadata=metadata,
        postselection_mask=_mask(_postselected_detectors(path, circuit, metadata, options)),
        postselected_observables_mask=_mask(observables),
    )


def _postselected_detectors(path: str, circuit: Any, metadata: Any, options: argparse.Namespace) -> list[bool]:
    expression = options.postselected_detectors_predicate
    by_fourth_coordinate = options.postselect_detectors_with_non_zero_4th_coord
    if expression == "False" and not by_fourth_coordinate:
        return []
    if expression != "False" and by_fourth_coordinate:
        raise ValueError(f"Give {_FOURTH_COORDINATE} or --postselected_detectors_predicate, not both.")
    places = [place for _, place in sorted(circuit.get_detector_coordinates().items())]
    if by_fourth_coordinate:
        if all(len(place) < 4 for place in places):
            raise ValueError(f"No detector of {path} has a fourth coordinate. Leave out {_FOURTH_COORDINATE}.")
        return [len(place) >= 4 and place[3] != 0 for place in places]
    with _running_code_of("--postselected_detectors_predicate", path):
        is_postselected = _function("index, metadata, coords", expression)
        return [bool(is_postselected(index, metadata, place)) for index, place in enumerate(places)]


def _mask(bits: list[bool]) -> Any:
    """Packed bits, or None if none is set: the two give different `strong_id`s, and sinter's command uses None."""
    import numpy as np

    return np.packbits(bits, bitorder="little") if any(bits) else None


def _row_printer() -> Callable[[sinter.Progress], None]:
    """Prints each new row, and the header before the first."""
    import sinter

    from sweep_stim.collection.appending import readable_parts

    header = [sinter.CSV_HEADER]

    def show(progress: sinter.Progress) -> None:
        for stat in progress.new_stats:
            rows = [part.to_csv_line() for part in readable_parts(stat)]
            print_whole("".join(f"{line}\n" for line in (*header, *rows)))
            header.clear()

    return show

"""The flags and the output that several commands have in common. Like the commands, it imports nothing slow."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import json
import logging
import math
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from sweep_stim._base.files import check_outputs, decode_text, replacing, write_all
from sweep_stim._version import __version__
from sweep_stim.circuits.table import BASES, CODES, NOISE_MODELS, SCHEDULES, standard_spelling
from sweep_stim.decoders.table import DISCARDING_OPTIONS, NAMES, RECOMMENDED, split_name
from sweep_stim.lattices.table import DEFAULT_DIMENSION, LATTICES

if TYPE_CHECKING:
    import sinter
    from matplotlib.figure import Figure

    from sweep_stim.analysis.experiment import Experiment

DECODER_HELP = (
    f"{', '.join(NAMES)}; start with {RECOMMENDED}; options follow colons, as in greedy-sweep:t_max=20:direction=1,-1,1"
)
JSON_VERSION = 1  # Raise it when a key is removed or changes its meaning. Adding one does not.
_LIBRARIES = ("stim", "sinter", "pymatching", "numpy", "scipy", "numba")  # Those that a number can depend on.
_PRINT_DPI = 300
_KEY_FLAGS = ("size_key", "p_key", "rounds_key")
_COLLECTING_FLAGS = ("csv", "processes", "scheduler", "shots", "max_shots", "max_errors")


def decoder_of(spelled: str) -> dict[str, Any]:
    """The arguments of `compile_decoder_for_dem` that a decoder's name stands for."""
    name, fused, options = split_name(spelled)
    if fused and name in NAMES:
        raise ValueError(f"A fused decoder samples its own shots, in collect and threshold. Use {name} here.")
    for option in sorted(options.keys() & DISCARDING_OPTIONS):
        raise ValueError(f"Only a collection can discard shots. Leave out {option} here.")
    if name.startswith("pymatching"):
        raise ValueError(
            f"{name} is sinter's decoder, so run it with sinter predict. Here {RECOMMENDED} matches whatever is a "
            f"graph, and for a loop-like code on a cubic lattice, matching is {name.replace('pymatching', 'mwpm')}."
        )
    return options | {"decoder": name}


def descriptor_of(stream: IO[Any]) -> int | None:
    """A standard stream's file descriptor, or None where it has been replaced by something that has none."""
    try:
        return stream.fileno()
    except (OSError, ValueError, AttributeError):
        return None


def positive(text: str) -> int:
    """The type of a flag that takes a whole number, at least 1."""
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a whole number, at least 1; got {text!r}")
    return int(text)


@contextlib.contextmanager
def cluster_client(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at `address` for the length of the block, or None if there is no address."""
    if address is None:
        yield None
        return
    from sweep_stim.collection.cluster import connect

    logging.disable(logging.ERROR)  # Dask logs tracebacks for the errors that the command reports in a line.
    try:
        client = connect(address)
        try:
            yield client
        finally:
            with contextlib.suppress(OSError):
                client.close(timeout=2)
    finally:
        logging.disable(logging.NOTSET)


@contextlib.contextmanager
def output_file(path: str | None) -> Iterator[Path]:
    """A file to write, which then replaces `path` or is copied to standard output."""
    if path is not None:
        with replacing(path) as draft:
            yield draft
        return
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "output")
        write_all(sys.stdout.buffer, Path(folder, "output").read_bytes())


def print_whole(text: str) -> None:
    """Writes to standard output in one piece, so that the rows of runs that share it do not interleave.

    Under `python -u`, `print` would write in pieces, and ignore a write that fell short.
    """
    if descriptor_of(sys.stdout) is None or not hasattr(sys.stdout, "buffer"):  # As in a notebook.
        print(text, end="", flush=True)
        return
    sys.stdout.flush()
    write_all(sys.stdout.buffer, text.encode())


class _NoteGiven(argparse.Action):
    """Stores a flag's value, and its name in `options.given`: a default that was typed is still a request."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values)
        namespace.given = {*namespace.given, self.dest}


def note_given_flags(parser: argparse.ArgumentParser) -> None:
    """Makes `options.given` the names of the flags that were typed. Call it before adding them."""
    parser.register("action", None, _NoteGiven)
    parser.set_defaults(given=frozenset())


def add_study_flags(
    parser: argparse.ArgumentParser, *, decoders: list[str], sizes_help: str, decoders_help: str = DECODER_HELP
) -> None:
    """The flags with which a study starts: its experiment, its decoders and its sizes."""
    note_given_flags(parser)
    add_experiment_flags(parser)
    parser.add_argument("--decoders", nargs="+", default=decoders, help=f"{decoders_help} {default_of(decoders)}")
    parser.add_argument("--sizes", type=positive, nargs="+", help=sizes_help)


def add_collecting_flags(parser: argparse.ArgumentParser, name: str) -> None:
    add = parser.add_argument
    add("--processes", type=positive, help="how many workers take shots (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="collect on this Dask scheduler's workers (default: on this machine)")
    add("--csv", default=f"{name}.csv", help="the sinter file to resume from and add to (default: %(default)s)")
    add("--quiet", action="store_true", help="show no progress (default: a bar, or in a log a line now and then)")


def add_limit_flags(parser: argparse.ArgumentParser, *, shots: int, errors: int) -> None:
    add = parser.add_argument
    add("--max_shots", type=positive, default=shots, help="a point stops at this many shots (default: %(default)s)")
    add("--max_errors", type=positive, default=errors, help="or at this many failures (default: %(default)s)")


def add_output_flags(parser: argparse.ArgumentParser, name: str) -> None:
    add = parser.add_argument
    add("--plot", default=f"{name}.png", help="the figure to write, as .png, .pdf or .svg (default: %(default)s)")
    add("--wide", action="store_true", help="draw it as wide as a page (default: one column of a journal)")
    add_json_flag(parser)


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--json",
        metavar="FILE",
        help="also write every number here, with the versions and arguments (default: no file)",
    )


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--fit",
        nargs="+",
        action="extend",
        metavar="CSV",
        help="fit these sinter files: all their rows, or those that the flags for the decoders, the sizes and the "
        "experiment choose (default: collect first)",
    )
    add("--size_key", help="with --fit: the size's metadata key (default: L, size, d or distance)")
    add("--p_key", help="with --fit: the error rate's metadata key (default: p or noise)")
    add("--rounds_key", help="with --fit: the rounds' metadata key (default: rounds or r)")


def default_of(values: Sequence[Any]) -> str:
    """The end of the help of a flag that takes several values."""
    return f"(default: {' '.join(map(str, values))})"


def check_request(options: argparse.Namespace) -> None:
    """Refuses, before any work, a flag that would do nothing and an output that would destroy a file."""
    fit = getattr(options, "fit", None)
    for name in _COLLECTING_FLAGS if fit else (*_KEY_FLAGS, "logical_qubits"):
        if name in options.given:
            reason = "is for collecting, and --fit collects nothing" if fit else "is for the files given to --fit"
            raise ValueError(f"--{name} {reason}. Leave it out.")
    figures = [(f"--{name}", getattr(options, name, None)) for name in ("plot", "collapse", "postselection")]
    check_outputs(
        outputs=[("--csv", None if fit else options.csv), *figures, ("--json", options.json)],
        inputs=[("--program", options.program_file), *(("--fit", path) for path in fit or ())],
    )
    for _, path in figures:
        if path is not None:
            _check_figure_format(path)


@contextlib.contextmanager
def collecting(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The flags of `add_collecting_flags` as arguments for the library. Any cluster is connected for the block."""
    with cluster_client(options.scheduler) as client:
        yield {
            "path": options.csv,
            "num_workers": options.processes,
            "client": client,
            "print_progress": not options.quiet,
        }


def metadata_keys(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _KEY_FLAGS}


def read_chosen_stats(options: argparse.Namespace) -> list[sinter.TaskStats]:
    """The rows of the files of --fit that the typed flags choose, apart from --rounds."""
    from sweep_stim.collection import read_stats

    return chosen_stats(read_stats(*options.fit), options)


def chosen_stats(stats: list[sinter.TaskStats], options: argparse.Namespace) -> list[sinter.TaskStats]:
    from sweep_stim.analysis import Experiment, select_stats

    typed = {name: getattr(options, name) for name in options.given}
    settings = given_experiment_flags(options)
    as_stored = Experiment(**settings).metadata(size=1, rounds=1, p=0)
    return select_stats(
        stats,
        decoders=typed.get("decoders"),
        sizes=typed.get("sizes"),
        rates=typed.get("p"),
        metadata={name: as_stored.get(name, value) for name, value in settings.items()},
        **metadata_keys(options),
    )


def write_results(
    options: argparse.Namespace, results: Mapping[str, Any], figures: Mapping[str, Callable[[], Figure] | None]
) -> None:
    """Writes --json and the figures, by path, and says so. A figure that is None has nothing to show."""
    written = []
    if options.json is not None:
        write_json(options, results)
        written.append(options.json)
    for path, draw in figures.items():
        if draw is not None:
            _save_figure(draw(), path)
            written.append(path)
    if written:
        print(f"\nWrote {' and '.join(written)}.")
    if skipped := [path for path in figures if path not in written]:
        print(f"\nThere is nothing to draw, so {' and '.join(skipped)} was not written.")


def write_json(options: argparse.Namespace, results: Mapping[str, Any]) -> None:
    """Writes the results to --json, in the format that docs/analysis.md describes."""
    import importlib.metadata
    import platform

    versions = {"sweep-stim": __version__, "python": platform.python_version()}
    document = {
        "format": "sweep-stim",
        "version": JSON_VERSION,
        "command": options.command,
        "versions": versions | {name: importlib.metadata.version(name) for name in _LIBRARIES},
        "arguments": _arguments(options),
        "results": results,
    }
    text = json.dumps(_plain_data(document), indent=2, ensure_ascii=False, allow_nan=False)
    with replacing(options.json) as draft:
        draft.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def _arguments(options: argparse.Namespace) -> dict[str, Any]:
    """The flags' values, with the defaults that played a part. Those that did not are None."""
    arguments = {name: value for name, value in vars(options).items() if name not in ("command", "given")}
    if arguments.get("fit"):
        unused = {*_COLLECTING_FLAGS, "decoders", "sizes", "rounds", "p"} - options.given
        arguments |= dict.fromkeys(unused & arguments.keys())
    elif "lattice" in arguments and not arguments.get("circuits"):
        arguments |= dataclasses.asdict(experiment_of(options))
    return {name: "inf" if value == math.inf else value for name, value in arguments.items()}


def _plain_data(value: Any) -> Any:
    """With NumPy's values as Python's, and None for the numbers that JSON lacks."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_data(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _check_figure_format(path: str) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot draw {path}. Give a name that ends in .png, .pdf or .svg.")


def _save_figure(figure: Figure, path: str) -> None:
    import matplotlib

    # Journals refuse Matplotlib's default Type 3 fonts. 42 is TrueType.
    with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}), replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=_PRINT_DPI)


def add_experiment_flags(parser: argparse.ArgumentParser) -> None:
    """Adds a flag for each field of `Experiment`. A flag that is not given is None."""
    usual_lattices = ", ".join(f"{entry.lattice} for the {name} code" for name, entry in CODES.items())
    own_codes = "".join(f", or {entry.code} on {name}" for name, entry in LATTICES.items() if entry.code)
    interleaved = " and ".join(name for name, entry in LATTICES.items() if entry.schedule == "interleaved")
    add = parser.add_argument_group("the code and its noise").add_argument
    add("--lattice", choices=LATTICES, metavar="NAME", help=f"{', '.join(LATTICES)} (default: {usual_lattices})")
    add("--code", type=standard_spelling, choices=CODES, help=f"the code on the lattice (default: toric{own_codes})")
    add("--k", type=int, help="the toric code's qubits are on k-cells (default: 2)")
    add("--dimension", type=int, help=f"of a hypercubic or freudenthal lattice (default: {DEFAULT_DIMENSION})")
    add(
        "--periods",
        metavar="ROWS",
        help="the periods of a twisted torus, such as 3,1,0/0,3,1/1,0,3; the size multiplies them (default: no twist)",
    )
    add("--noise", choices=NOISE_MODELS, help="the noise model (default: phase-flip)")
    add("--basis", choices=BASES, help="the observables to keep (default: x, or z for bit flips)")
    add("--q", type=float, help="the measurement error rate (default: p, or 5p under si1000)")
    add("--bias", type=float, help="p_Z / (p_X + p_Y), up to inf, for depolarizing and circuit noise (default: none)")
    add("--erasure", type=float, help="the share of faults that are heralded erasures, from 0 to 1 (default: 0)")
    add(
        "--schedule",
        choices=SCHEDULES,
        help=f"the order of CNOTs under circuit noise (default: sequential, or interleaved on {interleaved})",
    )
    add(
        "--program",
        dest="program_file",
        metavar="FILE",
        help="a Stim circuit whose qubits are blocks of the code; it sets the basis and the rounds (default: a memory)",
    )
    parser.set_defaults(program=None)


def given_experiment_flags(options: argparse.Namespace) -> dict[str, Any]:
    """The experiment flags on the command line, by their names and in their forms in `Experiment`."""
    from sweep_stim.analysis.experiment import Experiment

    if options.program_file is not None and options.program is None:  # A pipe can be read only once.
        # Only comments and tags can be outside ASCII, so a legacy code page changes nothing that matters.
        options.program = decode_text(Path(options.program_file).read_bytes(), "replace")
    values = {field.name: getattr(options, field.name) for field in dataclasses.fields(Experiment)}
    given = {name: value for name, value in values.items() if value is not None}
    standard = Experiment(**given)
    return {name: getattr(standard, name) for name in given}


def experiment_of(options: argparse.Namespace) -> Experiment:
    """The experiment that the flags describe."""
    from sweep_stim.analysis.experiment import Experiment

    values = given_experiment_flags(options)
    values["program"] = options.program  # As it was written, so that a message can give the file's line.
    lattice = values.setdefault("lattice", CODES[options.code or "toric"].lattice)
    values.setdefault("code", LATTICES[lattice].code or "toric")
    return Experiment(**values)

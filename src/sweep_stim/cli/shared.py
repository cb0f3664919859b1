"""Flags and output that several commands have in common."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import logging
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from sweep_stim import lattices
from sweep_stim._base.files import check_writable, replacing
from sweep_stim.analysis import Experiment
from sweep_stim.circuits.memory import BASES, CODES, NOISE_MODELS
from sweep_stim.decoders.table import NAMES, split_name

DECODER_HELP = f"{', '.join(NAMES)}; options follow colons, as in greedy-sweep:t_max=20:direction=1,-1,1"


def add_experiment_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--lattice", choices=lattices.NAMES, help="default: cubic, or bcc for the colour code")
    parser.add_argument("--code", choices=CODES, default="toric")
    parser.add_argument("--noise", choices=NOISE_MODELS, default="phase-flip")
    parser.add_argument("--basis", choices=BASES, help="the observables to keep (default: x, or z for bit flips)")
    parser.add_argument("--k", type=int, help="the toric code's qubits are on k-cells (default: 2)")
    parser.add_argument("--dimension", type=int, help="of a hypercubic or freudenthal lattice (default: 4)")


def experiment_of(options: argparse.Namespace) -> Experiment:
    values = {field.name: getattr(options, field.name) for field in dataclasses.fields(Experiment)}
    values["lattice"] = options.lattice or ("bcc" if options.code == "colour" else "cubic")
    return Experiment(**values)


def decoder_of(spelled: str) -> dict[str, Any]:
    """The arguments of `compile_decoder_for_dem` that a name spells."""
    name, fused, options = split_name(spelled)
    if fused:
        raise ValueError(f"A fused decoder samples its own shots, in collect and threshold. Use {name} here.")
    return options | {"decoder": name}


def positive(text: str) -> int:
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a whole number, at least 1; got {text!r}")
    return int(text)


@contextlib.contextmanager
def cluster_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    from sweep_stim.collection.cluster import connect

    logging.disable(logging.ERROR)  # Dask logs tracebacks for the faults that the command reports in a line.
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
        with open(Path(folder, "output"), "rb") as written:
            shutil.copyfileobj(written, sys.stdout.buffer)
        sys.stdout.flush()


def check_plot_path(path: str) -> None:
    check_writable(path)
    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot draw {path}. Give a name that ends in .png, .pdf or .svg.")


def save_figure(figure: Figure, path: str) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150)

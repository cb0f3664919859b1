"""Flags and output that several commands have in common."""

from __future__ import annotations

import argparse
import contextlib
import logging
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from sweep_stim._base.files import replacing, write_all
from sweep_stim.decoders.table import DISCARDING_OPTIONS, NAMES, RECOMMENDED, split_name

DECODER_HELP = (
    f"{', '.join(NAMES)}; start with {RECOMMENDED}; options follow colons, as in greedy-sweep:t_max=20:direction=1,-1,1"
)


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

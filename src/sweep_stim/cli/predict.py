"""Predict observable flips from detection events."""

import argparse
import contextlib
import functools
import sys
from pathlib import Path

from sweep_stim._base.files import check_outputs
from sweep_stim.cli.shared import DECODER_HELP, decoder_of, descriptor_of, output_file, positive
from sweep_stim.decoders.table import RECOMMENDED

_DEFAULT_DECODER = "greedy-sweep"
_FORMATS = ("01", "b8", "r8", "ptb64", "hits", "dets")
_PTB64_GROUP = 64  # Shots. The format holds only whole groups.


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--dem",
        "--circuit",
        required=True,
        action="append",
        metavar="FILE",
        help="the detector error model, or the circuit to derive it from (required)",
    )
    add("--in", dest="input", metavar="FILE", help="the detection events (default: standard input)")
    add("--in_format", choices=_FORMATS, default="01", help="Stim's format of the events (default: %(default)s)")
    add(
        "--in_includes_appended_observables",
        action="store_true",
        help="each shot ends with its observables, which are skipped (default: off, but always so in dets)",
    )
    add("--out", metavar="FILE", help="where the predictions go (default: standard output)")
    add("--out_format", choices=_FORMATS, default="01", help="Stim's format of the predictions (default: %(default)s)")
    add("--decoder", metavar="NAME", help=f"{DECODER_HELP} (default: {_DEFAULT_DECODER})")
    add(
        "--correction_out",
        metavar="FILE",
        help="where the corrections go, with a bit for each column of the decoder's check_matrix (default: nowhere)",
    )
    add("--correction_out_format", choices=_FORMATS, help="Stim's format of the corrections (default: 01)")
    add(
        "--confidence_out",
        metavar="FILE",
        help=f"where {RECOMMENDED}'s confidences go, from 0 to 100, with a line for each shot (default: nowhere)",
    )
    add("--num_threads", type=positive, default=1, metavar="N", help="threads to decode with (default: %(default)s)")


def run(options: argparse.Namespace) -> int:
    import numpy as np

    from sweep_stim.cli.shot_files import parse_shots, write_shots
    from sweep_stim.decoders.compiled import compile_decoder_for_dem
    from sweep_stim.dem.sources import model_of

    model, *others = dict.fromkeys(options.dem)
    if others:
        raise ValueError(f"--dem and --circuit are one flag, and got both {model} and {others[0]}. Give one file.")
    if options.correction_out_format and options.correction_out is None:
        raise ValueError("--correction_out_format is the format of a file that was not named. Add --correction_out.")
    _check_files(model, options)
    arguments = decoder_of(_DEFAULT_DECODER if options.decoder is None else options.decoder)
    decoder = compile_decoder_for_dem(model_of(model), **arguments)
    decode = functools.partial(
        decoder.decode_batch,
        bit_packed_shots=True,
        bit_packed_predictions=True,
        return_correction=options.correction_out is not None,
        return_converged=True,
        return_confidence=options.confidence_out is not None,
        num_threads=options.num_threads,
    )
    decode(np.zeros((0, (decoder.num_detectors + 7) // 8), np.uint8))  # It refuses now, before a pipe is used up.

    data = sys.stdin.buffer.read() if options.input is None else Path(options.input).read_bytes()
    appended = options.in_includes_appended_observables or options.in_format == "dets"
    shots = parse_shots(data, options.in_format, decoder.num_detectors, decoder.num_observables if appended else 0)
    for flag in ("out_format", "correction_out_format"):
        if getattr(options, flag) == "ptb64" and len(shots) % _PTB64_GROUP:
            raise ValueError(f"ptb64 holds shots in groups of 64, and there are {len(shots)}. Choose another --{flag}.")
    predictions, *extras = decode(shots)

    with contextlib.ExitStack() as drafts:  # No file is replaced until all have been written.
        path = drafts.enter_context(output_file(options.out))
        write_shots(predictions, path, options.out_format, num_observables=decoder.num_observables)
        if options.correction_out is not None:
            path, columns = drafts.enter_context(output_file(options.correction_out)), decoder.check_matrix.shape[1]
            write_shots(extras.pop(0), path, options.correction_out_format or "01", num_measurements=columns)
        converged = extras.pop(0)
        if options.confidence_out is not None:
            path = drafts.enter_context(output_file(options.confidence_out))
            path.write_bytes("".join(f"{each!r}\n" for each in extras.pop(0).tolist()).encode())
    if options.decoder is None:
        print(
            f"sweep-stim predict: No --decoder was given, so {_DEFAULT_DECODER} ran. It did not converge on "
            f"{len(shots) - converged.sum():,} of {len(shots):,} shots. --decoder {RECOMMENDED} fails less, and "
            f"--decoder {_DEFAULT_DECODER} leaves out this note.",
            file=sys.stderr,
        )
    return 0


def _check_files(model: str, options: argparse.Namespace) -> None:
    """The shell may have pointed standard input or output at one of the files, so they are checked too."""
    read = ("standard input", descriptor_of(sys.stdin)) if options.input is None else ("--in", options.input)
    written = ("standard output", descriptor_of(sys.stdout)) if options.out is None else ("--out", options.out)
    extras = [("--correction_out", options.correction_out), ("--confidence_out", options.confidence_out)]
    check_outputs(outputs=[written, *extras], inputs=[("--dem", model), read])

"""Predict observable flips from detection events."""

import argparse
import sys
from pathlib import Path

from sweep_stim._base.files import check_outputs
from sweep_stim.cli.shared import DECODER_HELP, decoder_of, descriptor_of, output_file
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


def run(options: argparse.Namespace) -> int:
    from sweep_stim.cli.shot_files import parse_shots, write_predictions
    from sweep_stim.decoders.compiled import compile_decoder_for_dem
    from sweep_stim.dem.sources import model_of

    model, *others = dict.fromkeys(options.dem)
    if others:
        raise ValueError(f"--dem and --circuit are one flag, and got both {model} and {others[0]}. Give one file.")
    _check_files(model, options.input, options.out)
    arguments = decoder_of(_DEFAULT_DECODER if options.decoder is None else options.decoder)
    decoder = compile_decoder_for_dem(model_of(model), **arguments)

    data = sys.stdin.buffer.read() if options.input is None else Path(options.input).read_bytes()
    appended = options.in_includes_appended_observables or options.in_format == "dets"
    shots = parse_shots(data, options.in_format, decoder.num_detectors, decoder.num_observables if appended else 0)
    if options.out_format == "ptb64" and len(shots) % _PTB64_GROUP:
        raise ValueError(f"ptb64 holds shots in groups of 64, and there are {len(shots)}. Choose another --out_format.")
    predictions, converged = decoder.decode_batch(
        shots, bit_packed_shots=True, bit_packed_predictions=True, return_converged=True
    )
    with output_file(options.out) as path:
        write_predictions(predictions, path, options.out_format, decoder.num_observables)
    if options.decoder is None:
        print(
            f"sweep-stim predict: No --decoder was given, so {_DEFAULT_DECODER} ran. It did not converge on "
            f"{len(shots) - converged.sum():,} of {len(shots):,} shots. --decoder {RECOMMENDED} fails less, and "
            f"--decoder {_DEFAULT_DECODER} leaves out this note.",
            file=sys.stderr,
        )
    return 0


def _check_files(model: str, events: str | None, out: str | None) -> None:
    """The shell may have pointed standard input or output at one of the files, so they are checked too."""
    read = ("standard input", descriptor_of(sys.stdin)) if events is None else ("--in", events)
    written = ("standard output", descriptor_of(sys.stdout)) if out is None else ("--out", out)
    check_outputs(outputs=[written], inputs=[("--dem", model), read])

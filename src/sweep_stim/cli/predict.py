"""Predict observable flips from detection events."""

import argparse
import sys
import tempfile
from pathlib import Path

import stim

from sweep_stim._base.arrays import Array
from sweep_stim._base.files import decode_text
from sweep_stim.cli.shared import DECODER_HELP, decoder_of, output_file
from sweep_stim.decoders.compiled import compile_decoder_for_dem
from sweep_stim.dem.sources import model_of

_FORMATS = ("01", "b8", "r8", "ptb64", "hits", "dets")
_ADVICE = (
    "The file is cut short or belongs to another circuit; "
    "also check --in_format and --in_includes_appended_observables."
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dem", "--circuit", required=True, help="the detector error model, or its circuit")
    parser.add_argument("--in", dest="input", help="default: standard input")
    parser.add_argument("--in_format", choices=_FORMATS, default="01")
    parser.add_argument("--in_includes_appended_observables", action="store_true")
    parser.add_argument("--out", help="default: standard output")
    parser.add_argument("--out_format", choices=_FORMATS, default="01")
    parser.add_argument("--decoder", default="greedy-sweep", help=DECODER_HELP)


def run(options: argparse.Namespace) -> int:
    with output_file(options.out) as path:
        decoder = compile_decoder_for_dem(model_of(options.dem), **decoder_of(options.decoder))
        data = sys.stdin.buffer.read() if options.input is None else Path(options.input).read_bytes()
        appended = options.in_includes_appended_observables or options.in_format == "dets"
        shots = _parse_shots(data, options.in_format, decoder.num_detectors, decoder.num_observables * appended)
        predictions = decoder.decode_batch(shots, bit_packed_shots=True, bit_packed_predictions=True)
        stim.write_shot_data_file(
            data=predictions, path=str(path), format=options.out_format, num_observables=decoder.num_observables
        )
    return 0


def _parse_shots(data: bytes, format_: str, detectors: int, observables: int) -> Array:
    bits = detectors + observables
    expected = f"The model has {detectors} detectors" + f" and {observables} observables" * bool(observables)
    if format_ in ("b8", "ptb64"):
        size, unit = ((bits + 7) // 8, "a shot") if format_ == "b8" else (8 * bits, "each 64 shots")
        if size and len(data) % size:
            raise ValueError(
                f"{expected}, which take {size} bytes for {unit}, but the input has {len(data)} bytes: "
                f"{len(data) % size} are left over. {_ADVICE}"
            )
    elif format_ != "r8":
        text = decode_text(data, "replace")
        lines = [line.strip() for line in text.removesuffix("\n").split("\n")] if text else []
        if format_ == "01":
            for number, line in enumerate(lines, 1):
                if line and len(line) != bits:
                    raise ValueError(
                        f"{expected}, so a shot is {bits} bits, but line {number} has {len(line)}. {_ADVICE}"
                    )
        elif lines and lines[-1] and not text.endswith("\n"):
            raise ValueError(
                f"{expected}, and line {len(lines)} has no line ending, so its shot may be incomplete. {_ADVICE}"
            )
        # In the hits format, an empty line is a shot with no events.
        data = "".join(f"{line}\n" for line in lines if line or format_ == "hits").encode()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "shots").write_bytes(data)
        try:
            shots: Array = stim.read_shot_data_file(
                path=str(Path(folder, "shots")),
                format=format_,
                num_detectors=detectors,
                num_observables=observables,
                bit_packed=True,
            )
        except (ValueError, IndexError, RuntimeError) as error:
            detail = " ".join(str(error).split())
            raise ValueError(f"{expected}, and the input's {len(data)} bytes do not fit: {detail} {_ADVICE}") from None
    return shots[:, : (detectors + 7) // 8]

"""Say what lattice a circuit or detector error model holds, or why it cannot be swept."""

import argparse
import dataclasses
import sys

from sweep_stim._base.files import check_outputs
from sweep_stim.cli import shared


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a .stim or .dem file")
    parser.add_argument("--decoder", default="greedy-sweep", help=f"{shared.DECODER_HELP} (default: %(default)s)")
    shared.add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    check_outputs(outputs=[("--json", options.json)], inputs=[("the input", options.file)])
    from sweep_stim.decoders.explanation import explain

    explanation = explain(options.file, **shared.decoder_of(options.decoder))
    print(explanation, file=sys.stderr if explanation.refusal else sys.stdout, flush=True)
    if options.json is not None:
        shared.write_json(options, dataclasses.asdict(explanation))
    return 1 if explanation.refusal else 0

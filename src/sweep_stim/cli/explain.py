"""Say what lattice a circuit or detector error model holds, or why it cannot be swept."""

import argparse
import sys

from sweep_stim.cli.shared import DECODER_HELP, decoder_of
from sweep_stim.decoders.explanation import explain


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a .stim or .dem file")
    parser.add_argument("--decoder", default="greedy-sweep", help=DECODER_HELP)


def run(options: argparse.Namespace) -> int:
    explanation = explain(options.file, **decoder_of(options.decoder))
    print(explanation, file=sys.stderr if explanation.refusal else sys.stdout)
    return 1 if explanation.refusal else 0

"""The `sweep-stim` command.

Each command is a module with `configure(parser)` and `run(options)`, whose docstring is its help. Only `run` may
import NumPy, sinter, Numba or matplotlib, so that `--help` is quick.
"""

from __future__ import annotations

import argparse
import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn

from sweep_stim._base.interrupts import Terminated, repeating_lost_interrupts, unwinding_on_sigterm
from sweep_stim._version import __version__
from sweep_stim.cli import collect, compare, estimate, explain, gen, predict, suppression, threshold
from sweep_stim.decoders.revisions import warning_once

_COMMANDS = {
    "gen": gen,
    "predict": predict,
    "explain": explain,
    "collect": collect,
    "estimate": estimate,
    "compare": compare,
    "threshold": threshold,
    "suppression": suppression,
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sweep-stim", description="Sweep decoders for Stim and sinter.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").split("\n")[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__, allow_abbrev=False)
        command.set_defaults(refuse=command.error)
        module.configure(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit status. A refusal is one message, and the status 1."""
    options, unknown = _parser().parse_known_args(arguments)
    refuse: Callable[[str], NoReturn] = vars(options).pop("refuse")
    if unknown:  # The command's own usage lists its flags, where the top level's would not.
        refuse(f"unrecognized arguments: {' '.join(unknown)}")
    with warnings.catch_warnings(), unwinding_on_sigterm(), repeating_lost_interrupts(), warning_once():
        warnings.showwarning = lambda message, *_, **__: print(f"sweep-stim: warning: {message}", file=sys.stderr)
        try:
            return int(_COMMANDS[options.command].run(options))
        except argparse.ArgumentError as error:  # A flag that only some uses require: the usage, and the status 2.
            refuse(str(error))
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (ValueError, OSError) as error:
            print(f"sweep-stim {options.command}: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt as interrupt:
            print("\nInterrupted. Counts already written are kept, and the same command resumes.", file=sys.stderr)
            return 128 + (signal.SIGTERM if isinstance(interrupt, Terminated) else signal.SIGINT)  # As shells do.

"""Makes sure that Ctrl-C and SIGTERM stop a run, and that its workers do not outlive it."""

from __future__ import annotations

import _thread
import contextlib
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

_PR_SET_PDEATHSIG = 1  # From Linux's <sys/prctl.h>.
_DELAY_SECONDS = 0.05  # The wait before a lost interrupt is raised again, which lets the finalizer end.


class Terminated(KeyboardInterrupt):
    """SIGTERM has arrived, as when a batch system ends a job."""


@contextlib.contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Makes SIGTERM raise `Terminated` in the block, so that a run cleans up as it does after Ctrl-C.

    If that exception leaves the block, the signal ends the process as usual. A program's own handler is left alone.
    """
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def terminate(*_: object) -> None:
        raise Terminated

    try:
        try:
            signal.signal(signal.SIGTERM, terminate)
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
    except Terminated:
        signal.raise_signal(signal.SIGTERM)
        raise


@contextlib.contextmanager
def repeating_lost_interrupts() -> Iterator[None]:
    """Python discards an interrupt that arrives in a finalizer, as when workers shut down. This raises it again."""
    usual_hook, timers = sys.unraisablehook, []

    def hook(lost: sys.UnraisableHookArgs) -> None:
        if lost.exc_type in (KeyboardInterrupt, Terminated):
            number = signal.SIGTERM if lost.exc_type is Terminated else signal.SIGINT
            timers.append(threading.Timer(_DELAY_SECONDS, _thread.interrupt_main, [number]))
            timers[-1].start()
        else:
            usual_hook(lost)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual_hook
        for timer in timers:
            timer.cancel()


class EndsWithParent:
    """Put one among the arguments of spawned processes, and each ends when this process does, even by SIGKILL.

    It acts on being unpickled, so it needs no change to the function that those processes run. It holds the only
    writing end of a pipe, which they watch, so keep it until they have ended.
    """

    def __init__(self) -> None:
        import multiprocessing  # Here, so that --help does not wait for it.

        self._reader, self._writer = multiprocessing.Pipe(duplex=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _watch_parent, (self._reader,)

    def close(self) -> None:
        self._reader.close()
        self._writer.close()


def _watch_parent(pipe: Connection) -> None:
    def exit_when_closed() -> None:
        with contextlib.suppress(EOFError, OSError):
            pipe.recv_bytes()
        os._exit(1)

    threading.Thread(target=exit_when_closed, daemon=True).start()
    # That thread cannot run while a decoder holds the GIL, which may be for a whole batch. Linux can kill at once.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))

"""Decoding on several threads: dividing a batch among them, and keeping their working memory apart."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import numpy as np

from sweep_stim._base.arrays import Array

T = TypeVar("T")

_LANES, _BLOCK = 64, 512  # Belief propagation and the automata take this many shots at once.
_PIECES_PER_THREAD = 4  # A thread that draws easy shots then takes another piece, and does not wait for the rest.
_LARGEST_PIECE = 32 * _BLOCK  # Ctrl-C has to wait for the pieces that have begun.


def decode_in_pieces(
    decode: Callable[[slice], list[Array]], shots: int, num_threads: int, *, most_shots: int | None = None
) -> list[Array]:
    """Divides a batch among threads, and joins their results in the order of the shots.

    Args:
        decode: Returns arrays with a row for each shot of a slice. No row may depend on the other shots.
        num_threads: As the user gave it. With 1, everything runs in the calling thread.
        most_shots: The most that `decode` may be given at once.
    """
    if isinstance(num_threads, bool) or not isinstance(num_threads, int | np.integer) or num_threads < 1:
        raise ValueError(
            f"num_threads must be a whole number, 1 or more; got {num_threads!r}. For every core, pass os.cpu_count()."
        )
    size = min(_piece_size(shots, int(num_threads)), most_shots or shots)
    if shots <= size:
        return decode(slice(0, shots))
    pieces = [slice(start, min(start + size, shots)) for start in range(0, shots, size)]
    if num_threads == 1:
        results = [decode(piece) for piece in pieces]
    else:
        with ThreadPoolExecutor(int(num_threads)) as pool:  # On an exception, `map` cancels the pieces that wait.
            results = list(pool.map(decode, pieces))
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]


def _piece_size(shots: int, num_threads: int) -> int:
    """A whole number of blocks, or of sets of lanes if there is not a block for each thread."""
    share = -(-shots // num_threads)
    if num_threads == 1:
        return share
    if share <= _BLOCK:
        return -(-share // _LANES) * _LANES
    return min(max(share // _PIECES_PER_THREAD // _BLOCK, 1) * _BLOCK, _LARGEST_PIECE)


class Workspaces(Generic[T]):
    """Working memory that one thread may use at a time. There are as many as have been needed at once.

    They outlive the threads, so the next batch does not build them again. A pickled copy starts with none.
    """

    def __init__(self) -> None:
        self._idle: list[T] = []

    @contextlib.contextmanager
    def borrow(self, build: Callable[[], T]) -> Iterator[T]:
        """Lends an idle workspace, or else a new one. One that an exception leaves in an unknown state is dropped."""
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = build()
        yield workspace
        self._idle.append(workspace)

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspaces, ()


class Lock:
    """A lock that can be pickled with the decoder that holds it. The copy is a new lock."""

    def __init__(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[Any, ...]:
        return Lock, ()

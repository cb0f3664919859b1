"""Records which revision of a decoder took a row's shots, and warns of rows that an earlier one may have taken.

sinter adds up rows by `strong_id`, which hashes a decoder's name but not its version, and stored rows must keep
theirs. So the record is a custom count, "revision=2", of the shots that this revision took. It stays right however
rows are added up, and any shots beyond that count are of an unknown revision. This module loads no kernel.
"""

from __future__ import annotations

import contextlib
import contextvars
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from sweep_stim.decoders.table import DECODERS, FUSED

if TYPE_CHECKING:
    import sinter

_warned_of: contextvars.ContextVar[set[str]] = contextvars.ContextVar("warned_of")


def revision_counts(decoder: str, shots: int) -> Counter[str]:
    """The custom count for a batch of one of `DECODERS`. A decoder that was never revised needs none."""
    revision = DECODERS[decoder].revision
    return Counter({f"revision={revision}": shots} if revision > 1 else {})


def warn_of_earlier_revision(decoder: str, stat: sinter.TaskStats) -> None:
    """Warns unless all the shots are recorded as those of today's `decoder`, which is one of `DECODERS`."""
    current = revision_counts(decoder, stat.shots)
    warned_of = _warned_of.get(set())
    if decoder in warned_of or all(stat.custom_counts[key] >= shots for key, shots in current.items()):
        return
    warned_of.add(decoder)
    warnings.warn(
        f"{decoder} is now at revision {DECODERS[decoder].revision}, and fails at other rates than it did before. "
        f'Some of its shots in these results lack the custom count "{next(iter(current))}". Either an earlier '
        "revision took them, or sinter's own collect did, which records a revision only for a fused decoder. They "
        "still count. If they are from an earlier revision, collect them again into a new CSV file.",
        stacklevel=1,
    )


def warn_of_earlier_revisions(stats: Iterable[sinter.TaskStats]) -> None:
    """Warns once for each of our decoders, which it knows by the name in the rows."""
    with warning_once():
        for stat in stats:
            decoder = stat.decoder.partition(":")[0].removesuffix(FUSED)
            if decoder in DECODERS:
                warn_of_earlier_revision(decoder, stat)


@contextlib.contextmanager
def warning_once() -> Iterator[None]:
    """Gives at most one warning for each decoder in the block, though it may collect many times and then fit."""
    token = _warned_of.set(_warned_of.get(set()))
    try:
        yield
    finally:
        _warned_of.reset(token)

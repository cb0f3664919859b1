"""Picks out some of the statistics in a file, and refuses a choice that matches nothing."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import sinter

from sweep_stim.analysis.data.points import point_of
from sweep_stim.analysis.experiment import Experiment


def select_stats(
    stats: Iterable[sinter.TaskStats],
    *,
    decoders: Sequence[str] | None = None,
    sizes: Sequence[float] | None = None,
    rounds: Sequence[int] | None = None,
    rates: Sequence[float] | None = None,
    metadata: Mapping[str, Any] | None = None,
    size_key: str | None = None,
    p_key: str | None = None,
    rounds_key: str | None = None,
) -> list[sinter.TaskStats]:
    """The statistics that match every choice that is given.

    Args:
        stats: sinter's statistics.
        decoders, sizes, rounds, rates: The names, sizes, numbers of rounds and error rates to keep.
        metadata: Values that the metadata must have. An `Experiment` does not record its defaults, but they match too.
        size_key, p_key, rounds_key: As for `group_curves`.

    Raises:
        ValueError: Nothing is left with one of the chosen values. The message lists what there is.
    """
    kept = _keep(list(stats), "decoder", decoders, lambda stat: stat.decoder)
    for key, value in (metadata or {}).items():
        kept = _keep(kept, key, [value], _setting_reader(key))
    kept = _keep(kept, "size", sizes, lambda stat: point_of(stat, size_key, p_key, rounds_key).size)
    kept = _keep(kept, "rounds", rounds, lambda stat: point_of(stat, size_key, p_key, rounds_key).rounds)
    return _keep(kept, "p", rates, lambda stat: point_of(stat, size_key, p_key, rounds_key).p)


def _keep(
    stats: list[sinter.TaskStats], what: str, wanted: Sequence[Any] | None, read: Callable[[sinter.TaskStats], Any]
) -> list[sinter.TaskStats]:
    if wanted is None:
        return stats
    values = [read(stat) for stat in stats]
    for value in wanted:
        if value not in values:
            present = ", ".join(dict.fromkeys(_shown(each) for each in values if each is not None))
            raise ValueError(
                f"None of the chosen rows has {what} {_shown(value)}. "
                + (f"They have: {present}." if present else f"They do not record {what}, so leave it out.")
            )
    return [stat for stat, value in zip(stats, values, strict=True) if value in wanted]


def _setting_reader(key: str) -> Callable[[sinter.TaskStats], Any]:
    default = dataclasses.asdict(Experiment()).get(key)

    def read(stat: sinter.TaskStats) -> Any:
        metadata = stat.json_metadata if isinstance(stat.json_metadata, dict) else {}
        return metadata.get(key, default if "lattice" in metadata else None)

    return read


def _shown(value: Any) -> str:
    return str(value).removesuffix(".0")

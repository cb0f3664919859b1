"""Reads the size, the error rate and the rounds of each of sinter's tasks from its metadata."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import sinter

from sweep_stim.analysis.estimates import NotEnoughData
from sweep_stim.collection.ledger import find_collisions
from sweep_stim.collection.reading import combine
from sweep_stim.decoders.sinter.revisions import warn_of_earlier_revisions

# Our own keys come first, and then the keys in sinter's examples.
SIZE_KEYS = ("L", "size", "d", "distance")
P_KEYS = ("p", "noise")
ROUNDS_KEYS = ("rounds", "r")


@dataclass(frozen=True)
class Point:
    """One task's counts.

    Attributes:
        rounds: The number of rounds, or None if the metadata does not say.
        metadata: The task's other metadata, without the circuit's path.
        shots: The shots that were not discarded.
    """

    decoder: str
    size: float
    p: float
    rounds: int | None
    metadata: dict[str, Any]
    shots: int
    errors: int
    stat: sinter.TaskStats

    @property
    def strong_id(self) -> str:
        return str(self.stat.strong_id)


def points_of(
    stats: Iterable[sinter.TaskStats],
    *,
    size_key: str | None = None,
    p_key: str | None = None,
    rounds_key: str | None = None,
) -> list[Point]:
    """A point for each task that kept a shot. The keys are as for `group_curves`."""
    points = [point_of(stat, size_key, p_key, rounds_key) for stat in combine(stats) if stat.shots > stat.discards]
    if not points:
        raise ValueError(
            "There are no shots to fit, or all were discarded. Collect some first, for example with "
            "sweep-stim threshold."
        )
    warn_of_earlier_revisions(point.stat for point in points)
    return points


def point_of(stat: sinter.TaskStats, size_key: str | None, p_key: str | None, rounds_key: str | None) -> Point:
    rest = dict(stat.json_metadata) if isinstance(stat.json_metadata, dict) else {}
    rest.pop("path", None)  # sinter's default metadata, which differs at every point.
    size = _pop_number(rest, (size_key,) if size_key else SIZE_KEYS)
    p = _pop_number(rest, (p_key,) if p_key else P_KEYS)
    rounds = _pop_number(rest, (rounds_key,) if rounds_key else ROUNDS_KEYS)
    if not size:
        raise _missing(stat, "size", "--size_key", (size_key,) if size_key else SIZE_KEYS)
    if p is None:
        raise _missing(stat, "error rate", "--p_key", (p_key,) if p_key else P_KEYS)
    if rounds is None and rounds_key:
        raise _missing(stat, "rounds", "--rounds_key", (rounds_key,))
    if rounds is not None and not rounds.is_integer():
        raise ValueError(
            f"The metadata {json.dumps(stat.json_metadata)} gives {rounds:g} rounds, which is not a whole number. "
            "Name the right key with --rounds_key."
        )
    kept = stat.shots - stat.discards
    return Point(stat.decoder, size, p, None if rounds is None else int(rounds), rest, kept, stat.errors, stat)


def refuse_strong_id_collisions(points: Iterable[Point]) -> None:
    """Raises `NotEnoughData` if two points of one experiment have the same size and error rate.

    Their `strong_id`s differ, so their circuits or models do, and a sum of their counts would describe neither.
    """
    for first, second, *_ in find_collisions(points, lambda point: (point.size, point.p)):
        paths = [each.stat.json_metadata.get("path") for each in (first, second)]
        raise NotEnoughData(
            f"Two different tasks have the same decoder and metadata at L={first.size:g}, p={first.p:g}: "
            f"strong_id {first.strong_id[:12]} and {second.strong_id[:12]}"
            f"{f', from {paths[0]} and {paths[1]}' if paths[0] != paths[1] else ''}. Their circuits or models "
            "differ, so their counts are not added. Fit each experiment from its own file, or tell them apart "
            "in the metadata."
        )


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _pop_number(metadata: dict[str, Any], keys: tuple[str, ...]) -> float | None:
    for key in keys:
        if is_number(metadata.get(key)) and 0 <= metadata[key] < math.inf:
            return float(metadata.pop(key))
    return None


def _missing(stat: sinter.TaskStats, what: str, flag: str, keys: tuple[str, ...]) -> ValueError:
    return ValueError(
        f"The metadata {json.dumps(stat.json_metadata)} has no {what} (a positive number under {' or '.join(keys)}). "
        f"Name your key with {flag}, or collect with --metadata_func auto from files named like "
        "L=8,p=0.01,rounds=16.stim."
    )

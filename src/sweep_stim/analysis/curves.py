"""Reads sinter's statistics by their metadata: chooses among them, and sorts them into families of failure curves."""

from __future__ import annotations

import dataclasses
import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import sinter

from sweep_stim._base.arrays import Floats, Indices, Integers, Probabilities
from sweep_stim.analysis.experiment import Experiment, shown
from sweep_stim.analysis.fitting import NotEnoughData
from sweep_stim.collection.ledger import find_collisions
from sweep_stim.collection.reading import combine
from sweep_stim.decoders.revisions import warn_of_earlier_revisions

# Our own keys come first, and then the keys in sinter's examples.
SIZE_KEYS = ("L", "size", "d", "distance")
P_KEYS = ("p", "noise")
ROUNDS_KEYS = ("rounds", "r")
_ROUNDS = "rounds"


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


@dataclass(frozen=True, eq=False)
class Curves:
    """One decoder's results in one experiment, with an entry for each size and error rate.

    Attributes:
        decoder: The decoder's name in sinter.
        rounds: The number of rounds. None if it is unknown, or grows with the size.
        metadata: What else the points have in common.
        sizes: The linear sizes, of shape (points,), ascending.
        p: The error rates, of the same shape, ascending within each size.
        shots: The shots that were not discarded, of the same shape.
        errors: The failures among those shots.
        points: The task behind each entry, if the curves were made from sinter's statistics.
    """

    decoder: str
    rounds: int | None
    metadata: dict[str, Any]
    sizes: Floats
    p: Probabilities
    shots: Integers
    errors: Integers
    points: Sequence[Point] = field(default=(), repr=False)

    @property
    def series(self) -> str:
        """The decoder and the experiment, without the rounds."""
        return series_name(self.decoder, self.metadata)

    @property
    def label(self) -> str:
        """The series and the rounds."""
        return self.series if self.rounds is None else f"{self.series} rounds={self.rounds}"

    def ends(self) -> tuple[Indices, Indices]:
        """The entries of the smallest and of the largest size, at the error rates where both were run."""
        small = np.flatnonzero(self.sizes == self.sizes.min())
        large = np.flatnonzero(self.sizes == self.sizes.max())
        _, in_small, in_large = np.intersect1d(self.p[small], self.p[large], return_indices=True)
        return small[in_small], large[in_large]

    def contrast(self) -> tuple[Probabilities, Floats]:
        """The error rates of `ends`, and at each, by how many standard errors the largest size fails more often."""
        small, large = self.ends()
        rate = self.errors / self.shots
        pooled = (self.errors[small] + self.errors[large] + 0.5) / (self.shots[small] + self.shots[large] + 1)
        spread = np.sqrt(pooled * (1 - pooled) * (1 / self.shots[small] + 1 / self.shots[large]))
        return self.p[small], (rate[large] - rate[small]) / spread


def group_curves(
    stats: Iterable[sinter.TaskStats],
    *,
    size_key: str | None = None,
    p_key: str | None = None,
    rounds_key: str | None = None,
) -> list[Curves]:
    """Groups statistics by decoder and by all the metadata other than the size and the error rate.

    Args:
        stats: sinter's statistics. Those with one `strong_id` are added up.
        size_key: The metadata key of the linear size. Defaults to "L", "size", "d" or "distance".
        p_key: The metadata key of the error rate. Defaults to "p" or "noise".
        rounds_key: The metadata key of the number of rounds. Defaults to "rounds" or "r".

    Raises:
        NotEnoughData: Two different tasks have the same decoder and metadata.
    """
    groups = curves_of(points_of(stats, size_key=size_key, p_key=p_key, rounds_key=rounds_key))
    for curves in groups:
        try:
            refuse_strong_id_collisions(curves.points)
        except NotEnoughData as problem:
            raise NotEnoughData(f"{curves.label}: {problem}") from None
    return groups


def curves_of(points: Sequence[Point]) -> list[Curves]:
    """Sorts points by decoder and experiment, and then by rounds. The caller checks for `strong_id` collisions."""
    # Group by the settings that are not numbers first, to see in each group which numbers only follow the size or p.
    kinds: dict[str, list[Point]] = defaultdict(list)
    for point in points:
        without_numbers = {key: None if is_number(value) else value for key, value in _settings(point).items()}
        kinds[_key(point.decoder, without_numbers)].append(point)

    groups: dict[str, tuple[dict[str, Any], list[Point]]] = {}
    for kind in kinds.values():
        for point, settings in zip(kind, _free_settings(kind), strict=True):
            _, members = groups.setdefault(_key(point.decoder, settings), (settings, []))
            members.append(point)
    every = [_as_curves(settings, members) for settings, members in groups.values()]
    return sorted(every, key=lambda curves: (curves.series, curves.rounds or 0))


def _as_curves(settings: dict[str, Any], points: list[Point]) -> Curves:
    metadata = dict(sorted(settings.items()))
    rounds = int(metadata.pop(_ROUNDS)) if is_number(metadata.get(_ROUNDS)) else None
    points = sorted(points, key=lambda point: (point.size, point.p))
    return Curves(
        points[0].decoder,
        rounds,
        metadata,
        sizes=np.array([point.size for point in points]),
        p=np.array([point.p for point in points]),
        shots=np.array([point.shots for point in points], np.int64),
        errors=np.array([point.errors for point in points], np.int64),
        points=points,
    )


def series_name(decoder: str, metadata: dict[str, Any]) -> str:
    return " ".join([decoder, *(f"{key}={shown(key, value)}" for key, value in metadata.items())])


def _settings(point: Point) -> dict[str, Any]:
    return dict(point.metadata) if point.rounds is None else point.metadata | {_ROUNDS: point.rounds}


def _free_settings(points: list[Point]) -> list[dict[str, Any]]:
    """Each point's settings, without the numbers that only follow the size or the error rate, as q = p does.

    A number that follows them in several proportions becomes text, such as "2p" or "3L".
    """
    settings = [_settings(point) for point in points]
    axes = {"L": [point.size for point in points], "p": [point.p for point in points]}
    for key in [key for key, value in settings[0].items() if is_number(value)]:
        values = [each[key] for each in settings]
        multiples = _as_multiples(values, axes)
        if multiples is not None:
            for each, multiple in zip(settings, multiples, strict=True):
                each[key] = multiple
        elif any(_follows(values, axis) for axis in axes.values()):
            for each in settings:
                del each[key]
    return settings


def _as_multiples(values: list[float], axes: dict[str, list[float]]) -> list[str] | None:
    """The values as multiples of an axis, if there are several multiples and each stands for several values."""
    for symbol, axis in axes.items():
        multiples = [f"{value / x if x else math.inf:.6g}{symbol}" for value, x in zip(values, axis, strict=True)]
        counts = Counter(multiple for multiple, _ in set(zip(multiples, values, strict=True)))
        if 1 < len(counts) < len(set(values)) and min(counts.values()) > 1:
            return multiples
    return None


def _follows(values: list[float], axis: list[float]) -> bool:
    """Whether the values are a strictly rising or falling function of the axis."""
    pairs = np.unique(np.column_stack([axis, values]), axis=0)
    along, change = np.diff(pairs, axis=0).T
    return bool(len(pairs) > 1 and (along > 0).all() and ((change > 0).all() or (change < 0).all()))


def _key(decoder: str, settings: dict[str, Any]) -> str:
    numbers_alike = {key: float(value) if is_number(value) else value for key, value in settings.items()}
    return json.dumps([decoder, numbers_alike], sort_keys=True)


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
            present = ", ".join(dict.fromkeys(_without_point_zero(each) for each in values if each is not None))
            raise ValueError(
                f"None of the chosen rows has {what} {_without_point_zero(value)}. "
                + (f"They have: {present}." if present else f"They do not record {what}, so leave it out.")
            )
    return [stat for stat, value in zip(stats, values, strict=True) if value in wanted]


def _setting_reader(key: str) -> Callable[[sinter.TaskStats], Any]:
    default = dataclasses.asdict(Experiment()).get(key)

    def read(stat: sinter.TaskStats) -> Any:
        metadata = stat.json_metadata if isinstance(stat.json_metadata, dict) else {}
        return metadata.get(key, default if "lattice" in metadata else None)

    return read


def _without_point_zero(value: Any) -> str:
    return str(value).removesuffix(".0")

"""Sorts sinter's statistics into families of failure curves, one curve for each size."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sinter

from sweep_stim._base.arrays import Array

_SIZE_KEYS, _P_KEYS, _ROUNDS_KEYS = ("L", "size", "d", "distance"), ("p", "noise"), ("rounds", "r")


@dataclass(frozen=True, eq=False)
class Curves:
    """One decoder's results in one experiment, with an entry for each size and error rate.

    Attributes:
        rounds: None if it is unknown, or grows with the size.
        metadata: What else the points have in common.
        shots: Without those that were discarded.
    """

    decoder: str
    rounds: int | None
    metadata: dict[str, Any]
    sizes: Array
    p: Array
    shots: Array
    errors: Array

    @property
    def series(self) -> str:
        """The decoder and the experiment, without the rounds."""
        return " ".join([self.decoder, *(f"{key}={value}" for key, value in self.metadata.items())])

    @property
    def label(self) -> str:
        return self.series if self.rounds is None else f"{self.series} rounds={self.rounds}"

    def contrast(self) -> tuple[Array, Array]:
        """The error rates at which the largest and the smallest size were both run, and at each, by how
        many standard errors the largest fails more often."""
        small, large = (np.flatnonzero(self.sizes == size) for size in (self.sizes.min(), self.sizes.max()))
        p, i, j = np.intersect1d(self.p[small], self.p[large], return_indices=True)
        small, large = small[i], large[j]
        pooled = (self.errors[small] + self.errors[large] + 0.5) / (self.shots[small] + self.shots[large] + 1)
        spread = np.sqrt(pooled * (1 - pooled) * (1 / self.shots[small] + 1 / self.shots[large]))
        return p, (self.errors[large] / self.shots[large] - self.errors[small] / self.shots[small]) / spread


def group_curves(
    stats: Iterable[sinter.TaskStats], *, size_key: str | None = None, p_key: str | None = None
) -> list[Curves]:
    """Groups by decoder and by all the other metadata.

    Args:
        size_key: The metadata key of the linear size. Defaults to "L", "size", "d" or "distance".
        p_key: That of the error rate. Defaults to "p" or "noise".
    """
    rows = []
    for stat in stats:
        if stat.shots > stat.discards:
            rest = dict(stat.json_metadata) if isinstance(stat.json_metadata, dict) else {}
            size = _pop_number(rest, (size_key,) if size_key else _SIZE_KEYS, "size", stat)
            p = _pop_number(rest, (p_key,) if p_key else _P_KEYS, "error rate", stat)
            rest.pop("path", None)
            rows.append((stat, size, p, rest))
    if not rows:
        raise ValueError("There are no shots to fit. Collect some first, for example with sweep-stim threshold.")

    # A number that goes one to one with the size or the error rate, as q = p does, is no new experiment.
    kinds: dict[str, list[Any]] = defaultdict(list)
    for row in rows:
        kinds[_key(row[0].decoder, {k: None if _is_number(v) else v for k, v in row[3].items()})].append(row)
    families: dict[str, list[Any]] = defaultdict(list)
    for kind in kinds.values():
        for key in [key for key, value in kind[0][3].items() if _is_number(value)]:
            values = {row[3][key] for row in kind}
            for axis in (1, 2):
                if (
                    1
                    < len(values)
                    == len({row[axis] for row in kind})
                    == len({(row[axis], row[3][key]) for row in kind})
                ):
                    for row in kind:
                        del row[3][key]
                    break
        for row in kind:
            families[_key(row[0].decoder, row[3])].append(row)
    return sorted(map(_curves, families.values()), key=lambda curves: (curves.series, curves.rounds or 0))


def _curves(rows: list[Any]) -> Curves:
    points, index = np.unique([row[1:3] for row in rows], axis=0, return_inverse=True)
    shots = np.bincount(index.ravel(), [row[0].shots - row[0].discards for row in rows]).astype(np.int64)
    errors = np.bincount(index.ravel(), [row[0].errors for row in rows]).astype(np.int64)
    metadata = dict(sorted(rows[0][3].items()))
    rounds = next((int(metadata.pop(key)) for key in _ROUNDS_KEYS if _is_number(metadata.get(key))), None)
    return Curves(rows[0][0].decoder, rounds, metadata, points[:, 0], points[:, 1], shots, errors)


def _key(decoder: str, metadata: dict[str, Any]) -> str:
    return json.dumps([decoder, metadata], sort_keys=True)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _pop_number(metadata: dict[str, Any], keys: tuple[str, ...], what: str, stat: sinter.TaskStats) -> float:
    for key in keys:
        if _is_number(metadata.get(key)) and 0 <= metadata[key] < np.inf:
            return float(metadata.pop(key))
    raise ValueError(
        f"The metadata {json.dumps(stat.json_metadata)} has no {what} (a number under {' or '.join(keys)}). "
        "Name your key with --size_key or --p_key, or collect with --metadata_func auto from files named "
        "like L=8,p=0.01,rounds=16.stim."
    )

"""Runs the stages in order, from a detector error model to the sectors that the decoders work on."""

from __future__ import annotations

import functools
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import stim

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array, mask_of, renumber
from sweep_stim._base.graphs import components
from sweep_stim._base.grouping import group
from sweep_stim._base.limits import PlainMatching, Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors, Model, read_model
from sweep_stim.lift.cells import KINDS, distinct_checks, find_cells
from sweep_stim.lift.colour import find_triangles, restrict
from sweep_stim.lift.embedding import Embedding, embed
from sweep_stim.lift.failure import NotALattice
from sweep_stim.lift.rounds import find_rounds
from sweep_stim.lift.sectors import by_sector, sector_of, split_sectors, without_heralds
from sweep_stim.lift.skeleton import Skeleton, find_skeleton
from sweep_stim.lift.timeline import NotPeriodic, Timeline, make_timeline

_OTHER_CODES = (
    "Sweep decodes the loop-like syndromes of toric and 3D colour codes, from size 3 (5 on the square lattice). "
    "For a 2D colour code use chromobius; for a 3D colour code's point sector, a fracton code or any other, "
    "BP+OSD from the ldpc package."
)


@dataclass(frozen=True, eq=False)
class LoopSector:
    """Checks whose syndromes are domain walls, and the complex that they are swept on.

    Attributes:
        errors: The model's errors, on detectors numbered `stored round * num_checks + check`.
        qubits_of_error: The qubits that each of `errors` flips.
        qubits: The checks and observables that each qubit's error flips.
        skeleton: The complex. For a colour code, its three restricted lattices.
        sources: The check behind each of the complex's (k-1)-cells.
        qubits_of_cell: The qubits that each of the complex's k-cells flips.
        kinds: How many errors there are of each kind.
    """

    timeline: Timeline
    errors: Errors
    qubits_of_error: Ragged
    qubits: Errors
    skeleton: Skeleton
    embedding: Embedding
    sources: Array
    qubits_of_cell: Ragged
    is_colour_code: bool
    kinds: dict[str, int]

    @property
    def num_checks(self) -> int:
        return int(self.timeline.detectors.shape[1])

    @functools.cached_property
    def has_boundaries(self) -> bool:
        """Whether walls can end, or some check has fewer cells than others of its direction."""
        if (self.skeleton.ends < 0).any():
            return True
        degrees = np.bincount(self.skeleton.levels[0].items, minlength=len(self.sources))
        if degrees.min() < 2 or self.skeleton.k > 2 or self.is_colour_code or not len(self.embedding.types):
            return bool(degrees.min() < 2)
        overlaps = np.abs(self.embedding.vectors @ self.embedding.types.T).round(4)
        kind = np.unique(overlaps, axis=0, return_inverse=True)[1].ravel()
        return bool(len(np.unique(kind * (degrees.max() + 1) + degrees)) > kind.max() + 1)

    @property
    def traps_walls(self) -> bool:
        return self.has_boundaries

    @property
    def rows_of_cell(self) -> Ragged:
        return self.skeleton.levels[0]

    @property
    def rows_of_check(self) -> Ragged:
        return Ragged.from_pairs(self.sources, np.arange(len(self.sources)), self.num_checks)

    @property
    def detectors_of_rows(self) -> Array:
        return self.timeline.detectors[:, self.sources]

    @property
    def num_vertices(self) -> int:
        return self.skeleton.num_vertices * 4 // 9 if self.is_colour_code else self.skeleton.num_vertices

    @property
    def num_merged_vertices(self) -> int:
        return 0

    def refusal(self, cause: str, advice: str, rows: Array) -> Refusal:
        """A refusal that names a detector of each of the given (k-1)-cells."""
        return Refusal(cause, advice, _first_detectors(self.timeline, self.sources[rows]))


@dataclass(frozen=True, eq=False)
class PointSector:
    """Detectors whose syndromes are points, and their errors on indices into `detectors`."""

    detectors: Array
    errors: Errors


@dataclass(frozen=True, eq=False)
class Lift:
    """What a model holds. `unread` counts the detectors that no decoder reads, by reason."""

    num_detectors: int
    num_observables: int
    loop_sectors: list[LoopSector]
    point_sector: PointSector | None
    unread: dict[str, int]
    undetectable: int
    rounds_apart: bool = False


def lift(dem: stim.DetectorErrorModel, *, shorten: bool = True) -> Lift:
    """Finds the lattice in a detector error model, or raises a `ValueError` that says why there is none.

    With `shorten`, time and memory do not grow with the rounds of a `repeat` block.
    """
    try:
        return _lift(read_model(dem, shorten=shorten))
    except NotPeriodic:
        return _lift(read_model(dem, shorten=False))


def _lift(model: Model) -> Lift:
    size = len(model.detectors)
    weight = model.multiplicity(np.arange(size))
    errors = without_heralds(model.errors, size)
    undetectable = int(np.count_nonzero(errors.detectors.sizes == 0))
    in_use = mask_of(errors.detectors.items, size)
    errors, sector, is_points = split_sectors(errors, size)
    matters = mask_of(sector_of(errors.take(errors.observables.sizes > 0), sector), len(is_points))
    unread = Counter(
        {
            "flipped by no error": model.num_detectors - int(weight.sum()),
            "heralds or flags": int(weight[~in_use].sum()),
            "in a sector that no observable depends on": int(weight[in_use & ~matters[sector]].sum()),
        }
    )
    if not (matters & ~is_points).any() and model.errors.observables.items.size:
        raise PlainMatching(
            "No observable depends on loop-like syndromes: the errors that matter flip detectors in pairs, as "
            "in a surface code, a repetition code or the point sector of a 3D toric code",
            "Decode it with pymatching (sinter collect --decoders pymatching), or keep the other basis.",
            model.real_detectors(np.flatnonzero(matters[sector])[:4]),
        )
    # 0: not needed. 1: to be matched. 2: to be swept.
    role = np.where(matters, 2 - is_points, 0)[sector]
    loops, points = [], None
    for members, part in by_sector(errors, role, np.unique(role[role > 0])):
        if role[members[0]] == 2:
            loops = _lift_loops(model, members, part, sector[members], unread)
        elif model.loops:
            raise NotPeriodic
        else:
            points = PointSector(model.detectors[members], part)
    return Lift(model.num_detectors, model.num_observables, loops, points, dict(+unread), undetectable)


def _lift_loops(model: Model, members: Array, errors: Errors, sector: Array, unread: Counter[str]) -> list[LoopSector]:
    try:
        check, round_, coordinates = find_rounds(errors, model.coordinates[members])
    except NotALattice as failure:
        advice = f"Give each detector its check's label and then its round as coordinates. {_OTHER_CODES}"
        detectors = model.real_detectors(members[failure.checks])
        raise Refusal(f"Found no rounds: {failure.cause}", advice, detectors) from None
    # Rounds that no measurement error joins are still one sector.
    leader = [first[index] for first, index in (group(sector), group(check))]
    sector = components(len(members), np.tile(np.arange(len(members)), 2), np.concatenate(leader))
    limits.enforce(sector.max() + 1, limits.MAX_SECTORS, "independent sectors")
    return [
        _lift_sector(model, members[picked], part, check[picked], round_[picked], coordinates[picked], unread)
        for picked, part in by_sector(errors, sector, np.arange(sector.max() + 1))
    ]


def _lift_sector(
    model: Model, members: Array, errors: Errors, check: Array, round_: Array, coordinates: Array, unread: Counter[str]
) -> LoopSector:
    first, check = group(check)
    order = np.lexsort([first, *np.nan_to_num(coordinates[first] - coordinates[0]).astype(np.float32).T[::-1]])
    check, coordinates = np.argsort(order)[check], coordinates[first[order]]
    is_read, repeated = distinct_checks(errors, check, round_)
    weight = model.multiplicity(members)
    unread["repeats of another check"] += int(weight[repeated[check]].sum())
    unread["metachecks"] += int(weight[~(is_read | repeated)[check]].sum())
    read, num_checks = is_read[check], int(np.count_nonzero(is_read))
    if not num_checks:
        raise Refusal("No error stays within one round", _OTHER_CODES, model.real_detectors(members[:4]))
    if not read.all():
        errors = errors.relabelled(renumber(read)).merged()
        errors = errors.take(errors.detectors.sizes > 0)
    members, check = members[read], renumber(is_read)[check[read]]
    rounds, round_ = np.unique(round_[read], return_inverse=True)
    limits.enforce(len(rounds) * num_checks, 4 * len(members) + 2**20, "checks times rounds")
    table = np.full((len(rounds), num_checks), -1)
    table[round_, check] = model.detectors[members]
    timeline = make_timeline(table, model.loops)
    limits.enforce(timeline.num_rounds, limits.MAX_ROUNDS, "rounds")

    try:
        qubits, kinds, flipped = find_cells(errors, check, round_)
        if not qubits.detectors.num_rows:
            raise NotALattice("no error flips a qubit's checks within one round")
        triangles = find_triangles(qubits.detectors, num_checks)
        skeleton = find_skeleton(triangles.checks if triangles else qubits.detectors, num_checks)
        embedding = embed(skeleton, coordinates[is_read])
        sources, flips = np.arange(num_checks), Ragged.identity(qubits.detectors.num_rows)
        if triangles:
            skeleton, sources, flips = restrict(skeleton, qubits.detectors, triangles)
            embedding = replace(embedding, vectors=embedding.vectors[sources])
    except NotALattice as failure:
        detectors = _first_detectors(timeline, np.array(failure.checks, np.int64))
        raise Refusal(f"Found no lattice to sweep: {failure.cause}", _OTHER_CODES, detectors) from None
    counts = np.bincount(kinds, sector_of(errors, weight[read]), len(KINDS)).astype(int).tolist()
    errors = errors.relabelled(round_ * num_checks + check)
    return LoopSector(
        timeline,
        errors,
        flipped,
        qubits,
        skeleton,
        embedding,
        sources,
        flips,
        bool(triangles),
        dict(zip(KINDS, counts, strict=True)),
    )


def _first_detectors(timeline: Timeline, checks: Array) -> Array:
    table = timeline.detectors[:, checks[:64]]
    offsets = np.concatenate([np.full(segment.length, segment.offset) for segment in timeline.segments])
    first = (table >= 0).argmax(axis=0)
    out: Array = table[first, np.arange(table.shape[1])] + offsets[first]
    return out

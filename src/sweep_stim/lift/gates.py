"""Lifts a sector whose blocks are joined by transversal gates.

A transversal gate changes only how one round's checks continue into the next, so all the blocks of a sector have one
lattice. The steps are:

1. `block_rounds` finds the detectors of each block in each round, and matches their checks up.
2. It puts those block rounds in order.
3. Each error that spans rounds is moved into the later one, by adding measurement errors.
4. What the errors then flip in each block round makes a memory of one block, which is lifted like any other.
5. The errors give the observables that each qubit flips in each block round.
6. `block_rounds` follows the syndromes through the gates, and the lattice is laid down once for each block.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Indices, Mask, PackedBits, mask_of, pack, unpack
from sweep_stim._base.gf2 import Span, members
from sweep_stim._base.grouping import group, most, positions_of, scramble
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors, Model
from sweep_stim.lift.block_rounds import (
    IDENTITY,
    BlockRounds,
    ErrorGraph,
    Order,
    continue_rounds,
    find_block_rounds,
    put_in_order,
)
from sweep_stim.lift.certificate import require_cells_match_qubits
from sweep_stim.lift.decomposition import DATA, HOOK, MEASUREMENT, UNMODELLED, count_kinds, decompose
from sweep_stim.lift.memory import lift_projected
from sweep_stim.lift.projection import DetectorGrid, ProjectedSector, project
from sweep_stim.lift.reasons import changing_observables
from sweep_stim.lift.repairs import NotALattice, as_refusal, recording
from sweep_stim.lift.result import Gates, LoopSector, side_by_side, tiled
from sweep_stim.lift.timeline import Timeline, make_timeline


class _Parts(NamedTuple):
    """What each error flips in each block round, once it has been moved into one round.

    Attributes:
        checks: The checks of each part.
        error, block_round: Those of each part. The parts of one error are consecutive.
        was_moved: For each part, whether its error spans rounds.
    """

    checks: Ragged
    error: Indices
    block_round: Indices
    was_moved: Mask


@dataclass
class GatedSectors:
    """The result of `lift_with_gates`.

    Attributes:
        is_lifted: Which detectors are in `loop_sectors`.
        failed: The suspects that have observables left over, each with its refusal if it showed gates.
        spreads_errors: Whether a gate in `loop_sectors` joins two blocks. Otherwise they are all memories.
    """

    is_lifted: Mask
    loop_sectors: list[LoopSector] = field(default_factory=list)
    failed: dict[int, Refusal | None] = field(default_factory=dict)
    spreads_errors: bool = False


def lift_with_gates(model: Model, sector: Indices, suspects: list[int]) -> GatedSectors:
    """Lifts what measurement errors join to the observables of some sectors.

    The search reads the model's own errors, since gates mislead the stages that find heralds and sectors.

    Args:
        sector: Each detector's sector, as stage 2 found it.
        suspects: The sectors to start from.
    """
    gated = GatedSectors(np.zeros(len(sector), np.bool_))
    try:
        graph = ErrorGraph.of(model.errors, len(sector))
    except Refusal:  # The model is too dense.
        return gated
    starts = graph.starts[np.isin(sector[graph.starts], suspects)]
    while len(starts):
        start = int(starts.max())
        found = find_block_rounds(graph, start)
        is_new = found is not None and not gated.is_lifted[found.detectors].any()
        outcome = _lift_block_rounds(model, found) if found and is_new else None
        if found and isinstance(outcome, LoopSector):
            gated.loop_sectors.append(outcome)
            gated.is_lifted[found.detectors] = True
            gated.spreads_errors |= found.num_gates > 0 or outcome.has_gates
            starts = starts[~gated.is_lifted[starts]]
        else:
            gated.failed[int(sector[start])] = outcome if isinstance(outcome, Refusal) else None
            starts = starts[sector[starts] != sector[start]]
    return gated


def _lift_block_rounds(model: Model, found: BlockRounds) -> LoopSector | Refusal | None:
    """Runs steps 2 to 6. If they fail, it returns their refusal only if the block rounds show gates."""
    errors = _errors_within(model.errors, found.detectors.ravel(), len(model.detectors))
    order = put_in_order(found, errors.detectors)
    try:
        with recording():
            return None if order is None else _sector_with_gates(model, errors, found, order)
    except Refusal as refusal:
        cause = f"The model has logical gates between its blocks. {refusal.cause}"
        return type(refusal)(cause, refusal.advice, refusal.detectors) if found.num_gates else None


def _errors_within(errors: Errors, detectors: Indices, num_detectors: int) -> Errors:
    """The component of each error on some detectors, which it names by their place in `detectors`.

    A component flips the observables of the likeliest whole error with its detectors. If there is none, it keeps those
    of its own that some whole error flips.
    """
    place = np.full(num_detectors, -1)
    place[detectors] = np.arange(len(detectors))
    inside = errors.relabelled(place)
    is_whole = inside.detectors.sizes == errors.detectors.sizes
    whole, cut = (inside.take((inside.detectors.sizes > 0) & each) for each in (is_whole, ~is_whole))
    if not len(cut.probabilities):
        return whole
    likeliest_first = np.argsort(-whole.probabilities, kind="stable")
    alike = positions_of(cut.detectors.hashes(), whole.detectors.hashes()[likeliest_first])
    own = cut.observables.keep(np.isin(cut.observables.items, whole.observables.items))
    row = np.where(alike < 0, np.arange(len(alike)), len(alike) + alike)
    observables = Ragged.stack([own, whole.observables.take(likeliest_first)]).take(row)
    return whole.followed_by(cut._replace(observables=observables)).merged()


def _sector_with_gates(model: Model, errors: Errors, found: BlockRounds, order: Order) -> LoopSector:
    """Runs steps 3 to 6. The detectors of `errors` are numbered `block round * checks + check`."""
    size = found.detectors.shape[1]
    with as_refusal(make_timeline(model.real_detectors(found.detectors), []), rounds_are_inferred=False):
        # Where checks are random, a qubit's error during their measurement flips only some of its checks.
        shows_random_checks = found.has_lone_errors | _with_unknown_measurements(order)
        parts = _parts_in_one_round(errors.detectors, found, order, shows_random_checks)
        is_lenient = shows_random_checks[parts.block_round]
        block = lift_projected(model, _memory_of_one_block(model, found.detectors[found.last_read], parts, is_lenient))

        kinds, qubits_of_part = _decomposed(parts.checks, block.qubits, size)
        is_random = is_lenient & (kinds == UNMODELLED)  # Such a part may hide a qubit's error, and its observables.
        kinds[is_random] = MEASUREMENT
        flips = _Flips(errors, parts, kinds, qubits_of_part, found, block.qubits.detectors)
        kinds = _kinds_of_errors(
            kinds, parts.error, flips.is_explained | mask_of(parts.error[is_random], len(flips.is_explained))
        )
        if most(kinds == UNMODELLED):
            raise NotALattice("most errors are not sums of errors on qubits and measurements")

        has_observables = np.any(flips.table.reshape(len(order.round), -1), axis=1)
        continued = continue_rounds(
            order, found.permutations, found.has_lone_errors & ~has_observables, has_observables
        )
        logicals, observables_of = flips.in_one_basis(order)
        block = replace(block, qubits=block.qubits._replace(observables=logicals))
        require_cells_match_qubits(block)
        if block.is_colour_code and len(found.permutations.tables) > 1:
            raise NotALattice("the gates permute one block of a colour code relative to another")

    # The block is laid down once for each that is in use at a time.
    num_blocks, num_qubits = int(continued.block.max()) + 1, logicals.num_rows
    unused = Ragged.from_lists([[]] * (int(logicals.items.max(initial=-1)) + 1))
    layers = [
        layer._replace(
            observables=Ragged.stack([observables_of.get(held.get(i, -1), unused) for i in range(num_blocks)])
        )
        for layer, held in zip(continued.layers, continued.held, strict=True)
    ]
    table = np.full((len(layers), num_blocks, size), -1)
    table[order.round, continued.block] = model.detectors[found.detectors]
    first_column = (order.round * num_blocks + continued.block) * size
    qubits = continued.block[parts.block_round[qubits_of_part.row_indices]] * num_qubits + qubits_of_part.items
    sector = LoopSector(
        **vars(side_by_side(block, num_blocks)),
        timeline=make_timeline(table.reshape(len(layers), -1), []),
        errors=errors.relabelled((first_column[:, None] + np.arange(size)).ravel()),
        qubits_of_error=Ragged.from_pairs(parts.error[qubits_of_part.row_indices], qubits, len(kinds)).mod2(),
        qubits=Errors(
            tiled(block.qubits.detectors, num_blocks, size),
            tiled(logicals, num_blocks, unused.num_rows),
            np.tile(block.qubits.probabilities, num_blocks),
        ),
        kinds=count_kinds(kinds, np.ones(len(kinds), np.int64)),
        gates=Gates(
            num_blocks,
            found.num_gates + sum(len(each) == 2 for each in order.unknown),  # Those have no round before the gate.
            np.array(found.permutations.tables),
            layers,
        ),
    )
    if num_blocks > 1:
        return sector
    # The checks of a lone block are numbered so that they follow its permutations, which leaves a memory.
    observables = logicals.compose(layers[-1].observables).mod2()
    return replace(sector, qubits=sector.qubits._replace(observables=observables), gates=None)


def _with_unknown_measurements(order: Order) -> Mask:
    """Which block rounds are touched by a measurement of random checks, other than one that touches nothing else."""
    in_one_round = [measurement for each, measurement in order.own.items() if not order.later(each)]
    touched = [each for measurement in order.unknown + in_one_round for each in measurement]
    is_touched: Mask = mask_of(np.array(touched, np.int64), len(order.round))
    return is_touched


def _parts_in_one_round(flips: Ragged, found: BlockRounds, order: Order, shows_random_checks: Mask) -> _Parts:
    """Step 3. The detectors of `flips` are numbered `block round * checks + check`."""
    size, tables = found.detectors.shape[1], found.permutations.tables
    rest = []  # For each detector, the others that the error of its own measurement flips.
    for source in range(len(order.round)):
        own = order.own.get(source, {})
        others = [each * size + tables[number] for each, number in own.items() if each != source]
        rest.append(Ragged.from_table(np.array(others, np.int64).reshape(-1, size).T))
    ahead = Ragged.stack(rest)
    count = len(order.round)
    following = np.array([max(order.later(each), default=-1) for each in range(count)])
    last_round = flips.reduce(np.maximum, order.round[flips.items // size], 0)

    def are_early(flips: Ragged) -> Mask:
        """A readout cannot be moved, and what is left of random checks only along with its own measurement's errors."""
        error, block_round = flips.row_indices, flips.items // size
        is_early: Mask = (following[block_round] >= 0) & (order.round[block_round] < last_round[error])
        doubtful = np.flatnonzero(is_early & shows_random_checks[block_round])
        if len(doubtful):
            wanted, touched = (error * count + following[block_round])[doubtful], error * count + block_round
            is_early[doubtful] = positions_of(scramble(wanted), scramble(touched)) >= 0
        return is_early

    is_early = are_early(flips)
    was_moved = flips.reduce(np.logical_or, is_early, False)
    while is_early.any():
        flips = flips.keep(~is_early).hstack(flips.keep(is_early).compose(ahead)).mod2()
        is_early = are_early(flips)

    error, (block_round, check) = flips.row_indices, np.divmod(flips.items, size)
    starts = np.flatnonzero(np.diff(error * count + block_round, prepend=-1))
    return _Parts(
        Ragged(np.r_[starts, len(check)], check), error[starts], block_round[starts], was_moved[error[starts]]
    )


def _memory_of_one_block(model: Model, detectors: Indices, parts: _Parts, is_left_out: Mask) -> ProjectedSector:
    """Step 4: a memory of two rounds, whose errors are the parts. A part that was moved spans both rounds."""
    size, flips = len(detectors), parts.checks.take(~is_left_out)
    if not flips.num_rows:
        raise NotALattice("no error flips a qubit's checks within one round")
    flips.items[flips.starts[1:][parts.was_moved[~is_left_out]] - 1] += size
    errors = Errors(flips, flips.keep(flips.items < 0), np.ones(flips.num_rows))
    coordinates = model.coordinates[detectors]
    is_position = np.ptp(np.nan_to_num(coordinates), axis=0) > 0  # The others give the block and the round.
    round_, check = np.divmod(np.arange(2 * size), size)
    grid = DetectorGrid(detectors[check], check, round_, coordinates[:, is_position])
    timeline = Timeline.of_one_round(model.real_detectors(detectors))
    return project(grid, errors, timeline, rounds_are_inferred=False)


def _decomposed(checks: Ragged, qubits: Errors, num_checks: int) -> tuple[Indices, Ragged]:
    """The kind and the qubits of each part."""
    first, index = group(checks.hashes())
    distinct = checks.take(first)
    effects = Errors(distinct, distinct.keep(distinct.items < 0), np.ones(len(first)))
    return decompose(effects, index, qubits, num_checks)


def _kinds_of_errors(kinds: Indices, error: Indices, is_explained: Mask) -> Indices:
    """An error on the same qubit of several blocks is of the same kind as one on a single block."""
    out = np.full(len(is_explained), MEASUREMENT)
    for kind in (DATA, HOOK, UNMODELLED):
        out[error[kinds == kind]] = kind
    return np.where(is_explained, out, UNMODELLED)


class _Flips:
    """Step 5: the observables that go with the detectors of each qubit in each block round.

    Each error gives an equation for them. So does each qubit at each measurement, since the errors in measuring its
    checks flip no observable.

    Attributes:
        table: Shape (block rounds, qubits, bytes): a bit for each observable.
        is_explained: For each error, whether the table gives its observables.
    """

    def __init__(
        self, errors: Errors, parts: _Parts, kinds: Indices, qubits_of_part: Ragged, found: BlockRounds, qubits: Ragged
    ) -> None:
        self._images = [_image_of_qubits(qubits, table) for table in found.permutations.tables]
        size, num_errors = qubits.num_rows, len(errors.probabilities)
        self._observables, column = np.unique(errors.observables.items, return_inverse=True)
        flipped = np.zeros((num_errors, (len(self._observables) + 7) // 8), np.uint8)
        np.bitwise_or.at(flipped, (errors.observables.row_indices, column // 8), (1 << column % 8).astype(np.uint8))

        part = qubits_of_part.row_indices
        of_errors = Ragged.from_pairs(
            parts.error[part], parts.block_round[part] * size + qubits_of_part.items, num_errors
        )
        columns = ([each * size + self._images[number] for each, number in m.items()] for m in found.measurements)
        of_measurements = Ragged.stack(
            [Ragged.from_lists([]), *(Ragged.from_table(np.array(each).T) for each in columns)]
        )
        trusted = np.flatnonzero(~mask_of(parts.error[kinds != DATA], num_errors))
        trusted = trusted[np.argsort(errors.probabilities[trusted], kind="stable")]
        nothing = np.zeros((of_measurements.num_rows, flipped.shape[1]), np.uint8)
        equations = Ragged.stack([of_measurements, of_errors.take(trusted)])
        table = _solved_by_substitution(equations, np.vstack([nothing, flipped[trusted]]), len(found.detectors) * size)

        changed = np.flatnonzero(_sums(of_measurements, table).any(axis=1))
        if len(changed):
            raise changing_observables(qubits.row(int(of_measurements.row(changed[0])[0] % size)))
        self.table = table.reshape(len(found.detectors), size, -1)
        self.is_explained: Mask = (_sums(of_errors, table) == flipped).all(axis=1)

    def in_one_basis(self, order: Order) -> tuple[Ragged, dict[int, Ragged]]:
        """Writes every observable, as it is in every block round, as a sum of a few logical operators of one block.

        Returns:
            The logical operators that each qubit flips; and for each block round, the observables that each of those
            flips, when a qubit's checks are toggled in the syndrome of the block round's own measurement.
        """
        span, terms = Span(), {}
        size = self.table.shape[1]
        for block_round in order.sequence:
            touched = order.later(block_round) or {block_round: IDENTITY}
            flips = np.bitwise_xor.reduce([self.table[each, self._images[number]] for each, number in touched.items()])
            supports = pack(np.ascontiguousarray(unpack(flips, len(self._observables)).T))
            pairs = []
            for observable in np.flatnonzero(supports.any(axis=1)).tolist():
                support = int.from_bytes(supports[observable].tobytes(), "little")
                span.add(support)
                pairs += [(logical, self._observables[observable]) for logical in members(span.express(support) or 0)]
            terms[block_round] = np.array(pairs, np.int64).reshape(-1, 2).T
        logicals = Ragged.from_lists(map(members, span.basis)).transposed(size)
        return logicals, {
            each: Ragged.from_pairs(rows, items, len(span.basis)) for each, (rows, items) in terms.items()
        }


def _image_of_qubits(qubits: Ragged, permutation: Indices) -> Indices:
    """Where a permutation of the checks takes each qubit."""
    image = positions_of(qubits.relabelled(permutation).hashes(), qubits.hashes())
    if (image < 0).any():
        raise NotALattice("a gate permutes the checks, and takes a qubit to no other", qubits.row(int(image.argmin())))
    return image


def _sums(equations: Ragged, values: PackedBits) -> PackedBits:
    return equations.reduce(np.bitwise_xor, values[equations.items], 0)


def _solved_by_substitution(equations: Ragged, totals: PackedBits, size: int) -> PackedBits:
    """Solves each equation that has one unknown left, until none has. Later equations win, and what is left is 0."""
    values, is_known = np.zeros((size, totals.shape[1]), np.uint8), np.zeros(size, np.bool_)
    while (is_ready := equations.sizes == 1).any():
        solved, last = np.unique(equations.take(is_ready).items[::-1], return_index=True)
        values[solved], is_known[solved] = totals[is_ready][::-1][last], True
        totals = totals ^ _sums(equations, values)
        equations = equations.keep(~is_known[equations.items])
        equations, totals = equations.take(equations.sizes > 0), totals[equations.sizes > 0]
    return values

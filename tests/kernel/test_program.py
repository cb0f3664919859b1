"""Both kernels, with and without routines, against layers applied literally to one shot at a time."""

import copy
import pickle

import numpy as np
import pytest

from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel import encode, routines
from sweep_stim.kernel.block import run_rounds, settle, sweep_round
from sweep_stim.kernel.events import Feed, block_of
from sweep_stim.kernel.moves import ALL, ALL_BUT_ONE, SET_IF_ALL, SET_IF_EVEN, SET_IF_NONE
from sweep_stim.kernel.program import Assembler, Layer
from sweep_stim.kernel.simd import new_rows
from sweep_stim.kernel.single import NotSliceable, SingleShotProgram, SingleShots

HOLDS = {
    ALL: all,
    ALL_BUT_ONE: lambda bits: bits.count(0) <= 1,
    SET_IF_ALL: all,
    SET_IF_NONE: lambda bits: not any(bits),
    SET_IF_EVEN: lambda bits: sum(bits) % 2 == 0,
}


def layer(kind, moves, conditions=()):
    """Each move is a site, the rows that it reads, and its cells."""
    sites, reads, cells = zip(*moves, strict=True)
    conditions = tuple((condition_kind, Ragged.from_lists(rows)) for condition_kind, rows in conditions)
    return Layer(kind, np.array(sites), Ragged.from_lists(reads), Ragged.from_lists(cells), conditions)


def assemble(effects, num_checks, steps, num_outputs=0, sweeps=1):
    assembler = Assembler(Ragged.from_lists(effects), num_checks, num_outputs)
    for step in steps:
        assembler.add_step(*step)
    return assembler.program(np.arange(len(steps)), np.arange(len(steps))[::-1], sweeps)


def in_a_block(program, events, final_steps=0, last=-1):
    """The checks and outputs of each shot, from events of shape (shots, rounds, checks)."""
    shots, rounds, checks = events.shape
    packed = np.packbits(events.reshape(shots, -1), axis=1, bitorder="little")
    state, feed = new_rows(program.num_rows), Feed.of(np.arange(checks)[None])
    stored, offsets = np.zeros(rounds, int), np.arange(rounds) * checks
    run_rounds(state, program, block_of(packed, 0, shots, by_shot=True), feed, stored, offsets, 0, last)
    stuck = np.unpackbits(settle(state, program, final_steps), count=shots, bitorder="little")
    rows = np.unpackbits(state.view(np.uint8).reshape(-1, 64), axis=1, count=shots, bitorder="little").T
    assert np.array_equal(stuck, rows[:, :checks].any(axis=1))
    return rows[:, : program.first_spare].tolist()


def one_by_one(program, events, final_steps=0, last=-1):
    shots, rounds, checks = events.shape
    packed = np.packbits(events.reshape(shots, -1), axis=1, bitorder="little")
    state = SingleShots(SingleShotProgram(program, Feed.of(np.arange(checks)[None])), shots)
    for round_ in range(rounds):
        state.run_rounds(packed, np.zeros(1, int), np.array([round_ * checks]), round_, last)
    state.settle(final_steps)
    return state.rows[:, : program.first_spare].tolist()


def one_step(program, *shots):
    events = np.array(shots, np.uint8)[:, None]
    assert in_a_block(program, events) == one_by_one(program, events)
    return in_a_block(program, events)


def test_a_move_fires_where_all_its_checks_are_set():
    program = assemble([[0, 1, 2, 3]], 3, [([layer(ALL, [(0, [0, 1], [0])])], [])], num_outputs=1)
    assert one_step(program, [1, 1, 0], [1, 0, 0]) == [[0, 0, 1, 1], [1, 0, 0, 0]]


def test_a_majority_move_allows_one_exception():
    program = assemble([[0, 1, 2]], 3, [([layer(ALL_BUT_ONE, [(0, [0, 1, 2], [0])])], [])])
    assert one_step(program, [1, 1, 1], [1, 0, 1], [0, 0, 1]) == [[0, 0, 0], [0, 1, 0], [0, 0, 1]]


def test_a_site_sees_the_old_syndrome_and_its_own_moves():
    # The first site sets check 1, which the second reads. The second site's first move clears it for its next.
    moves = [(0, [0], [0]), (1, [1], [1]), (1, [1], [2])]
    program = assemble([[0, 1], [1, 2], [1, 3]], 4, [([layer(ALL, moves)], [])])
    assert one_step(program, [1, 0, 0, 0], [1, 1, 0, 0]) == [[0, 1, 0, 0], [0, 1, 1, 0]]
    assert program.num_rows == 5  # Only that check is copied.


@pytest.mark.parametrize(
    ("kind", "fires"), [(SET_IF_ALL, [0, 0, 1]), (SET_IF_NONE, [1, 0, 0]), (SET_IF_EVEN, [1, 0, 1])]
)
def test_a_condition_is_one_more_trigger(kind, fires):
    program = assemble([[0]], 3, [([layer(ALL, [(0, [0, 3], [0])], [(kind, [[1, 2]])])], [])])
    assert [1 - rows[0] for rows in one_step(program, [1, 0, 0], [1, 0, 1], [1, 1, 1])] == fires


def test_settling_takes_no_more_steps_than_it_is_given():
    # An event walks along a line, one check a step, and leaves at the end.
    effects = [[i, i + 1] for i in range(99)] + [[99]]
    program = assemble(effects, 100, [([layer(ALL, [(i, [i], [i]) for i in range(100)])], [])])
    events = np.eye(1, 100, dtype=np.uint8)[None]
    for run in (in_a_block, one_by_one):
        assert [np.flatnonzero(run(program, events, steps, last=0)).tolist() for steps in (0, 70, 99, 100, 10**9)] == [
            [0],
            [70],
            [99],
            [],
            [],
        ]


def test_a_row_outside_the_state_is_caught_before_any_kernel_runs():
    with pytest.raises(AssertionError, match="outside the state"):
        assemble([[0, 7]], 2, [([layer(ALL, [(0, [0], [0])])], [])])


def test_sites_that_share_a_check_are_not_run_in_planes():
    program = assemble([[0], [1]], 2, [([layer(ALL, [(0, [0], [0]), (1, [0], [1])])], [])])
    with pytest.raises(NotSliceable):
        SingleShotProgram(program, Feed.of(np.arange(2)[None]))


def literally(effects, num_checks, rows, layers):
    for each in layers:
        old = rows[:num_checks]
        for kind, reads in each.conditions:
            old += [int(HOLDS[kind]([old[row] for row in condition])) for condition in reads.lists()]
        own = {}
        for site, reads, cells in zip(each.sites, each.reads.lists(), each.cells.lists(), strict=True):
            toggled = own.setdefault(site, set())
            if HOLDS[each.kind]([old[row] ^ (row in toggled) for row in reads]):
                for row in (row for cell in cells for row in effects[cell]):
                    rows[row] ^= 1
                    toggled ^= {row} if row < num_checks else set()


def random_ring(rng, sites):
    """A ring of sites with three checks and three cells each. One cell in ten also flips the output."""
    n = 3 * sites
    shapes = [rng.choice(np.arange(-6, 9), 4, replace=False) for _ in range(3)]
    effects = [[*(3 * s + shape) % n, *[n] * (rng.random() < 0.1)] for s in range(sites) for shape in shapes]

    def random_layer():
        kind = rng.choice([ALL, ALL_BUT_ONE])
        condition_kinds = rng.choice([SET_IF_ALL, SET_IF_NONE, SET_IF_EVEN], rng.integers(3) * (kind == ALL))
        conditions = [
            (each, [[(3 * s + 4) % n, n + s if i else 3 * s] for s in range(sites)])
            for i, each in enumerate(condition_kinds)
        ]
        pattern = [(rng.permutation(3)[: rng.integers(1 + kind, 4)], rng.permutation(3)[:2]) for _ in range(3)]
        condition_rows = [[n + (len(conditions) - 1) * sites + s] * bool(conditions) for s in range(sites)]
        order = np.arange(sites)[:: rng.choice([-1, 1])]
        moves = [(s, [*3 * s + reads, *condition_rows[s]], 3 * s + cells) for s in order for reads, cells in pattern]
        return layer(int(kind), moves, [(int(each), rows) for each, rows in conditions])

    return effects, n, [([random_layer(), random_layer()], [random_layer()]) for _ in range(rng.integers(1, 3))]


@pytest.mark.parametrize(("seed", "sites"), [*((seed, 12) for seed in range(8)), (8, 530)])
def test_random_programs_do_what_their_layers_say(seed, sites, monkeypatch):
    rng = np.random.default_rng(seed)
    effects, n, steps = random_ring(rng, sites)
    rounds, sweeps, final_steps = 3, 1 + seed % 2, 4
    events = (rng.random((9 if sites < 100 else 1, rounds, n)) < 0.1).astype(np.uint8)
    expected = []
    for shot in events:
        rows = [0] * (n + 1)
        for round_, detectors in enumerate(shot):
            rows[:n] = (rows[:n] ^ detectors).tolist()
            for sweep in range(round_ * sweeps, (round_ + 1) * sweeps) if round_ < rounds - 1 else ():
                always, when_noisy = steps[sweep % len(steps)]
                literally(effects, n, rows, always + when_noisy)
        for t in range(final_steps):
            literally(effects, n, rows, steps[::-1][t % len(steps)][0])
        expected.append(rows)

    program = assemble(effects, n, steps, 1, sweeps)
    assert program.shapes
    assert in_a_block(program, events, final_steps, rounds - 1) == expected
    assert one_by_one(program, events, final_steps, rounds - 1) == expected
    monkeypatch.setattr(encode, "_MIN_REPEATS", 10**9)
    program = assemble(effects, n, steps, 1, sweeps)
    assert not program.shapes and in_a_block(program, events, final_steps, rounds - 1) == expected


@pytest.mark.parametrize("seed", range(6))
def test_steps_that_share_layers_get_the_code_that_copies_of_them_would(seed):
    effects, n, steps = random_ring(np.random.default_rng(seed), 12)
    (first, second), (third,) = steps[0]
    apart = layer(ALL, [(i, [i], [len(effects)]) for i in range(n)])  # Only flips the output: no spare row.
    shared = [([first, apart], [third]), ([second, apart, first], [third, apart])]
    copied = [tuple([copy.deepcopy(each) for each in layers] for layers in step) for step in shared]
    found, expected = (assemble([*effects, [n]], n, each, 1) for each in (shared, copied))
    assert (found.shapes, found.num_rows) == (expected.shapes, expected.num_rows)
    np.testing.assert_equal(tuple(found.code), tuple(expected.code))


def test_a_pickled_program_compiles_its_routines_afresh(monkeypatch):
    program = assemble([[i] for i in range(8)], 8, [([layer(ALL, [(i, [i], [i]) for i in range(8)])], [])])
    (address,) = program.routines
    monkeypatch.setattr(routines, "_compiled", {})
    loaded, state = pickle.loads(pickle.dumps(program)), new_rows(8)
    state[:] = 5
    sweep_round(state, loaded, 0)
    assert loaded.routines[0] != address and not state.any()

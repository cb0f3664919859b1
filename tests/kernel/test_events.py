import numpy as np
import pytest

from sweep_stim.kernel.events import NO_TILE, Feed, add_round, block_of, by_detector, rows_of_bits
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.kernel.simd import new_rows
from sweep_stim.kernel.single import Pieces


def pack(bits):
    return np.packbits(bits, axis=-1, bitorder="little")


def unpack(rows):
    return np.unpackbits(rows.view(np.uint8).reshape(-1, 64), axis=1, bitorder="little")


def test_rows_are_aligned_to_cache_lines():
    assert all(new_rows(count).ctypes.data % 64 == 0 and len(new_rows(count)) == 8 * count for count in range(1, 9))


def test_a_feed_lists_each_rounds_detectors_in_order_with_their_rows():
    feed = Feed.of(np.array([[2, -1, 0], [5, 4, 4]]))
    assert (feed.starts.tolist(), feed.detectors.tolist()) == ([0, 2, 5], [0, 2, 4, 4, 5])
    assert (feed.rows // 8).tolist() == [2, 0, 1, 2, 0]


def test_pieces_take_a_detector_once_for_each_of_its_rows():
    pieces = Pieces.of(Feed.of(np.array([[2, -1, 0, 60], [5, 4, 4, -1]])))
    assert (pieces.starts.tolist(), pieces.detectors.tolist()) == ([0, 2, 4], [0, 60, 4, 4])
    assert pieces.masks.tolist() == [0b101, 0b1, 0b11, 0b1]
    assert pieces.rows.tolist() == [2, 0, 0, 3, 1, 0, 2]


@pytest.mark.parametrize("by_shot", [True, False])
@pytest.mark.parametrize(("shots", "detectors"), [(1, 1), (7, 9), (65, 513), (512, 1024), (511, 1500), (512, 5000)])
def test_a_round_is_added_to_its_rows_from_either_layout(by_shot, shots, detectors):
    rng = np.random.default_rng(1)
    bits = rng.integers(0, 2, (16 + shots + 5, detectors), np.uint8)
    table = rng.permutation(detectors)
    state = new_rows(detectors)
    state[:] = 2**64 - 1
    events = block_of(pack(bits if by_shot else bits.T), 16, shots, by_shot=by_shot)
    add_round(state, events, Feed.of(table[None]), 0, 0, NO_TILE)
    assert np.array_equal(1 - unpack(state)[:, :shots], bits[16 : 16 + shots, table].T)
    assert unpack(state)[:, shots:].all()  # The other shots are left alone.


@pytest.mark.parametrize("skipped_bytes", range(0, 64, 7))
def test_events_are_read_wherever_they_lie_in_memory(skipped_bytes):
    packed = np.random.default_rng(1).integers(0, 256, (512, 320), np.uint8)[:, skipped_bytes:]
    rows = by_detector(block_of(packed, 0, 512, by_shot=True), 8 * packed.shape[1])
    assert np.array_equal(unpack(rows.data), np.unpackbits(packed, axis=1, bitorder="little").T)


def test_only_a_feed_that_jumps_between_tiles_has_spread_rounds():
    ordered = np.arange(20 * 1000).reshape(20, -1)
    assert not Feed.of(ordered).has_spread_rounds and Feed.of(ordered.reshape(-1, 20).T).has_spread_rounds


def test_outcomes_add_up_the_sectors_of_each_block():
    outcomes = Outcomes(shots=11, num_observables=3, num_qubits=2)
    rows = np.array([[0b101], [0b011], [0b110]], np.uint8)
    outcomes.add_block(8, rows, np.array([0, 2]), 1, failed=np.array([0b010], np.uint8))
    outcomes.add_block(8, rows[:1], np.array([2]), 0, failed=np.array([0b100], np.uint8))
    assert outcomes.by_shot(outcomes.predictions).tolist() == [[0, 0, 0]] * 8 + [[1, 0, 0], [0, 0, 1], [1, 0, 1]]
    assert outcomes.by_shot(outcomes.correction)[8:].tolist() == [[0, 0], [0, 1], [0, 1]]
    assert outcomes.failed.tolist() == [0, 0b110]


@pytest.mark.parametrize("shots", [0, 1, 8, 21])
def test_bits_are_packed_into_a_row_for_each_detector(shots):
    bits = np.random.default_rng(1).integers(0, 2, (shots, 26), np.uint8)
    for given in (bits[:, ::2], bits.astype(bool)[:, ::2]):
        assert np.array_equal(rows_of_bits(given), pack(given.T))

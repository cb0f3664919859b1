import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sweep_stim._base.ragged import Ragged

ROWS = Ragged.from_lists([[2, 0], [], [1, 2, 2]])


def test_the_ways_to_make_one():
    assert (ROWS.starts.tolist(), ROWS.items.tolist()) == ([0, 2, 2, 5], [2, 0, 1, 2, 2])
    assert Ragged.from_table(np.array([[2, -1, 0], [-1, -1, -1]])).lists() == [[2, 0], []]
    assert Ragged.from_pairs(np.array([2, 0, 2]), np.array([7, 8, 5]), 4).lists() == [[8], [], [7, 5], []]
    assert Ragged.identity(2).lists() == [[0], [1]] and Ragged.singletons(np.array([4, 3])).lists() == [[4], [3]]
    assert Ragged.stack([ROWS, Ragged.identity(1)]).lists() == [[2, 0], [], [1, 2, 2], [0]]


def test_the_ways_to_read_one():
    assert (ROWS.num_rows, ROWS.sizes.tolist(), ROWS.row_indices.tolist()) == (3, [2, 0, 3], [0, 0, 2, 2, 2])
    assert ROWS.column_indices.tolist() == [0, 1, 0, 1, 2] and ROWS.take(np.array([0, 2])).first_items.tolist() == [
        2,
        1,
    ]
    assert ROWS.row(2).tolist() == [1, 2, 2] and ROWS.positions(np.array([2, 0])).tolist() == [2, 3, 4, 0, 1]
    assert ROWS.table().tolist() == [[2, 0, -1], [-1, -1, -1], [1, 2, 2]]
    assert ROWS.matrix(4).toarray().tolist() == [[1, 0, 1, 0], [0, 0, 0, 0], [0, 1, 2, 0]]
    assert ROWS.reduce(np.add, ROWS.items, -1).tolist() == [2, -1, 5]
    assert ROWS.take(np.array([0, 2])).reduce(np.add, ROWS.items, -1).tolist() == [2, 5]
    assert ROWS.sort_order().tolist() == [1, 2, 0]


def test_picking_and_joining():
    assert ROWS.take(np.array([2, 2, 1])).lists() == [[1, 2, 2], [1, 2, 2], []]
    assert ROWS.take(np.array([True, True, False])).lists() == [[2, 0], []]
    assert ROWS.keep(ROWS.items < 2).lists() == [[0], [], [1]]
    assert ROWS.hstack(Ragged.identity(3), offset=10).lists() == [[2, 0, 10], [11], [1, 2, 2, 12]]
    assert ROWS.transposed(4).lists() == [[0], [2], [0, 2, 2], []]
    assert ROWS.compose(ROWS).lists() == [[1, 2, 2, 2, 0], [], [1, 2, 2, 1, 2, 2]]
    assert ROWS.distinct().lists() == [[0, 2], [], [1, 2]]
    assert ROWS.relabelled(np.array([5, 6, 7])).lists() == [[7, 5], [], [6, 7, 7]]
    assert ROWS.relabelled_mod2(np.array([-1, 7, 7])).lists() == [[7], [], [7]]


@settings(max_examples=50)
@given(st.lists(st.lists(st.integers(-2, 12), max_size=40), max_size=4))
def test_mod2_keeps_the_items_that_occur_an_odd_number_of_times(rows):
    ragged = Ragged.from_lists(rows)
    assert ragged.mod2().lists() == [sorted({i for i in row if i >= 0 and row.count(i) % 2}) for row in rows]
    assert ragged.lists() == rows


def test_the_hash_of_a_sum_is_the_xor_of_the_hashes():
    a, b, total, empty = Ragged.from_lists([[0, 1], [2, 1], [2, 0], []]).hashes().tolist()
    assert a ^ b == total and empty == 0 and len({a, b, total, empty}) == 4

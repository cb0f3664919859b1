import numpy as np

from sweep_stim._base.grouping import group, hash_table, scramble, slot_of


def test_groups_are_numbered_in_order_of_appearance():
    first, index = group(scramble(np.array([7, 3, 7, -1, 3])))
    assert (first.tolist(), index.tolist()) == ([0, 1, 3], [0, 1, 0, 2, 1])
    assert [part.tolist() for part in group(np.zeros(0, np.int64))] == [[], []]


def test_hashes_that_want_one_slot_are_all_found():
    hashes = (np.arange(6) << 40) - 1  # Each starts at the last slot, so the search wraps around.
    table, first = hash_table(hashes)
    assert first.tolist() == [table[slot_of(table, hashes, wanted)] for wanted in hashes] == list(range(6))
    assert table[slot_of(table, hashes, (9 << 40) - 1)] == -1


def test_scramble_is_splitmix64_in_any_shape():
    def literally(value):
        x = (value + 2**62) * 0x9E3779B97F4A7C15 % 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    values = np.array([[0, -1, 7], [2**63 - 1, -(2**63), 5]]).T
    assert scramble(values).view(np.uint64).tolist() == [[literally(v) for v in row] for row in values.tolist()]


def test_scrambled_neighbours_differ_in_half_their_bits_and_none_is_zero():
    words = scramble(np.arange(-5000, 5000)).view(np.uint64)
    assert words.all() and len(set(words.tolist())) == len(words)
    assert abs(np.bitwise_count(words[1:] ^ words[:-1]).mean() - 32) < 0.2

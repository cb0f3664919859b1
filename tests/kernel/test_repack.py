import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweep_stim._base.arrays import pack, unpack
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.layouts import (
    add_product,
    as_words,
    bits_between,
    has_any,
    into_lanes,
    new_shots,
    out_of_lanes,
    transposed,
)


def words(rows):
    bits = np.array(rows, np.uint8)
    return as_words(pack(bits), bits.shape[1])


def bits(packed, count):
    return unpack(packed.view(np.uint8), count).tolist()


@pytest.mark.parametrize("shape", [(1, 1), (70, 1), (3, 70), (130, 64), (65, 200)])
def test_repacking_is_numpys_transpose_and_product(shape):
    random = np.random.default_rng(1)
    table, matrix = random.integers(0, 2, shape, np.uint8), random.integers(0, 2, (shape[1] // 2, 9))
    assert np.array_equal(transposed(pack(table), shape[1]), pack(table.T))
    product, rows = new_shots(shape[0], 70), random.permutation(shape[0])
    add_product(product, 61, Ragged.from_lists(map(np.flatnonzero, matrix)), words(table), rows=rows)
    expected = table[:, : len(matrix)] @ matrix % 2
    assert bits(product[rows], 70) == np.pad(expected, ((0, 0), (61, 0))).tolist()


@pytest.mark.parametrize(("start", "stop"), [(0, 0), (0, 200), (3, 64), (64, 128), (70, 199), (129, 200)])
def test_a_range_of_bits_and_its_lanes(start, stop):
    table = np.random.default_rng(2).integers(0, 2, (70, 200), np.uint8)
    between = bits_between(words(table), start, stop)
    assert np.array_equal(between, words(table[:, start:stop]))
    picked, back = np.array([69, 3, 3, 0]), new_shots(4, stop - start)
    lanes = np.ones(stop - start, np.uint64)
    into_lanes(between, picked, 1, lanes)
    assert bits(lanes[:, None], 4) == table[picked, start:stop].T.tolist()
    out_of_lanes(lanes, back)
    assert np.array_equal(back, between[picked])
    into_lanes(between, picked, 16, lanes)
    assert bits(lanes[:, None], 64) == table[picked.repeat(16), start:stop].T.tolist()


@given(st.integers(1, 300), st.data())
def test_any_range_of_bits_is_cut_from_bytes_and_overwrites_its_target(width, data):
    start = data.draw(st.integers(0, width))
    stop = data.draw(st.integers(start, width))
    table = np.random.default_rng(width).integers(0, 2, (3, width), np.uint8)
    out = ~new_shots(3, stop - start)
    assert np.array_equal(bits_between(pack(table), start, stop, out), words(table[:, start:stop]))


@pytest.mark.parametrize("share", [0.002, 0.01, 0.5])
@pytest.mark.parametrize("shots", [1, 37, 64])
def test_sparse_and_dense_lanes_give_the_same_shots(share, shots):
    table = np.random.default_rng(3).random((64, 333)) < share
    back, mask = new_shots(shots, 333), np.arange(333) % 7 == 0
    out_of_lanes(words(table.T)[:, 0].copy(), back)
    assert np.array_equal(back, words(table[:shots]))
    picked = np.arange(0, shots, 2)
    assert np.array_equal(has_any(back, picked, words([mask])[0]), (table & mask).any(axis=1)[picked])

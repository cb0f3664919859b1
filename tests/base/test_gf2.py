import functools
import itertools
import operator

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from ldpc import mod2

from sweep_stim._base import gf2
from sweep_stim._base.ragged import Ragged

MASKS = st.lists(st.integers(0, 63), max_size=6)


def total(masks):
    return functools.reduce(operator.xor, masks, 0)


def all_sums(masks):
    return {total(itertools.compress(masks, picks)) for picks in itertools.product((0, 1), repeat=len(masks))}


def test_a_span_keeps_the_independent_masks_and_expresses_the_rest():
    span = gf2.Span([0b011, 0b110, 0b101])
    assert span.basis == [0b011, 0b110]
    assert (span.express(0b101), span.express(0b110), span.express(0b001)) == (0b11, 0b10, None)
    assert list(gf2.members(0b10110)) == [1, 2, 4]


@settings(max_examples=50, derandomize=True, deadline=None)
@given(MASKS)
def test_elimination_agrees_with_listing_every_sum(masks):
    span, sums = gf2.Span(masks), all_sums(masks)
    assert {mask for mask in range(64) if mask in span} == sums
    assert all(total(span.basis[i] for i in gf2.members(span.express(mask))) == mask for mask in sums)
    assert all_sums(gf2.independent(masks)) == sums
    assert 2 ** len({mask.bit_length() for mask in gf2.independent(masks)}) == len(sums)

    even = {vector for vector in range(64) if not any(gf2.is_odd(vector & mask) for mask in masks)}
    assert all_sums(gf2.orthogonal_basis(masks, 6)) == even
    echelon = gf2.Echelon(Ragged.from_lists(gf2.members(mask) for mask in masks), 6)
    assert all_sums([int((1 << echelon.null_vector(free)).sum()) for free in np.flatnonzero(~echelon.is_pivot)]) == even


def test_rows_that_fill_in_as_they_are_reduced():
    matrix = np.random.default_rng(1).random((400, 400)) < 0.015
    echelon = gf2.Echelon(Ragged.from_lists(np.flatnonzero(row) for row in matrix), 400)
    assert echelon.is_pivot.sum() == mod2.rank(matrix.astype(np.uint8)) < 400
    for free in np.flatnonzero(~echelon.is_pivot):
        assert not (matrix[:, echelon.null_vector(free)].sum(axis=1) % 2).any()

from fractions import Fraction

import numpy as np
import pytest

from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.sampling import LIKELY, Noise, NoiseSource
from sweep_stim.kernel.simd import new_rows


def draw(probabilities, seed=1):
    """Shape (errors, 512): error i flips row i."""
    rows = new_rows(len(probabilities))
    noise = Noise.of(Ragged.identity(len(probabilities)), np.asarray(probabilities, float))
    NoiseSource(np.random.default_rng(seed)).add(noise, rows, 0, 0)
    return np.unpackbits(rows.view(np.uint8), bitorder="little").reshape(-1, 512)


def deviations(counts, trials, p):
    return np.abs(counts - trials * p) / np.sqrt(trials * p * (1 - p))


@pytest.mark.parametrize("p", [1e-5, 0.001, np.nextafter(LIKELY, 0), LIKELY, 0.01, 1 / 3, 0.5, 0.9, 0.9999])
def test_every_error_and_every_shot_gets_its_probability(p):
    bits = draw(np.full(40_000, p))
    assert deviations(bits.sum(), bits.size, p) < 4
    assert deviations(bits.reshape(8, -1).sum(axis=1), bits.size / 8, p).max() < 4.5
    assert deviations(bits.sum(axis=0).reshape(8, 64).sum(axis=1), bits.size / 8, p).max() < 4.5
    assert deviations(bits.sum(axis=0).reshape(64, 8).sum(axis=0), bits.size / 8, p).max() < 4.5


@pytest.mark.parametrize("p", [0.004, 0.3])
def test_shots_and_errors_are_independent(p):
    bits = draw(np.full(40_000, p))
    for a, b in ((bits[::2], bits[1::2]), (bits[:, ::2], bits[:, 1::2]), (bits[:, :256], bits[:, 256:])):
        assert deviations((a & b).sum(), a.size, p * p) < 4


def test_the_first_and_last_errors_of_a_group_are_struck_like_the_rest():
    noise = Noise.of(Ragged.identity(5), np.array([0.004, 0.001, 0.004, 0.004, 0.001]))
    source, counts = NoiseSource(np.random.default_rng(1)), np.zeros(5)
    for _ in range(3000):
        source.add(noise, rows := new_rows(5), 0, 0)
        counts += np.bitwise_count(rows).reshape(5, -1).sum(axis=1)
    assert deviations(counts, 3000 * 512, np.array([0.004, 0.001, 0.004, 0.004, 0.001])).max() < 4


def test_a_certain_error_always_happens():
    assert draw(np.ones(2000)).all()


def test_no_probability_is_rounded():
    likely = [LIKELY, 0.1, 1 / 3, 1 - 2**-53]
    noise = Noise.of(Ragged.identity(4), np.array(likely))
    assert [Fraction(int(digits), 2**64) for digits in noise.digits] == [Fraction(p) for p in likely]
    for p in (1e-12, 1.2345678901e-7, 0.004):
        (mean,) = Noise.of(Ragged.identity(1), np.array([p])).mean_hits / 512
        assert -np.expm1(-2 * mean) / 2 == pytest.approx(p, rel=1e-14, abs=0)


def test_the_random_rows_are_xoshiro256_plus_plus():
    def rotated(x, n):
        return (x << n | x >> 64 - n) % 2**64

    def first_output(s0, s1, s2, s3, skipped):
        for _ in range(skipped):
            t = (s1 << 17) % 2**64
            s2 ^= s0
            s3 ^= s1
            s1 ^= s2
            s0 ^= s3
            s2 ^= t
            s3 = rotated(s3, 45)
        return (rotated((s0 + s3) % 2**64, 23) + s0) % 2**64

    # With p = 3/4, or 0.11 in binary, an error happens where one of the first two random rows is set.
    states = np.random.default_rng(1).bit_generator.random_raw(32).reshape(4, 8).T.tolist()
    for p, digits in ((0.75, 2), (1 - 2**-6, 6)):
        expected = [np.bitwise_or.reduce([np.uint64(first_output(*s, n)) for n in range(digits)]) for s in states]
        assert np.packbits(draw([p]), bitorder="little").view(np.uint64).tolist() == expected


@pytest.mark.parametrize("p", [0.004, 0.3])
def test_an_error_flips_all_its_rows_and_only_later_ones_are_shifted(p):
    rows = new_rows(8)
    NoiseSource(np.random.default_rng(2)).add(Noise.of(Ragged.from_lists([[0, 2, 3]]), np.array([p])), rows, 2, 4)
    rows = rows.reshape(8, -1)
    assert np.flatnonzero(rows.any(axis=1)).tolist() == [0, 6, 7]
    assert (rows[0] == rows[6]).all() and (rows[0] == rows[7]).all()

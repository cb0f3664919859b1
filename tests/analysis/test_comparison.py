import pytest
import sinter
import stim
from scipy import stats

from sweep_stim._base.intervals import failure_rate
from sweep_stim.analysis import Comparison, Estimate, comparison
from sweep_stim.analysis.tables import percent_text


def row(**counts):
    metadata = {"L": 4, "rounds": 4, "p": 0.01}
    stat = sinter.TaskStats(strong_id="a", decoder="d", json_metadata=metadata, seconds=1, **counts)
    return str(Comparison([stat], {("d", 4, 0.01): 4e-9})).splitlines()[-1]


def test_small_rates_and_times_keep_their_figures():
    assert "3.00e-06 [2.02e-06, 4.28e-06]  0.00400" in row(shots=10**7, errors=30)


def test_no_failures_give_an_upper_bound():
    assert "0/1000000  < 3.00e-06" in row(shots=10**6)


def test_discards_are_shown_and_not_counted():
    assert row(shots=1000, discards=900, errors=10).split()[4:7] == ["10/100", "900", "1.00e-01"]
    assert row(shots=1000, discards=1000).split()[4:7] == ["0/0", "1000", "-"]


@pytest.mark.parametrize(("errors", "shots"), [(1, 10), (50, 100), (3, 10**9)])
def test_each_end_of_an_interval_leaves_a_chance_of_one_in_forty(errors, shots):
    rate = failure_rate(errors, shots)
    assert stats.binom.sf(errors - 1, shots, rate.low) == pytest.approx(0.025)
    assert stats.binom.cdf(errors, shots, rate.high) == pytest.approx(0.025)


def test_a_small_threshold_keeps_its_figures():
    assert percent_text(Estimate(1.234e-6, 1.2e-6, 1.3e-6)) == "0.000123% [0.000120%, 0.000130%]"


@pytest.mark.parametrize(("per_shot", "largest_batch"), [(1e-6, 1024), (1e-2, 64)])
def test_a_part_that_is_built_late_is_not_timed_as_decoding(monkeypatch, per_shot, largest_batch):
    class Lazy:
        """Its clock moves by a second at the first batch of each size, and by `per_shot` for each shot."""

        def __init__(self):
            self.clock, self.seen = 0.0, set()

        def compile_decoder_for_dem(self, *, dem):
            return self

        def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
            shots = len(bit_packed_detection_event_data)
            self.clock += per_shot * shots + (shots not in self.seen)
            self.seen.add(shots)

        def perf_counter(self):
            return self.clock

    decoder = Lazy()
    monkeypatch.setattr(comparison, "time", decoder)
    assert comparison.seconds_per_shot(decoder, stim.Circuit("M 0\nDETECTOR rec[-1]")) == pytest.approx(per_shot)
    assert max(decoder.seen) == largest_batch

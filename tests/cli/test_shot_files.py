import numpy as np
import pytest
import stim

from sweep_stim.cli.shot_files import write_shots

FORMATS = ("01", "b8", "r8", "ptb64", "hits", "dets")


def predictions(shots, observables):
    bits = np.random.default_rng(0).random((shots, observables)) < 0.4
    return np.packbits(bits, axis=1, bitorder="little")


@pytest.mark.parametrize("format_", FORMATS)
@pytest.mark.parametrize(("shots", "observables"), [(0, 3), (64, 0), (64, 1), (128, 8), (64, 300)])
def test_a_whole_file_is_stims_own(tmp_path, format_, shots, observables):
    data = predictions(shots, observables)
    write_shots(data, tmp_path / "ours", format_, num_observables=observables)
    stim.write_shot_data_file(data=data, path=str(tmp_path / "stims"), format=format_, num_observables=observables)
    assert (tmp_path / "ours").read_bytes() == (tmp_path / "stims").read_bytes()


@pytest.mark.parametrize("format_", FORMATS)
def test_a_disk_that_fills_anywhere_is_an_error(tmp_path, format_):
    resource, data = pytest.importorskip("resource"), predictions(64, 11)
    write_shots(data, tmp_path / "out", format_, num_observables=11)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in range((tmp_path / "out").stat().st_size):
        with pytest.raises(OSError, match="in full"):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
            try:
                write_shots(data, tmp_path / "out", format_, num_observables=11)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, usual)

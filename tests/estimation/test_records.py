import concurrent.futures
import json

import pytest

from sweep_stim.collection import read_stats
from sweep_stim.estimation import read_estimates
from sweep_stim.estimation.records import SamplingRun, Subject, append_run

SUBJECT = Subject(task="a", decoder="sweep", revision=1, population=256, metadata={"name": "Λ"})
VERSION_1 = (
    '{"format":"sweep-stim-runs","version":1,"task":"a","decoder":"sweep","revision":1,"population":256,'
    '"metadata":{"name":"\\u039b"},"kind":"sampling","seed":0,"decodes":0,"seconds":0.0,"lightest":"",'
    '"scale":1.0,"shots":100,"failures":10}\n'
)
SPLITTING = {"kind": "splitting", "seed": 1, "scales": [2, 1], "rates": [0.2, 0.1], "largest_family": 0.1}
SPLITTING |= {"light_rate": 0, "light_rate_by_splitting": 0}


def add(path, *seeds):
    for seed in seeds:
        append_run(path, SUBJECT, SamplingRun(seed=seed, scale=1.0, shots=100, failures=10))


def shots(*paths):
    (estimate,) = read_estimates(*paths)
    assert estimate.metadata == SUBJECT.metadata
    return estimate.shots


@pytest.fixture
def path(tmp_path):
    add(tmp_path / "runs.jsonl", 0)
    return tmp_path / "runs.jsonl"


def test_the_format_and_that_it_is_no_csv(path):
    assert path.read_text() == VERSION_1
    with pytest.raises(ValueError):
        read_stats(path)


def test_a_run_in_two_files_counts_once(path):
    add(path.with_name("other.jsonl"), 0, 1)
    assert shots(path, path.with_name("other.jsonl")) == 200


def test_writers_that_share_a_file_lose_nothing(path):
    path.write_text(VERSION_1.strip())  # So that the first of them must replace it.
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: add(path, seed), range(1, 40)))
    assert shots(path) == 4000


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_as_an_editor_saves_it(path, encoding):
    path.write_bytes(VERSION_1.replace("\n", "\r\n\r\n").encode(encoding))
    add(path, 1)
    assert shots(path) == 200


def test_a_line_that_a_crash_cut_short(path):
    path.write_text(VERSION_1 + VERSION_1[:70])
    with pytest.warns(UserWarning, match="cut short"):
        assert shots(path) == 100
        add(path, 1)
    assert shots(path) == 200


def test_a_full_disk_leaves_whole_lines(path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(VERSION_1) + 50, limits[1]))
    try:
        with pytest.raises(OSError, match="already written are safe"):
            add(path, 1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_text() == VERSION_1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": "x"}, "not a run"),
        ({"failures": 101}, "impossible"),
        ({"shots": "a"}, "Line 2"),
        ({"failures": 1.5}, "Line 2"),
        *(({"lightest": text}, "Line 2") for text in ("eror(0.1) D0", "error(0.1) D", "detector D0", "error(0) D0")),
        ({"lightest": "repeat 2 {\nerror(0.1) D0\n}"}, "Line 2"),
        ({"kind": "survey", "scale": "high", "rate": 0.1}, "Line 2"),
        (SPLITTING | {"scales": [1], "rates": [0.1]}, "Line 2"),
        (SPLITTING | {"scales": [0, 1]}, "Line 2"),
    ],
)
def test_a_line_that_cannot_be_trusted_is_refused(path, change, message):
    path.write_text(VERSION_1 + json.dumps(json.loads(VERSION_1) | change) + "\n")
    with pytest.raises(ValueError, match=message):
        read_estimates(path)


def test_runs_without_strata_are_read_with_a_warning(path):
    survey = {"kind": "survey", "seed": 2, "scale": 2, "rate": 0.2}
    path.write_text("".join(json.dumps(json.loads(VERSION_1) | run) + "\n" for run in (survey, SPLITTING)))
    with pytest.warns(match="can be too low"):
        assert read_estimates(path)[0].runs == 1

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import stim
from helpers import circuit
from truths import exact_rate

from sweep_stim.cli import main
from sweep_stim.estimation import read_estimates

SMALL = "--lattice tetrahedral --sizes 3 --rounds 1 --p 1e-5 --decoders greedy-sweep --population 32 --quiet"
RUNS = Path("estimate.jsonl")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def estimates():
    return json.loads(Path("out.json").read_text())["results"]["estimates"]


def is_right(estimate):
    """These runs have no seed, so the check against direct sampling may fail by chance. No other may."""
    if estimate.rate is None:
        return [check.name for check in estimate.checks if not check.passed] == ["direct sampling"]
    model = circuit("tetrahedral", 3, 1, 1e-5, code="colour").detector_error_model().flattened()
    return 1 / 2 < estimate.rate / exact_rate(model, "greedy-sweep") < 2


def test_it_resumes_and_adds_runs_for_more_precision(capsys):
    command = f"estimate {SMALL} --processes 1 --json out.json --precision".split()
    status = main([*command, "3"])
    (first,), saved, report = estimates(), RUNS.read_text(), capsys.readouterr().out
    assert status == (first["rate"] is None) and is_right(*read_estimates(RUNS))
    assert "direct sampling: At" in report and len(stim.DetectorErrorModel(first["lightest_failing_set"])) > 1
    assert main([*command, "3"]) == status and RUNS.read_text() == saved and estimates() == [first]
    main([*command, "1.01", "--max_seconds", str(first["seconds"] + 0.5)])
    assert RUNS.read_text().startswith(saved) and estimates()[0]["decodes"] > first["decodes"]
    assert [each.to_dict() for each in read_estimates(RUNS)] == estimates()


def test_sigterm_keeps_the_runs_of_worker_processes():
    circuit("tetrahedral", 3, 1, 1e-5, code="colour").to_file("L=3.stim")
    flags = "--metadata_func auto --decoders greedy-sweep --population 32 --quiet"
    command = f"estimate --circuits L=3.stim {flags}".split()
    with subprocess.Popen(
        [sys.executable, "-m", "sweep_stim", *command, "--processes", "2", "--precision", "1.001"],
        stderr=subprocess.PIPE,
    ) as process:
        while process.poll() is None and (not RUNS.exists() or RUNS.read_text().count('"splitting"') < 3):
            time.sleep(0.05)
        process.terminate()
        assert b"Traceback" not in process.communicate(timeout=60)[1]  # The pipe closes when the workers have ended.
    assert sys.platform == "win32" or process.returncode == 128 + signal.SIGTERM
    assert read_estimates(RUNS)[0].runs >= 3
    main([*command, "--processes", "1", "--precision", "3"])
    (resumed,) = read_estimates(RUNS)
    assert resumed.metadata == {"L": 3} and resumed.runs >= 16 and is_right(resumed)


def test_on_a_dask_cluster(run):
    distributed = pytest.importorskip("distributed")
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **where) as cluster:
        command = f"estimate {SMALL} --precision 3 --scheduler {cluster.scheduler_address}"
        main(command.split())
        assert "no exact model" in run(f"{command} --erasure 0.5", 1)
    (found,) = read_estimates(RUNS)
    assert found.runs >= 16 and is_right(found)


def test_our_own_decoders_may_come_from_a_module_function():
    flags = "--custom_decoders_module_function sweep_stim:sinter_decoders --processes 1 --quiet --json out.json"
    assert main(f"estimate --sizes 3 --p 0.05 --decoders greedy-sweep-fused greedy-sweep {flags}".split()) == 0
    assert [each["decoder"] for each in estimates() if each["rate"]] == ["greedy-sweep-fused", "greedy-sweep"]


def test_suppression_estimates_what_it_cannot_count():
    command = (
        f"suppression {SMALL} --p 1e-5 0.05 --max_shots 4000 --processes 1 --precision 3 --estimate --json out.json"
    )
    main(command.split())
    first = json.loads(Path("out.json").read_text())["results"]
    (rare,), (common,) = (curve["points"] for curve in first["curves"])
    assert common["method"] == "sampling" and Path("suppression.png").exists()
    (found,) = read_estimates("suppression.jsonl")
    assert is_right(found) and (first["notes"] if found.rate is None else rare["per_shot"]["value"] == found.rate)
    assert "splitting" not in Path("suppression.csv").read_text()
    main(["suppression", "--fit", "suppression.csv", "suppression.jsonl", "--json", "out.json"])
    assert json.loads(Path("out.json").read_text())["results"] == first


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimate --p 0.01", "--sizes and --p"),
        ("estimate --circuits c.stim --p 0.01", "Leave one out"),
        ("estimate --circuits c.stim --runs c.stim", "same file"),
        ("estimate --circuits c.stim --runs stats.csv", "not shot counts"),
        ("estimate --circuits c.stim --runs notes.txt", "not a run"),
        ("estimate --circuits c.stim --decoders best", "no decoder"),
        ("estimate --sizes 3 --p 0.01 --erasure 0.5 --processes 1", "no exact model"),
        ("suppression --precision 2", "is for --estimate"),
        ("suppression --estimate --erasure 0.5", "no exact model"),
        ("suppression --estimate suppression.csv", "same file"),
    ],
)
def test_refusals_write_nothing(run, command, message):
    circuit().to_file("c.stim")
    Path("notes.txt").write_text("Mine")
    assert message in run(command, 1)
    assert sorted(path.name for path in Path().iterdir()) == ["c.stim", "notes.txt"]
    assert Path("notes.txt").read_text() == "Mine"

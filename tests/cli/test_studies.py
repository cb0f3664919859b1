import os
import signal
import subprocess
import sys
import time

import pytest
import sinter


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_compare(run, folder):
    table = run("compare --sizes 3 --p 0.03 0.06 --max_shots 300 --quiet")
    stats = sinter.read_stats_from_csv_files("compare.csv")
    assert len(stats) == 8 and all(f"{stat.errors}/{stat.shots}" in table for stat in stats)
    assert (folder / "compare.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(os.name != "posix", reason="sends a terminal's Ctrl-C")
def test_threshold_finds_the_crossing_and_resumes_after_ctrl_c(run, folder):
    command = "threshold --sizes 4 6 8 --rounds 1 --shots 3000 --processes 1 --quiet"
    saved = folder / "threshold.csv"
    process = subprocess.Popen(
        [sys.executable, "-m", "sweep_stim", *command.split()], stderr=subprocess.PIPE, start_new_session=True
    )
    while process.poll() is None and not (saved.exists() and saved.read_text().count("\n") > 2):
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGINT)
    assert b"resumes" in process.communicate()[1] and process.returncode == 130
    before = saved.read_text()
    table = run(command)
    assert saved.read_text().startswith(before)
    assert 13 < float(table.split("4,6,8")[1].split("%")[0]) < 16
    assert run("threshold --fit threshold.csv") == table
    assert (folder / "threshold.png").exists()

import argparse
import dataclasses
import itertools
import json
import os
import signal
import subprocess
import sys
import time

import pytest
import sinter

import sweep_stim
from sweep_stim.analysis import Experiment
from sweep_stim.cli import compare, explain, main, suppression, threshold


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def stored(folder):
    """Two decoders on two lattices, with thresholds of 2% at 1 round and 1% at 4."""
    lines = [sinter.CSV_HEADER]
    cases = itertools.product("ab", ("cubic", "bcc"), (1, 4), (4, 6, 8, 10), (0.85, 0.9, 0.95, 1.05, 1.1, 1.15))
    for decoder, lattice, rounds, size, ratio in cases:
        metadata = Experiment(lattice).metadata(size, rounds, round(ratio * 0.02 / rounds**0.5, 6))
        counts = {"shots": 10_000, "errors": round(1000 * ratio ** (size / 2))}
        stat = sinter.TaskStats(strong_id=str(len(lines)), decoder=decoder, json_metadata=metadata, **counts)
        lines.append(stat.to_csv_line())
    (folder / "in.csv").write_text("\n".join(lines) + "\n")
    return folder / "in.csv"


def results(command):
    with open("out.json", encoding="utf-8") as file:
        document = json.load(file, parse_constant=pytest.fail)
    assert (document["format"], document["version"], document["command"]) == ("sweep-stim", 1, command)
    assert document["versions"]["sinter"] == sinter.__version__ and document["arguments"]["json"] == "out.json"
    return document["results"]


def test_compare_gives_a_decoders_warning_once(capfd):
    flags = "--sizes 3 --p 0 --decoders sweep --max_shots 10 --processes 1 --quiet"
    assert main(["compare", *flags.split()]) == 0
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith("sweep-stim: warning: the task")


def test_compare(run, folder):
    table = run("compare --sizes 3 --p 0.03 0.06 --q 0.01 --max_shots 300 --processes 1 --quiet --json out.json")
    stats = sinter.read_stats_from_csv_files("compare.csv")
    assert (
        "tiered-sweep" in table and len(stats) == 10 and all(f"{stat.errors}/{stat.shots}" in table for stat in stats)
    )
    assert table.startswith("code=toric noise=phase-flip lattice=cubic q=0.01\n")
    assert (folder / "compare.png").read_bytes().startswith(b"\x89PNG")
    arguments = json.loads((folder / "out.json").read_text())["arguments"]
    assert (arguments["lattice"], arguments["q"], arguments["max_errors"]) == ("cubic", 0.01, 200)
    points = results("compare")["points"]
    assert {(point["strong_id"], point["errors"]) for point in points} == {(s.strong_id, s.errors) for s in stats}
    assert all(point["metadata"]["q"] == 0.01 and point["decoding_seconds_per_shot"] > 0 for point in points)


@pytest.mark.skipif(os.name != "posix", reason="sends a terminal's Ctrl-C")
def test_threshold_finds_the_crossing_and_resumes_after_ctrl_c(run, folder):
    command = "threshold --sizes 4 6 8 --rounds 1 --shots 3000 --processes 1 --quiet"
    saved = folder / "threshold.csv"
    process = subprocess.Popen(
        [sys.executable, "-m", "sweep_stim", *command.split()], stderr=subprocess.PIPE, start_new_session=True
    )
    # The middle size is run only in the last step, which is long enough to go to workers.
    while process.poll() is None and not (saved.exists() and '""L"":6' in saved.read_text()):
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGINT)
    assert b"resumes" in process.communicate()[1] and process.returncode == 130
    before = saved.read_text()
    table = run(command)
    assert saved.read_text().startswith(before)
    assert 13 < float(table.split("4,6,8")[1].split("%")[0]) < 16
    assert run("threshold --fit threshold.csv") == table
    assert (folder / "threshold.png").exists()


def test_suppression_collects_resumes_and_refits(run, folder):
    command = "suppression --sizes 3 4 5 --rounds 2 --p 0.03 --max_shots 3000 --processes 1 --quiet --json out.json"
    status = main(command.split())
    saved, first = (folder / "suppression.csv").read_text(), results("suppression")
    (curve,) = first["curves"]
    assert curve["logical_qubits"] == 3 and [point["size"] for point in curve["points"]] == [3, 4, 5]
    assert curve["points"][0]["per_round"]["value"] > curve["points"][2]["per_round"]["high"]
    assert status == (curve["fit"] is None)

    # A row of another circuit with the same metadata stays in the file and out of the results.
    other = sinter.read_stats_from_csv_files("suppression.csv")[0].with_edits(strong_id="other")
    saved += other.to_csv_line() + "\n"
    (folder / "mixed.csv").write_text(saved)
    for again in (f"{command} --csv mixed.csv", "suppression --fit suppression.csv --json out.json"):
        assert main(again.split()) == status and results("suppression") == first
    assert (folder / "mixed.csv").read_text() == saved


def test_flags_choose_the_rows_to_fit(run, stored):
    choice = "--decoders b --lattice bcc --noise phase-flip --sizes 4 8 10 --rounds 4 --json out.json"
    table = run(f"threshold --fit in.csv {choice} --collapse collapse.pdf")
    (fit,) = results("threshold")["thresholds"]
    assert (fit["series"], fit["rounds"], fit["sizes"]) == ("b lattice=bcc", 4, [4, 8, 10])
    assert fit["threshold"]["value"] == pytest.approx(0.01, rel=0.01)
    assert "{value:.3%} [{low:.3%}, {high:.3%}]".format(**fit["threshold"]) in table
    assert b"/Type3" not in (stored.parent / "collapse.pdf").read_bytes()

    table = run(f"suppression --fit in.csv {choice} --p 0.0085 --logical_qubits 2 --target 1e-6")
    (curve,) = results("suppression")["curves"]
    assert (curve["label"], curve["logical_qubits"]) == ("b lattice=bcc rounds=4 p=0.0085", 2)
    assert curve["fit"]["lambda"]["value"] == pytest.approx(1 / 0.85, rel=0.01) and curve["fit"]["target"] == 1e-6
    assert f"{curve['fit']['size_needed']} (an extrapolation)" in table


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("threshold --fit in.csv --decoders a c", "decoder c. They have: a, b."),
        ("threshold --fit in.csv --decoders greedy-sweep-fused", "They have: a, b."),
        ("threshold --fit in.csv --sizes 4 6 7", "size 7"),
        ("threshold --fit in.csv --rounds 1 4 16 64", "rounds 16"),
        ("threshold --fit in.csv --noise circuit", "They have: phase-flip."),
        ("threshold --fit in.csv --q 0.01", "do not record q"),
        ("threshold --fit in.csv --rounds_key cycles", "has no rounds"),
        ("threshold --fit in.csv --shots 2000", "--shots is for collecting"),
        ("threshold --fit in.csv --csv threshold.csv", "--csv is for collecting"),
        ("threshold --fit in.csv --processes 1", "--processes is for collecting"),
        ("suppression --fit in.csv --max_errors 5", "--max_errors is for collecting"),
        ("suppression --fit in.csv --rounds 2", "rounds 2"),
        ("threshold --size_key d", "--size_key is for the files"),
        ("suppression --logical_qubits 2", "--logical_qubits is for the files"),
        ("suppression --target 2", "target is a failure rate"),
        ("threshold --inset_rounds 5", "not among --rounds"),
        ("threshold --lattice rhombic --sizes 4 5 6", "even"),
        ("threshold --fit in.csv --json ./in.csv", "same file"),
        ("threshold --fit in.csv --collapse threshold.png", "same file"),
        ("suppression --csv in.csv --json in.csv", "same file"),
        ("compare --csv a.png --plot a.png", "same file"),
        ("explain in.csv --json in.csv", "same file"),
        ("compare --plot figure.txt", "ends in .png"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_before_any_work(run, stored, command, message):
    before = stored.read_bytes()
    assert message in run(command, status=1)
    assert list(stored.parent.iterdir()) == [stored] and stored.read_bytes() == before


def test_data_that_give_no_number_still_give_json_and_no_figure(stored, capfd):
    assert main(["threshold", "--fit", "in.csv", "--sizes", "4", "6", "--json", "out.json"]) == 1
    assert len(results("threshold")["problems"]) == 8 and "threshold.png was not written" in capfd.readouterr().out


def test_explain_writes_every_field(run):
    sweep_stim.memory_circuit("cubic", size=3, rounds=2, p=0.01).to_file("a.stim")
    run("explain a.stim --json out.json")
    explanation = results("explain")
    assert set(explanation) == {field.name for field in dataclasses.fields(sweep_stim.Explanation)}
    assert explanation["sectors"][0]["qubits"] == 81


@pytest.mark.parametrize("command", [compare, explain, suppression, threshold])
def test_every_flag_gives_its_meaning_and_its_default(command):
    parser = argparse.ArgumentParser(
        add_help=False, formatter_class=lambda prog: argparse.HelpFormatter(prog, width=999)
    )
    command.configure(parser)
    entries = parser.format_help().split("options:")[1].split("\n  --")[1:]
    assert entries and [entry for entry in entries if " (default" not in " ".join(entry.split())] == []

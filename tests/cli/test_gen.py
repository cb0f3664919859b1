import argparse
import dataclasses
import json
from pathlib import Path

import pytest
import stim

from sweep_stim import logical_circuit, memory_circuit
from sweep_stim.analysis import Experiment
from sweep_stim.cli import main
from sweep_stim.cli.shared import add_experiment_flags, experiment_of


def experiment(flags):
    parser = argparse.ArgumentParser()
    add_experiment_flags(parser)
    return experiment_of(parser.parse_args(flags.split()))


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--size 2 3 4 --q 0.02 --k 1", {"lattice": "cubic", "size": (2, 3, 4), "q": 0.02, "k": 1}),
        ("--size 2 --code color --basis z", {"lattice": "bcc", "size": 2, "code": "colour", "basis": "z"}),
        ("--size 3 --lattice tetrahedral", {"lattice": "tetrahedral", "size": 3, "code": "colour"}),
        ("--lattice hadamard-4d --erasure 0.5", {"lattice": "hadamard-4d", "erasure": 0.5}),
        ("--lattice hypercubic --size 3 --dimension 2", {"lattice": "square", "size": 3}),
        ("--lattice square --periods 3,1/-1,3", {"lattice": "square", "periods": [(3, 1), (-1, 3)]}),
        (
            "--size 2 --noise circuit --bias 10 --schedule interleaved",
            {"lattice": "cubic", "size": 2, "noise": "circuit", "bias": 10, "schedule": "interleaved"},
        ),
    ],
)
def test_every_flag_reaches_the_circuit(flags, arguments, tmp_path):
    assert main(["gen", "--rounds", "2", "--p", "0.125", "--out", str(tmp_path / "c.stim"), *flags.split()]) == 0
    assert stim.Circuit.from_file(tmp_path / "c.stim").approx_equals(
        memory_circuit(**arguments, rounds=2, p=0.125), atol=1e-6
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--size 3 --q 0.1", "--q would do nothing"),
        ("--size 3 --bias 10", "no bias"),
        ("--size 3 --schedule interleaved", "no CNOTs"),
        ("--size 3 --dimension 4", "is 3D"),
        ("--size 2 --code colour --k 2", "leave k out"),
        ("--periods 1,0,0/0,1,0/1,1,0", "singular"),
        ("", "needs a size"),
    ],
)
def test_a_flag_that_cannot_act_is_refused(flags, message, capsys):
    assert main(["gen", "--rounds", "1", "--p", "0.1", *flags.split()]) == 1
    assert message in capsys.readouterr().err


def test_a_memory_without_rounds_is_a_usage_error(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["gen", "--size", "2", "--p", "0.1"])
    assert stop.value.code == 2
    assert "Give --rounds" in capsys.readouterr().err


def test_an_experiments_fields_are_arguments_of_memory_circuit():
    point = {"size": 2, "rounds": 2, "p": 0.1}
    assert memory_circuit(**dataclasses.asdict(Experiment(q=0.2)), **point) == memory_circuit("cubic", q=0.2, **point)
    with pytest.raises(ValueError, match="logical_circuit"):
        memory_circuit(**dataclasses.asdict(Experiment(program=BELL)), **point)


def test_metadata_holds_only_what_is_used():
    assert experiment("--noise circuit --erasure 0").metadata(3, 2, 0.01) == {
        "L": 3,
        "lattice": "cubic",
        "noise": "circuit",
        "p": 0.01,
        "rounds": 2,
    }


def test_one_experiment_has_one_spelling_in_metadata():
    flags = experiment("--code color --q 0 --bias inf --noise depolarizing --periods [[2,0,0],[0,2,0],[1,1,2]]")
    python = Experiment(
        "bcc", "depolarizing", "color", q=0, bias=float("inf"), periods=[[2, 0, 0], [0, 2, 0], [1, 1, 2]]
    )
    metadata = flags.metadata(1, 2, 0.01)
    assert json.dumps(metadata, allow_nan=False) == json.dumps(python.task(None, 2, 0.01).json_metadata)
    assert (metadata["code"], metadata["periods"]) == ("colour", "2,0,0/0,2,0/1,1,2")
    assert Experiment(**{key: metadata[key] for key in metadata.keys() - {"L", "p", "rounds"}}) == python


BELL = "RX 0\nR 1\nTICK\nCX 0 1\nTICK\nMX 0 1\nOBSERVABLE_INCLUDE(0) rec[-1] rec[-2]\n"

TWO_BLOCKS = "RX 0 1\nREPEAT 2 {\nTICK\n}\nMX 0 1\nOBSERVABLE_INCLUDE(0) rec[-1]\nOBSERVABLE_INCLUDE(1) rec[-2]\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bell.stim").write_text(BELL)
    Path("two.stim").write_text(TWO_BLOCKS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_program_as_an_editor_saves_it(encoding, folder, run):
    Path("saved.stim").write_bytes(f"# État de Bell\n\n{BELL}".replace("\n", " \r\n").encode(encoding))
    text = run("gen --program saved.stim --size 2 --p 0.125 --noise circuit")
    assert stim.Circuit(text) == logical_circuit(BELL, "cubic", size=2, p=0.125, noise="circuit")
    assert (
        experiment("--program saved.stim")
        == experiment("--program bell.stim")
        == Experiment(program=stim.Circuit(BELL))
    )


def test_a_programs_metadata_makes_it_again(folder):
    first = experiment("--program two.stim")
    metadata = first.task(2, first.rounds, 0.01).json_metadata
    assert (metadata["rounds"], experiment("--program two.stim --noise circuit").rounds) == (3, 2)
    assert metadata["program"].startswith("RX 0 1; REPEAT 2 { TICK }; MX 0 1; OBS")
    again = Experiment(**{key: metadata[key] for key in metadata.keys() - {"L", "p", "rounds"}})
    assert again.circuit(2, 3, 0.01) == first.circuit(2, 3, 0.01)


@pytest.mark.parametrize(
    ("command", "program", "message"),
    [
        ("gen --size 2 --p 0.1", "# A comment\nR 0\n\nH 0", "Line 4 of the program, 'H 0'"),
        ("gen --size 2 --p 0.1 --basis z", BELL, "Leave basis out"),
        ("gen --size 2 --p 0.1 --rounds 5", BELL, "Set the rounds to 3"),
        ("gen --size 2 --p 0.1 --out p.stim", BELL, "would overwrite"),
        ("gen --size 2 --p 0.1", "", "no block"),
        ("compare --json p.stim", BELL, "would overwrite"),
        ("compare --quiet", "R 0\nM 0", "has none"),
        ("compare --quiet", BELL.replace("(0)", "(1)"), "no gaps"),
        pytest.param("compare --quiet", BELL + "TICK\n" * 20_000, "Shorten it", id="long"),
        ("threshold --rounds 3 4 --sizes 2 3 4", BELL, "Set the rounds to 3"),
        ("suppression --rounds 16", BELL, "Set the rounds to 3"),
        ("estimate --circuits bell.stim", BELL, "--program describes a circuit to build"),
    ],
)
def test_a_program_that_cannot_run_is_refused(command, program, message, folder, run):
    Path("p.stim").write_text(program)
    assert message in run(f"{command} --program p.stim", status=1)
    assert Path("p.stim").read_text() == program


def test_compare_has_default_decoders_that_follow_gates(folder, run):
    table = run("compare --program bell.stim --sizes 3 --p 0.02 --max_shots 50 --processes 1 --quiet")
    assert "majority-sweep" in table and "mwpm" not in table


def test_a_programs_rates_are_per_round_and_observable_and_its_file_resumes(folder, run):
    command = (
        "suppression --program two.stim --sizes 3 4 5 --p 0.04 --max_shots 2000 --processes 1 --quiet --json s.json"
    )
    assert "rec[" not in run(command)
    rows = Path("suppression.csv").read_text()
    Path("two.stim").write_text("# Two memories\n" + TWO_BLOCKS.replace("MX 0 1", "MX 0\nMX 1"))
    run(command)
    assert Path("suppression.csv").read_text() == rows
    (curve,) = json.loads(Path("s.json").read_text())["results"]["curves"]
    assert (curve["points"][0]["rounds"], curve["logical_qubits"]) == (3, 6)
    assert "None of the chosen rows has program" in run(
        "suppression --fit suppression.csv --program bell.stim", status=1
    )

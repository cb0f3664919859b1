import argparse
import json

import pytest
import stim

from sweep_stim import memory_circuit
from sweep_stim.analysis import Experiment
from sweep_stim.cli import main
from sweep_stim.cli.experiment_flags import add_experiment_flags, experiment_of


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

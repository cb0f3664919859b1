"""Rows say which revision of tiered-sweep took them, and those that do not still count, with one warning."""

import shutil
import subprocess
import sysconfig
import warnings
from collections import Counter

import pytest
import sinter
from helpers import circuit

import sweep_stim
from sweep_stim import analysis
from sweep_stim.cli import main
from sweep_stim.collection import read_stats
from sweep_stim.collection.collecting import collect, collect_in_process

MEMORY = circuit("cubic", 3, 2, 0.02)
KEY = "revision=3"
WARNING = f'lack the custom count "{KEY}"'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(decoders, shots, runner=collect_in_process, **options):
    tasks = [sinter.Task(circuit=MEMORY, json_metadata=index) for index in range(2)]
    options = {"save_resume_filepath": "s.csv"} | options
    return runner(tasks=tasks, decoders=decoders, max_shots=shots, **options)


def remove_the_records(path):
    """Makes the file one that version 0.2 could have written."""
    stats = read_stats(path)
    with open(path, "w") as file:
        print(sinter.CSV_HEADER, file=file)
        for stat in stats:
            counts = Counter({key: count for key, count in stat.custom_counts.items() if key != KEY})
            print(stat.with_edits(custom_counts=counts).to_csv_line(), file=file)


def warnings_from(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        function(*arguments, **options)
    return sum(WARNING in str(each.message) for each in caught)


@pytest.mark.parametrize("where", [{}, {"runner": collect, "num_workers": 1}], ids=["here", "on workers"])
def test_every_shot_of_tiered_sweep_is_recorded_once_and_no_other_decoders(where):
    mine = {"mine": sweep_stim.SinterDecoder("tiered-sweep")}
    stats = run(["tiered-sweep", "tiered-sweep-fused", "mine", "sweep"], 100, custom_decoders=mine, **where)
    assert {stat.decoder: stat.custom_counts[KEY] for stat in stats} == {
        "tiered-sweep": 100,
        "tiered-sweep-fused": 100,
        "mine": 100,
        "sweep": 0,
    }
    assert not any(stat.custom_counts for stat in stats if stat.decoder == "sweep")
    assert warnings_from(run, ["tiered-sweep", "mine", "sweep"], 200, custom_decoders=mine) == 0


def test_sinter_alone_records_the_fused_form():
    sampler = sweep_stim.sinter_decoders()["tiered-sweep-fused"].compiled_sampler_for_task(sinter.Task(circuit=MEMORY))
    batch = sampler.sample(100)
    assert batch.custom_counts[KEY] == batch.shots


def test_old_rows_resume_with_one_warning_and_stay_known_after_sinter_combines_them():
    names = ["tiered-sweep", "tiered-sweep-fused"]
    run([*names, "sweep"], 100)
    remove_the_records("s.csv")
    assert warnings_from(run, ["sweep"], 200) == 0
    assert warnings_from(run, names, 300) == 1
    command = shutil.which("sinter", path=sysconfig.get_path("scripts"))
    with open("combined.csv", "w") as combined:
        subprocess.run([command, "combine", "s.csv"], stdout=combined, check=True)
    stats = [stat for stat in read_stats("combined.csv") if stat.decoder in names]
    assert [(stat.shots, stat.custom_counts[KEY]) for stat in stats] == [(300, 200)] * 4
    assert warnings_from(run, names, 300, save_resume_filepath="combined.csv") == 1


@pytest.mark.parametrize(
    ("decoder", "recorded", "expected"),
    [("tiered-sweep", 1000, 0), ("tiered-sweep", 999, 1), ("tiered-sweep-fused:sampler=stim", 0, 1), ("sweep", 0, 0)],
)
def test_fits_and_figures_warn_once(decoder, recorded, expected):
    stats = [
        sinter.TaskStats(
            strong_id=f"{size},{p}",
            decoder=decoder,
            json_metadata={"L": size, "p": p, "rounds": 4},
            shots=1000,
            errors=50,
            custom_counts=+Counter({KEY: recorded}),
        )
        for size in (4, 6, 8)
        for p in (0.01, 0.02)
    ]
    for function in (analysis.analyse, analysis.group_curves, analysis.analyse_suppression):
        assert warnings_from(function, stats) == expected
    assert warnings_from(analysis.plot_comparison, analysis.Comparison(stats, {})) == expected


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_command_that_collects_many_times_and_then_fits_warns_once(capfd):
    command = "threshold --decoders tiered-sweep-fused --sizes 2 3 4 --rounds 1 --quiet --processes 1 --shots"
    main(f"{command} 300".split())
    assert WARNING not in capfd.readouterr().err
    remove_the_records("threshold.csv")
    for again in (f"{command} 400", "threshold --fit threshold.csv"):
        main(again.split())
        assert capfd.readouterr().err.count(WARNING) == 1

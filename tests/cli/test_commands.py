import codecs
import os
import re
import subprocess
import sys
import time

import numpy as np
import pytest
import sinter
import stim
from helpers import circuit, decoder, model, sample
from sinter._command._main_collect import parse_args

from sweep_stim.cli import main
from sweep_stim.collection import read_stats

MEMORY = circuit("cubic", 3, 3, 0.04)
EVENTS, FLIPS = sample(MEMORY, 64)
NEVER_RESET = "REPEAT 9000000 {\nX_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]\n}"
COLLECT = "collect --circuits c.stim --processes 1 --quiet --save_resume_filepath s.csv --decoders"

SAVED = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MEMORY.to_file("c.stim")
    model(MEMORY).to_file("m.dem")
    stim.write_shot_data_file(data=EVENTS, path="e.01", format="01", num_detectors=EVENTS.shape[1])
    return tmp_path


def test_help_waits_for_no_heavy_library():
    script = "import sys, sweep_stim.cli as cli; cli._parser().format_help(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "sinter", "stim", "numba", "scipy", "matplotlib"} & set(loaded)


@pytest.mark.parametrize("command", ["gen", "predict", "explain", "collect", "compare", "threshold", "suppression"])
def test_every_flag_says_what_it_does_and_its_default(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = re.findall(r"^  (--.*(?:\n   .*)*)", capsys.readouterr().out, re.MULTILINE)
    assert flags and [flag for flag in flags if not re.search("default|required", flag)] == []


def test_collect_has_every_flag_of_sinters(capsys):
    with pytest.raises(SystemExit):
        parse_args(["--help"])
    theirs = set(re.findall(r"^  (--\w+)", capsys.readouterr().out, re.MULTILINE))
    with pytest.raises(SystemExit):
        main(["collect", "--help"])
    assert len(theirs) > 15 and theirs <= set(capsys.readouterr().out.split())


def test_gen(run):
    assert stim.Circuit(run("gen --size 3 --rounds 3 --p 0.04")) == MEMORY
    run("gen --code colour --size 2 2 4 --rounds 2 --p 0.01 --q 0.02 --noise circuit --out x.stim")
    assert stim.Circuit.from_file("x.stim") == circuit(
        "bcc", (2, 2, 4), 2, 0.01, q=0.02, noise="circuit", code="colour"
    )


@pytest.mark.parametrize("appended", [False, True])
@pytest.mark.parametrize("form", ["01", "b8", "r8", "ptb64", "hits", "dets"])
def test_predict_reads_and_writes_stims_formats(run, form, appended):
    data = np.hstack([EVENTS, FLIPS]) if appended else EVENTS
    stim.write_shot_data_file(data=data, path="in", format=form, num_detectors=243, num_observables=3 * appended)
    flag = " --in_includes_appended_observables" * appended
    run(
        f"predict --dem m.dem --in in --in_format {form} --out out --out_format {form} "
        f"--decoder sweep:direction=1,-1,1{flag}"
    )
    found = stim.read_shot_data_file(path="out", format=form, num_observables=3)
    assert np.array_equal(found, decoder(MEMORY, "sweep", direction=(1, -1, 1)).decode_batch(EVENTS))


def test_predict_runs_the_decoder_that_is_named(run):
    found = np.array([list(line) for line in run("predict --circuit c.stim --in e.01 --decoder tiered-sweep").split()])
    assert np.array_equal(found.astype(int), decoder(MEMORY, "tiered-sweep").decode_batch(EVENTS))
    assert not np.array_equal(found.astype(int), decoder(MEMORY).decode_batch(EVENTS))


@pytest.mark.parametrize("form", ["01", "b8", "r8", "ptb64", "hits", "dets"])
def test_predict_writes_corrections_and_confidences(run, form):
    out = run(
        "predict --dem m.dem --in e.01 --decoder tiered-sweep --num_threads 2 "
        f"--correction_out flips --correction_out_format {form} --confidence_out scores"
    )
    predictions, corrections, confidence = decoder(MEMORY, "tiered-sweep").decode_batch(
        EVENTS, return_correction=True, return_confidence=True
    )
    assert [list(map(int, line)) for line in out.split()] == predictions.tolist()
    assert np.array_equal(stim.read_shot_data_file(path="flips", format=form, num_measurements=81), corrections)
    assert np.array_equal(np.loadtxt("scores"), confidence) and corrections.any()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--decoder mwpm --correction_out new", "observables only"),
        ("--confidence_out new", "Use tiered-sweep"),
        ("--correction_out_format b8", "Add --correction_out"),
        ("--correction_out e.01", "same file"),
        ("--decoder tiered-sweep --correction_out new --confidence_out new", "same file"),
    ],
)
def test_predict_writes_nothing_unless_it_can_write_all(run, folder, flags, message):
    assert message in run(f"predict --dem m.dem --in e.01 --out predictions {flags}", 1)
    assert not (folder / "predictions").exists() and not (folder / "new").exists()


def test_predict_reports_on_the_decoder_that_it_chose_itself(folder, capfd):
    noisy = sample(circuit("cubic", 3, 3, 0.15), 64)[0]
    stim.write_shot_data_file(data=noisy, path="e.01", format="01", num_detectors=noisy.shape[1])
    stuck = np.count_nonzero(~decoder(MEMORY).decode_batch(noisy, return_converged=True)[1])
    command = ["predict", "--dem", "m.dem", "--in", "e.01"]
    assert main(command) == 0 and 0 < stuck < 64
    out, note = capfd.readouterr()
    assert "greedy-sweep ran" in note and f"on {stuck} of 64 shots" in note and "tiered-sweep fails less" in note
    assert main([*command, "--decoder", "greedy-sweep"]) == 0 and capfd.readouterr() == (out, "")


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them(run, folder, save):
    for name in ("c.stim", "m.dem", "e.01"):
        comment = "" if name == "e.01" else "# größe ψ { repeat 99999999999 {\n"
        (folder / f"saved.{name}").write_bytes(save(comment + (folder / name).read_text()))
    for name in ("c.stim", "m.dem"):
        assert run(f"explain saved.{name}") == run(f"explain {name}")
        assert run(f"predict --dem saved.{name} --in saved.e.01") == run("predict --dem m.dem --in e.01")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict --dem m.dem --in short.01", "243 bits, but line 2 has 56"),
        ("predict --dem m.dem --in e.01 --in_format b8", "31 bytes for a shot, but the input has 15616"),
        ("predict --dem m.dem --in far.hits --in_format hits", "243 detectors"),
        ("predict --dem missing.dem --in e.01", "missing.dem"),
        ("predict --dem e.01 --in e.01", "not a valid Stim"),
        ("predict --dem surface.stim --in e.01", "pymatching"),
        ("predict --dem m.dem --in e.01 --decoder toom", "Choose from"),
        ("predict --dem m.dem --in e.01 --decoder pymatching", "matching is mwpm"),
        ("predict --dem m.dem --in e.01 --decoder sweep:discard_on_fail=True", "Leave out discard_on_fail"),
        ("predict --dem m.dem --circuit c.stim --in e.01", "Give one file"),
        ("predict --dem m.dem --in one.hits --in_format hits --out_format ptb64", "groups of 64"),
        ("predict --dem never_reset.stim --in e.01", "cannot fold"),
        ("predict --dem huge.stim --in e.01", "limit"),
        ("gen --size 1 --rounds 1 --p 0.1", "at least 2"),
    ],
)
def test_a_refusal_is_one_message_and_leaves_the_output_alone(run, folder, command, message):
    (folder / "short.01").write_text((folder / "e.01").read_text()[:300])
    (folder / "far.hits").write_text("1,900\n")
    (folder / "one.hits").write_text("1\n")
    (folder / "never_reset.stim").write_text(NEVER_RESET)
    (folder / "huge.stim").write_text("REPEAT 1000000000000 {\nM(0.1) 0\nDETECTOR rec[-1]\n}")
    stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=3, after_reset_flip_probability=0.1
    ).to_file("surface.stim")
    (folder / "out").write_text("precious")
    before = set(folder.iterdir())
    assert message in run(f"{command} --out out", 1)
    assert (folder / "out").read_text() == "precious" and set(folder.iterdir()) == before


@pytest.mark.parametrize("name", ["e.01", "m.dem"])
@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_predict_does_not_write_over_what_it_reads(run, folder, name, link):
    before = (folder / name).read_bytes()
    if link:
        link(name, "alias")
    assert "same file" in run(f"predict --dem m.dem --in e.01 --out {'alias' if link else name}", 1)
    assert (folder / name).read_bytes() == before


def test_redirected_streams_count_as_files(run, monkeypatch):
    with open("e.01") as events, open("s.csv", "a") as saved, monkeypatch.context() as patch:
        patch.setattr(sys, "stdin", events)
        assert "same file as standard input" in run("predict --dem m.dem --out e.01", 1)
        patch.setattr(sys, "stdout", saved)
        assert "same file" in run(f"{COLLECT} sweep --max_shots 9 --also_print_results_to_stdout", 1)


def test_explain_refuses_with_a_status(run):
    assert "3D toric code" in run("explain c.stim")
    run("gen --size 3 --rounds 2 --p 0.1 --noise bit-flip --out points.stim")
    assert "pymatching" in run("explain points.stim", 1)


def test_collect_resumes_from_sinters_file_however_it_was_saved(run, folder):
    metadata = {"note": 'a, "b" $c$ ψ'}
    task = sinter.Task(circuit=MEMORY, json_metadata=metadata)
    sinter.collect(num_workers=1, tasks=[task], decoders=["vacuous"], max_shots=100, save_resume_filepath="s.csv")
    text = (folder / "s.csv").read_text()
    for save in SAVED.values():
        (folder / "s.csv").write_bytes(save(text))
        assert [(stat.shots, stat.json_metadata) for stat in read_stats("s.csv")] == [(100, metadata)]
    (folder / "s.csv").write_bytes(SAVED["utf-16"](text + text.split("\n")[1][:70]))
    run(
        [
            *f"{COLLECT} vacuous sweep:t_max=3:discard_on_fail=1 --max_shots 300 --metadata_func".split(),
            repr(metadata),
        ]
    )
    stats = sinter.read_stats_from_csv_files("s.csv")
    assert [(stat.shots, stat.json_metadata, stat.discards > 0) for stat in stats] == [
        (300, metadata, False),
        (300, metadata, True),
    ]


def test_sinter_reads_the_rows_of_thousands_of_patterns_of_observables(run, folder):
    observables = "".join(f"OBSERVABLE_INCLUDE({index}) rec[-{index + 1}]\n" for index in range(40))
    qubits = " ".join(map(str, range(40)))
    (folder / "c.stim").write_text(f"X_ERROR(0.5) {qubits}\nM {qubits}\n{observables}")
    flags = "--count_observable_error_combos --start_batch_size 5000 --also_print_results_to_stdout"
    (folder / "out.csv").write_text(run(f"{COLLECT} vacuous --max_shots 5000 {flags}"))
    for name in ("s.csv", "out.csv"):
        (stat,) = sinter.read_stats_from_csv_files(name)
        assert stat.shots == stat.errors == len(stat.custom_counts) == 5000


def test_collect_prints_sinters_csv_and_postselects(run, folder):
    command = "collect --circuits c.stim --processes 1 --quiet --decoders sweep --max_shots 500"
    (folder / "out.csv").write_text(run(f"{command} --postselected_detectors_predicate index<3"))
    (stat,) = sinter.read_stats_from_csv_files("out.csv")
    assert stat.shots == 500 and 100 < stat.discards < 350


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("toom --max_shots 9", "Choose from"),
        ("sweep", "max_shots"),
        ("sweep --max_shots 9 --metadata_func nope", "nope"),
        ("sweep --max_shots 9 --metadata_func 1/0", "--metadata_func failed on c.stim"),
        ("sweep --max_shots 9 --metadata_func 'x'*200000", "Shorten it"),
        ("sweep --max_shots 9 --custom_error_count_key fail", "Give both"),
        ("sweep --max_shots 9 --allowed_cpu_affinity_ids 100000", "--allowed_cpu_affinity_ids"),
        ("sweep --max_shots 9 --save_resume_filepath c.stim", "same file as --circuits"),
        ("sweep --max_shots 9 --existing_data_filepaths ./s.csv", "given twice"),
        ("sweep --max_shots 9 --circuits never_reset.stim", "never_reset.stim with sweep: Stim cannot fold"),
        ("vacuous --max_shots 9 --circuits c.stim", "c.stim with vacuous: it is given twice"),
        ("pymatching --max_shots 9", "use the decoder mwpm"),
        ("sweep --max_shots 9 --circuits random.stim --postselect_detectors_with_non_zero_4th_coord", "No detector"),
    ],
)
def test_collect_refuses_before_it_writes(run, folder, more, message):
    (folder / "never_reset.stim").write_text(NEVER_RESET)
    (folder / "random.stim").write_text("RX 0\nM 0\nDETECTOR rec[-1]")
    assert message in run(f"{COLLECT} {more}", 1)
    assert not (folder / "s.csv").exists()


def test_collect_names_the_circuit_that_stim_refuses(folder, capfd):
    (folder / "random.stim").write_text("RX 0\nM 0\nDETECTOR rec[-1]")
    MEMORY.to_file("last.stim")
    assert main(f"{COLLECT} vacuous --max_shots 9 --circuits random.stim last.stim".split()) == 1
    assert "For random.stim with vacuous: The circuit contains non-deterministic" in capfd.readouterr().err


def test_collect_does_not_append_to_another_kind_of_file(run, folder):
    (folder / "s.csv").write_text("name,age\n")
    assert main(f"{COLLECT} sweep --max_shots 9".split()) == 1
    assert (folder / "s.csv").read_text() == "name,age\n"


def test_a_ctrl_c_that_arrives_in_a_finalizer_still_stops_the_command(monkeypatch):
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def long_run(options):
        Interrupted()
        for _ in range(1000):
            time.sleep(0.01)
        return 0

    monkeypatch.setattr("sweep_stim.cli.compare.run", long_run)
    assert main(["compare"]) == 130

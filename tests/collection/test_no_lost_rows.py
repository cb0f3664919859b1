"""Shared files, full disks and signals, with real processes."""

import concurrent.futures
import contextlib
import errno
import os
import signal
import subprocess
import sys
import threading
import time

import pytest
import sinter
from helpers import circuit

from sweep_stim import SinterDecoder
from sweep_stim.collection import read_stats
from sweep_stim.collection.collecting import collect_in_process

fcntl, resource = pytest.importorskip("fcntl"), pytest.importorskip("resource")
MEMORY = circuit("cubic", 4, 1, 0.1)
COLLECT = "collect --circuits c.stim --decoders vacuous --quiet --processes 1"
OLD = sinter.TaskStats(strong_id="a" * 64, decoder="sweep", json_metadata="old", shots=7)
PLAIN = f"{sinter.CSV_HEADER}\n{OLD.to_csv_line()}\n"
STARTS = {"no file": None, "plain": PLAIN.encode(), "UTF-16": PLAIN.encode("utf-16"), "cut off": f"{PLAIN}5,1".encode()}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MEMORY.to_file("c.stim")
    return tmp_path


def add_rows(name, count, callback=None, path="s.csv"):
    """A run that writes one row of 10 shots for each of `count` tasks."""
    tasks = [sinter.Task(circuit=MEMORY, decoder="vacuous", json_metadata=[name, index]) for index in range(count)]
    collect_in_process(tasks=tasks, max_shots=10, save_resume_filepath=path, progress_callback=callback)


def shots_by_sinter():
    return sum(stat.shots for stat in sinter.read_stats_from_csv_files("s.csv"))


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


SHARER = """
import os, sys, time, sinter, stim
from sweep_stim.collection.collecting import collect_in_process

circuit = stim.Circuit("M 0")
tasks = [sinter.Task(circuit=circuit, decoder="vacuous", json_metadata=[sys.argv[1], i]) for i in range(300)]
print(flush=True)
for name in sys.stdin:
    collect_in_process(tasks=tasks, max_shots=10, save_resume_filepath=name.strip())
    print(flush=True)
"""


def test_runs_that_start_together_keep_every_row(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with contextlib.ExitStack() as stack:
        runs = [stack.enter_context(subprocess.Popen([sys.executable, "-c", SHARER, name], **pipes)) for name in "abc"]
        assert all(run.stdout.readline() for run in runs)
        for start, content in STARTS.items():
            if content:
                (folder / start).write_bytes(content)
            for run in runs:
                print(start, file=run.stdin)
            assert all(run.stdout.readline() for run in runs)
            total = sum(stat.shots for stat in sinter.read_stats_from_csv_files(start))
            assert total == 3 * 300 * 10 + (OLD.shots if content else 0), start
    assert sorted(path.name for path in folder.glob("*.bak*")) == ["UTF-16.bak", "cut off.bak"]


@pytest.mark.filterwarnings("ignore:.*(rewritten|cut off)")
@pytest.mark.parametrize("event", ["another run was killed", "a spreadsheet saved it"])
def test_a_run_follows_a_file_that_changes_under_it(folder, event):
    def interfere(progress):
        if progress.new_stats[0].json_metadata == ["first", 0]:
            text = (folder / "s.csv").read_text()
            if event == "another run was killed":
                (folder / "s.csv").write_text(text + "5,1")
                add_rows("second", 2)
            else:
                add_rows("second", 2)
                (folder / "saved").write_text((folder / "s.csv").read_text(), encoding="utf-16")
                (folder / "saved").replace("s.csv")

    add_rows("first", 3, interfere)
    assert shots_by_sinter() == 50


def test_a_run_waits_for_the_lock_and_then_finds_the_new_file(folder):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with open("s.csv", "a") as held:
            fcntl.flock(held, fcntl.LOCK_EX)
            run = pool.submit(add_rows, "waiting", 1)
            assert not concurrent.futures.wait([run], 0.5).done
            (folder / "new").write_text(PLAIN)
            (folder / "new").replace("s.csv")
        run.result()
    assert shots_by_sinter() == OLD.shots + 10


def test_a_file_system_without_locks_gets_a_warning_and_its_rows(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.warns(match="give each its own file"):
        add_rows("alone", 2)
    assert shots_by_sinter() == 20


def test_a_pipe_gets_one_header_and_every_row(folder):
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        add_rows("piped", 3, path="pipe")
        (folder / "s.csv").write_text(pipe.read())
    assert shots_by_sinter() == 30


def run_with_room(command, room, **options):
    """Runs a command in which no file can grow past `room` bytes, which is how a full disk behaves."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    arguments = [sys.executable, "-B", "-u", "-m", "sweep_stim", *command.split()]
    return subprocess.run(arguments, preexec_fn=limit, stderr=subprocess.PIPE, text=True, timeout=200, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_full_disk_is_an_error_and_leaves_the_file_as_it_was(folder, encoding):
    original = (PLAIN + f"{OLD.to_csv_line()}\n" * 50).encode(encoding)
    (folder / "s.csv").write_bytes(original)
    room = len(original) + (20 if encoding == "utf-8" else -20)  # For part of a row, or part of the backup.
    done = run_with_room(f"{COLLECT} --max_shots 1 --save_resume_filepath s.csv", room)
    assert done.returncode == 1 and "Cannot add a row to s.csv" in done.stderr
    assert (folder / "s.csv").read_bytes() == original
    assert sorted(os.listdir()) == ["c.stim", "s.csv"]


@pytest.mark.parametrize("command", [f"{COLLECT} --max_shots 1", "gen --size 2 --rounds 1 --p 0.1"])
def test_a_full_disk_behind_standard_output_is_an_error(folder, command):
    (folder / "out").write_text("\n" * 10_000)
    with open("out", "a") as out:
        done = run_with_room(command, 10_150, stdout=out)
    assert done.returncode == 1 and "File too large" in done.stderr


BUSY = """
import ctypes, fcntl, os, sys, sinter, stim
from sweep_stim.cli import main
from sweep_stim.collection import collect

class Busy(sinter.Sampler, sinter.CompiledSampler):
    '''Reports one batch, and then holds the GIL, as a long batch in a kernel does.'''

    calls = 0

    def compiled_sampler_for_task(self, task):
        return self

    def sample(self, shots):
        self.calls += 1
        if self.calls > 1:
            self.held = open("worker", "w")
            fcntl.flock(self.held, fcntl.LOCK_EX)  # Released when the worker ends.
            print(os.getpid(), file=self.held, flush=True)
            (ctypes.PyDLL if sys.platform == "linux" else ctypes.CDLL)(None).sleep(200)
        ctypes.CDLL(None).usleep(50_000)
        return sinter.AnonTaskStats(shots=1)

def decoders():
    return {"busy": Busy()}

if __name__ == "__main__":
    if sys.argv[1] == "command":
        flags = "--max_shots 9 --processes 1 --quiet --save_resume_filepath s.csv --custom_decoders_module_function"
        sys.exit(main(f"collect --circuits c.stim --decoders busy {flags} __main__:decoders".split()))
    tasks = [sinter.Task(circuit=stim.Circuit("M 0"), decoder="busy")]
    collect(tasks=tasks, custom_decoders=decoders(), max_shots=9, num_workers=1, save_resume_filepath="s.csv")
"""


def is_locked(path):
    with open(path) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


@pytest.mark.parametrize(
    ("caller", "name", "status"),
    [("command", "SIGTERM", 143), ("function", "SIGTERM", -15), ("command", "SIGKILL", -9)],
)
def test_workers_end_with_their_parent_and_the_rows_stay(folder, caller, name, status):
    (folder / "script.py").write_text(BUSY)
    (folder / "temporary").mkdir()
    worker, environment = folder / "worker", os.environ | {"TMPDIR": str(folder / "temporary")}
    with open("log", "w") as log:
        parent = subprocess.Popen(
            [sys.executable, "script.py", caller], stderr=log, env=environment, start_new_session=True
        )
    try:
        wait_for(lambda: worker.exists() and worker.read_text() and os.path.exists("s.csv") and read_stats("s.csv"))
        parent.send_signal(getattr(signal, name))
        parent.wait(60)
        wait_for(lambda: not is_locked(worker), 20)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(parent.pid, signal.SIGKILL)
    assert parent.returncode == status and shots_by_sinter() == 1
    if name == "SIGTERM":
        log = (folder / "log").read_text()
        assert "Traceback" not in log and ("the same command resumes" in log) == (caller == "command")
        assert not os.listdir("temporary")


def test_counts_that_were_waiting_for_their_row_are_saved_on_an_interrupt():
    class Interrupted(sinter.Sampler, sinter.CompiledSampler):
        calls = 0

        def compiled_sampler_for_task(self, task):
            return self

        def sample(self, shots):
            self.calls += 1
            if self.calls > 1:
                raise KeyboardInterrupt
            return sinter.AnonTaskStats(shots=1)

    task, custom = sinter.Task(circuit=MEMORY, decoder="mine"), {"mine": Interrupted()}
    with pytest.raises(KeyboardInterrupt):
        collect_in_process(tasks=[task], custom_decoders=custom, max_shots=9, save_resume_filepath="s.csv")
    assert shots_by_sinter() == 1


def test_a_programs_own_handler_for_sigterm_is_left_alone():
    received = []
    usual = signal.signal(signal.SIGTERM, lambda *_: received.append(threading.current_thread()))
    try:
        add_rows("handled", 2, lambda _: signal.raise_signal(signal.SIGTERM))
    finally:
        signal.signal(signal.SIGTERM, usual)
    assert len(received) == 2 and shots_by_sinter() == 20


def test_a_full_disk_is_an_error_for_sinters_file_interface(folder):
    MEMORY.detector_error_model().to_file("model.dem")
    (folder / "events").write_bytes(bytes(100 * MEMORY.num_detectors // 8))
    paths = {"dem_path": "model.dem", "dets_b8_in_path": "events", "tmp_dir": folder}
    arguments = {"num_shots": 100, "num_dets": MEMORY.num_detectors, "num_obs": MEMORY.num_observables, **paths}
    SinterDecoder().decode_via_files(obs_predictions_b8_out_path=folder / "whole", **arguments)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match="too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (50, usual[1]))
        try:
            SinterDecoder().decode_via_files(obs_predictions_b8_out_path=folder / "cut", **arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)

"""With real scheduler and worker processes, on 127.0.0.1."""

import json
import socket
import subprocess
import sys
import time
from collections import Counter

import pytest
import sinter
from helpers import agree, circuit, failure_rate

from sweep_stim.cli import main
from sweep_stim.collection import collect, read_stats

distributed = pytest.importorskip("distributed")
MEMORY = circuit("cubic", 4, 4, 0.04)
COLLECT = "collect --circuits c.stim --quiet --save_resume_filepath s.csv --decoders"


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        flags = "--host 127.0.0.1 --port 0 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file at.json"
        self.scheduler = self.start("-m", "dask", "scheduler", *flags.split())
        wait_for(lambda: (folder / "at.json").exists() and (folder / "at.json").read_text().endswith("}"))
        self.address = json.loads((folder / "at.json").read_text())["address"]

    def start(self, *arguments):
        self.processes.append(
            subprocess.Popen([sys.executable, *arguments], cwd=self.folder, stderr=subprocess.DEVNULL)
        )
        return self.processes[-1]

    def worker(self, *more):
        flags = "--host 127.0.0.1 --nthreads 1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0"
        return self.start("-m", "dask", "worker", self.address, *flags.split(), *more)


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MEMORY.to_file("c.stim")
    started = Cluster(tmp_path)
    yield started
    for process in started.processes:
        process.kill()
        process.wait()


def shots_saved():
    return {stat.decoder: stat.shots for stat in read_stats("s.csv")}


def test_runs_move_between_the_cluster_and_one_machine(cluster, capfd):
    cluster.worker()
    both = f"{COLLECT} sweep greedy-sweep-fused"
    assert main(f"{both} --max_shots 1000 --processes 1".split()) == 0
    assert main(f"{both} --max_shots 5000 --scheduler {cluster.address}".split()) == 0
    assert main(f"{both} --max_shots 6000 --processes 1".split()) == 0
    stats = sinter.read_stats_from_csv_files("s.csv")
    assert sorted((stat.decoder, stat.shots) for stat in stats) == [
        ("greedy-sweep-fused", 6000),
        ("sweep", 6000),
    ]
    more = f"--count_detection_events --scheduler {cluster.address}"
    (plain,) = (stat for stat in stats if stat.decoder == "sweep")
    assert agree(plain.errors / 6000, failure_rate(MEMORY, "sweep", 6000), 4000)

    assert main(f"{COLLECT} mwpm --max_shots 100000000 --max_errors 20 {more}".split()) == 0
    stat = read_stats("s.csv")[-1]
    assert 20 <= stat.errors < 200 and stat.custom_counts["detectors_checked"] == stat.shots * 768
    for flags, message in (
        ("sweep --processes 2", "--processes"),
        ("sweep-fused --count_detection_events", "not supported"),
    ):
        assert main(f"{COLLECT} {flags} --max_shots 10000 --scheduler {cluster.address}".split()) == 1
        assert message in capfd.readouterr().err


def test_a_killed_worker_and_a_late_one_lose_and_double_nothing(cluster):
    first, batches = cluster.worker(), []

    def interfere(progress):
        batches.extend(progress.new_stats)
        if len(batches) >= 2 and first.poll() is None:
            first.kill()
            first.wait()
            cluster.worker()
            cluster.worker()

    with distributed.Client(cluster.address) as client:
        options = {"max_shots": 300_000, "count_detection_events": True, "progress_callback": interfere}
        (stat,) = collect(
            tasks=[sinter.Task(circuit=MEMORY)],
            decoders=["sweep"],
            client=client,
            save_resume_filepath="s.csv",
            **options,
        )
    assert first.poll() is not None
    assert stat.shots == 300_000 and shots_saved() == {"sweep": 300_000}
    # Batches that shared a random stream would have the same number of detection events.
    assert (
        max(Counter((batch.shots, batch.errors, batch.custom_counts["detection_events"]) for batch in batches).values())
        == 1
    )


@pytest.mark.parametrize("victim", ["scheduler", "client"])
def test_the_next_run_resumes_after_a_crash(cluster, victim):
    cluster.worker()
    command = f"{COLLECT} sweep --max_shots 1000000000 --scheduler {cluster.address}"
    client = subprocess.Popen([sys.executable, "-m", "sweep_stim", *command.split()], stderr=subprocess.PIPE, text=True)
    cluster.processes.append(client)
    saved = cluster.folder / "s.csv"
    wait_for(lambda: saved.exists() and saved.read_text().count("\n") > 2)
    (cluster.scheduler if victim == "scheduler" else client).kill()
    message = client.communicate(timeout=60)[1]
    written = shots_saved()["sweep"]
    if victim == "scheduler":
        assert client.returncode == 1 and "Lost the Dask scheduler" in message and "Traceback" not in message
    else:
        with saved.open("a") as file:  # As if it had died halfway through a line.
            file.write(saved.read_text().split("\n")[1][:100])
    assert main(f"{COLLECT} sweep --max_shots {written + 500} --processes 1".split()) == 0
    assert [stat.shots for stat in sinter.read_stats_from_csv_files("s.csv")] == [written + 500]


def test_a_worker_with_another_version_is_refused(cluster, capfd):
    (cluster.folder / "old.py").write_text("import sweep_stim._version\nsweep_stim._version.__version__ = '0.0.1'\n")
    cluster.worker("--preload", "old.py")
    assert main(f"{COLLECT} sweep --max_shots 100 --scheduler {cluster.address}".split()) == 1
    assert "sweep-stim 0.0.1" in capfd.readouterr().err
    assert not (cluster.folder / "s.csv").exists()


def test_an_unreachable_scheduler(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    with socket.socket() as unused:  # Bound, so that nothing else can be listening there.
        unused.bind(("127.0.0.1", 0))
        assert main(["threshold", "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}"]) == 1
    assert "Cannot reach a Dask scheduler" in capfd.readouterr().err

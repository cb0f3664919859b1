"""With a real scheduler and real workers on 127.0.0.1, in processes of their own where a test kills them."""

import concurrent.futures
import functools
import itertools
import json
import socket
import subprocess
import sys
import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import sinter
from helpers import agree, circuit, failure_rate

from sweep_stim.cli import main
from sweep_stim.collection import collect, read_stats
from sweep_stim.collection.sampler import SampledTask
from sweep_stim.estimation import collect_estimates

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


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MEMORY.to_file("c.stim")


@pytest.fixture
def cluster(tmp_path):
    started = Cluster(tmp_path)
    yield started
    for process in started.processes:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def threads():
    """A client of a scheduler and a worker in this process, which start at once."""
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, scheduler_kwargs={"dashboard": False}, **where
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def shots_saved():
    return {stat.decoder: stat.shots for stat in read_stats("s.csv")}


def test_runs_move_between_the_cluster_and_one_machine(threads, capfd):
    address = threads.scheduler.address
    both = f"{COLLECT} sweep greedy-sweep-fused"
    assert main(f"{both} --max_shots 1000 --processes 1".split()) == 0
    assert main(f"{both} --max_shots 5000 --scheduler {address}".split()) == 0
    assert main(f"{both} --max_shots 6000 --processes 1".split()) == 0
    stats = sinter.read_stats_from_csv_files("s.csv")
    assert sorted((stat.decoder, stat.shots) for stat in stats) == [
        ("greedy-sweep-fused", 6000),
        ("sweep", 6000),
    ]
    more = f"--count_detection_events --scheduler {address}"
    (plain,) = (stat for stat in stats if stat.decoder == "sweep")
    assert agree(plain.errors / 6000, failure_rate(MEMORY, "sweep", 6000), 4000)

    assert main(f"{COLLECT} mwpm --max_shots 100000000 --max_errors 20 {more}".split()) == 0
    stat = read_stats("s.csv")[-1]
    assert 20 <= stat.errors < 200 and stat.custom_counts["detectors_checked"] == stat.shots * 768
    for flags, message in (
        ("sweep --processes 2", "--processes"),
        ("sweep-fused --count_detection_events", "not supported"),
    ):
        assert main(f"{COLLECT} {flags} --max_shots 10000 --scheduler {address}".split()) == 1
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
            decoders=["vacuous"],
            client=client,
            save_resume_filepath="s.csv",
            **options,
        )
    assert first.poll() is not None
    assert stat.shots == 300_000 and shots_saved() == {"vacuous": 300_000}
    # Batches that shared a random stream would have the same number of detection events.
    assert (
        max(Counter((batch.shots, batch.errors, batch.custom_counts["detection_events"]) for batch in batches).values())
        == 1
    )


@pytest.mark.parametrize("victim", ["scheduler", "client"])
def test_the_next_run_resumes_after_a_crash(cluster, victim):
    cluster.worker()
    command = f"{COLLECT} vacuous --max_shots 1000000000 --scheduler {cluster.address}"
    client = subprocess.Popen([sys.executable, "-m", "sweep_stim", *command.split()], stderr=subprocess.PIPE, text=True)
    cluster.processes.append(client)
    saved = cluster.folder / "s.csv"
    wait_for(lambda: saved.exists() and saved.read_text().count("\n") > 2)
    (cluster.scheduler if victim == "scheduler" else client).kill()
    message = client.communicate(timeout=60)[1]
    written = shots_saved()["vacuous"]
    if victim == "scheduler":
        assert client.returncode == 1 and "Lost the Dask scheduler" in message and "Traceback" not in message
    else:
        with saved.open("a") as file:  # As if it had died halfway through a line.
            file.write(saved.read_text().split("\n")[1][:100])
    assert main(f"{COLLECT} vacuous --max_shots {written + 500} --processes 1".split()) == 0
    assert [stat.shots for stat in sinter.read_stats_from_csv_files("s.csv")] == [written + 500]


def test_a_worker_with_another_version_is_refused(cluster, capfd):
    (cluster.folder / "old.py").write_text("import sweep_stim._version\nsweep_stim._version.__version__ = '0.0.1'\n")
    cluster.worker("--preload", "old.py")
    assert main(f"{COLLECT} sweep --max_shots 100 --scheduler {cluster.address}".split()) == 1
    assert "sweep-stim 0.0.1" in capfd.readouterr().err
    assert not (cluster.folder / "s.csv").exists()


def test_an_unreachable_scheduler(monkeypatch, capfd):
    monkeypatch.setattr("sweep_stim.collection.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:  # Bound, so that nothing else can be listening there.
        unused.bind(("127.0.0.1", 0))
        assert main(["threshold", "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}"]) == 1
    assert "Cannot reach a Dask scheduler" in capfd.readouterr().err


def test_the_tiers_of_every_shot_come_back(threads):
    task = sinter.Task(circuit=MEMORY)
    plain, fused = sorted(
        collect(tasks=[task], decoders=["tiered-sweep", "tiered-sweep-fused"], client=threads, max_shots=600),
        key=lambda stat: stat.decoder,
    )
    assert sum(count for key, count in fused.custom_counts.items() if key.startswith("tier_")) == 600
    assert plain.shots == 600 and agree(plain.errors / 600, fused.errors / 600, 600)


def test_every_task_is_checked_before_any_is_sampled(threads, tmp_path):
    tasks = [sinter.Task(circuit=MEMORY, decoder="vacuous", json_metadata=index) for index in range(4)]
    tasks.append(sinter.Task(circuit=MEMORY, decoder="pymatching", json_metadata="loops"))
    with pytest.raises(ValueError, match="For the task loops with pymatching"):
        collect(tasks=tasks, client=threads, max_shots=10, save_resume_filepath="s.csv")
    assert not (tmp_path / "s.csv").exists()


def collect_with(decoder, client, **options):
    task = sinter.Task(circuit=MEMORY, json_metadata={"L": 4})
    return collect(tasks=[task], decoders=["mine"], custom_decoders={"mine": decoder}, client=client, **options)


def test_a_decoder_that_only_cloudpickle_can_carry_gets_the_batches_asked_for(threads):
    class Counting(sinter.Sampler, sinter.CompiledSampler):
        def compiled_sampler_for_task(self, task):
            return self

        def sample(self, shots):
            return sinter.AnonTaskStats(shots=shots, custom_counts=Counter({str(shots): 1}))

    (stat,) = collect_with(Counting(), threads, max_shots=100_000, start_batch_size=375, max_batch_size=3000)
    assert stat.shots == 100_000 and stat.custom_counts["375"] and max(map(int, stat.custom_counts)) == 3000


def test_an_error_on_a_worker_is_not_blamed_on_the_cluster(threads):
    class Broken(sinter.Decoder):
        def compile_decoder_for_dem(self, *, dem):
            return np.load("no-weights.npy")

    with pytest.raises(FileNotFoundError, match=r"task {'L': 4} with mine, a worker raised .*no-weights"):
        collect_with(Broken(), threads, max_shots=10)


class Losing:
    """A client that runs each function at once, and loses every batch after the first with its workers."""

    status, batches = "running", 0

    def run(self, *arguments, **options):
        return {}

    def nthreads(self):
        return {"worker": 1}

    def submit(self, function, *arguments, **options):
        future = concurrent.futures.Future()
        future.release = lambda: None
        self.batches += SampledTask.sample in getattr(function, "args", ())
        if self.batches > 1:
            future.set_exception(distributed.KilledWorker("batch", SimpleNamespace(address="worker"), 3))
        else:
            future.set_result(function(*(a.result() if isinstance(a, type(future)) else a for a in arguments)))
        return future


def test_lost_batches_end_a_run_only_if_their_shots_are_needed():
    updates = itertools.count()

    def impatient(progress):
        assert next(updates) < 20

    class Failing(sinter.Sampler, sinter.CompiledSampler):
        def compiled_sampler_for_task(self, task):
            return self

        def sample(self, shots):
            return sinter.AnonTaskStats(shots=shots, errors=shots)

    (stat,) = collect_with(Failing(), Losing(), max_shots=10**6, max_errors=1, progress_callback=impatient)
    assert stat.errors >= 1
    with pytest.raises(ValueError, match="Workers keep dying"):
        collect_with(Failing(), Losing(), max_shots=10**6, progress_callback=impatient)


@pytest.mark.parametrize("run", [functools.partial(collect, max_shots=10), collect_estimates])
def test_a_lost_scheduler_is_the_same_error_for_collections_and_estimates(run):
    class Closed(Losing):
        status = "closed"

        def nthreads(self):
            raise RuntimeError("The client is closed.")

    with pytest.raises(ValueError, match="Lost the Dask scheduler") as caught:
        run(tasks=[sinter.Task(circuit=MEMORY, decoder="sweep")], client=Closed())
    assert isinstance(caught.value, ConnectionError)

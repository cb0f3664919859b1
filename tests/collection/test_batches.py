"""The dispatcher, on made-up workers that sample at once and note what each is given."""

from collections import Counter
from concurrent.futures import Future

import pytest
import sinter
import stim

from sweep_stim.collection.batches import Dispatcher
from sweep_stim.collection.ledger import Ledger
from sweep_stim.collection.sampler import SampledTask
from sweep_stim.collection.workers import Job, Reply, Workers


class Imaginary(Workers):
    """Each samples 10,000 shots a second, of which one in 100 fails."""

    def __init__(self, count):
        super().__init__(kept=1)
        self.count, self.shots = count, Counter()

    def names(self):
        return range(self.count)

    def _start(self, worker, job, function, arguments):
        future, value = Future(), job.name
        if function is SampledTask.sample:
            shots = min(arguments[0], 100 * arguments[1])
            value = sinter.AnonTaskStats(shots=shots, errors=round(shots / 100), seconds=shots / 10_000)
            self.shots[worker, job.name] += shots
        future.set_result(Reply(value))
        return future


def dispatch(num_tasks, num_workers, **limits):
    options, workers, rows = sinter.CollectionOptions(**limits), Imaginary(num_workers), []
    common = {"circuit": stim.Circuit(), "decoder": "vacuous", "collection_options": options}
    ledger = Ledger([sinter.Task(json_metadata=index, **common) for index in range(num_tasks)], [], None)
    jobs = [Job(str(index), None) for index in range(num_tasks)]
    Dispatcher(workers, ledger, jobs, is_cluster=False).run(rows.append, lambda _: None)
    assert sum(row.shots for row in rows) == workers.shots.total()
    return ledger.accounts, workers.shots


@pytest.mark.parametrize(("num_tasks", "num_workers"), [(1, 1), (1, 64), (3, 8), (128, 64)])
def test_every_worker_has_a_fair_share_and_compiles_few_tasks(num_tasks, num_workers):
    accounts, shots = dispatch(num_tasks, num_workers, max_shots=10**6)
    assert [account.shots for account in accounts] == [10**6] * num_tasks
    by_worker = [sum(count for (each, _), count in shots.items() if each == worker) for worker in range(num_workers)]
    assert max(by_worker) < 1.3 * num_tasks * 10**6 / num_workers
    assert len(shots) <= num_tasks + 2 * num_workers


@pytest.mark.parametrize("num_workers", [1, 64])
def test_many_workers_overshoot_the_limit_on_errors_by_little(num_workers):
    (account,), _ = dispatch(1, num_workers, max_shots=10**9, max_errors=1000)
    assert 1000 <= account.errors < 1050
